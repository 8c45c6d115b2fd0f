"""Limit cycles, noise and slow convergence, against closed forms and closed-loop poles."""

import math
import threading
from dataclasses import dataclass

import casadi as ca
import control
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from samples import lags, pi, scenario, step

import plantwide as pw

TOLERANCE = {"tolerance": {"high": 0.02}}


def row(keys, **options):
    return pw.compare(keys, **options).summary.iloc[0]


def pushed(tau=1.0, equality=False, **sensor):
    """y follows u + d, and pays to be high, so the limit y <= 0 is active."""
    m = pw.Model("pushed")
    y = m.state("y", 0.0)
    u = m.input("u", 0.0, lower=-3, upper=3)
    m.derivative(y, (u + m.disturbance("d", 0.0) - y) / m.parameter("tau", tau))
    m.measure("y", y, **sensor)
    m.constrain("high", y, **({"equality": True} if equality else {}))
    m.minimize(-y)
    return m.build()


def cycling_reactor(**keys):
    blocks = [{"block": "ekf"}, {"block": "model-gradient"}, {"block": "primal-dual", **keys}]
    return pw.load_scenario("cstr-srinivasan", structures={"dual": blocks})


def test_the_cycle_that_beat_the_ideal_rto_is_infeasible():
    found = row(cycling_reactor(tau=1, separation=10), runs=2)
    assert found["loss"] < -1000 and not found["feasible"] and found["settling"] == "oscillates"
    assert "F keeps oscillating to 0.10" in found["reason"]


@given(st.floats(0.5, 4), st.floats(0.5, 4), st.floats(0.3, 30), st.integers(0, 3))
def test_a_loop_oscillates_if_and_only_if_its_poles_are_unstable(slow, fast, gain, delay):
    dt, integral_time = 0.5, 4.0
    z = control.tf([1, 0], [1], dt)
    process = control.c2d(control.tf([1], np.polymul([slow, 1], [fast, 1])), dt) / z**delay
    loop = control.feedback(process * gain * (1 + dt / integral_time / (z - 1)))
    radius = np.abs(loop.poles()).max()
    assume(abs(radius - 1) > 0.005)
    plant = lags(slow, fast, lower=-3, upper=3, noise=0.01, delay=delay * dt)
    blocks = [pi(gain=gain, integral_time=integral_time)]
    found = row(scenario(plant, blocks, duration=100, disturbances=step(0.1)), runs=2)
    assert found["feasible"] and (found["settling"] == "oscillates") == (radius > 1)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("equality", [False, True])
def test_a_cycle_of_two_samples_about_the_limit_is_infeasible(equality, engine):
    blocks = [pi(gain=10.0, integral=False)]
    keys = scenario(pushed(equality=equality), blocks, loss=TOLERANCE, start={"states": {"y": 0.1}})
    found = row(keys, engine=engine)
    # Between u = ±3, y swings to 3 tanh(dt / 2τ).
    assert f"high keeps oscillating to {3 * math.tanh(0.25):.3g} past" in found["reason"]
    assert "period of about 1 s" in found["remark"]


def test_a_cycle_that_only_noise_sets_off_is_found_by_run_and_compare_alike():
    keys = scenario(pushed(noise=0.01), [pi(gain=10.0, integral=False)], loss=TOLERANCE)
    results = pw.run(keys, number=5), pw.compare(keys, runs=40, threads=2)
    assert len({tuple(r.summary.loc[0, ["feasible", "reason", "remark"]]) for r in results}) == 1
    assert "infeasible, oscillates" in pw.to_html(results[1])


