import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import lags, pi, scenario, tunings

import plantwide as pw

s = control.tf("s")


def process(transfer, delay=0.0, dt=1e-3):
    system = control.ss(transfer)
    return pw.Process(system.A, system.B[:, 0], system.C[0], system.D[0, 0], delay, dt)


@given(st.floats(0.1, 20), st.floats(1, 100), st.floats(0, 5), st.sampled_from([-1, 1]))
def test_first_order_follows_the_rule(gain, lag, delay, sign):
    tuning = pw.simc(process(sign * gain / (lag * s + 1), delay, 0.1))
    theta = delay + 0.05
    horizon = max(theta, lag / 10) + theta
    assert tuning.gain == pytest.approx(sign * lag / gain / horizon)
    assert tuning.integral_time == pytest.approx(min(lag, 4 * horizon))


def test_the_half_rule_gives_skogestads_example():
    plant = (1 - 0.3 * s) * (0.08 * s + 1)
    for lag in (2, 1, 0.4, 0.2, 0.05, 0.05, 0.05):
        plant = plant / (lag * s + 1)
    first, second = (pw.simc(process(plant), derivative=d).model for d in (False, True))
    assert (first.lag, first.delay) == pytest.approx((2.5, 1.47), abs=0.04)
    assert (second.lag, second.second_lag, second.delay) == pytest.approx((2, 1.2, 0.77), abs=0.04)


def test_an_integrator_gets_ten_samples():
    tuning = pw.simc(process(0.2 / s, dt=2.0))
    assert (tuning.tau_c, tuning.gain, tuning.integral_time) == pytest.approx((20, 5 / 21, 84))


@pytest.mark.parametrize(
    "transfer",
    [
        1 / (s - 0.2) / (0.3 * s + 1),
        1 / (s**2 + 0.2 * s + 1),
        (1 - 3 * s) / (s + 1) ** 2,
        (8 * s + 1) / (2 * s + 1) / (s + 1),
        (s + 0.1) / s / (s + 1),
        control.tf(3, 1),
    ],
    ids=["unstable", "resonant", "inverse", "overshoot", "lead-integrator", "static"],
)
def test_hard_processes_are_stabilised_with_the_reported_peak(transfer):
    dt = 0.1
    tuning = pw.simc(process(transfer, dt=dt))
    z, direct = control.tf([1, 0], 1, dt), control.ss(transfer).D[0, 0]
    sampled = direct / z if direct else control.c2d(transfer, dt)
    sensitivity = control.feedback(
        1, tuning.gain * (1 + dt / tuning.integral_time / (z - 1)) * sampled
    )
    assert np.abs(sensitivity.poles()).max() < 1
    peak = np.abs(sensitivity(np.exp(1j * np.linspace(1e-4, np.pi, 20000)))).max()
    assert tuning.peak == pytest.approx(peak, rel=0.02)
    assert peak < 2.05


def test_a_tau_c_that_is_given_is_kept_and_instability_shows():
    tuning = pw.simc(process(1 / (s**2 + 0.2 * s + 1), dt=0.1), 0.05)
    assert (tuning.tau_c, tuning.peak) == (0.05, np.inf)


@pytest.mark.parametrize(
    ("transfer", "message"), [(s / (s + 1) ** 2, "no lasting effect"), (1 / s**2, "several")]
)
def test_what_cannot_be_tuned_says_why(transfer, message):
    with pytest.raises(pw.SolveError, match=message):
        pw.simc(process(transfer))


def test_sensor_delay_sensor_period_and_actuator_lag_count():
    keys = {"sensors": {"y": {"delay": 1.0, "period": 1.5}}, "actuators": {"u": {"lag": 2.0}}}
    (tuning,) = tunings(lags(10.0, gain=2.0), [pi()], **keys)
    theta = 0.25 + 1.0 + 0.5 + 1.0
    assert (tuning["gain"], tuning["tau_c"]) == pytest.approx((11 / 2 / (2 * theta), theta))


def test_an_outer_loop_is_tuned_on_the_closed_inner_one():
    inner = pi(cv="x1", setpoint="sp", tau_c=0.95)
    outer, _ = tunings(lags(2.0, 40.0, gain=5.0), [pi(mv="sp"), inner], sample_time=0.1)
    assert [outer[f"process_{key}"] for key in ("gain", "lag", "delay")] == pytest.approx(
        [1, 40.5, 0.55]
    )


