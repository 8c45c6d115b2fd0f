"""The input and the output of a logged step test."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from plantwide.errors import InputError, located
from plantwide.logs import names
from plantwide.logs.cells import Floats
from plantwide.logs.reader import Log, read_contents, read_log
from plantwide.model.times import seconds_in

_FEWEST_SAMPLES = 10
_FEW_LEVELS = 3
_MOST_TRIED = 8
_MOVE = 6  # standard deviations of the noise: a larger change is meant
_ABRUPT = 0.15  # of its range: what a stepped signal typically moves in one sample
_SPIKE = 2  # ranges of the signal: a lone sample that is further off is a fault


@dataclass(frozen=True)
class StepTest:
    """Two signals on one clock, by name. `rest` is the input before it first moves."""

    input_name: str
    output_name: str
    input: Log
    output: Log
    rest: float
    first_move: float
    time_unit: str
    notes: tuple[str, ...]


def read_step_test(
    path: Path,
    input: str | None,
    output: str | None,
    time_unit: str | None,
    options: dict[str, Any],
) -> StepTest:
    """The test in a file. `options` are those of `read_log`; names left out are guessed."""
    layout = {key: options.get(key) for key in ("time_column", "encoding", "sheet")}
    contents, notes = read_contents(path, input or output or "", **layout), []
    stated = names.seconds_per(options.get("elapsed_unit") or contents.time_unit)
    unit = time_unit or next((u for u in ("ms", "min", "h", "d") if seconds_in(u) == stated), "s")
    given = [name for name in (input, output) if name is not None]
    taken = {n for name in given for n in names.matches(name, contents.signals)}
    others = [name for n, name in enumerate(contents.signals) if n not in taken]
    tried = others if len(given) < 2 and len(others) <= _MOST_TRIED else []
    logs = {name: read_log(path, name, unit, **options) for name in (*given, *tried)}
    with located(path):
        if len(given) == 2 and np.array_equal(logs[given[0]].values, logs[given[1]].values):
            raise InputError(f"{input!r} cannot be both the input and the output; name two signals")
        if input is None or output is None:
            input, output = _guessed(input, output, others, {name: logs[name] for name in tried})
            notes.append(f"Took {input!r} for the input and {output!r} for the output.")
        u, y = (_without_spikes(logs[name]) for name in (input, output))
        u, y = _on_one_clock(u, y)
        notes += dict.fromkeys(
            note if note in u.notes and note in y.notes else f"{name}: {note}"
            for name, log in ((input, u), (output, y))
            for note in log.notes
        )
        move = _first_move(input, u)
        if (y.times > u.times[move]).sum() < _FEWEST_SAMPLES // 2:
            raise InputError(f"{output!r} ends at the step; log until it has responded")
    rest = float(np.median(u.values[:move]))
    labels = (names.split_unit(name)[0] or name for name in (input, output))
    return StepTest(next(labels), next(labels), u, y, rest, u.times[move], unit, tuple(notes))


def _guessed(
    input: str | None, output: str | None, choices: list[str], logs: dict[str, Log]
) -> tuple[str, str]:
    """The one signal that moves in steps, and the one other that moves at all."""
    if len(choices) < (input is None) + (output is None):
        raise InputError("it needs three columns: the time, the input and the output")
    moving = [name for name, log in logs.items() if _is_signal(log.values)]
    if input is None:
        scores = {name: _abruptness(logs[name].values) for name in moving}
        stepped = [n for n in moving if scores[n] > max(_ABRUPT, max(scores.values()) / 2)]
        if logs and not stepped and len(choices) > 1:
            raise InputError(
                f"no step found in {', '.join(choices)}; start the log before the step or, if "
                "the input moves gradually, name it with --input"
            )
        input = _only("input", choices if len(choices) == 1 else stepped or choices)
    if output is None:
        rest = [name for name in choices if name != input]
        output = _only("output", [name for name in moving if name != input] or rest)
    return input, output


def _only(role: str, choices: list[str]) -> str:
    if len(choices) > 1:
        shown = ", ".join([*choices[:_MOST_TRIED], *["..."] * (len(choices) > _MOST_TRIED)])
        raise InputError(
            f'the {role} may be any of {shown}; name it, as in --{role} "{choices[0]}"'
        )
    return choices[0]


def _is_signal(values: Floats) -> bool:
    """Whether it is neither a constant nor a count of the rows."""
    is_count = len(values) >= _FEWEST_SAMPLES and (np.diff(values) == 1).all()
    return bool(np.ptp(values) > 0 and not is_count)


def _noise(values: Floats) -> float:
    """The standard deviation of white noise, from the median change between samples."""
    # A historian may store an input only when it changes, which leaves no noise to measure.
    if len(values) < _FEWEST_SAMPLES or len(np.unique(values)) <= _FEW_LEVELS:
        return 0.0
    return float(np.median(np.abs(np.diff(values))) / 0.954)


def _abruptness(values: Floats) -> float:
    """The share of its range that a signal moves in one sample, weighted by the move."""
    smooth = median_filter(values, 3, mode="nearest")
    moves = np.abs(np.diff(smooth))
    moves = moves[moves > _MOVE * _noise(values)]
    return float(moves @ moves / moves.sum() / np.ptp(smooth)) if len(moves) else 0.0


def _without_spikes(log: Log) -> Log:
    if len(log.values) < _FEWEST_SAMPLES:
        return log
    smooth = median_filter(log.values, 5, mode="mirror")
    reach = max(_SPIKE * np.ptp(smooth), _MOVE * _noise(log.values)) if np.ptp(smooth) else np.inf
    good = np.abs(log.values - smooth) <= reach
    if good.all():
        return log
    note = (
        f"Skipped {(~good).sum()} lone value(s) far out of range, first {log.values[~good][0]:g}."
    )
    return replace(log, times=log.times[good], values=log.values[good], notes=(*log.notes, note))


def _on_one_clock(u: Log, y: Log) -> tuple[Log, Log]:
    if len(y.values) < _FEWEST_SAMPLES:
        raise InputError(f"the output has {len(y.values)} samples; log at least {_FEWEST_SAMPLES}")
    origin = min(u.origin, y.origin)
    u, y = (replace(log, times=log.times + (log.origin - origin), origin=origin) for log in (u, y))
    return u, y


def _first_move(name: str, log: Log) -> int:
    """The first sample at which the input has left its starting value."""
    moved = np.abs(log.values - log.values[0]) > 1.5 * _MOVE * _noise(log.values)
    if not moved.any():
        raise InputError(
            f"no step found in {name!r}; start the log before the step, or name another --input"
        )
    return int(moved.argmax())
