"""Plants and blocks that call CasADi functions: tables, rootfinders, and those that are refused."""

from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from samples import lags, pi, scenario, step, trace

import plantwide as pw

GRID = np.linspace(-1, 3, 21)
Z, P = ca.SX.sym("z"), ca.SX.sym("p")
each_engine = pytest.mark.parametrize("engine", ["compiled", "reference"])


def cubic(x):
    return x + 0.1 * x**3


def tabulated(kind="bspline", grid=GRID):
    """Its spline is the cubic itself, to rounding."""
    return ca.interpolant("curve", kind, [grid], cubic(grid))


def tank(curve, fast=1.0, where="rate"):
    m = pw.Model("tank")
    x, y = m.state("x", 1.0), m.state("y", 1.0)
    u = m.input("u", 1.0, lower=-5, upper=5)
    d = m.disturbance("d", 0.0, lower=-0.3, upper=0.3)
    term = dict.fromkeys(["rate", "cost", "constraint"], cubic(x)) | {where: curve(x)}
    m.derivative(x, u + d - term["rate"])
    m.derivative(y, fast * (x - y))
    m.measure("y", y, noise=0.001)
    m.constrain("high", term["constraint"] - 50)
    m.minimize((term["cost"] - 1) ** 2 + 0.1 * u**2)
    return m.build()


@each_engine
@pytest.mark.parametrize("fast", [1.0, 1e4], ids=["mild", "stiff"])
def test_a_spline_runs_as_its_formula(engine, fast):
    keys = {"engine": engine, "disturbances": step(0.3), "duration": 8}
    found, expected = (
        trace(tank(curve, fast), [pi(setpoint=1.5)], **keys) for curve in (tabulated(), cubic)
    )
    assert np.ptp(expected["x"]) > 0.3
    np.testing.assert_allclose(found["x"], expected["x"], rtol=1e-7)


@pytest.mark.parametrize(
    "blocks",
    [
        ["ekf", "model-gradient", "primal-dual"],
        ["ekf", "primal-dual-solver"],
        ["ekf", "hybrid-rto"],
    ],
    ids=lambda blocks: blocks[-1],
)
def test_model_based_methods_see_the_formula(blocks):
    structure = [{"block": name} for name in blocks]
    found, expected = (
        trace(tank(curve), structure, disturbances=step(0.3), duration=40)
        for curve in (tabulated(), cubic)
    )
    assert np.ptp(expected["u"]) > 0.01
    np.testing.assert_allclose(found["u"], expected["u"], rtol=1e-5)


@pytest.mark.parametrize(
    ("where", "engine", "signal"),
    [("rate", "compiled", "x"), ("cost", "compiled", "cost"), ("constraint", "reference", "high")],
)
def test_a_run_that_leaves_a_splines_grid_fails(where, engine, signal):
    plant = tank(lambda x: ca.fmax(tabulated()(x), -9), where=where)
    result = pw.run(scenario(plant, [pi(setpoint=3.5)], disturbances=step(2.0)), engine=engine)
    assert f"in {signal}: its equation gives NaN" in result.summary["reason"].item()


def test_a_tables_data_identify_the_plant():
    def identity(grid):
        return tank(tabulated("linear", grid)).function.serialize()

    assert identity(GRID) == identity(GRID.copy()) != identity(GRID**3)


@dataclass(frozen=True)
class Characteriser(pw.Block):
    """u = curve(v), which relays what took effect back to the controller that writes v."""

    curve: object

    def reads(self):
        return ["v"]

    def writes(self):
        return ["u"]

    def step(self, state, signals, dt):
        return state, {"u": self.curve(signals["v"])}


@each_engine
def test_a_table_in_a_block(engine):
    controller = pi(mv="v", gain=1.0, integral_time=1.0)
    found, expected = (
        trace(
            lags(1.0, upper=0.505),
            [controller, Characteriser(curve)],
            engine=engine,
            disturbances=step(-0.5),
            duration=8,
        )
        for curve in (tabulated(), cubic)
    )
    assert expected["u"].max() == 0.505
    np.testing.assert_allclose(found["u"], expected["u"], atol=1e-8)


