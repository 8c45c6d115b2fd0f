"""The default tunings of the optimizing blocks, against simulation and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from samples import scenario, trace, tunings

import plantwide as pw
from plantwide.controllers._feedback import default_tuning
from plantwide.controllers._feedback.override_offset import override_offsets
from plantwide.controllers._feedback.responses import reduced
from plantwide.controllers._rto.degrees_of_freedom import DegreesOfFreedom
from plantwide.controllers._rto.excitation import misleads
from plantwide.controllers._rto.model import RTOModel

GRADIENT = {"block": "ideal-gradient"}
FOUND = []
STEP = {"d": [{"at": 5, "step_to": 1.3}]}


def mixer(unit=1.0, delay=0.0):
    """Two lagging flows meet a demand d at the least a² + 2 b²: at a = 2d/3, b = d/3."""
    m = pw.Model("mixer")
    d = m.disturbance("d", 1.0, lower=0.6, upper=1.4)
    u, v = m.input("u", unit, lower=0.0, upper=3 * unit), m.input("v", 1.0, lower=0.0, upper=3.0)
    a, b = m.state("a", 1.0), m.state("b", 1.0)
    m.derivative(a, (u / unit - a) / 10)
    m.derivative(b, (v - b) / 6)
    m.measure("surplus", unit * (a + b - d), noise=0.002 * unit, delay=delay)
    m.measure("b", b)
    m.constrain("demand", (d - a - b) / unit)
    m.minimize(unit * (a**2 + 2 * b**2))
    return m.build()


@dataclass(frozen=True)
class StepTest(pw.Block):
    """Raises u by 0.1 at time 5, and keeps the model that it is given for tuning."""

    def derive(self, optimum, dt):
        FOUND[:] = [optimum]
        return self

    def needs_tuning(self):
        return True

    def tune(self, loops):
        FOUND[1:] = [loops.sampled(["u"], FOUND[0])]
        return self

    def reads(self):
        return ["time", "surplus"]

    def writes(self):
        return ["u"]

    def step(self, state, signals, dt):
        return state, {"u": 2 / 3 + 0.1 * (signals["time"] > 4.9)}

    def settings(self):
        return {}


def test_the_sampled_model_follows_a_run_with_a_loop_a_lag_and_a_dead_time():
    loop, probe = (
        {"block": "pi", "cv": "surplus", "mv": "v", "gain": 1, "integral_time": 6},
        StepTest(),
    )
    keys = {"duration": 40, "disturbances": STEP, "actuators": {"v": {"lag": 2.0}}}
    rows = pw.run(scenario(mixer(delay=1.5), [loop, probe], **keys), noise=0).trajectory()
    (a, b, c, d), v = FOUND[1], np.array([0.1, 0.3])
    rows, z, expected = rows[rows["time"] >= 5], np.zeros(len(a)), []
    for _ in range(len(rows)):
        expected.append((c @ z + d @ v)[:2])
        z = a @ z + b @ v
    assert rows[["a", "b"]].to_numpy() - [2 / 3, 1 / 3] == pytest.approx(
        np.array(expected), abs=1e-4
    )


@pytest.mark.parametrize("method", ["primal-dual", "gradient-selectors"])
def test_the_default_is_the_same_in_other_units(method):
    one, other = (tunings(mixer(unit), [GRADIENT, {"block": method}])[-1] for unit in (1.0, 1e4))
    for key in ("tau", "tau_c", "separation", "augmented"):
        assert one.get(key) == other.get(key)
    assert other["rates"]["u"] == pytest.approx(1e4 * one["rates"]["u"])


def test_the_default_allows_for_slow_actuators_and_loses_little_more_than_the_best():
    block, lags = {"block": "primal-dual"}, {name: {"lag": 8.0} for name in "uv"}
    study = scenario(mixer(), [GRADIENT, block], duration=300, disturbances=STEP, actuators=lags)
    quick = tunings(mixer(), [GRADIENT, block])[-1]
    unaware = {key: quick[key] for key in ("tau", "separation", "augmented")}
    structures = {"default": [GRADIENT, block], "unaware": [GRADIENT, block | unaware]}
    for tau, slow in [(0.5, 20), (0.5, 40), (0.5, 80), (4, 20), (4, 40), (4, 80)]:
        keys = {"tau": tau, "separation": slow / tau, "augmented": True}
        structures[f"{tau}-{slow}".replace(".", "")] = [GRADIENT, block | keys]
    result = pw.compare(pw.load_scenario(study, structures=structures), noise=0)
    loss = result.summary.set_index("structure")["loss"]
    assert 0 < loss["default"] < min(1.5 * loss.min(), loss["unaware"])
    assert list(result.trajectory("default").iloc[-1][["a", "b"]]) == pytest.approx(
        [2.6 / 3, 1.3 / 3], abs=2e-3
    )


def test_a_step_from_the_side_of_a_bent_valley_goes_down_into_it():
    m = pw.Model("valley")
    u, v = (m.input(name, 0.0, lower=-5.0, upper=5.0) for name in "uv")
    x = m.state("x", 0.0)
    m.derivative(x, u - x)
    m.minimize(1e4 * ((u - v) * (1 + 0.2 * (u + v))) ** 2 + (u + v) ** 2)
    keys = {"start": {"inputs": {"u": 0.2, "v": -0.2}}, "duration": 5}
    blocks = [GRADIENT, {"block": "primal-dual", "tau": 1}]
    rows = trace(m.build(), blocks, engine="reference", **keys)
    assert rows["cost"].is_monotonic_decreasing
    assert (rows["u"] + rows["v"]).abs().max() < 0.5  # Newton's first step aims at 320


def band(most):
    """u moves y ten times as much as v does. Its lower limit is active if d is low."""
    m = pw.Model("band")
    d = m.disturbance("d", 0.0, lower=-most, upper=most)
    u, v = (m.input(name, 0.0, lower=-5.0, upper=5.0) for name in "uv")
    y = m.state("y", 0.0)
    m.derivative(y, (u + 0.1 * v + d - y) / 2)
    m.measure("y", y, noise=0.01)
    m.constrain("low", -1 - y)
    m.constrain("high", y - 1)
    m.minimize(u**2 + v**2)
    return m.build()


def test_both_limits_of_a_band_get_its_best_input():
    found = tunings(band(2.0), [GRADIENT, {"block": "gradient-selectors"}])[-1]
    assert found["pairing"] == {"low": "u", "high": "u"}
    assert found["separation"] == pytest.approx(found["tau"] / found["tau_c"])


def noisy():
    m = pw.Model("noisy")
    d, u = m.disturbance("d", 2.0, lower=0.0, upper=3.0), m.input("u", 0.0, lower=-5.0, upper=5.0)
    y = m.state("y", 0.0)
    m.derivative(y, (u + d - y) / 2)
    m.measure("y", y, noise=0.3)
    m.constrain("high", y - 1)
    m.minimize(u**2)
    return m.build()


def test_the_solver_is_augmented_where_the_active_set_changes():
    blocks = [{"block": "ekf"}, {"block": "primal-dual-solver"}]
    assert tunings(noisy(), blocks)[-1]["augmented"]  # its linear loops favour the plain form


@pytest.mark.parametrize("tau_c", [0.5, 4.0])
def test_the_search_foresees_the_offset_that_noise_gives_an_override(tau_c, monkeypatch):
    foreseen = []

    def recorded(*arguments):
        foreseen.append(override_offsets(*arguments))
        return foreseen[-1]

    monkeypatch.setattr(default_tuning, "override_offsets", recorded)
    keys = {"override": ["high"], "tau": 20, "tau_c": tau_c, "augmented": False}
    study = scenario(noisy(), [GRADIENT, {"block": "primal-dual", **keys}], duration=5000)
    offset = 1 - pw.run(study).trajectory()["y"][1000:].mean()
    assert offset == pytest.approx(foreseen[0][0, 0], rel=0.25)


def test_results_give_the_offset_time_also_as_the_time_constant_of_its_filter():
    blocks = [{"block": "ekf"}, {"block": "hybrid-rto", "offset_time": 7, "solver": "ipopt"}]
    assert tunings(band(0.5), blocks)[1]["time_constant"] == 7


def test_a_large_system_is_reduced_to_one_with_the_same_step_response():
    n = 120
    a = 0.5 * np.eye(n) + 0.25 * (np.eye(n, k=1) + np.eye(n, k=-1))
    b, c = np.eye(n)[:, [0, 70]], np.eye(n)[[5, 60]] * [[1.0], [1e-6]]

    def step_response(a, b, c, k):
        return c @ np.linalg.solve(np.eye(len(a)) - a, b - np.linalg.matrix_power(a, k) @ b)

    small = reduced(a, b, c, 1e6)
    assert len(small[0]) <= 30
    final = np.abs(step_response(a, b, c, 10**6)).max(axis=1, keepdims=True)
    for k in (10, 300, 10**4, 10**6):
        assert step_response(*small, k) / final == pytest.approx(
            step_response(a, b, c, k) / final, abs=1e-4
        )


def test_only_an_error_along_the_active_constraint_misleads_an_experiment():
    optimum = pw.optimize(mixer())
    model = RTOModel(optimum, DegreesOfFreedom(optimum.plant, None, {}, {}), 0.5)
    assert not misleads(model, np.array([[5.0, 5.0], [0.0, 0.0]]))
    assert misleads(model, np.array([[0.1, -0.1], [0.0, 0.0]]))


def test_extremum_seeking_cuts_its_cycle_short_after_a_disturbance():
    blocks = [{"block": "extremum-seeking", "measured": {"cost": "true.cost"}}]
    result = pw.run(
        scenario(mixer(), blocks, duration=150, disturbances={"d": [{"at": 20, "step_to": 1.3}]}),
        noise=0,
    )
    assert result.about["tunings"]["only"][-1]["period"] > 150
    assert result.about["events"]["only"]["cycle_disturbed"] >= 1
    last = result.trajectory().tail(40)
    assert (last["a"] + last["b"]).mean() == pytest.approx(1.3, abs=0.05)


def test_the_first_cycle_of_extremum_seeking_grows_with_its_period():
    keys = {"measured": {"cost": "true.cost"}, "pause": 80, "period": 8000}
    case = scenario(mixer(), [{"block": "extremum-seeking", **keys}], duration=150)
    rows = pw.run(case, noise=0).trajectory()
    # Even a quarter of that period leaves the dither on its first rise.
    assert (rows["u"][rows["time"] > 90].diff().dropna() > 0).all()


def test_steady_state_rto_does_not_wait_for_a_time_constant_where_the_readings_are_steady():
    blocks = [{"block": "steady-state-rto"}]
    rows = pw.run(scenario(mixer(), blocks, duration=12, disturbances=STEP), noise=0).trajectory()
    assert rows["u"].iloc[-1] == pytest.approx(2.6 / 3, abs=0.01)