def test_a_loop_behind_a_selector_is_tuned_as_if_selected():
    selector = {"block": "mid", "inputs": ["a", "b", 7.0], "output": "u"}
    first, second, _ = tunings(
        lags(4.0, gain=2.0), [pi(mv="a"), pi(mv="b", setpoint=1.0), selector]
    )
    assert (first["process_gain"], second["process_gain"]) == pytest.approx((2, 2))


def test_loops_listed_earlier_are_closed():
    gains = np.array([[1.0, 0.5], [0.8, 2.0]])
    m = pw.Model("coupled")
    u, cost = [m.input(f"u{i}", 0.0) for i in range(2)], 0
    for i, lag in enumerate((0.1, 100.0)):
        x = m.state(f"y{i}", 0.0)
        m.derivative(x, (gains[i, 0] * u[0] + gains[i, 1] * u[1] - x) / lag)
        m.measure(f"y{i}", x)
        cost += x**2
    m.minimize(cost)
    _, second = tunings(m.build(), [pi(cv=f"y{i}", mv=f"u{i}") for i in range(2)], sample_time=0.01)
    assert second["process_gain"] == pytest.approx(2.0 - 0.8 * 0.5, rel=1e-2)


def two_heaters():
    m = pw.Model("two-heaters")
    heat, t = m.state("heat", 0.5), m.state("T", 0.0)
    cheap, dear = m.input("cheap", 0.5, lower=0, upper=1), m.input("dear", 0.0, lower=0, upper=1)
    m.derivative(heat, 5 * (cheap + dear - heat))
    m.derivative(t, (heat - 0.5 - t) / 5)
    for name, value in {"T": t, "heat": heat, "cheap": cheap}.items():
        m.measure(name, value)
    m.constrain("cold", -t)
    m.minimize(cheap + 2 * dear)
    return m.build()


def test_a_loop_that_acts_only_through_another_may_be_listed_first():
    inner, outer = pi(cv="T", mv="cheap"), pi(cv="cheap", mv="dear", setpoint=0.4)
    assert tunings(two_heaters(), [outer, inner])[::-1] == tunings(two_heaters(), [inner, outer])


@pytest.mark.parametrize("inputs", [["T", "heat"], ["heat", "T"]])
def test_a_selector_among_measurements_is_tuned_for_the_one_that_it_selects(inputs):
    blocks = [{"block": "min", "inputs": inputs, "output": "low"}, pi(cv="low", mv="cheap")]
    direct = tunings(two_heaters(), [pi(cv="T", mv="cheap")])[0]
    assert tunings(two_heaters(), blocks)[1]["gain"] == pytest.approx(direct["gain"])


def test_a_loop_on_another_loops_input_allows_for_reading_it_a_sample_late():
    blocks = [
        {"block": "pi", "cv": "L2", "mv": "F3", "gain": -17, "integral_time": 40},
        {"block": "pi", "cv": "X2", "mv": "F2", "gain": -0.113, "integral_time": 15},
        {"block": "pi", "cv": "F3", "mv": "F1"},
    ]
    step = {"X1": {"at": 10, "step_to": 5.1}}
    keys = scenario("evaporator", blocks, duration=600, sample_time=1, disturbances=step)
    rows = pw.run(keys, noise=0).trajectory().set_index("time")
    assert np.ptp(rows.loc[550:, "F1"]) < 1e-3


def test_a_loop_through_a_host_block_needs_its_gains():
    class Copy(pw.HostBlock):
        def reads(self):
            return ["y"]

        def writes(self):
            return ["copy"]

        def step(self, state, signals, dt):
            return state, {"copy": signals["y"]}

    with pytest.raises(pw.InputError, match=r"host block.*give the gains"):
        tunings(lags(1.0), [Copy(), pi(cv="copy")])


def test_a_process_takes_the_matrices_of_python_control():
    lag = control.ss(control.tf(2, [10, 1]))
    process = pw.Process(lag.A, lag.B, lag.C, lag.D, delay=0.95, sample_time=0.1)
    tuning = pw.simc(process, tau_c=1.0)
    assert (tuning.gain, tuning.integral_time) == pytest.approx((2.5, 8.0))
    with pytest.raises(pw.InputError, match="tau_c is -2"):
        pw.simc(process, tau_c=-2.0)
    with pytest.raises(pw.InputError, match=r"got a StateSpace; give pw\.Process"):
        pw.simc(lag)
    with pytest.raises(pw.InputError, match="one input and one output"):
        pw.Process(lag.A, [[1.0, 1.0]], lag.C, [[0.0, 0.0]], 0.0, 0.1)
