"""Controllers without integral action, times of zero, and blocks that act on nothing."""

from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import lags, pi, scenario, step, trace, tunings

import plantwide as pw


@given(st.floats(0.2, 3), st.floats(-9, 9), st.sampled_from(["pi", "pid", "static", "lag"]))
def test_a_p_controller_leaves_the_textbook_offset(gain, setpoint, kind):
    linear = {"block": "linear", "cv": "y", "mv": "u", "setpoint": setpoint}
    block = {
        "pi": pi(gain=gain, setpoint=setpoint, integral=False),
        "pid": pi(block="pid", gain=gain, setpoint=setpoint, integral=False, derivative_time=0.1),
        "static": linear | {"D": [[gain]]},
        "lag": linear | {"num": [0.2 * gain, gain], "den": [0.5, 1]},
    }[kind]
    y = trace(lags(1.0), [block], sample_time=0.05)["y"]
    assert y.iloc[-1] == pytest.approx(setpoint * gain / (1 + gain), abs=1e-5)


@pytest.mark.parametrize("gains", [{}, {"gain": 2.0, "integral_time": 1.0}])
def test_a_pid_with_no_derivative_time_is_a_pi(gains):
    plain, pid = (
        trace(lags(3.0, 1.0), [block], disturbances=step())["u"].to_numpy()
        for block in (pi(**gains), pi(block="pid", derivative_time="0 s", **gains))
    )
    assert pid == pytest.approx(plain, abs=1e-12)


def test_other_times_of_zero():
    unfiltered = {"block": "filter", "input": "y", "output": "seen", "time_constant": 0}
    run = trace(lags(1.0), [unfiltered], disturbances=step())
    assert run["seen"].to_numpy() == pytest.approx(run["y"].to_numpy(), abs=1e-12)
    # SIMC's gain is τ / (k (τc + θ)), where θ includes half a sample.
    assert tunings(lags(9.0, delay=2.0), [pi(tau_c=0)])[0]["gain"] == pytest.approx(9 / 2.25)
    with pytest.raises(pw.InputError, match=r"integral_time.*above zero"):
        trace(lags(1.0), [pi(gain=1.0, integral_time=0)])


@dataclass(frozen=True)
class Doubled(pw.Block):
    output: str

    def reads(self):
        return ["y"]

    def writes(self):
        return [self.output]

    def step(self, state, signals, dt):
        return state, {self.output: 2 * signals["y"]}


def test_an_estimator_and_a_monitor_run_though_nothing_reads_them():
    blocks = [{"block": "ekf"}, Doubled("twice")]
    result = pw.run(scenario(lags(1.0), blocks, disturbances=step(), duration=40))
    end = result.trajectory().iloc[-1]
    assert [end["estimate.d"], end["twice"]] == pytest.approx([1, 2], abs=1e-3)
    assert "nothing reads block 2 (Doubled)" in result.about["notes"][1]


@pytest.mark.parametrize(
    "blocks",
    [
        [Doubled("U")],
        [pi(mv="valve")],
        [pi(mv="a"), {"block": "min", "inputs": ["a", 1], "output": "valve"}],
        [pi(mv="a"), {"block": "filter", "input": "a", "output": "valve", "time_constant": 1}],
    ],
)
def test_a_command_that_leads_nowhere_is_refused(blocks):
    with pytest.raises(pw.InputError, match="which is not an input"):
        trace(lags(1.0), blocks)


def test_a_ramp_over_no_time_is_a_step_and_a_period_of_zero_is_every_sample():
    zeros = {"disturbances": {"d": [{"at": 2, "ramp_to": 1, "over": 0}]}}
    zeros["sensors"] = {"x1": {"period": 0}}
    found = trace(lags(1.0, period=0), **zeros)
    assert found.equals(trace(lags(1.0), disturbances=step()))