@pytest.mark.parametrize("period", [8, 30, 100])
def test_a_cycle_is_found_though_it_is_slower_than_the_run(period):
    m = pw.Model("van der Pol")
    x, v, w = m.state("x", 0.0), m.state("v", 0.0), m.parameter("w", 2 * math.pi / period)
    m.derivative(x, w * v)
    m.derivative(v, w * (0.3 * (1 - x**2) * v - x + m.input("u", 0.0)))
    m.minimize(x**2)
    result = pw.run(scenario(m.build(), duration=50, start={"states": {"x": 2.0, "v": 0.0}}))
    assert result.to_dict()["structures"][0]["settling"] == "oscillates"
    assert "sustained oscillation" in result.about["notes"][0]
    assert "keeps oscillating; see the notes" in pw.to_html(result)


@pytest.mark.parametrize("runs", [1, 3, 50])
def test_noise_far_larger_than_the_tolerance_is_no_violation(runs):
    keys = scenario(pushed(noise=1.0), [pi(gain=1.0, integral_time=1.0)], loss=TOLERANCE)
    result = pw.compare(keys | {"duration": 60}, runs=runs)
    assert result.violations["peak"][0] > 0.5
    assert result.summary.loc[0, ["feasible", "settling"]].tolist() == [True, ""]


@dataclass(frozen=True)
class Wave(pw.Block):
    """A square wave by its own count of samples."""

    declared: bool

    def reads(self):
        return []

    def writes(self):
        return ["u"]

    def initial(self, signals):
        return {"count": 0.0}

    def step(self, state, signals, dt):
        return {"count": state["count"] + 1}, {"u": ca.sign(ca.sin(state["count"] + 0.5))}

    def dithers(self):
        return self.declared


def test_a_declared_dither_is_no_limit_cycle_but_may_not_break_a_constraint():
    structures = {"declared": [Wave(True)], "not": [Wave(False)]}
    summary = pw.compare(scenario(lags(1.0), structures=structures)).summary
    assert dict(summary[["structure", "settling"]].values) == {"declared": "", "not": "oscillates"}
    found = row(scenario(pushed(), [Wave(True)], duration=200, loss=TOLERANCE))
    assert not found["feasible"] and "again and again" in found["reason"]


@pytest.mark.parametrize("d", [{"sine": 1.0, "period": 7}, {"drift": 1.0, "time_constant": 3}])
@pytest.mark.parametrize(("gain", "settling"), [(1.0, ""), (10.0, "oscillates")])
def test_following_a_disturbance_is_no_oscillation(d, gain, settling):
    blocks = [pi(gain=gain, integral_time=2.0)]
    plant = lags(1.0, lower=-9, upper=9, delay=0.7, period=1.0) if gain == 1 else pushed()
    keys = scenario(plant, blocks, duration=60, disturbances={"d": d})
    assert row(keys, runs=2)["settling"] == settling


@given(st.floats(0.3, 60), st.floats(-0.5, 0.5))
def test_a_first_order_approach_is_judged_by_where_it_ends_and_how_soon(lengths, end):
    """y falls from 1 to `end`, with a time constant of so many `lengths` of the segment."""

    def y(time):
        return end + (1 - end) * math.exp(-time / lengths)

    assume(min(abs(y(time) - 0.02) for time in (0.9, 11)) > 0.01)
    start = {"states": {"y": 1.0}, "inputs": {"u": end}}
    found = row(scenario(pushed(20 * lengths), loss=TOLERANCE, start=start))
    assert found["feasible"] == (y(11) < 0.02)
    expected = "settles past the limit" if y(11) > 0.02 else "not yet settled"
    assert found["settling"] == (expected if y(0.9) > 0.02 else "")


def test_a_drift_away_from_the_limit_is_named():
    found = row(
        scenario(pushed(400.0), loss=TOLERANCE, start={"states": {"y": 0.1}, "inputs": {"u": 1}})
    )
    assert "drifts further past it" in found["reason"]


@dataclass(frozen=True)
class Integral(pw.HostBlock):
    def reads(self):
        return ["y"]

    def writes(self):
        return ["u"]

    def initial(self, signals):
        return [0.0]

    def step(self, state, signals, dt):
        state[0] -= 0.1 * dt * signals["y"]
        return state, {"u": state[0]}


