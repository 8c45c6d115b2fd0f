"""The Kalman filter against the textbook recursion, and model gradients against differences."""

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from samples import lags, scenario, step, trace

import plantwide as pw
from plantwide.controllers.estimation import EKF, _joseph_update
from plantwide.controllers.gradients import GradientCombination, ModelGradient


def watching(name, **keys):
    """A filter whose estimate is read by a loop too weak to move the input."""
    loop = {"block": "pi", "cv": f"estimate.{name}", "mv": "u", "setpoint": 0.0}
    return [{"block": "ekf", **keys}, loop | {"gain": 1e-300, "integral": False}]


def stiff_dae(scale=1.0, **sensor):
    """A slow and a very fast lag around z³ + z = fast. Only z and the slow state are measured."""
    m = pw.Model("dae")
    fast, slow = m.state("fast", 2.0 * scale), m.state("slow", 1.0)
    z, u = m.algebraic("z", 1.0), m.input("u", 1.0, lower=0.0, upper=3.0)
    d = m.disturbance("d", scale, lower=0.0, upper=2.0 * scale)
    m.derivative(fast, (u * scale + d - fast) / 1e-4)
    m.derivative(slow, (m.parameter("k", 1.0) * z - slow) / 5)
    m.equation(z, z**3 + z - fast / scale)
    m.measure("z", z, noise=0.01)
    m.measure("slow", slow, noise=0.01, **sensor)
    m.minimize((slow - 1) ** 2)
    return m.build()


@pytest.mark.parametrize(("constant", "period"), [(False, 0.5), (True, 0.5), (False, 2.0)])
def test_on_a_linear_plant_it_is_the_kalman_filter(constant, period):
    q, r = np.array([1e-4, 2e-4, 1e-3]), 0.01
    keys = {"sensors": ["y"], "Q": dict(zip(("x1", "x2", "d"), q, strict=True))}
    blocks = watching("d", constant_gain=constant, **keys)
    rows = trace(lags(8.0, 5.0, noise=0.1, period=period), blocks, duration=60, disturbances=step())

    phi = scipy.linalg.expm(0.5 * np.array([[-1 / 8, 0, 1 / 8], [1 / 5, -1 / 5, 0], [0, 0, 0]]))
    c, z, expected = np.array([[0.0, 1.0, 0.0]]), np.zeros(3), []
    p = scipy.linalg.solve_discrete_are(phi.T, c.T, np.diag(q), r * period / 0.5)
    p = p - np.outer(p[1], p[1]) / (p[1, 1] + r)
    for time, y in rows["measured.y"].items():
        z, p = phi @ z, phi @ p @ phi.T + np.diag(q)
        if time % period == 0:
            gain = p[1] / (p[1, 1] + r)
            z, p = z + gain * (y - z[1]), p - np.outer(gain, p[1])
        expected.append(z)
    found = rows[["estimate.x1", "estimate.x2", "estimate.d"]].to_numpy()
    assert found == pytest.approx(np.array(expected), abs=1e-3)
    assert found[-1, 2] > 0.7


def test_a_very_accurate_reading_leaves_its_own_variance_and_not_rounding():
    root = np.random.default_rng(0).normal(size=(4, 4))
    p, c, r = root @ root.T, np.diag([0.0, 1.7, 0.0, 0.3])[[3, 1]], np.array([1e-20, 1e-18])
    arguments = ca.SX(p), ca.sparsify(ca.SX(c)), r, ca.SX.zeros(2), ca.SX.ones(2)
    found = ca.evalf(_joseph_update(*arguments)[1]).full()
    information = np.linalg.inv(p) + c.T / r @ c
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    assert found * scale == pytest.approx(np.linalg.inv(information / scale), abs=1e-9)


@pytest.mark.parametrize("constant", [False, True])
def test_it_finds_a_parameter_of_a_stiff_dae_with_a_slow_sensor_in_any_units(constant):
    def estimates(scale):
        blocks = watching("d", estimate=["d", "k"], constant_gain=constant)
        keys = {"disturbances": step(1.6 * scale), "mismatch": {"k": 1.1}, "duration": 400}
        rows = pw.run(scenario(stiff_dae(scale, period=3.0), blocks, **keys), noise=0).trajectory()
        end = rows.iloc[-1]
        for name in ("fast", "slow", "z", "d"):
            assert end[f"estimate.{name}"] == pytest.approx(end[name], rel=1e-5)
        assert end["estimate.k"] == pytest.approx(1.1, rel=1e-5)
        return rows["estimate.d"].to_numpy() / scale

    assert estimates(1e6) == pytest.approx(estimates(1.0), rel=1e-4)


