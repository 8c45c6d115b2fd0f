"""Setpoints that follow events."""

from dataclasses import dataclass

import numpy as np
import pytest
from jsonschema import Draft202012Validator
from samples import TANK_SCENARIO, lags, pi, scenario, trace, tunings, write_tank

import plantwide as pw
from plantwide.controllers.linear import Linear
from plantwide.controllers.pid import PI
from plantwide.engine.excursion import Excursion
from plantwide.study.setup.setup import Setup

STEPS = [{"at": 2, "step_to": 1.0}, {"at": "10 s", "ramp_to": -1.0, "over": 4}]
GAINS = {"gain": 1.0, "integral_time": 1.0}


def stated(times):
    return np.where(times < 2, 0.0, np.interp(times, [10, 14], [1, -1]))


@dataclass(frozen=True)
class Integral(pw.Block):
    cv: str
    setpoint: float | str

    def reads(self):
        return [self.cv, self.setpoint, "applied.u"]

    def writes(self):
        return ["u"]

    def step(self, state, signals, dt):
        return state, {"u": signals["applied.u"] + dt * (signals[self.setpoint] - signals[self.cv])}


@pytest.mark.parametrize(
    ("make", "engine"),
    [
        (lambda setpoint: pi(setpoint=setpoint), "reference"),
        (lambda setpoint: PI("y", "u", setpoint), "compiled"),
        (lambda setpoint: Linear("y", "u", None, setpoint, (1, 1), (1, 0)), "compiled"),
        (lambda setpoint: Integral("y", setpoint), "compiled"),
    ],
)
def test_a_schedule_acts_as_the_same_formula_of_time(make, engine):
    text = "0 if time < 2 else max(-1, min(1, 1 - (time - 10) / 2))"
    written = [make("wanted"), {"block": "formula", "output": "wanted", "value": text}]
    run = trace(lags(1.0), [make(STEPS)], engine=engine)
    assert run["setpoint.y"].to_numpy() == pytest.approx(stated(run.index), abs=1e-8)
    assert run["y"].to_numpy() == pytest.approx(trace(lags(1.0), written)["y"].to_numpy(), abs=1e-3)


def test_events_start_from_the_optimum_or_from_a_step_at_zero(tmp_path):
    ramp = {"at": 2, "ramp_to": 1.0, "over": 2}
    structures = {
        "default": [pi(cv="level", mv="q", setpoint=ramp)],
        "own": [pi(cv="level", mv="q", setpoint=[{"at": 0, "step_to": 3.0}, ramp])],
    }
    keys = pw.load_scenario(
        write_tank(tmp_path), structures=structures, duration=5, disturbances={}
    )
    for name, start in {"default": 1.975, "own": 3.0}.items():
        run = pw.run(keys, name).trajectory()
        wanted = np.interp(run["time"], [2, 4], [start, 1])
        assert run["setpoint.level"].to_numpy() == pytest.approx(wanted)


def test_each_loop_has_its_own_and_simc_does_not_mind():
    loops = [pi(mv="a", setpoint=STEPS), pi(mv="b", setpoint={"sine": 0.5, "period": 8})]
    run = trace(lags(1.0), [*loops, {"block": "min", "inputs": ["a", "b"], "output": "u"}])
    assert run["setpoint.y.2"].to_numpy() == pytest.approx(0.5 * np.sin(np.pi * run.index / 4))
    both = {
        "block": "linear",
        "cv": ["x1", "y"],
        "mv": "u",
        "D": [[1, 0]],
        "setpoint": [0.5, STEPS],
    }
    assert trace(lags(1.0), [both])["setpoint.y"].to_numpy() == pytest.approx(stated(run.index))
    (fixed,), (moving,) = (tunings(lags(5.0), [pi(setpoint=given)]) for given in (0.0, STEPS))
    assert moving == fixed | {"setpoint": "setpoint.y"}


