"""From a logged step test to a model with dead time and its SIMC tunings."""

import math
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from plantwide.analysis.linear.identification import Experiment, Fit, Form
from plantwide.analysis.linear.simc import simc
from plantwide.errors import InputError, check_known, located
from plantwide.logs import read_log
from plantwide.logs.step_test import StepTest, read_step_test
from plantwide.model.block import Process
from plantwide.model.times import parse_span, seconds_in
from plantwide.study.results.formats import plain

_POOR = 0.8  # R²
_SETTLING_LAGS, _FEWEST_BEFORE = 2, 10


@dataclass(frozen=True, eq=False, repr=False)
class StepFit:
    """gain e^(−delay s) / ((lag s + 1)(second_lag s + 1)), fitted to a step test.

    An integrating model is gain e^(−delay s) / s, and its `lag` is infinite.
    """

    model: str
    """One of "first-order", "second-order" and "integrating"."""
    gain: float
    lag: float
    second_lag: float
    delay: float
    r_squared: float
    """The share of the output's variance that the model explains."""
    rms_error: float
    """In the output's unit."""
    tunings: pd.DataFrame
    """A row for PI and, for a second-order model, one for PID in series form."""
    input: "pd.Series[float]"
    """As logged, by time, with its name. So is `output`, and `fitted` is the model's."""
    output: "pd.Series[float]"
    fitted: "pd.Series[float]"
    units: dict[str, str]
    """Of "input", "output" and "time". All times here are in the last."""
    sample_time: float
    """Of the controller. The tunings add half of it to the delay."""
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        lags = [f"({lag:.4g} s + 1)" for lag in (self.lag, self.second_lag) if lag]
        below = "s" if math.isinf(self.lag) else lags[0] if len(lags) == 1 else f"({''.join(lags)})"
        delay = f" exp(-{self.delay:.4g} s)" if self.delay else ""
        return f"{self.gain:.4g}{delay} / {below}"

    def to_dict(self) -> dict[str, Any]:
        """All but the signals, as plain data for JSON."""
        data = {**vars(self), "input": self.input.name, "output": self.output.name}
        del data["fitted"]
        return dict(plain(data | {"tunings": self.tunings.to_dict("records")}))


def fit_step_test(
    file: str | Path,
    input: str | None = None,
    output: str | None = None,
    *,
    model: str = "auto",
    tau_c: float | str | None = None,
    sample_time: float | str | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> StepFit:
    """Fit a model with dead time to the open-loop test in a CSV or Excel file, and tune for it.

    `input` and `output` name columns, and are guessed if there is no doubt. `model` is
    "first-order", "second-order" or "integrating"; "auto" takes the simplest that fits. `tau_c` is
    SIMC's closed-loop time constant, and `sample_time` the controller's, by default the log's.
    `time_unit` is that of the result and of bare numbers; by default the file's, or seconds.
    `options` are those of a logged disturbance, such as `time_column` and `decimal`.
    """
    check_known("model", [model], ("auto", *get_args(Form)))
    known = [p.name for p in signature(read_log).parameters.values() if p.kind is p.KEYWORD_ONLY]
    check_known("option", options, known)
    if time_unit is not None:
        seconds_in(time_unit)
    test = read_step_test(Path(file), input, output, time_unit, options)
    u, y, unit = test.input, test.output, test.time_unit
    with located("tau_c"):
        tau_c = None if tau_c is None else parse_span(tau_c, unit)
    with located("sample_time"):
        dt = parse_span(np.median(np.diff(y.times)) if sample_time is None else sample_time, unit)
    with located(file):
        fit = _fit(test, model)
        tunings = _tunings(fit, tau_c, dt)
    r_squared = 1 - fit.error**2 / float(np.var(y.values))
    return StepFit(
        model=fit.form,
        gain=fit.gain,
        lag=fit.lag,
        second_lag=fit.second_lag,
        delay=fit.delay,
        r_squared=r_squared,
        rms_error=fit.error,
        tunings=tunings,
        input=pd.Series(u.values, u.times, name=test.input_name),
        output=pd.Series(y.values, y.times, name=test.output_name),
        fitted=pd.Series(fit.fitted, y.times, name="model"),
        units={"input": u.unit, "output": y.unit, "time": unit},
        sample_time=dt,
        notes=(*test.notes, *_doubts(test, fit, r_squared)),
    )


def _fit(test: StepTest, model: str) -> Fit:
    u, y = test.input, test.output
    experiment = Experiment(u.times, u.values - test.rest, y.times, y.values)
    fits = experiment.fits()
    simplest = experiment.simplest(fits)
    if not experiment.responds(simplest):
        raise InputError(
            f"{test.output_name!r} shows no response to {test.input_name!r} beyond noise and "
            "drift; check --input and --output, or test with a larger step or for longer"
        )
    return next((fit for fit in fits.values() if fit.form == model), simplest)


def _tunings(fit: Fit, tau_c: float | None, dt: float) -> pd.DataFrame:
    if math.isinf(fit.lag):
        a, b = np.zeros((1, 1)), np.ones(1)
    else:
        rates = 1 / np.array([lag for lag in (fit.lag, fit.second_lag) if lag])
        a, b = np.diag(-rates) + np.diag(rates[1:], -1), np.eye(len(rates))[0] * rates[0]
    process = Process(a, b, fit.gain * np.eye(len(b))[-1], 0.0, fit.delay, dt)
    rows = []
    for name in ("PI", "PID") if fit.second_lag else ("PI",):
        t = simc(process, tau_c, derivative=name == "PID")
        rows.append((name, t.gain, t.integral_time, t.derivative_time, t.tau_c, t.peak))
    columns = ["controller", "gain", "integral_time", "derivative_time", "tau_c", "Ms"]
    return pd.DataFrame(rows, columns=columns)


def _doubts(test: StepTest, fit: Fit, r_squared: float) -> list[str]:
    doubts = []
    if r_squared < _POOR:
        doubts.append(
            f"The model explains only {100 * r_squared:.0f} % of the variance; see the plot."
        )
    if math.isinf(fit.lag) and (test.output.times < test.first_move).sum() < _FEWEST_BEFORE:
        doubts.append("Few samples come before the step, so the drift and the gain are uncertain.")
    seen = test.output.times[-1] - test.first_move - fit.delay
    if seen < _SETTLING_LAGS * fit.lag < math.inf:
        doubts.append(
            "The log ends before the output settles, so gain and lag are uncertain; "
            "their ratio, on which a tight tuning rests, is less so."
        )
    return doubts
