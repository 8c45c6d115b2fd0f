"""Sensors and actuators."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import lags, pi, scenario, step, trace

import plantwide as pw

WATCHER = [pi(gain=1e-12, integral=False)]
RAMP = {"d": [{"ramp_to": 20.0, "over": 20}]}  # without a lag, y is the time


def readings(engine="compiled", **sensor):
    return trace(lags(), WATCHER, disturbances=RAMP, sensors={"y": sensor}, engine=engine)[
        "measured.y"
    ]


@settings(max_examples=12)
@given(st.sampled_from([0, 0.2, 0.5, 1.7, 6.0]), st.sampled_from([0.3, 0.5, 1.25, 2.0]))
def test_delay_and_period_are_honoured_between_samples(delay, period):
    shown = readings(delay=delay, period=period)
    taken = np.floor((shown.index - delay) / period + 1e-9) * period
    assert shown.to_numpy() == pytest.approx(np.maximum(taken, 0), abs=1e-8)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_a_dead_time_is_exact_on_a_curved_signal(engine):
    shown = trace(lags(1.0, delay=1.3), WATCHER, disturbances=step(), engine=engine)["measured.y"]
    assert shown.to_numpy() == pytest.approx(
        1 - np.exp(-np.maximum(shown.index - 3.3, 0)), abs=1e-4
    )


def test_a_stuck_sensor_holds_its_last_reading():
    assert readings(stuck_at=3.2, stuck_until=6)[[2.5, 3.5, 5.5, 6]].tolist() == pytest.approx(
        [2.5, 3, 3, 6]
    )


def test_a_deadband_hides_small_changes():
    assert readings(deadband=1.2)[:3.0].tolist() == pytest.approx([0, 0, 0, 1.5, 1.5, 1.5, 3])


def test_noise_is_white_and_bias_is_constant_within_a_run():
    errors = trace(lags(noise=0.2), WATCHER, duration=5000)["measured.y"]
    assert errors.std() == pytest.approx(0.2, rel=0.03) and abs(errors.autocorr()) < 0.03
    biased = scenario(lags(0.1, bias=0.3), [pi(gain=0.5, integral_time=0.5)], duration=500)
    assert pw.compare(biased, runs=2000).summary["loss"][0] == pytest.approx(0.09 * 500, rel=0.1)
    assert pw.compare(biased, noise=0).summary["loss"][0] == pytest.approx(0, abs=1e-12)


def test_a_slow_sensor_holds_its_noise_too():
    shown = trace(lags(noise=1.0, period=2.0), WATCHER)["measured.y"]
    assert shown.nunique() == 11


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_a_lagging_input_that_starts_a_rounding_error_from_zero_does_not_diverge(engine):
    def inputs(start):
        keys = {"start": {"inputs": {"u": start}}, "actuators": {"u": {"lag": 0.9}}}
        blocks = [pi(gain=0.3, integral_time=1.0)]
        return trace(lags(2.0), blocks, disturbances=RAMP, engine=engine, **keys)["u"]

    np.testing.assert_allclose(inputs(1e-20), inputs(0.0), atol=1e-6)


def test_actuator_limits_rate_and_lag():
    rto = [{"block": "ideal-rto"}]
    u = trace(lags(), rto, disturbances=step(-5.0), actuators={"u": {"rate": 2.0, "upper": 3.5}})[
        "u"
    ]
    assert u[1.5:4.0].tolist() == pytest.approx([0, 1, 2, 3, 3.5, 3.5])
    u = trace(lags(), rto, disturbances=step(-1.0), actuators={"u": {"lag": 3.0}})["u"]
    assert u[2.0:].to_numpy() == pytest.approx(1 - np.exp(-(u[2.0:].index - 2) / 3), abs=1e-5)


def test_actuator_noise_reaches_the_plant_but_does_not_build_up_in_the_command():
    u = trace(lags(), duration=2000, actuators={"u": {"noise": 0.3, "upper": 0.9}})["u"]
    assert u.std() == pytest.approx(0.3, rel=0.05) and abs(u.autocorr()) < 0.05 and u.max() == 0.9


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("sensor", [{}, {"delay": 1.3, "period": 2.0, "bias": 0.3}])
def test_a_sensor_that_nothing_reads_is_recorded_as_if_it_were_read(sensor, engine):
    keys = {"disturbances": step(), "sensors": {"y": {"deadband": 0.05, "stuck_at": 15}}}
    read, unread = (
        trace(lags(1.0, noise=0.1, **sensor), blocks, engine=engine, **keys)["measured.y"]
        for blocks in (WATCHER, [])
    )
    assert unread.to_numpy() == pytest.approx(read.to_numpy(), abs=1e-9)


def test_noise_that_nothing_reads_asks_for_no_more_runs():
    assert len(pw.compare(scenario(lags(1.0, noise=0.1))).runs) == 1