def test_chance_differs_between_runs_and_not_between_structures():
    def loop(spread):
        wander = {"wander": 0.1, "period": 2, "at": 10}
        drift = {"drift": 0.1, "time_constant": 2, "at": 10}
        return [pi(setpoint=[{"at": 1, "step_to": {"uniform": [-spread, spread]}}, wander, drift])]

    result = pw.compare(scenario(lags(1.0), structures={"narrow": loop(1), "wide": loop(3)}))
    table = result.trajectories.pivot(
        index="time", columns=["structure", "run"], values="setpoint.y"
    )
    narrow, wide = table["narrow"], table["wide"]
    assert len(result.runs) == 200
    assert narrow.loc[5].nunique() == 3
    assert wide.loc[5].to_numpy() == pytest.approx(3 * narrow.loc[5].to_numpy())
    added = (narrow - narrow.loc[5]).loc[11:].to_numpy()
    assert added == pytest.approx((wide - wide.loc[5]).loc[11:].to_numpy())
    assert added.std() > 0.03


def test_the_iae_is_taken_from_the_schedule():
    result = pw.run(scenario(lags(1.0), [pi(setpoint=STEPS[0], **GAINS)], sample_time=0.05))
    # Without overshoot, the integral of the error is the input's move times Ti / K.
    assert result.iae["iae"].tolist() == pytest.approx([1.0], rel=1e-3)


def test_a_logged_file(tmp_path):
    (tmp_path / "log.csv").write_text("time,sp\n" + "".join(f"{t},{t * t}\n" for t in range(21)))
    run = trace(lags(1.0), [pi(setpoint={"file": str(tmp_path / "log.csv"), "column": "sp"})])
    assert run.loc[[3.0, 7.0], "setpoint.y"].tolist() == pytest.approx([9, 49])


def test_events_start_segments_and_are_no_limit_cycle():
    square = [{"at": 10 * k, "step_to": k % 2} for k in range(1, 6)]
    loop = pi(setpoint=[*square, {"at": 60, "sine": 1, "period": 4}], **GAINS)
    keys = scenario(lags(1.0), [loop], duration=100, sample_time=0.1)
    assert pw.compare(keys).to_dict()["structures"][0]["settling"] == ""
    setup = Setup(pw.load_scenario(keys))
    assert setup.segments.times == pytest.approx([*range(0, 70, 10), 100])
    runs = Excursion(setup.simulator("only"), 0, np.arange(1), {})
    runs.advance(611, ["y"])
    assert runs.held().advance(500, ["setpoint.y"]) == pytest.approx(2.0, abs=0.004)


def test_it_survives_storing_tuning_and_sweeping(tmp_path):
    own = """own = [
      { block = "pi", cv = "level", mv = "q", setpoint = [{ at = "5 min", step_to = 2.2 }] },
    ]"""
    path, out = write_tank(tmp_path, scenario=TANK_SCENARIO + own), tmp_path / "out"
    pw.tune(path, "own", generations=1, search_runs=1, runs=2, out=out)
    stored, again = pw.load_results(out), pw.load_scenario(out / "scenario.toml")
    for keys in (stored.about["scenario"], again.source):
        assert keys["structures"]["own-tuned"][0]["setpoint"] == [{"at": "5 min", "step_to": 2.2}]
    assert Draft202012Validator(pw.scenario_schema()).is_valid(dict(again.source))
    lines = [line for panel in pw.plot(stored)["trajectories"].axes for line in panel.lines]
    assert any(line.get_label() == "setpoint" and line.get_ydata()[-1] == 2.2 for line in lines)
    key = "structures.own.1.setpoint.1.step_to"
    low, high = pw.sweep(path, key, [2.0, 2.5], structures=["own"], runs=2).table["loss"]
    # The cost is (h − 2)² + 0.1 q with q = h / 2 − f, for 115 minutes.
    assert high - low == pytest.approx(115 * (0.25 + 0.025), rel=0.03)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([pi(setpoint=[{"at": 1, "stepto": 2}])], r"block 1: setpoint\[1\]: .*mean 'step_to'"),
        ([pi(setpoint={"step_to": 2})], "setpoint: step_to needs the key 'at'"),
        ([pi(setpoint=[STEPS[0], 2.0])], "setpoint"),
        ([pi(setpoint=[])], "setpoint"),
        ([pi(setpoint=STEPS, cv="yy")], "unknown signal 'yy'"),
        ([pi(setpoint=STEPS), pi(cv="x1", mv="setpoint.y")], "a scheduled setpoint"),
    ],
)
def test_refusals(blocks, message):
    with pytest.raises(pw.InputError, match=message):
        trace(lags(1.0), blocks)
