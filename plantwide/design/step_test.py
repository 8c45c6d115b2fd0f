"""From a logged step test to a model with dead time and its SIMC tunings."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from inspect import signature
from numbers import Real
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from plantwide.analysis.identification.evidence import responds, systematic_error
from plantwide.analysis.identification.exclusions import Identified, identify, predicted
from plantwide.analysis.identification.regression import Fit, Record, Start
from plantwide.analysis.identification.responses import Form, HeldInput
from plantwide.analysis.identification.search import first_order_fit
from plantwide.analysis.identification.selection import best_of_form
from plantwide.design.step_model import TUNING_COLUMNS, StepModel
from plantwide.design.step_notes import assumptions, doubts, feedback_doubts, tuning_doubts
from plantwide.errors import InputError, check_known, located
from plantwide.logs import Log, read_log
from plantwide.logs.moves import Moved
from plantwide.logs.step_test import StepTest, read_step_test
from plantwide.model.times import parse_span, seconds_in
from plantwide.study.results.formats import plain


@dataclass(frozen=True, eq=False, repr=False)
class StepFit:
    """gain (lead s + 1) e^(−delay s) / ((lag s + 1)(second_lag s + 1)), fitted to a step test.

    In an integrating model `lag` is infinite, and its factor is s. In an underdamped one the
    denominator is lag² s² + 2 damping_ratio lag s + 1, and `second_lag` equals `lag`.
    """

    model: str
    """One of "first-order", "second-order", "underdamped" and "integrating"."""
    gain: float
    lag: float
    second_lag: float
    delay: float
    r_squared: float
    """The share of the output's variance that the model explains."""
    rms_error: float
    """In the output's unit."""
    tunings: pd.DataFrame
    """A row for PI and, for a model with a second lag, one for PID in series form."""
    input: "pd.Series[float]"
    """As logged, by time, with its name. So is `output`, and `fitted` is the model's."""
    output: "pd.Series[float]"
    fitted: "pd.Series[float]"
    units: dict[str, str]
    """Of "input", "output" and "time". All times here are in the last."""
    sample_time: float
    """Of the controller. The tunings add half of it to the delay."""
    notes: tuple[str, ...]
    """What was assumed, and any reason not to trust the fit."""
    damping_ratio: float | None = None
    """Of an underdamped model, and else None."""
    lead: float = 0.0
    """Zero unless the model has a zero, and negative for an inverse response."""
    other_inputs: "tuple[StepFit, ...]" = ()
    """The model from each other input that acts, without tunings. `fitted` includes them all."""

    def __repr__(self) -> str:
        return str(StepModel(**self._transfer_function()))

    def to_dict(self) -> dict[str, Any]:
        """All but the signals, as plain data for JSON."""
        data = {**vars(self), "input": self.input.name, "output": self.output.name}
        del data["fitted"]
        data["other_inputs"] = [
            {"input": other.input.name, "unit": other.units["input"], **other._transfer_function()}
            for other in self.other_inputs
        ]
        return dict(plain(data | {"tunings": self.tunings.to_dict("records")}))

    def _transfer_function(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(StepModel)}


