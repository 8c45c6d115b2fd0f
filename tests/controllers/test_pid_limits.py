"""A PI's limits and its own period."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import lags, pi, scenario, step, trace, tunings

import plantwide as pw
from plantwide.controllers.pid import PID
from plantwide.design.tuning.robustness import Peaks
from plantwide.engine.excursion import Excursion
from plantwide.study.setup.setup import Setup

THERE_AND_BACK = {"d": [{"at": 2, "step_to": 2.0}, {"at": 60, "step_to": -0.2}]}


@settings(max_examples=6)
@given(st.integers(1, 5), st.floats(0.001, 0.09), st.floats(0.1, 1.5))
def test_a_quick_integral_is_a_clipped_velocity_form(samples, integral_time, limit):
    gain, period = 0.3 * integral_time, 0.1 * samples
    block = pi(gain=gain, integral_time=integral_time, lower=-limit, upper=0.1, period=period)
    run = trace(lags(1.0), [block], disturbances=THERE_AND_BACK, duration=80, sample_time=0.1)
    u, before, expected = 0.0, 0.0, []
    for error in -run["y"].to_numpy()[::samples]:
        u = np.clip(u + gain * (error - before + before * period / integral_time), -limit, 0.1)
        before, expected = error, expected + [u] * samples
    assert run["u"].to_numpy() == pytest.approx(expected[: len(run)], abs=1e-9)
    assert min(expected) == -limit


@pytest.mark.parametrize("inner", [(1.0, 1.0), (0.003, 0.003)])
def test_an_inner_limit_stops_the_outer_integral(inner):
    blocks = [
        pi(mv="wanted", gain=0.5, integral_time=2.0),
        pi(cv="x1", setpoint="wanted", gain=inner[0], integral_time=inner[1], lower=-1),
    ]
    run = trace(lags(1.0, 2.0), blocks, disturbances=THERE_AND_BACK, duration=100, sample_time=0.1)
    # Both measurements rest at 1, and the outer PI asks for that less its proportional action.
    assert run.loc[58:59.9, "wanted"].to_numpy() == pytest.approx(1 - 0.5, abs=1e-3)
    assert run.loc[62:, "u"].min() > -1
    assert run["y"].iloc[-1] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("kind", ["pi", "pid"])
def test_a_period_acts_and_is_tuned_as_that_sample_time(kind):
    plant, blocks = lags(6.0, 3.0), [pi(block=kind, period=1.0)]
    (slow,) = tunings(plant, [pi(block=kind)], sample_time=1.0)
    (held,) = tunings(plant, blocks, sample_time=0.25)
    assert held == pytest.approx(slow | {"period": 1.0})
    found = trace(plant, blocks, disturbances=step(), sample_time=0.25)["u"]
    wanted = trace(plant, [pi(block=kind)], disturbances=step(), sample_time=1.0)["u"]
    assert found.to_numpy()[:-1] == pytest.approx(wanted.to_numpy()[:-1].repeat(4), abs=1e-3)
    setup = Setup(pw.load_scenario(scenario(plant, blocks, sample_time=0.25)))
    assert Peaks(setup, setup.blocks("only"))() == pytest.approx([slow["Ms"]])


def test_an_outer_loop_sees_a_slow_inner_one_as_closed():
    inner = pi(cv="x1", setpoint="wanted", gain=1.0, integral_time=4.0, lower=0.0)
    quick, slow = (
        tunings(lags(4.0, 30.0, gain=3.0), [pi(mv="wanted"), inner | keys], sample_time=0.1)[0]
        for keys in ({}, {"period": 1.0})
    )
    assert slow["process_gain"] == pytest.approx(1.0, rel=0.05)
    # The hold adds about half its period.
    assert slow["process_delay"] - quick["process_delay"] == pytest.approx(0.45, abs=0.1)


def test_the_period_goes_on_while_a_segment_is_prolonged():
    keys = {"disturbances": step(), "sample_time": 0.25}
    blocks = [pi(gain=0.3, integral_time=5.0, period=1.75)]
    setup = Setup(pw.load_scenario(scenario(lags(5.0), blocks, duration=6, **keys)))
    runs = Excursion(setup.simulator("only"), 0, np.arange(1), {})
    runs.advance(20, ["u"])
    longer = trace(lags(5.0), blocks, duration=40, **keys)["u"].to_numpy()
    assert runs.held().advance(100, ["u"]).ravel() == pytest.approx(longer[20:120], abs=1e-6)


def test_tune_moves_neither_limits_nor_the_period():
    keys = scenario(lags(2.0), [pi(lower=-3, upper=3, period=1.0)], disturbances=step())
    assert {*pw.tune(keys, generations=1).tunings["key"]} == {"setpoint", "gain", "integral_time"}


def test_positional_arguments_keep_their_places():
    assert PID("y", "u", 0.0, 1.0, 2.0, None, True, True, {}, 0.5).derivative_time == 0.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lower": 1, "upper": 1}, "give lower < upper"),
        ({"upper": float("-inf")}, "give lower < upper"),
        ({"period": 0.7}, "multiple of the sample time, 0.5"),
        ({"period": 0.1}, "multiple of the sample time, 0.5"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(pw.InputError, match=message):
        trace(lags(1.0), [pi(**keys)])