@pytest.mark.parametrize("block", [pi(gain=0.1, integral_time=1.0), Integral(period=1.0)])
def test_a_loop_that_is_still_converging_ranks_above_hold(block, tmp_path):
    structures = {"hold": [], "slow": [block]}
    keys = scenario(pushed(delay=1.2), structures=structures, disturbances=step(), loss=TOLERANCE)
    pw.compare(keys, out=tmp_path)
    slow, hold = pw.load_results(tmp_path).to_dict()["structures"]
    assert (slow["name"], slow["feasible"], slow["settling"]) == ("slow", True, "not yet settled")
    assert "high has not yet settled at 20 s" in slow["remark"]
    assert hold["settling"] == "settles past the limit" and "settles past it" in hold["reason"]


@pytest.mark.parametrize(
    "keys",
    [
        {"disturbances": {"d": [{"at": 0, "ramp_to": 2, "over": 20}]}},
        {"disturbances": step(), "sensors": {"y": {"stuck_at": 1}}},
    ],
)
def test_a_violation_that_a_ramp_or_a_stuck_sensor_keeps_up_is_not_excused(keys):
    blocks = [pi(gain=1.0, integral_time=1.0)]
    assert not row(scenario(pushed(), blocks, loss=TOLERANCE, **keys))["feasible"]


def test_a_drift_that_would_pass_the_limit_after_the_script_is_remarked_on():
    start = {"states": {"y": -1.0}, "inputs": {"u": 0.5}}
    found = row(scenario(pushed(30.0), loss=TOLERANCE, start=start))
    assert found["feasible"] and "holds, but it would go 0.49" in found["remark"]


class LockedIntegral(Integral):
    def initial(self, signals):
        return [0.0, threading.Lock()]


def test_nothing_is_claimed_of_a_segment_that_cannot_be_prolonged():
    blocks = [LockedIntegral(period=1.0)]
    found = row(scenario(pushed(delay=1.2), blocks, disturbances=step(), loss=TOLERANCE))
    assert not found["feasible"] and found["settling"] == ""
    assert "could not be prolonged" in found["reason"]


def test_noise_is_no_violation_where_runs_draw_their_own_script():
    script = step({"uniform": [0.299, 0.301]}, at=10.0)
    keys = scenario(pushed(noise=0.3), [pi(gain=0.5, integral_time=1.0)], disturbances=script)
    result = pw.compare(pw.load_scenario(keys, loss=TOLERANCE), runs=400)
    assert result.violations["settled"][0] > 0.02
    assert result.summary["feasible"][0]


def test_a_cycle_in_a_late_run_is_found():
    keys = scenario(
        pushed(delay=1.0),
        [pi(gain=1.9, integral_time=4.0, setpoint=-0.05)],
        duration=300,
        disturbances=step(-0.05),
        mismatch={"tau": {"uniform": [0.6, 9.0]}},
        loss=TOLERANCE,
    )
    result = pw.compare(keys, runs=200)
    peaks = result.runs["peak.high"]
    assert peaks[:8].max() < 0.02 and peaks.max() > 0.5
    assert (result.summary["feasible"][0], result.summary["settling"][0]) == (False, "oscillates")


def test_a_growing_oscillation_is_infeasible_before_it_reaches_the_limit():
    plant = lags(1.0, lower=-1e3, upper=1e3, limit=0.5, noise=0.01, delay=2.0)
    script = {"d": [{"sine": 0.05, "period": 30}]}
    blocks = [pi(gain=0.8, integral_time=1.0)]
    found = row(scenario(plant, blocks, duration=60, sample_time=0.1, disturbances=script), runs=2)
    assert not found["feasible"] and "once that is prolonged" in found["reason"]
    # The loop is 0.8 exp(-2.05 s)/s, whose phase crosses over at a period of 4 × 2.05.
    assert "a period of about 8.2 s" in found["remark"]
