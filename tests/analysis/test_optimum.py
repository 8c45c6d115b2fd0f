import casadi as ca
import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import lags
from scipy.optimize import minimize

import plantwide as pw
from plantwide.analysis.steady.optimum import Optimizer

REACTOR = pw.load_plant("williams-otto")


@pytest.mark.parametrize(
    ("feed", "inputs", "cost", "multipliers"),
    [
        (1.0, (2.5506, 347.505), -73.0242, (504.78, 0)),
        (1.5, (3.6033, 351.006), -77.3684, (751.45, 0)),
        (1.8275, (4.3894, 353.646), -75.8110, (956.62, 72.29)),
        (2.2, (5.3630, 356.606), -70.0628, (1227.15, 209.99)),
    ],
)
def test_williams_otto_in_both_regions(feed, inputs, cost, multipliers):
    optimum = pw.optimize(REACTOR.with_values({"F_A": feed}))
    assert optimum.u == pytest.approx(inputs, rel=2e-5)
    assert optimum.cost == pytest.approx(cost, abs=1e-4)
    assert optimum.prices == pytest.approx(multipliers, abs=0.01)
    assert optimum.active == (("x_G", "x_A") if multipliers[1] else ("x_G",))


def test_the_optimum_is_that_of_scipy_over_steady_states():
    plant = REACTOR.with_values({"F_A": 1.3})

    def at(u):
        return pw.steady_state(plant, {"F_B": u[0], "T_r": 10 * u[1]}).signals

    limits = {"type": "ineq", "fun": lambda u: -100 * at(u)[["g(x_G)", "g(x_A)"]].to_numpy()}
    found = minimize(lambda u: at(u)["cost"], [3.3, 35.0], constraints=limits, tol=1e-7)
    assert pw.optimize(plant).cost == pytest.approx(found.fun, abs=1e-5)


_FOLLOWER = Optimizer(REACTOR)


@given(st.floats(0.6, 2.6))
def test_continuation_agrees_with_a_fresh_solve(feed):
    nominal = pw.optimize(REACTOR)
    followed = _FOLLOWER.solve(np.array([feed]), nominal.p, nominal)
    fresh = Optimizer(REACTOR).solve(np.array([feed]), nominal.p)
    assert followed.cost == pytest.approx(fresh.cost, abs=1e-6)
    assert followed.prices == pytest.approx(fresh.prices, abs=1e-2)


def test_an_equality_has_a_signed_multiplier():
    optimum = pw.optimize(pw.load_plant("parallel-units"))
    assert optimum.u == pytest.approx([4, 2, 1])
    assert (optimum.cost, optimum.multipliers["demand"]) == pytest.approx((28, -8))


def test_an_input_limit_is_reported_with_its_price():
    optimum = pw.optimize(lags(1.0, lower=-1.0).with_values({"d": 3.0}))
    assert optimum.active == ("u.lower",)
    assert optimum.multipliers["u.lower"] == pytest.approx(4.0)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e7])
def test_units_do_not_matter(scale):
    m = pw.Model("scaled")
    x, u = m.state("x", scale), m.input("u", 1 / scale)
    m.derivative(x, scale**2 * u - x)
    m.constrain("high", x - 1.5 * scale)
    m.minimize((x - 2 * scale) ** 2)
    optimum = pw.optimize(m.build())
    assert (optimum.x[0], optimum.prices[0]) == pytest.approx((1.5 * scale, scale), rel=1e-8)


def test_a_level_without_steady_state_effect_stays_at_its_guess():
    m = pw.Model("drum")
    level, out = m.state("level", 0.7, lower=0.0, upper=5.0), m.input("out", 0.5)
    m.derivative(level, m.disturbance("feed", 2.0) - out)
    m.constrain("full", level - 4)
    m.minimize(out)
    optimum = pw.optimize(m.build())
    assert (optimum.x[0], optimum.u[0], optimum.active) == (
        pytest.approx(0.7),
        pytest.approx(2),
        (),
    )


def test_an_infeasible_optimum_names_the_constraint():
    with pytest.raises(pw.SolveError, match=r"infeasible at d = 9.*'high'"):
        pw.optimize(lags(1.0, lower=-1.0, limit=2.0).with_values({"d": 9.0}))


