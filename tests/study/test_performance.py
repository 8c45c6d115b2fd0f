"""The IAE of each loop, the movement of each input, and the mean cost."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import lags, pi, scenario, step

import plantwide as pw
from plantwide.engine.simulator import Watch
from plantwide.study.execution.checkpoints import _packed, _unpacked
from plantwide.study.execution.spec import StudySpec

CALM = pi(gain=0.4, integral_time=1.0)


@cache
def calm_loop():
    loaded = pw.load_scenario(scenario(lags(1.0), [CALM], duration=400, disturbances=step(2.0)))
    return StudySpec(loaded).prepare().simulators["only"]


@given(st.floats(0.1, 0.5), st.floats(1.5, 3.0))
def test_a_pi_that_does_not_overshoot_has_the_iae_of_the_closed_form(gain, integral_time):
    own = {"tuning.0.gain": np.array([gain]), "tuning.0.integral_time": np.array([integral_time])}
    outcome = calm_loop().simulate(0, np.arange(1), own, Watch(measured_runs=1))
    assert outcome.performance[0] == pytest.approx([2 * integral_time / gain, 2, 0], rel=1e-4)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_the_numbers_are_those_of_the_trajectory(engine):
    blocks = [
        pi(mv="wanted", gain=0.5, integral_time=3.0, setpoint=0.2),
        pi(cv="x1", mv="first", gain=2.0, integral_time=1.0, setpoint="wanted"),
        pi(mv="second", gain=4.0, integral_time=2.0, setpoint=0.5),
        {"block": "min", "inputs": ["first", "second"], "output": "u"},
    ]
    plant = lags(1.0, 2.0, lower=-0.9, noise=0.05, delay=0.7)
    keys = {"duration": 20.2, "disturbances": step(at=2.1)}
    (found,) = (result := pw.run(scenario(plant, blocks, **keys), engine=engine)).to_dict()[
        "structures"
    ]
    rows = result.trajectory()
    spans, rows = np.diff(rows["time"]), rows[:-1]
    errors = {"y (wanted)": 0.2 - rows["x2"], "y (second)": 0.5 - rows["x2"]}
    errors["x1"] = rows["wanted"] - rows["x1"]
    iae = {name: loop["iae"] for name, loop in found["loops"].items()}
    assert iae == pytest.approx({name: error.abs() @ spans for name, error in errors.items()})
    share = (rows["u"] == -0.9) @ spans / 20.2
    moved = np.abs(np.diff(rows["u"], prepend=0.0)).sum()
    assert 0 < share < 1
    assert found["inputs"]["u"] == pytest.approx({"movement": moved, "share_at_limit": share})


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("level", [2.0, {"uniform": [1, 3]}])
def test_the_mean_cost_is_the_time_average_in_the_costs_own_unit(engine, level):
    m = pw.Model("priced", time_unit="min")
    x, u, d = m.state("x", 0.0), m.input("u", 0.0), m.disturbance("d", 0.0)
    m.derivative(x, u - x)
    m.constrain("low", d - x)
    m.minimize(100 + x + 3 * d, unit="$", per="h")  # x stays at 0, and the optimum is 100 + 4 d
    ramp = {"d": [{"at": 5, "ramp_to": level, "over": 10}]}
    result = pw.run(scenario(m.build(), disturbances=ramp), engine=engine)
    data, end = result.to_dict(), result.trajectory()["d"].iloc[-1]
    assert data["cost_unit"] == "$/h"
    assert data["structures"][0]["mean_cost"] == pytest.approx(100 + 3 * end / 2, rel=1e-7)


def test_the_means_are_of_the_first_runs_however_they_are_cut_and_stored(tmp_path):
    noisy = pw.load_scenario(scenario(lags(1.0, noise=0.1), [CALM], disturbances=step()))
    first, more = pw.compare(noisy, runs=200, out=tmp_path), pw.compare(noisy, runs=1000)
    for table in ("iae", "movement"):
        pd.testing.assert_frame_equal(getattr(first, table), getattr(more, table), check_exact=True)
        pd.testing.assert_frame_equal(
            getattr(first, table), getattr(pw.load_results(tmp_path), table)
        )
    tallies = StudySpec(noisy, runs=1000).prepare()(range(190, 230), lambda ticks: None)
    (tmp_path / "chunk.npz").write_bytes(_packed(tallies))
    stored = _unpacked(tmp_path / "chunk.npz")["only"].performance
    assert stored.shape == (10, 3) and np.array_equal(stored, tallies["only"].performance)


def test_results_from_before_these_numbers_open_without_them():
    old = pw.load_results(Path(__file__).parent / "format_1/results")
    best = old.to_dict()["structures"][0]
    assert (best["mean_cost"], best["tripped"], best["loops"], best["inputs"]) == (None, 0, {}, {})
