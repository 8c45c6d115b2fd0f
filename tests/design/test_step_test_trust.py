"""A fit to a step test is right, or says why it may not be."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_steps import doubts, drawn_case, polynomials, response

import plantwide as pw

T = np.arange(240)
STEP = 1.0 * (T >= 30)
STEPS = STEP - 1.6 * (T >= 100) + (T >= 170)


def lag(u, gain=2.0, tau=20.0, delay=6.0, **start):
    return response([gain], [tau, 1], delay, u, **start)


def noise(size, seed=0):
    return size * np.random.default_rng(seed).normal(size=len(T))


@pytest.fixture(scope="module")
def fit_table(tmp_path_factory):
    path = tmp_path_factory.mktemp("steps") / "test.csv"

    def fit_table(table, input="u", **options):
        table.to_csv(path, index=False)
        return pw.fit_step_test(path, input, "y", **options)

    return fit_table


@pytest.fixture
def fit(fit_table):
    def fit(u, y, input="u", options=None, **others):
        table = pd.DataFrame({"time [s]": T, "u": u, "y": y, **others})
        return fit_table(table, input, **options or {})

    return fit


def is_the_lag(found, tolerance=0.05):
    return (found.gain, found.lag, found.delay) == pytest.approx((2, 20, 6), rel=tolerance)


def said(found):
    return " ".join(found.notes)


def test_other_outputs_and_idle_inputs_are_not_taken_for_inputs(fit):
    y = lag(STEPS) + noise(0.02)
    found = fit(
        STEPS,
        y,
        flow=lag(STEPS, tau=2, delay=0),
        downstream=lag(STEPS, tau=40).round(1),
        alarm=1.0 * (y > 1),
        fan=1.0 * (T >= 140),
    )
    assert is_the_lag(found) and found.other_inputs == () and doubts(found) == []


def test_an_output_that_shares_a_disturbance_is_not_taken_for_an_input(fit):
    upset = lag(1.0 * (T >= 130), gain=0.6)
    found = fit(STEPS, lag(STEPS) + upset, other=lag(STEPS, gain=-1, tau=10) + upset)
    assert found.other_inputs == () and "residuals are not noise" in said(found)


def test_an_input_that_moves_gradually_is_fitted_too(fit):
    ambient = np.sin(np.maximum(T - 60, 0) / 15)
    found = fit(STEP, lag(STEP) + lag(ambient, 0.5, 10, 3), ambient=ambient)
    assert is_the_lag(found)
    assert [other.gain for other in found.other_inputs] == pytest.approx([0.5], rel=0.05)


def test_a_response_to_another_input_is_not_credited_to_this_one(fit):
    late = 1.0 * (T >= 80)
    assert "cannot be told apart" in said(fit(STEP, lag(late) + noise(0.02), v=late))


def test_inputs_that_move_together(fit):
    assert "cannot be told apart" in said(fit(STEPS, lag(STEPS) + noise(0.02), v=3 * STEPS))


def test_an_input_that_is_new_at_every_sample(fit):
    assert is_the_lag(fit(noise(1), lag(noise(1), before=noise(1)[0])), 1e-3)


def test_a_step_at_the_first_row(fit):
    u = np.ones(len(T))
    assert is_the_lag(fit(u, lag(u), options={"input_before": 0}), 1e-3)
    with pytest.raises(pw.InputError, match="--input-before"):
        fit(u, lag(u))


def test_a_step_at_the_first_row_that_shows_only_after_the_next(fit):
    u = 3.0 - (T >= 20)
    found = fit(u, lag(u, delay=30) + noise(0.01))
    assert (found.gain, found.delay) == pytest.approx((2, 30), rel=0.05)


def test_a_gain_that_changes_is_not_put_down_to_the_start(fit):
    found = fit(STEP + (T > 130), lag(STEP + 1.6 * (T > 130)) + noise(0.006))
    assert "residuals are not noise" in said(found) and "at rest" not in said(found)


def test_an_output_that_runs_away(fit):
    with pytest.raises(pw.InputError, match="ever faster"):
        fit(STEP, response([1e-3], [1, 0, 0], 5, STEP) + noise(0.01))


def test_an_output_that_follows_within_the_same_row(fit):
    found = fit(STEP, 3 * STEP + 1)
    assert found.gain == pytest.approx(3, rel=0.05) and "within a sample" in said(found)


def test_a_pulse_of_one_sample_is_taken_for_the_input(fit):
    pulse = 1.0 * (T == 30)
    assert is_the_lag(fit(pulse, lag(pulse), input=None), 1e-3)


def test_a_log_that_starts_within_a_dead_time_of_the_step(fit):
    u = 1.0 * (T >= 4)
    assert doubts(fit(u, lag(u))) == []
    assert "cannot show that the input was steady" in said(fit(u, lag(u) + noise(0.04)))


def test_a_drift(fit):
    found = fit(STEPS, lag(STEPS) + 0.004 * T + noise(0.02))
    assert is_the_lag(found) and "drifts" in said(found) and doubts(found) == []


def test_a_sensor_that_saturates(fit):
    found = fit(STEPS, np.minimum(lag(STEPS) + noise(0.01), 1.4))
    assert is_the_lag(found) and "saturates at 1.4" in said(found)


def test_a_valve_that_saturates(fit):
    assert "residuals are not noise" in said(fit(STEPS, lag(np.minimum(STEPS, 0.6))))


def closed_loop(setpoint):
    u, y, integral = np.zeros(len(T)), noise(0.01) + lag(noise(1, 1), 0.5, 20, 0), 0.0
    state, decay = 0.0, np.exp(-1 / 20)
    for k in T:
        y[k] += state
        integral += (setpoint[k] - y[k]) / 20
        u[k] = 0.8 * (setpoint[k] - y[k] + integral)
        state = decay * state + (1 - decay) * 2 * (u[k - 6] if k >= 6 else 0)
    return u, y


def test_a_closed_loop(fit):
    assert "loop seems to be closed" in said(fit(*closed_loop(STEP), SP=STEP))
    with pytest.raises(pw.InputError, match="loop seems to be closed"):
        fit(*closed_loop(0 * STEP))


def test_a_setpoint_for_an_input(fit):
    assert "looks like a setpoint" in said(fit(0, lag(STEP, 1), "TIC.SP", **{"TIC.SP": STEP}))


def test_a_square_wave_is_not_fitted_half_a_period_late(fit):
    u = 1.0 * (np.arange(2 * len(T)) % 60 < 30)
    found = fit(u[len(T) :], lag(u, tau=10, delay=6)[len(T) :] + noise(0.02))
    assert found.gain == pytest.approx(2, rel=0.05)


def test_noise_leaves_the_parameters_uncertain(fit):
    assert "uncertain, at 95 % confidence" in said(fit(STEP, lag(STEP) + noise(0.45)))


@pytest.mark.parametrize(
    ("numerator", "denominator", "model"),
    [
        ([2], [25, 1, 1], "underdamped"),
        ([-2], [9, 0.18, 1], "underdamped"),
        ([-30, 2], [150, 25, 1], "second-order"),
        ([60, 2], [75, 20, 1], "second-order"),
        ([0.1], [8, 1, 0], "integrating"),
        ([-1, 0.1], [8, 1, 0], "integrating"),
    ],
)
def test_ms_is_that_of_the_true_process(fit, numerator, denominator, model):
    control = pytest.importorskip("control")
    found = fit(STEPS, response(numerator, denominator, 4, STEPS))
    assert found.model == model and doubts(found) == []
    assert polynomials(found)[1] == pytest.approx(denominator, rel=0.01)
    z = control.tf([1, 0], [1], 1)
    process = control.c2d(control.tf(numerator, denominator), 1) / z**4
    for row in found.tunings.itertuples():
        integral, derivative = 1 / row.integral_time / (z - 1), row.derivative_time * (1 - 1 / z)
        loop = process * row.gain * (1 + integral) * (1 + derivative)
        assert np.abs(control.feedback(loop).poles()).max() < 1
        peak = np.abs(1 / (1 + loop(np.exp(1j * np.geomspace(1e-4, np.pi, 20000))))).max()
        assert row.Ms == pytest.approx(peak, rel=0.01) and peak < 2.02


@settings(max_examples=8)
@given(st.integers(0, 99))
def test_a_good_test_gives_the_model_and_no_doubt(fit_table, seed):
    case = drawn_case(seed, input=["steps"], noise=[0, 0.002])
    found = fit_table(case.table)
    assert case.is_close(found) and doubts(found) == []


@settings(max_examples=12)
@given(st.integers(0, 99))
def test_a_poor_test_gives_the_model_or_a_doubt(fit_table, seed):
    case = drawn_case(seed, noise=[0.03, 0.1], lags=[3, 10])
    try:
        found = fit_table(case.table)
    except pw.InputError as error:
        assert "shows no response" in str(error) or "ever faster" in str(error)
    else:
        assert doubts(found) or (case.is_close(found) and found.gain * case.gain > 0)
