"""Dead time in the linear model, in SIMC and Ms, and in the model-based blocks."""

from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from late_plants import PLACES, lag, plant_with
from samples import lags, pi, scenario, step, trace, tunings

import plantwide as pw
from plantwide.analysis.linear.model import linear_model, model_of

WOOD_BERRY = Path(__file__).parents[2] / "examples" / "wood_berry.py"
GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])
LAGS = np.array([[16.7, 21.0, 14.9], [10.9, 14.4, 13.2]])
DEAD_TIMES = np.array([[1, 3, 8.1], [7, 3, 3.4]])


def wood_berry(s):
    return GAINS * np.exp(-DEAD_TIMES * s) / (LAGS * s + 1)


def test_linearize_gives_the_pade_approximant():
    system = pw.linearize(pw.optimize(plant_with(PLACES["before"](3.0))), ["y"])[0, 0]
    expected = control.tf(*control.pade(3.0, 4, 3)) * control.tf(1, [2, 1])
    for s in (0.0, 0.3j, 1j, 5j):
        assert system(s) == pytest.approx(expected(s), rel=1e-9)
    assert system(0.7j) == pytest.approx(np.exp(-2.1j) / (1.4j + 1), rel=1e-3)


def test_wood_berry_has_its_transfer_functions_and_its_step_responses():
    system = pw.linearize(pw.optimize(WOOD_BERRY), ["xD", "xB"])
    for s in (0.0, 0.05j, 0.2j):
        assert system(s) == pytest.approx(wood_berry(s), rel=1e-4)
    keys = {"duration": 30, "disturbances": {"F": {"at": 1, "step_to": 2.65}}}
    run = trace(pw.load_plant(WOOD_BERRY), **keys)
    since = np.maximum(run.index.to_numpy()[:, None] - 1 - DEAD_TIMES[:, 2], 0)
    expected = [96.25, 0.5] + 0.2 * GAINS[:, 2] * (1 - np.exp(-since / LAGS[:, 2]))
    assert run[["xD", "xB"]].to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("place", [*PLACES, "actuator"])
@pytest.mark.parametrize("time", [0.3, 9.0])
def test_simc_is_the_textbook_rule_wherever_the_dead_time_is(place, time):
    if place == "actuator":
        (found,) = tunings(lags(2.0), [pi()], actuators={"u": {"delay": time}})
    else:
        (found,) = tunings(plant_with(PLACES[place](time)), [pi()])
    delay = time + 0.25
    assert found["process_delay"] == pytest.approx(delay)
    assert found["gain"] == pytest.approx(2.0 / (2 * delay))
    assert found["integral_time"] == pytest.approx(2.0)
    assert found["Ms"] == pytest.approx(tunings(lags(2.0, delay=time), [pi()])[0]["Ms"])


@settings(max_examples=8)
@given(times=st.lists(st.floats(0.1, 4.0), min_size=3, max_size=3))
def test_the_quickest_path_is_the_dead_time_of_a_plant_with_bypass_and_recycle(times):
    direct, slow, recycle = times

    def equations(m, u, d):
        x = m.state("x", 0.0)
        m.derivative(x, (m.delay(u + d, direct) + 0.5 * m.delay(x, recycle) - x) / 2)
        return x + lag(m, "z", m.delay(u, slow), 5.0)

    linear = linear_model(pw.optimize(plant_with(equations)), ["y"])
    process = linear.process(np.ones(1), np.ones(1), 0.0, 0.1)
    assert process.delay == pytest.approx(min(direct, slow))
    for s in (0.01j, 0.2j, 0.5j):
        exact = np.exp(-direct * s) / (2 * s + 1 - 0.5 * np.exp(-recycle * s))
        exact += np.exp(-slow * s) / (5 * s + 1)
        found = model_of(process).response(s).item() * np.exp(-process.delay * s)
        assert found == pytest.approx(exact, abs=3e-4)
        assert linear.response(s).item() == pytest.approx(exact, abs=1e-12)


def test_ms_of_an_interacting_loop_is_that_of_the_true_dead_times():
    blocks = [{"block": "pi", "cv": "xD", "mv": "R"}, {"block": "pi", "cv": "xB", "mv": "S"}]
    top, bottom = tunings(pw.load_plant(WOOD_BERRY), blocks, sample_time=0.05)
    s = 1j * np.geomspace(1e-3, 5, 2000)
    g = np.array([wood_berry(each) for each in s]) * np.exp(-0.025 * s)[:, None, None]
    first, second = (t["gain"] * (1 + 1 / (t["integral_time"] * s)) for t in (top, bottom))
    process = g[:, 1, 1] - g[:, 1, 0] * g[:, 0, 1] * first / (1 + first * g[:, 0, 0])
    assert top["Ms"] == pytest.approx(np.abs(1 / (1 + first * g[:, 0, 0])).max(), rel=0.01)
    assert bottom["Ms"] == pytest.approx(np.abs(1 / (1 + second * process)).max(), rel=0.01)


def test_the_example_compares_simc_with_luybens_tuning():
    result = pw.compare(WOOD_BERRY.with_suffix(".toml"), structures=["simc", "blt"], runs=2)
    assert result.summary["structure"].tolist() == ["simc", "blt"]
    assert result.summary["feasible"].all()


def late_heater(where):
    """A lag of 2 behind a dead time of 6, which the plant or the scenario's actuator has."""
    m = pw.Model("heater")
    u, d = m.input("u", 1.0, lower=-5, upper=5), m.disturbance("d", 0.0, lower=-1, upper=1)
    x = m.state("x", 1.0)
    m.derivative(x, ((m.delay(u, 6.0) if where == "plant" else u) + d - x) / 2)
    m.measure("y", x, noise=0.001)
    m.minimize((x - 1) ** 2)
    return m.build(), {"actuators": {"u": {"delay": 6.0}} if where == "actuator" else {}}


@pytest.mark.parametrize("where", ["plant", "actuator"])
def test_the_ekf_does_not_take_a_late_input_for_a_disturbance(where):
    plant, keys = late_heater(where)
    blocks = [{"block": "ekf"}, pi(setpoint=2.0)]
    run = trace(plant, blocks, duration=80, **keys)
    assert run["x"].iloc[-1] == pytest.approx(2.0, abs=0.02)
    assert run["estimate.d"].abs().max() < 0.02


def test_mpc_comes_near_the_loss_that_the_dead_time_forces():
    plant, keys = late_heater("plant")
    blocks = [{"block": "ekf"}, {"block": "economic-mpc"}]
    structures = {"mpc": blocks, "pi": [pi(setpoint=1.0)]}
    study = scenario(plant, structures=structures, duration=100, disturbances=step(), **keys)
    summary = pw.compare(study, runs=1).summary.set_index("structure")
    # Nothing can answer a unit step before the dead time has passed.
    least = 6 - 4 * (1 - np.exp(-3)) + (1 - np.exp(-6))
    assert least < summary["loss"]["mpc"] < min(2.2 * least, summary["loss"]["pi"])
    assert not summary["settling"].any()