@pytest.mark.parametrize("constant", [False, True])
def test_a_late_reading_of_a_known_move_is_not_taken_for_a_disturbance(constant):
    blocks = [
        {"block": "ekf", "sensors": ["y"], "constant_gain": constant},
        {"block": "pi", "cv": "estimate.x2", "mv": "u", "setpoint": 1.0, "gain": 0.5},
    ]
    blocks[1]["integral_time"] = 10
    rows = trace(lags(8.0, 5.0, delay=6.0), blocks, duration=150, disturbances=step(at=60))
    # Taken as current, the reading would put the estimate of d off by 0.3.
    assert rows["x2"][60] > 0.8 and rows["estimate.d"][:60].abs().max() < 0.01
    assert rows["estimate.d"].iloc[-1] == pytest.approx(1.0, abs=0.01)


def test_a_long_plant_gets_a_constant_gain_and_starts_at_rest_off_the_optimum():
    plant, blocks = lags(*[1.0] * 21), watching("d", sensors=["x5", "y"])
    result = pw.run(scenario(plant, blocks, duration=2, start={"inputs": {"u": 3.0}}))
    assert result.about["tunings"]["only"][0]["constant_gain"] is True
    rows = result.trajectory()
    assert rows["estimate.x12"].to_numpy() == pytest.approx(3.0)
    assert rows["estimate.d"].to_numpy() == pytest.approx(0.0, abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimate": ["d", "k"], "sensors": ["slow"]}, "cannot tell apart d, k; leave 1 of"),
        ({"estimate": ["k"], "sensors": ["z"]}, r"\(z\) cannot see k"),
        ({"estimate": ["K"]}, "estimate: unknown disturbance or parameter 'K'; did you mean 'k'"),
        ({"Q": {"z": 1.0}}, "Q: unknown state or estimated quantity 'z'"),
        ({"R": {"z": 0.0}}, "R.z is 0; give a variance above zero"),
        ({"sensors": []}, "sensors: there is none"),
    ],
)
def test_a_bad_choice_is_named(keys, message):
    with pytest.raises(pw.InputError, match=message):
        pw.run(scenario(stiff_dae(), watching("d", **keys)))


def test_an_unmeasured_integrator_is_named():
    with pytest.raises(pw.InputError, match="cannot see x2, which does not settle"):
        blocks = watching("x1", sensors=["x1"], estimate=[])
        pw.run(scenario(lags(1.0, float("inf")), blocks))


def test_an_integrator_cannot_settle():
    with pytest.raises(pw.SolveError, match="with settles = true, no state may integrate"):
        pw.run(scenario(lags(float("inf")), watching("x1"), settles=True))


def stepped(block, optimum, **changes):
    """One step from the design point's state, on signals of which some are changed."""
    block, plant = block.derive(optimum, 1.0), optimum.plant
    known = {**optimum.signals, **{v.name: v.value for v in plant.parameters}}
    signals = {n: 1.0 if "fresh" in n else known[n.split(".")[-1]] for n in block.reads()}
    _, outputs = block.step(block.initial(signals), signals | changes, 1.0)
    return {name: float(ca.evalf(value)) for name, value in outputs.items()}


def test_gradients_are_those_of_the_steady_state_and_bad_samples_are_held_and_counted():
    optimum = pw.optimize(pw.load_plant("cstr-economou"))
    good = stepped(ModelGradient(), optimum)
    for mv, value in optimum.inputs.items():
        up, down = (
            pw.steady_state(optimum.plant, {mv: value + h}, near=optimum) for h in (1e-3, -1e-3)
        )
        for name, signal in {"cost": "cost", "T": "g(T)", "CB": "g(CB)"}.items():
            slope = (up.signals[signal] - down.signals[signal]) / 2e-3
            assert good[f"gradient.{name}.{mv}"] == pytest.approx(slope, rel=1e-4)
    held = stepped(ModelGradient(), optimum, **{"applied.F": 0.0})
    assert held == pytest.approx(good | {"event.gradient_held": 1.0})
    held = stepped(EKF(), optimum, T=np.nan)
    assert (held["event.estimate_held"], held["estimate.T"]) == pytest.approx((1.0, 460.0))


def test_a_combination_is_held_and_counted_while_a_constraints_gradient_vanishes():
    optimum = pw.optimize(pw.load_plant("cstr-economou"))
    block = GradientCombination(("c",), active=("CB",)).derive(optimum, 1.0)
    signals = dict(zip(block.reads(), [3.0, 5.0, 0.0, 2.0], strict=True))
    state, good = block.step(block.initial(signals), signals, 1.0)
    _, held = block.step(state, dict.fromkeys(signals, 0.0), 1.0)
    found = [float(ca.evalf(value)) for value in (*good.values(), *held.values())]
    assert found == pytest.approx([3.0, 0.0, 3.0, 1.0])
