"""Fits to step tests that SciPy simulates from known models."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import plantwide as pw
from plantwide.design.step_test import fit_step_test

FINE = np.arange(0, 600, 0.25)
ONE_STEP, STEPS = {60: 5}, {40: 5, 200: -8, 330: 3, 420: 4}


def logged(den, gain=2.0, delay=12.0, steps=ONE_STEP, noise=0.0, times=None, seed=0):
    """A valve at 40 % and a temperature at 350 K."""
    times = np.arange(0, 600, 1.0) if times is None else times
    response = signal.step(([gain], den), T=FINE)[1]
    u = 40.0 + sum(size * (times >= at) for at, size in steps.items())
    y = 350 + sum(
        size * np.interp(times - at - delay, FINE, response) for at, size in steps.items()
    )
    y += noise * np.random.default_rng(seed).normal(size=len(times))
    return pd.DataFrame({"time [s]": times, "valve [%]": u, "T [K]": y})


@pytest.fixture
def fit(tmp_path):
    def fitted(table, *columns, **options):
        table.to_csv(tmp_path / "test.csv", index=False)
        return fit_step_test(tmp_path / "test.csv", *columns, **options)

    return fitted


@pytest.mark.parametrize(
    ("steps", "noise", "tolerance"), [(STEPS, 0, 1e-3), (ONE_STEP, 0.05, 0.06)]
)
@pytest.mark.parametrize(
    ("model", "den", "gain", "lags"),
    [
        ("first-order", [50, 1], -2.0, (50, 0)),
        ("second-order", [50 * 20, 70, 1], 2.0, (50, 20)),
        ("integrating", [1, 0], 0.01, (np.inf, 0)),
    ],
)
def test_the_model_is_recovered(fit, model, den, gain, lags, noise, tolerance, steps):
    found = fit(logged(den, gain, 12.5, steps, noise))
    assert (found.model, found.input.name, found.output.name) == (model, "valve", "T")
    assert (found.gain, found.lag, found.second_lag, found.delay) == pytest.approx(
        (gain, *lags, 12.5), rel=tolerance
    )
    assert found.rms_error == pytest.approx(noise, rel=0.1, abs=1e-3)


def test_the_tunings_are_skogestads(fit):
    found = fit(logged([200 * 30, 230, 1], steps=STEPS), tau_c="0.25 min", sample_time=2)
    pi, pid = found.tunings[["gain", "integral_time", "derivative_time"]].to_numpy()
    assert pid == pytest.approx([200 / 2 / (15 + 13), 4 * (15 + 13), 30], rel=1e-2)
    assert pi == pytest.approx([215 / 2 / (15 + 28), 4 * (15 + 28), 0], rel=1e-2)


def test_uneven_samples_a_noisy_input_a_spike_and_other_columns(fit):
    random = np.random.default_rng(1)
    times = np.union1d(random.uniform(0, 599, 400).round(2), list(STEPS))
    table = logged([50, 1], steps=STEPS, noise=0.3, times=times).assign(setpoint=355.0)
    table["valve [%]"] += 0.05 * random.normal(size=len(table))
    table.loc[100, "T [K]"] = -9999
    found = fit(table.reset_index())
    assert (found.gain, found.lag) == pytest.approx((2, 50), rel=0.05)
    assert found.delay == pytest.approx(12, abs=1.5)  # Three times its scatter over seeds.
    assert any("-9999" in note for note in found.notes)


def test_an_integrator_that_drifts_before_the_step(fit):
    table = logged([1, 0], 0.01, noise=0.05)
    table["T [K]"] -= 0.02 * table["time [s]"]
    found = fit(table)
    assert (found.model, found.gain) == ("integrating", pytest.approx(0.01, rel=0.03))


def test_tags_that_start_at_different_times_and_an_input_stored_on_change(fit):
    table = logged([50, 1], steps=STEPS).set_axis(["Time", "valve", "T"], axis=1)
    table["Time"] = pd.Timestamp("2024-05-01 08:00") + pd.to_timedelta(table["Time"], "s")
    rows = table.melt("Time", var_name="Tag", value_name="Value")
    kept = np.where(rows["Tag"] == "T", rows.index >= 620, rows["Value"].diff() != 0)
    found = fit(rows[kept], time_unit="min")
    assert (found.gain, found.lag, found.delay) == pytest.approx((2, 50 / 60, 0.2), rel=1e-3)


def test_a_binary_input_that_switches_at_most_samples(fit):
    random = np.random.default_rng(0)
    high = np.r_[np.zeros(5), np.cumsum(random.random(115) < 0.6) % 2]
    steps = dict(zip(np.arange(5, 600, 5.0), 4 * np.diff(high), strict=True))
    found = fit(logged([20, 1], steps=steps, times=np.arange(0, 600, 5.0)), "valve")
    assert (found.gain, found.lag, found.delay) == pytest.approx((2, 20, 12), rel=1e-2)


def test_heavy_noise_does_not_turn_a_lag_into_an_integrator(fit):
    found = fit(logged([50, 1], noise=3.0))
    assert (found.model, found.gain) == ("first-order", pytest.approx(2, rel=0.2))


def test_a_test_that_is_cut_short_says_so(fit):
    assert "ends before the output settles" in fit(logged([400, 1])).notes[-1]


def test_noise_and_drift_are_no_response(fit):
    table, noise = logged([50, 1]), np.random.default_rng(1).normal(size=600)
    for output in (noise, noise + 0.1 * table["time [s]"], noise.cumsum(), 0 * noise):
        with pytest.raises(pw.InputError, match="shows no response"):
            fit(table.assign(**{"T [K]": output}), "valve", "T")


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda t: t.assign(**{"valve [%]": 40}), "", "no step found"),
        (lambda t: t[100:], "--input valve", "no step found in 'valve'"),
        (lambda t: t[:63], "--input valve", "ends at the step"),
        (lambda t: t[57:63], "--input valve", "log at least 10"),
        (lambda t: t.assign(P=t["T [K]"] * 2), "", "the output may be any of T [K], P"),
        (lambda t: t.assign(F=t["valve [%]"] * 2), "", "the input may be any of valve [%], F"),
        (lambda t: t.iloc[:, [0, 2]], "", "it needs three columns"),
        (lambda t: t, "--input valv", "did you mean 'valve [%]'"),
        (lambda t: t, "--input T --output t", "both the input and the output"),
        (lambda t: t, "--tau-c 0", "tau_c"),
        (lambda t: t, "--model third-order", "unknown model"),
    ],
)
def test_refusals(cli, change, arguments, message):
    change(logged([50, 1])).to_csv("test.csv", index=False)
    outcome = cli("simc", "test.csv", *arguments.split())
    assert outcome.code == 2 and message in outcome.err


def test_the_command(cli, tmp_path):
    table = logged([50, 1]).rename(columns={"time [s]": "time [min]"})
    table.to_csv("test.csv", index=False, sep=";", decimal=",")
    assert "2 exp(-12 s) / (50 s + 1)" in cli("simc", "test.csv", "--format", "svg").out
    found = cli("simc", "test.csv", "--json").json
    assert found["units"] == {"input": "%", "output": "K", "time": "min"}
    assert found["tunings"][0]["gain"] == pytest.approx(50 / 2 / 25, rel=1e-3)
    assert (tmp_path / found["plot"]).read_bytes().startswith(b"\x89PNG")


def test_another_fit_is_not_replaced_unasked(cli):
    logged([50, 1]).to_csv("test.csv", index=False)
    command = ("simc", "test.csv", "--model", "first-order", "--out", "o")
    assert cli(*command).code == 0
    assert "holds other results" in cli(*command, "--tau-c", 99).err