def fit_step_test(
    file: str | Path,
    input: str | int | Sequence[str | int] | None = None,
    output: str | int | None = None,
    *,
    input_before: float | None = None,
    model: str = "auto",
    tau_c: float | str | None = None,
    sample_time: float | str | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> StepFit:
    """Fit a model with dead time to the open-loop test in a CSV or Excel file, and tune for it.

    `input` and `output` are columns, by name or by number from 1, and are guessed if there is no
    doubt. Other inputs that move are fitted too; a list names them all, the one to tune for first.
    `input_before` is that input's value before the first row, which is else fitted. `model` is
    "first-order", "second-order", "underdamped" or "integrating"; "auto" takes the simplest that
    fits. `tau_c` is SIMC's closed-loop time constant. `sample_time` is the controller's, by default
    the log's, and also the time between the rows of a file without a time column. `time_unit` is
    that of the result and of bare numbers; by default the file's, or seconds. `options` are those
    of a logged disturbance, such as `time_column` and `decimal`.
    """
    _check(model, time_unit, input_before, options)
    inputs = [input] if isinstance(input, str | int) else input or []
    test = read_step_test(
        Path(file),
        [str(name) for name in inputs],
        None if output is None else str(output),
        input_before,
        time_unit,
        options | {"sample_time": sample_time},
    )
    y, unit = test.output, test.time_unit
    with located("tau_c"):
        tau_c = None if tau_c is None else parse_span(tau_c, unit)
    with located("sample_time"):
        dt = parse_span(np.median(np.diff(y.times)) if sample_time is None else sample_time, unit)
    with located(file):
        test, found = _identified(test)
        fit = best = found.choice.best
        if model != "auto":
            fit = best_of_form(found.record, best, cast(Form, model))
        tuned = StepModel.of(fit)
        tunings = tuned.tunings(tau_c, dt)
    notes = [*test.notes, *assumptions(test, found, fit)]
    notes += tuning_doubts(tunings, tuned, tuned if fit is best else StepModel.of(best), dt)
    notes += doubts(test, found, fit)
    results = [_result(test, found, fit, n, dt) for n in sorted(fit.paths)]
    return replace(results[0], tunings=tunings, notes=tuple(notes), other_inputs=(*results[1:],))


def _check(model: str, time_unit: str | None, before: object, options: dict[str, Any]) -> None:
    check_known("model", [model], ("auto", *get_args(Form)))
    known = [p.name for p in signature(read_log).parameters.values() if p.kind is p.KEYWORD_ONLY]
    check_known("option", options, known)
    if time_unit is not None:
        seconds_in(time_unit)
    if before is not None and not (isinstance(before, Real) and math.isfinite(before)):
        raise InputError(f"input_before: got {before!r}; give a number, in the input's unit")


def _record(inputs: Sequence[Moved], y: Log) -> Record:
    held = [
        HeldInput(
            u.log.times,
            u.log.values - u.rest,
            u.first_move,
            is_single_step=u.is_single_step,
            is_known_before=u.is_known_before,
        )
        for u in inputs
    ]
    return Record(held, y.times, y.values)


def _identified(test: StepTest) -> tuple[StepTest, Identified]:
    """The model, and the test with any signal among its inputs that proved to be one."""
    y = test.output
    if not np.ptp(y.values):
        raise _no_response(test)
    found = identify(_record(test.inputs, y))
    for moved in test.gradual:
        if _is_input(moved, test, found):
            gradual = [other for other in test.gradual if other is not moved]
            test = replace(test, inputs=[*test.inputs, moved], gradual=gradual)
            found = identify(_record(test.inputs, y))
    if not responds(found.record, found.choice.best):
        raise _no_response(test)
    path = found.choice.best.paths[0]
    if path.has_two_lags and path.time_constant > 2 * found.record.span():
        raise InputError(
            f"{y.name!r} moves ever faster until the log ends; log for longer or, if the process "
            "is unstable, tune from its equations"
        )
    return test, found


def _no_response(test: StepTest) -> InputError:
    finding = f"{test.output.name!r} shows no response to {test.inputs[0].log.name!r}"
    if cause := next(feedback_doubts(test), None):
        return InputError(f"{finding} beyond noise and drift. {cause}")
    return InputError(
        f"{finding} beyond noise and drift; check --input and --output, or test with a larger "
        "step or for longer"
    )


def _is_input(moved: Moved, test: StepTest, found: Identified) -> bool:
    """Whether a gradual signal explains what the model leaves, and is not itself a response."""
    fit = found.choice.best
    if not systematic_error(found.record, fit) and fit.start is Start.REST:
        return False
    as_output = _record(test.inputs, moved.log)
    for n in range(len(test.inputs)):
        # A ramp or a wave also passes for a response, but for one with a long dead time.
        response = first_order_fit(as_output, {}, Start.REST, n)
        is_prompt = response.paths[n].delay < fit.paths[0].delay + as_output.span(n) / 10
        if is_prompt and response.error < 0.5 * np.std(moved.log.values):
            return False
    record = _record([*test.inputs, moved], test.output)
    fuller = first_order_fit(record, fit.paths, Start.REST, len(test.inputs))
    return fuller.error < fit.error / 2 or (
        fit.start is not Start.REST and fuller.error < fit.error
    )


def _result(test: StepTest, found: Identified, fit: Fit, index: int, dt: float) -> StepFit:
    """The model from one input, without tunings and notes."""
    u, y = test.inputs[index].log, test.output
    return StepFit(
        **asdict(StepModel.of(fit, index)),
        r_squared=1 - fit.error**2 / float(np.var(found.record.y)),
        rms_error=fit.error,
        tunings=pd.DataFrame(columns=TUNING_COLUMNS),
        input=pd.Series(u.values, u.times, name=u.name),
        output=pd.Series(y.values, y.times, name=y.name),
        fitted=pd.Series(predicted(_record(test.inputs, y), fit), y.times, name="model"),
        units={"input": u.unit, "output": y.unit, "time": test.time_unit},
        sample_time=dt,
        notes=(),
    )