def test_the_compressor_needs_its_anti_surge_loop():
    comparison = pw.compare(Path(__file__).parents[2] / "examples" / "compressor.toml", runs=2)
    feasible = comparison.summary.set_index("structure")["feasible"]
    assert feasible.to_dict() == {"anti-surge": True, "no-recycle": False}


def square_root(method="newton"):
    return ca.rootfinder("x", method, ca.Function("g", [Z, P], [Z**2 - P]))


@each_engine
def test_a_rootfinder_runs_as_its_formula(engine):
    keys = {"engine": engine, "disturbances": step(0.3), "duration": 8}
    found, expected = (
        trace(tank(curve), **keys) for curve in (lambda x: square_root()(1, x), ca.sqrt)
    )
    np.testing.assert_allclose(found["x"], expected["x"], rtol=1e-4)
    np.testing.assert_allclose(found["x_2"], np.sqrt(expected["x"]), rtol=1e-4)


@pytest.mark.parametrize("method", ["newton", "fast_newton", "kinsol"])
@pytest.mark.parametrize("side", [1, -1])
def test_the_optimum_keeps_to_the_root_that_the_guess_leads_to(method, side):
    m = pw.Model("root")
    u = m.input("u", 2.0, lower=1, upper=4)
    m.minimize(side * square_root(method)(side, u))
    assert pw.optimize(m.build()).cost == pytest.approx(1.0)


def test_a_rootfinder_with_two_unknowns_a_table_and_a_second_output():
    z = ca.SX.sym("z", 2)
    residuals = ca.vertcat(tabulated()(z[0]) - P, z[1] - 2 * z[0])
    solve = ca.rootfinder("pair", "newton", ca.Function("g", [z, P], [residuals, z[0] * z[1]]))
    m = pw.Model("pair")
    u = m.input("u", 1.0, lower=0, upper=2)
    m.output("again", solve([0.5, 0.5], u)[0][1])
    m.minimize((solve([0.5, 0.5], u)[1] - 2) ** 2)
    optimum = pw.optimize(m.build())
    assert dict(optimum.states) == pytest.approx({"pair[0]": 1, "pair[1]": 2}, abs=1e-5)
    assert optimum.inputs["u"] == pytest.approx(cubic(1), abs=1e-5)


def test_the_slope_of_a_root():
    m = pw.Model("slope")
    u = m.input("u", 2.0, lower=1, upper=4)
    m.minimize(ca.jacobian(square_root()(1, u), u))
    assert pw.optimize(m.build()).cost == pytest.approx(0.25)


class Doubling(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("doubling", {})

    def eval(self, arguments):
        return [2 * arguments[0]]


DOUBLING = Doubling()


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (
            lambda x: ca.integrator("batch", "cvodes", {"x": Z, "ode": -Z})(x0=x)["xf"],
            "integrator 'batch'.*m.derivative",
        ),
        (
            lambda x: ca.nlpsol("best", "ipopt", {"x": Z, "p": P, "f": (Z - P) ** 2})(p=x)["x"],
            "optimizer 'best'.*m.algebraic",
        ),
        (DOUBLING, "'doubling'.*casadi.interpolant"),
        (
            lambda x: ca.interpolant("t", "linear", [2], 1)(1, ca.vertcat(0, x), [0, 1]),
            "table 't' with a grid.*pw_lin",
        ),
    ],
)
def test_other_calls_are_refused_with_the_way_to_write_them(call, advice):
    with pytest.raises(pw.InputError, match=f"^the equation of 'x' calls.*{advice}"):
        tank(call)


@pytest.mark.parametrize("rate", ["ca.MX.sym('v')", "u * ca.MX.sym('v')", "ca.fmax(u, ca.MX(1))"])
def test_mx_symbols_are_explained(rate, tmp_path):
    lines = [
        "import casadi as ca, plantwide as pw",
        "def plant():",
        "    m = pw.Model('mixed')",
        "    x, u = m.state('x', 1), m.input('u', 1)",
        f"    m.derivative(x, {rate})",
    ]
    (tmp_path / "mixed.py").write_text("\n".join(lines))
    with pytest.raises(pw.InputError, match=r"line 5.*casadi.MX cannot be mixed"):
        pw.load_plant(tmp_path / "mixed.py")