def test_a_cost_without_a_minimum_is_reported():
    m = pw.Model("free lunch")
    m.minimize(m.input("u", 1.0))
    with pytest.raises(pw.SolveError, match="no minimum"):
        pw.optimize(m.build())


def test_a_steady_state_is_found_from_a_poor_guess_and_never_made_up():
    point = pw.steady_state(REACTOR, {"F_B": 1.0, "T_r": 375.0})
    assert point.x.sum() == pytest.approx(1.0) and point.x.min() > 0
    with pytest.raises(pw.SolveError, match="'x1' does not settle"):
        pw.steady_state(lags(np.inf), {"u": 1.0})


def test_linearisation_has_named_signals_and_the_steady_state_gains():
    optimum = pw.optimize(REACTOR.with_values({"F_A": 1.3}))
    system = pw.linearize(optimum)
    assert system.input_labels == ["F_B", "T_r", "F_A"]
    gains = dict(zip(system.output_labels, control.dcgain(system)[:, :2], strict=True))
    assert gains["cost"] == pytest.approx([25.558, -2.8078], rel=1e-4)
    assert gains["g(x_G)"] == pytest.approx([-0.03898, 0.004282], rel=2e-4)
    traced = pw.steady_gains(optimum, ["cost"])(optimum.x, optimum.u, optimum.d, optimum.p)
    assert traced.full()[0] == pytest.approx(gains["cost"])


def test_linearisation_eliminates_algebraic_states():
    m = pw.Model("dae")
    x, z, u = m.state("x", 1.0), m.algebraic("z", 1.0), m.input("u", 2.0)
    m.derivative(x, u - z)
    m.equation(z, z**2 - x)
    m.measure("z", z)
    m.minimize(ca.SX(0))
    system = pw.linearize(pw.steady_state(m.build()), ["z"])
    assert np.ravel([system.A, system.B, system.C, system.D]) == pytest.approx([-0.25, 1, 0.25, 0])


def test_a_far_tail_without_an_optimum_is_left_out_and_a_likely_value_is_named():
    m = pw.Model("tank")
    h, q = m.state("h", 1.0), m.input("q", 0.5, lower=0.0, upper=2.0)
    m.derivative(h, q + 0.5 - m.parameter("k", 0.5) * h)
    m.constrain("overflow", h - 3.0)  # out of reach for k below 1/6
    m.minimize((h - 2.0) ** 2)
    keys = {"plant": m.build(), "duration": 5, "sample_time": 1, "structures": {"hold": []}}
    result = pw.compare(keys | {"mismatch": {"k": {"normal": [0.5, 0.08]}}}, runs=4)
    assert result.summary["loss"][0] == pytest.approx(0, abs=1e-3)
    assert result.about["notes"] == []
    result = pw.compare(keys | {"mismatch": {"k": {"uniform": [0.1, 0.9]}}}, runs=4)
    assert (
        "no steady state is feasible in part of the script, as at k = 0.1"
        in result.about["notes"][0]
    )


def test_a_plant_may_be_given_by_name():
    assert pw.optimize("parallel-units").cost == pytest.approx(28)
    assert pw.steady_state("parallel-units", {"u1": 3.0}).states["x1"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (pw.linearize, "got a Plant; give what pw.optimize.* or pw.steady_state"),
        (lambda plant: pw.steady_gains(plant, ["y"]), "got a Plant"),
        (pw.invariants, "got a Plant"),
        (lambda plant: pw.local_model(pw.steady_state(plant)), "got a SteadyState.*pw.optimize"),
        (lambda plant: pw.optimize(pw.Model("unbuilt")), "got a Model.*m.build"),
        (lambda plant: plant.with_values({"d": "1"}), "d is '1'; give a number"),
        (lambda plant: pw.steady_state(plant, {"u": None}), "u is None; give a number"),
    ],
)
def test_the_wrong_kind_of_argument_is_named(call, message):
    with pytest.raises(pw.InputError, match=message):
        call(lags(1.0))
