"""The shared analysis, against closed forms, finite differences, SciPy and python-control."""

import ast
import itertools
import re
from pathlib import Path

import casadi as ca
import control
import numpy as np
import pytest
import scipy.optimize
import zoo
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import lags, pi, tunings

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.design.synthesis.systems import Contour, linear_system

ROOT = Path(__file__).parents[2]
seeds = st.integers(0, 10_000)


def random_plant(seed):
    """Two nonlinear lags and a level, three inputs, and a sensor that is curved."""
    rng, m = np.random.default_rng(seed), pw.Model("random")
    u = [m.input(f"u{i}", 0.0) for i in range(3)]
    d = m.disturbance("d", 0.2, lower=-0.5, upper=0.5)
    x, level = [m.state(f"x{i}", 0.0) for i in range(2)], m.state("level", 1.0)
    b = np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2))
    for i in range(2):
        m.derivative(x[i], b[i, 0] * u[0] + b[i, 1] * u[1] + d - x[i] - 0.2 * x[i] ** 3)
    m.derivative(level, x[0] + 0.3 * x[1] ** 2 - u[2])
    m.measure("y", ca.exp(0.5 * x[0]) + 0.1 * x[1])
    targets = rng.uniform(-1, 1, 2)
    m.minimize((x[0] - targets[0]) ** 2 + (x[1] - targets[1]) ** 2 + 0.2 * ca.sumsqr(ca.vcat(u)))
    return m.build()


@settings(max_examples=6)
@given(seeds)
def test_gains_and_hessians_with_a_level_held_match_finite_differences(seed):
    optimum = pw.optimize(plant := random_plant(seed))
    free, held, shown = ["y", "u1"], ["level"], ["cost", "u2", "x0"]

    def steady(move):
        """The signals shown, after a move of (y, u1, d), by SciPy's root finder."""
        d = optimum.d + move[2]
        wanted = optimum.signals[[*free, *held]].to_numpy() + np.r_[move[:2], 0.0]

        def at(w, names):
            signals = plant.signals(w[:3], w[3:], d)
            return np.array([float(signals[name]) for name in names])

        def residual(w):
            rates = plant.equations(w[:3], w[3:], d).rates.full().ravel()
            return np.r_[rates, at(w, [*free, *held]) - wanted]

        return at(scipy.optimize.root(residual, np.r_[optimum.x, optimum.u], tol=1e-13).x, shown)

    h = 1e-3 * np.eye(3)
    gains = np.transpose([(steady(a) - steady(-a)) / 2e-3 for a in h])
    second = [
        [(steady(a + b) - steady(a - b) - steady(b - a) + steady(-a - b))[0] / 4e-6 for b in h]
        for a in h[:2]
    ]
    reduced = tk.ReducedModel(optimum, free, held)
    found = np.c_[reduced.gains(shown), reduced.disturbance_gains(shown)]
    assert found == pytest.approx(gains, rel=1e-3, abs=1e-3)
    assert np.c_[reduced.hessian, reduced.cross_hessian] == pytest.approx(
        np.array(second), rel=1e-3, abs=1e-3
    )
    traced = tk.sensitivity_function(optimum, free, held)
    assert traced(optimum.x, optimum.u, optimum.d, optimum.p).full() == pytest.approx(
        reduced.sensitivity, abs=1e-10
    )


def test_signals_that_fix_no_steady_state_are_refused():
    optimum = pw.optimize(random_plant(0))
    assert tk.integrating_states(optimum).tolist() == [False, False, True]
    for build in (tk.ReducedModel, tk.sensitivity_function):
        with pytest.raises(pw.SolveError):
            build(optimum, ["u0", "u1", "u2"])
        with pytest.raises(pw.InputError, match="give 3"):
            build(optimum, ["u0"])
        with pytest.raises(pw.InputError, match="did you mean 'level'"):
            build(optimum, ["u0", "u1"], ["levl"])


@settings(max_examples=6)
@given(seeds)
def test_the_linear_model_agrees_with_python_control(seed):
    optimum = pw.optimize(random_plant(seed))
    model, system = (
        tk.linear_model(optimum, ["y", "level"], "ud"),
        pw.linearize(optimum, ["y", "level"]),
    )
    sampled = control.sample_system(system, 0.3)
    assert np.hstack(model.discretised(0.3)) == pytest.approx(np.c_[sampled.A, sampled.B])
    assert model.response(0.7j) == pytest.approx(system(0.7j))
    assert model.time_constant == pytest.approx(1 / (1 + 0.6 * np.min(optimum.x[:2] ** 2)))
    assert model.growth == 0


@given(seeds)
def test_the_pairing_is_the_best_permutation_whatever_the_units(seed):
    rng = np.random.default_rng(seed)
    gains = rng.normal(size=(4, 4))
    rga = gains * np.linalg.inv(gains).T

    def penalty(rows):
        return sum(abs(np.log(x)) if x > 0 else 100 for x in rga[list(rows), range(4)])

    rows = tk.pair_by_rga(gains * np.outer(*10.0 ** rng.integers(-4, 5, (2, 4))))
    assert penalty(rows) == pytest.approx(
        min(map(penalty, itertools.permutations(range(4)))), abs=1e-5
    )


