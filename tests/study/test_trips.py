"""Shutdown trips: when they come, and that nothing gains by them."""

import math
from functools import cache

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import TANK_FILE, TANK_SCENARIO, pi, scenario, step, write_tank

import plantwide as pw
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.trial import Trial, Trouble
from plantwide.engine.reference import ReferenceMachine
from plantwide.engine.simulator import Simulator, Watch
from plantwide.gym import ScenarioEnv, ScenarioVectorEnv
from plantwide.study.setup.setup import Setup

WAYS = [("compiled", "explicit"), ("compiled", "implicit"), ("reference", "auto")]


def lag(trips, noise=0.0, rate=lambda x, push: push - x, cost=lambda x, u: x**2):
    m = pw.Model("lag")
    x, u, d = m.state("x", 0.0), m.input("u", 0.0, lower=-5, upper=5), m.disturbance("d", 0.0)
    m.derivative(x, rate(x, u + d))
    m.measure("y", x, noise=noise)
    for name, g in trips(x, u, d, m.parameter("limit", 0.5)).items():
        m.trip(name, g)
    m.minimize(cost(x, u))
    return m.build()


def high(x, u, d, limit):
    return {"high": x - limit}


def ending(plant, way, blocks=(), **keys):
    keys = {"disturbances": step(), "integrator": {"method": way[1]}} | keys
    (row,) = pw.run(scenario(plant, blocks, **keys), engine=way[0]).runs.to_dict("records")
    assert not row["failed"] and math.isnan(row["loss"]) == row["tripped"]
    return row["trip"], row["tripped_at"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("sample_time", [0.3, 20])
def test_the_first_trip_ends_the_run_at_its_crossing(way, sample_time):
    plant = lag(lambda x, u, d, limit: {"later": x - limit - 1e-3, "sooner": x**3 - limit**3})
    found = ending(plant, way, sample_time=sample_time)
    assert found == ("sooner", pytest.approx(2 + math.log(2), abs=2e-4))


HIGH = lag(high)


@cache
def held(sample_time):
    loaded = pw.load_scenario(scenario(HIGH, disturbances=step(), sample_time=sample_time))
    return Setup(loaded).simulator("only")


@given(st.floats(0.02, 0.95), st.sampled_from([0.1, 10.0]))
def test_the_time_is_that_of_the_closed_form_for_any_limit(limit, sample_time):
    outcome = held(sample_time).simulate(0, np.arange(1), {"p.limit": np.array([limit])}, Watch())
    assert 1 - math.exp(2 - outcome.failures[0].time) == pytest.approx(limit, abs=2e-4)


@pytest.mark.parametrize("way", WAYS)
def test_a_peak_between_two_samples_trips_only_if_it_passes_the_limit(way):
    m = pw.Model("spring")
    x, v = m.state("x", 0.0), m.state("v", 0.0)
    m.derivative(x, v)
    m.derivative(v, m.input("u", 0.0) + m.disturbance("d", 0.0) - x)
    m.trip("high", x - m.parameter("limit", 1.995))
    m.minimize(x**2)
    keys = {"duration": 8, "sample_time": 8}  # x = 1 − cos(t − 2)
    assert ending(m.build(), way, **keys)[1] == pytest.approx(2 + math.acos(-0.995), abs=3e-3)
    assert ending(m.build(), way, **keys, parameters={"limit": 2.002})[0] == ""


@pytest.mark.parametrize("way", WAYS[::2])
def test_jumps_and_the_start_trip_at_once(way):
    plant = lag(lambda x, u, d, limit: {"load": d - 2, "valve": -u - 0.1, "x": x - limit})
    assert ending(plant, way, disturbances=step(3.0, at=2.2)) == ("load", 2.2)
    assert ending(plant, way, [pi(gain=1.0, integral=False)]) == ("valve", 2.5)
    assert ending(plant, way, parameters={"limit": -0.1}) == ("x", 0.0)


@pytest.mark.parametrize("way", WAYS)
def test_a_run_that_would_blow_up_or_leave_its_domain_trips_first(way):
    runaway = lag(high, rate=lambda x, push: push + x**2 - x)  # x' = (x − ½)² + ¾
    time = 2 + (math.atan(9.5 / 0.75**0.5) + math.pi / 6) / 0.75**0.5
    found = ending(runaway, way, sample_time=10, parameters={"limit": 10})
    assert found == ("high", pytest.approx(time, abs=2e-3))
    edge = lag(high, rate=lambda x, push: push - x + 1e-9 * ca.sqrt(0.5 - x))
    assert ending(edge, way) == ("high", pytest.approx(2 + math.log(2), abs=1e-3))


def test_a_batch_stops_once_its_runs_have_tripped(monkeypatch):
    setup = Setup(pw.load_scenario(scenario(HIGH, duration=1000, disturbances=step())))
    reached, run = [], ReferenceMachine.run
    monkeypatch.setattr(ReferenceMachine, "run", lambda *a: (reached.append(a[3]), run(*a)))
    setup.simulator("only", "reference").simulate(0, np.arange(2), {}, Watch())
    assert 5 <= max(reached) < 100  # of 2,000 ticks


DRAWN = scenario(
    HIGH,
    duration=30,
    runs=40,
    disturbances={"d": [{"at": 2, "step_to": {"uniform": [0.2, 1.0]}}]},
    structures={
        "wrong": [pi(gain=-0.9, integral=False)],
        "hold": [],
        "weak": [pi(gain=0.5, integral=False)],
        "offset": [pi(gain=1.0, integral_time=1.0, setpoint=-2.0, bumpless=False)],
    },
)


def test_a_structure_that_trips_in_its_worst_runs_has_no_mean_and_ranks_last(tmp_path):
    result = pw.compare(DRAWN, out=tmp_path)
    summary, runs = result.summary.set_index("structure"), result.runs.set_index("structure")
    assert list(summary.index) == ["offset", "weak", "hold", "wrong"]
    assert list(summary["feasible"]) == [True, False, False, False] and not summary["failed"].any()
    assert 0 < summary["tripped"]["weak"] == runs["tripped"]["weak"].sum() < 40
    assert runs["loss"]["weak"].max() < summary["loss"]["offset"]
    assert summary[["loss", "raw_loss", "behind"]][1:].isna().all(axis=None)
    last = result.to_dict()["structures"][-1]
    assert (last["tripped"], last["trip"], last["loss"]) == (40, "high", None)
    assert f"at {runs['tripped_at']['wrong'].min():.6g} s on high" in last["reason"]
    assert (
        result.trajectory("wrong")["time"].max() == runs["tripped_at"]["wrong"].iloc[0] // 0.5 / 2
    )
    pd.testing.assert_frame_equal(pw.load_results(tmp_path).runs, result.runs, check_dtype=False)


def test_a_trip_does_not_depend_on_the_lanes():
    setup = Setup(pw.load_scenario(DRAWN, sample_time=0.002))
    runs = np.arange(20)
    one, many = (
        Simulator(setup.experiment, [], setup.integrator, lanes=lanes).simulate(
            0, runs, setup.own_values(0, runs), Watch(rows=np.arange(9000), signals=["x"])
        )
        for lanes in (1, 8)
    )
    assert one.failures == many.failures and 0 < len(one.failures) < 20
    np.testing.assert_array_equal(one.recorded, many.recorded)


def test_later_trips_rank_first_and_equal_ones_tie():
    structures = {"hold": [], "same": [], "weak": [pi(gain=0.5, integral=False)]}
    summary = pw.compare(scenario(HIGH, disturbances=step(), structures=structures)).summary
    assert summary.set_index("structure")["rank"].to_dict() == {"weak": 1, "hold": 2, "same": 2}


def test_a_trip_in_a_longer_segment_and_an_optimum_beyond_one_are_noted():
    slow = lag(high, rate=lambda x, push: (push - x) / 50)
    (row,) = pw.compare(scenario(slow, disturbances=step())).summary.to_dict("records")
    assert row["feasible"] and "would trip on high" in row["remark"]
    beyond = pw.compare(scenario(lag(high, cost=lambda x, u: (x - 2) ** 2)))
    assert any("lies 1.5 beyond the trip high" in note for note in beyond.about["notes"])


def test_tune_stops_short_of_a_trip_that_the_least_loss_lies_beyond():
    plant = lag(lambda x, u, d, limit: {"valve": -u - 1.25}, noise=0.03)
    blocks = [pi(gain=0.2, integral_time=1.0)]
    tuned = pw.tune(scenario(plant, blocks, disturbances=step()), generations=6, runs=200)
    assert not tuned.comparison.summary["tripped"].any() and tuned.gain[1] > 0


def test_design_rejects_a_candidate_that_trips():
    m = pw.Model("lag")
    x, u = m.state("x", 0.0), m.input("u", 0.0, lower=-5, upper=5)
    m.derivative(x, u + m.disturbance("d", 0.0, lower=-1, upper=1) - x)
    m.trip("high", x - 0.8)
    m.measure("y", x)
    m.minimize(x**2)
    verdict = Trial(OperatingWindow(m.build()), {"plant": m.build()}, "compiled", False).verdict([])
    assert (
        verdict.trouble is Trouble.TRIPS and "trips on high on the way to d = 1" in verdict.reason
    )


def test_the_command_line_and_the_page_name_the_trip(cli, tmp_path):
    plant = TANK_FILE.replace("    m.minimize", '    m.trip("flood", h - 2.4)\n    m.minimize')
    file = write_tank(tmp_path, plant, TANK_SCENARIO)
    done = cli("compare", file, "--structure", "hold", "--out", "out")
    assert done.code == 0 and "1 tripped" in done.out and "min on flood" in done.out
    assert "min on flood" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    swept = cli(
        "compare", file, "--structure", "hold", "--sweep", "disturbances.f.1.step_to=0.6,0.8"
    )
    assert swept.code == 0 and swept.out.count("1 tripped") == 1


def test_an_agent_gains_nothing_by_a_trip():
    env = ScenarioEnv(scenario(HIGH, disturbances=step(-3.0, at=10)))

    def episode(action):
        env.reset(seed=0)
        steps = [env.step(np.array([action]))]
        while not (steps[-1][2] or steps[-1][3]):
            steps.append(env.step(np.array([action])))
        return sum(step[1] for step in steps), len(steps), *steps[-1][2:]

    tripping, idle = episode(1.0), episode(0.0)
    assert tripping[1:] == (1, True, False, {"failed": False, "trip": "high"})
    assert idle[1:] == (40, False, True, {"failed": False}) and tripping[0] < idle[0] < -50


def test_each_environment_of_a_vector_starts_anew_after_its_own_trip():
    envs = ScenarioVectorEnv(scenario(HIGH, duration=1.5), 2)
    envs.reset(seed=0)
    steps = [envs.step(np.array([[first], [-0.1]])) for first in (1.0, 0, -0.1, -0.1, -0.1)]
    assert steps[0][4]["trip"].tolist() == ["high", ""]
    assert [s[2].tolist() for s in steps] == [[True, False]] + [[False, False]] * 4
    assert np.argwhere([s[3] for s in steps]).tolist() == [[2, 1], [4, 0]]
    assert [s[1][0] for s in steps[1:]] == [0.0, *(s[1][1] for s in steps[:3])]


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_a_trip_that_is_not_a_number_fails_the_run(engine):
    m = pw.Model("blind")
    x, u, d = m.state("x", 0.0), m.input("u", 0.0, lower=-1, upper=1), m.disturbance("d", 0.0)
    m.derivative(x, u + d - x)
    m.trip("high", (0.5 - x) ** 0.5 - 9)
    m.minimize(x**2)
    (row,) = pw.run(scenario(m.build(), disturbances=step()), engine=engine).summary.itertuples()
    assert row.failed == 1 and "trip.high" in row.reason
