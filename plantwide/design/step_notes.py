"""What the fit of a step test assumed, and the reasons not to trust it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from plantwide.analysis.identification import evidence
from plantwide.analysis.identification.criterion import is_clearly_better
from plantwide.analysis.identification.exclusions import Identified
from plantwide.analysis.identification.regression import Fit, Record, Start
from plantwide.analysis.identification.responses import Dynamics
from plantwide.analysis.linear.simc import ROBUST_PEAK, sensitivity_peak
from plantwide.design.step_model import StepModel
from plantwide.logs.step_test import StepTest, is_setpoint

_POOR = 0.8  # R²
_MISFIT = 0.015  # of the output's range
_LOOSE_GAIN, _LOOSE_TIME = 0.15, 0.3  # two standard errors, as a share of the value
_COLLINEAR = 0.15  # of one input's response: the most that another's leaves unexplained
_SETTLING_LAGS, _FEWEST_BEFORE = 2, 10
_KINK = 0.02  # of the output's move between two steps: the most noise that tells them apart
_OSCILLATING = 0.7  # a damping ratio


def assumptions(test: StepTest, found: Identified, fit: Fit) -> Iterator[str]:
    """What was fitted besides the response to the input, and what was left out."""
    output, first = test.output.name, test.inputs[0]
    if others := [repr(test.inputs[n].log.name) for n in fit.paths if n]:
        yield f"Another input moves, and was fitted too: {', '.join(others)}."
    if idle := [repr(u.log.name) for n, u in enumerate(test.inputs) if n not in fit.paths]:
        yield f"Found no effect on {output!r} of {', '.join(idle)}, which also moves."
    for moved in (test.inputs[n] for n in fit.paths if Start.EARLIER_INPUT not in fit.start):
        if moved.is_pulsed and not moved.is_known_before:
            yield (
                f"Took the pulses of {moved.log.name!r} to have had the same mean, "
                f"{moved.rest:.3g}, before the first row."
            )
    if fit.start is Start.EARLIER_INPUT and len(fit.paths) == 1:
        earlier = first.rest - fit.weights[len(fit.numerators[0])] / fit.gain()
        # Digits below a hundredth of the input's range are noise.
        digits = 2 - math.floor(math.log10(np.ptp(first.log.values) or 1.0))
        yield (
            f"The log does not start at rest: the fit has {first.log.name!r} at about "
            f"{round(earlier, digits) + 0.0:g} before the first row. "
            "If you know that value, give it with --input-before."
        )
    elif fit.start & (Start.STATE | Start.EARLIER_INPUT):
        yield f"The log does not start at rest, so the initial state of {output!r} was fitted too."
    elif Start.DRIFT in fit.start:
        rate = f"{fit.weights[-2]:.3g} per {test.time_unit}"
        yield f"{output!r} drifts, so a constant rate of {rate} was fitted too."
    if found.limit is not None:
        yield f"{output!r} saturates at {found.limit:g}; the samples at that limit were left out."
    if found.record.times[0] > test.output.times[0]:
        yield "Left out the first dead time, in which the output answers to moves before the log."


def doubts(test: StepTest, found: Identified, fit: Fit) -> Iterator[str]:
    """Why the model from the first input may be wrong."""
    record = found.record
    yield from feedback_doubts(test)
    yield from _of_other_inputs(test, record, fit)
    yield from _of_residuals(test, record, fit)
    yield from _of_rivals(found, fit)
    yield from _of_precision(test, record, fit)
    yield from _of_start(record, fit)
    yield from _of_length(record, fit)


def tuning_doubts(tunings: pd.DataFrame, model: StepModel, best: StepModel, dt: float) -> list[str]:
    """Why the tunings for `model` may disappoint, where `best` is the model that fits best."""
    notes = []
    if model.damping_ratio is not None and model.damping_ratio < _OSCILLATING:
        notes.append(
            "The process oscillates, and SIMC's rules are for real lags; Ms is that of the "
            "loop around the oscillating model."
        )
    if model.lead < 0:
        notes.append("The process has an inverse response, which the tunings count as dead time.")
    for name, *settings, _, peak in tunings.itertuples(index=False):
        around = ""
        if best is not model:
            peak, around = sensitivity_peak(best.process(dt), *settings), f" around {best}"
        if peak > ROBUST_PEAK:
            state = "is unstable" if math.isinf(peak) else f"has Ms {peak:.3g}, above 2"
            notes.append(f"The {name} loop{around} {state}; give a larger --tau-c.")
    return notes


def feedback_doubts(test: StepTest) -> Iterator[str]:
    """Why the test may not be one in open loop."""
    u, y = test.inputs[0].log, test.output
    held = u.values[np.maximum(np.searchsorted(u.times, y.times, "right") - 1, 0)]
    if is_setpoint(u.name):
        yield (
            f"{u.name!r} looks like a setpoint. The model is then that of a closed loop, and the "
            "tunings suit only an outer loop; for this one, name its valve as --input."
        )
    elif evidence.follows_output(held, y.values):
        yield (
            f"{u.name!r} follows {y.name!r}, so the loop seems to be closed. Feedback biases the "
            "fit, even the sign of its gain; repeat the test with the controller in manual."
        )


def _of_other_inputs(test: StepTest, record: Record, fit: Fit) -> Iterator[str]:
    """Of inputs that are not in the model, since the first may have been given their effect."""
    path, constant = fit.paths[0], np.ones(len(record.y))
    own = record.inputs[0].responses(path, record.times - path.delay)[0]
    others = {n: each for n, each in fit.paths.items() if n}
    for n in (n for n in range(len(test.inputs)) if n not in fit.paths):
        theirs = record.inputs[n].responses(path, record.times - path.delay)[0]
        alike = np.std(evidence.unexplained(own, np.array([theirs, constant])))
        if alike > _COLLINEAR * np.std(own):
            shift = record.inputs[0].first_move - record.inputs[n].first_move
            # An input that moved earlier would need a longer dead time, which is less likely.
            if not 0 <= path.delay + shift <= path.delay:
                continue
            swapped = record.refine(
                {**others, n: replace(path, delay=path.delay + shift)}, fit.start
            )
            if is_clearly_better(record, fit, swapped):
                continue
        yield (
            f"{test.inputs[n].log.name!r} moves along with {test.inputs[0].log.name!r}, so their "
            "effects cannot be told apart, and the gain includes both; step one at a time."
        )


def _of_residuals(test: StepTest, record: Record, fit: Fit) -> Iterator[str]:
    r_squared = 1 - fit.error**2 / float(np.var(record.y))
    if r_squared < _POOR:
        yield f"The model explains only {100 * r_squared:.0f} % of the variance; see the plot."
    # A zero or a free start hides part of any misfit, so less is let pass.
    tolerance = _MISFIT / (1 + 0.5 * fit.paths[0].has_zero + 0.5 * bool(fit.start))
    if (misfit := evidence.systematic_error(record, fit) / record.range) > tolerance:
        suspects = " or ".join(repr(moved.log.name) for moved in test.gradual[:4])
        yield (
            f"The residuals are not noise: the model is off by {100 * misfit:.1f} % of the "
            "output's range. A disturbance, a nonlinearity such as a saturating or sticking "
            "valve, or dynamics of higher order may bias it; see the plot."
            + f" If {suspects} is an input, name it with another --input."
            * bool(suspects)
        )


def _of_rivals(found: Identified, fit: Fit) -> Iterator[str]:
    if fit is not found.choice.best:
        is_closer = fit.error > 1.02 * max(found.choice.best.error, found.record.floor)
        if is_closer and is_clearly_better(found.record, found.choice.best, fit):
            better = StepModel.of(found.choice.best)
            yield f"The model {better} fits clearly better; leave out --model to get it."
        elif fit.gain() * found.choice.best.gain() < 0:
            yield f"The sign of the gain is uncertain: {StepModel.of(found.choice.best)} fits too."
        return
    rivals = sorted(found.choice.rivals, key=lambda rival: rival.gain() * fit.gain() > 0)
    for rival in rivals:
        if what := _difference(found.record, fit, rival):
            yield (
                f"The {what} is uncertain: {StepModel.of(rival)} fits about as well. "
                "Start from rest, and step further or hold each step for longer."
            )
            return


def _difference(record: Record, fit: Fit, rival: Fit) -> str:
    """What sets two fits apart for a controller, or ""."""
    ours, theirs = fit.paths[0], rival.paths[0]
    if rival.gain() * fit.gain() < 0:
        return "sign of the gain"
    if "integrating" not in (ours.form, theirs.form):
        if abs(rival.gain() / fit.gain() - 1) > _LOOSE_GAIN:
            return "gain"
    elif ours.form != theirs.form:
        settling = theirs if ours.form == "integrating" else ours
        return "form of the model" if settling.total_lag < 2 * record.span() else ""
    reach = ours.delay + ours.total_lag / 2 + record.interval
    return "dead time" if abs(theirs.delay - ours.delay) > reach / 2 else ""


def _of_precision(test: StepTest, record: Record, fit: Fit) -> Iterator[str]:
    unit = test.time_unit
    for n, errors in evidence.standard_errors(record, fit).items():
        path, gain, loose = fit.paths[n], fit.gain(n), []
        # A tuning rests on the dead time only as far as that limits the speed of the loop.
        horizon = max(path.delay, path.time_constant / 3, 2 * record.interval)
        if path.form == "integrating":
            horizon = max(horizon, 10 * record.interval)
        if 2 * errors.gain > _LOOSE_GAIN * abs(gain):
            sign = ", even in sign" * (3 * errors.gain > abs(gain))
            loose.append(f"the gain ({gain:.3g} ± {2 * errors.gain:.2g}{sign})")
        times = (
            ("lag", path.total_lag, errors.total_lag, max(path.total_lag, horizon)),
            ("dead time", path.delay, errors.delay, 2 * horizon),
        )
        for name, value, error, scale in times if not _is_instant(record, path) else ():
            if 2 * error > _LOOSE_TIME * scale:
                figures = f" ({value:.3g} ± {2 * error:.2g} {unit})" * (error < record.span(n))
                loose.append(f"the {name}{figures}")
        if loose:
            source = f" from {test.inputs[n].log.name!r}" * (len(fit.paths) > 1)
            yield (
                f"The test leaves {' and '.join(loose)}{source} uncertain, at 95 % confidence; "
                "take larger steps or more of them, one input at a time."
            )


def _is_instant(record: Record, path: Dynamics) -> bool:
    slowest = max(path.total_lag, path.time_constant)
    return path.form != "integrating" and slowest < record.interval / 2


def _rules_out_settling(record: Record, fit: Fit) -> bool:
    """Whether an integrator fits clearly better than a lag as long as the log."""
    path = fit.paths[0]
    if path.delay > record.span() / 4 and fit.error > _MISFIT * record.range:
        return False  # In noise, the first half of an S-curve passes for a dead time and a ramp.
    if path.time_constant:
        return True
    settling = Dynamics("first-order", record.span(), path.delay)
    other = record.solve({**fit.paths, 0: settling}, fit.start)
    return fit.error <= record.floor or is_clearly_better(record, fit, other)


def _of_start(record: Record, fit: Fit) -> Iterator[str]:
    path, source = fit.paths[0], record.inputs[0]
    if Start.STATE in fit.start and source.is_known_before and not source.first_move:
        yield "The output was not at rest for the input's earlier value; check that value."
    # Two lags usually stand for more, and standard errors do not cover that approximation.
    is_rough = Start.STATE in fit.start and path.has_two_lags and fit.error > record.floor
    if is_rough and evidence.distinct_share(record, fit) < _COLLINEAR:
        yield (
            "The response is hard to tell from the settling at the start, so the gain is "
            "uncertain; wait for a steady state before the step."
        )
    is_assumed = not (source.is_known_before or Start.EARLIER_INPUT in fit.start)
    # A step at the first row would show as a second kink, unless noise hides that.
    kink = _KINK * record.range * source.first_move / (path.total_lag + record.interval)
    is_hidden = path.delay > source.first_move and fit.error > max(kink, record.floor)
    if is_assumed and source.is_single_step and is_hidden:
        yield (
            "The log starts less than a dead time before the step, so it cannot show that the "
            "input was steady until then; confirm that with --input-before."
        )


def _of_length(record: Record, fit: Fit) -> Iterator[str]:
    path, source = fit.paths[0], record.inputs[0]
    if path.form == "integrating":
        before = (record.times < source.first_move + path.delay).sum()
        if source.is_single_step and before < _FEWEST_BEFORE:
            yield "Few samples come before the step, so the drift and the gain are uncertain."
        if record.span() - path.delay < 2 * _SETTLING_LAGS * path.time_constant:
            yield "The log ends before the output's slope is steady, so it may yet settle."
        elif not _rules_out_settling(record, fit):
            yield "The log is too short or too noisy to tell an integrator from a long lag."
        return
    periods = (record.span() - path.delay) / (2 * math.pi * path.time_constant)
    is_noisy = fit.error > _MISFIT * record.range
    if path.damping_ratio < _OSCILLATING and periods < 2 and is_noisy:
        yield "The log holds under two periods, so the oscillation may be part of a slower move."
    if _is_instant(record, path):
        yield "The output settles within a sample, so lag and dead time are uncertain; log faster."
    if record.span() - path.delay < _SETTLING_LAGS * max(
        path.total_lag, 2 * path.time_constant * path.has_two_lags
    ):
        yield (
            "The log ends before the output settles, so gain and lag are uncertain; "
            "their ratio, on which a tight tuning rests, is less so."
        )