def test_inputs_follow_so_that_held_signals_stay_constant():
    gains = np.array([[2.0, 1.0, -4.0]])
    moves = ca.evalf(tk.input_sensitivity(gains, holders=[0], free=[1, 2])).full()
    assert moves.tolist() == [[-0.5, 2.0], [1.0, 0.0], [0.0, 1.0]]


def test_the_design_points_hold_every_corner_and_every_region():
    optimum = pw.optimize("cstr-srinivasan")
    points = tk.design_points(optimum)
    assert points[0] is optimum
    # The middle region holds neither the nominal point nor a corner.
    assert {point.active for point in points} == {("F",), ("F", "q"), ("q",)}
    corners = {tuple(point.d) for point in tk.design_points(pw.optimize(zoo.static()))}
    assert set(itertools.product((0.0, 2.0), (-0.2, 0.2))) <= corners
    assert len(tk.design_points(pw.optimize(lags(1.0)))) == 1


def test_a_slow_sensor_has_one_dead_time_in_pi_and_in_design():
    plant, dt = lags(20.0, delay=3.0, period=2.0), 0.5
    contour = Contour(100.0, dt, np.zeros(0))
    systems = (linear_system(pw.optimize(each)) for each in (plant, lags(20.0)))
    late, at_once = (s.sampled_response(contour)[:, s.outputs["y"], 0] for s in systems)
    # The delay, and half of the period less the half sample that sampling adds to any process.
    assert late / at_once == pytest.approx(np.exp(-contour.s * (3.0 + 2.0 / 2 - dt / 2)))
    (tuned,) = tunings(plant, [pi()], sample_time=dt)
    assert tuned["process_delay"] == pytest.approx(4.0)


def test_the_solver_reports_a_failure_and_never_passes_it_off():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    solver = tk.NLPSolver({"x": x, "p": p, "f": (x - p) ** 2, "g": x})
    found = solver.solve(tk.Solution(np.zeros(1)), p=np.array([3.0]), ubg=1.0)
    assert found.success and [found.x, found.multipliers] == pytest.approx([1.0, 4.0], abs=1e-6)
    assert not solver.solve(found, p=np.array([3.0]), lbx=2.0, ubg=1.0).success
    assert not solver.solve(found, p=np.array([np.nan])).success


def test_each_name_is_documented_and_serves_a_built_in():
    table = (ROOT / "docs" / "new-method.md").read_text("utf-8").partition("| to get | use |")[2]
    listed = re.findall(
        r"`(\w+)`", "".join(row.split("|")[2] for row in table.splitlines() if "|" in row)
    )
    assert sorted(listed) == sorted(tk.__all__)
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "controllers").rglob("*.py"))
    used = {n.attr for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Attribute)}
    assert set(tk.__all__) - used == {"NLPSolver", "Solution"}  # `NLPBlock` runs on these


def test_a_point_that_is_changed_in_place_gets_a_new_jacobian():
    optimum = pw.optimize(random_plant(0))
    tk.linear_model(optimum)
    optimum.x[0] = 2.0
    assert tk.linear_model(optimum).A[0, 0] == pytest.approx(-1 - 0.6 * 2.0**2)


def test_an_infinite_derivative_is_refused_and_not_taken_for_zero():
    m = pw.Model("root")
    x, u, d = m.state("x", 0.2), m.input("u", 0.2), m.disturbance("d", 0.0, lower=0.0, upper=1.0)
    m.derivative(x, u + ca.sqrt(d) - x)
    m.measure("y", x)
    m.minimize((x - 0.5 - d) ** 2 + 0.01 * u**2)
    with pytest.raises(pw.PlantwideError, match="not finite"):
        tunings(m.build(), [{"block": "ekf"}, {"block": "hybrid-rto"}])
    with pytest.raises(pw.SolveError, match="not finite"):
        pw.local_model(pw.optimize(m.build()))


def test_a_sensor_that_saturates_short_of_a_limit_does_not_stand_for_it():
    m = pw.Model("saturating")
    a, u = m.state("a", 1.0), m.input("u", 1.0)
    m.derivative(a, u - a)
    m.measure("y", ca.fmin(a, 3))
    m.constrain("high", a - 5)
    m.minimize((a - 1) ** 2)
    assert tk.reading(pw.optimize(m.build()), "high").signals == ("estimate.a",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: tk.linear_model(o.plant), "got a Plant"),
        (lambda o: tk.design_points(o.plant), "got a Plant"),
        (lambda o: tk.jacobian(o, "cost"), "give a list"),
        (lambda o: tk.jacobian(o, ["cost"], "Q"), "letters x, u, d and p"),
        (lambda o: tk.sensitivity_function(o, ["u0", "u1", "u2"]), "hold level, which integrates"),
        (lambda o: tk.pair_by_rga([[0, 1, 1], [1, 0, 0], [1, 0, 0]]), "singular"),
    ],
)
def test_a_slip_is_explained(call, message):
    with pytest.raises(pw.PlantwideError, match=message):
        call(pw.optimize(random_plant(0)))
