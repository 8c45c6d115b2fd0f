"""The inputs and the output of a logged step test."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.errors import InputError, located
from plantwide.logs import moves, names
from plantwide.logs.cells import Floats
from plantwide.logs.columns import Contents
from plantwide.logs.moves import Moved
from plantwide.logs.reader import Log, read_contents, read_log
from plantwide.model.times import seconds_in

_MOST_TRIED, _MOST_LISTED, _MOST_INPUTS = 24, 8, 6
_SETPOINT_WORDS = {"sp", "setpoint", "set", "sollwert", "soll", "target", "reference", "ref"}


@dataclass(frozen=True)
class StepTest:
    """Signals on one clock. The first of the `inputs` is the one to tune for.

    `gradual` are the other signals that move, but not in steps: responses or disturbances.
    """

    inputs: Sequence[Moved]
    output: Log
    gradual: Sequence[Moved]
    time_unit: str
    notes: tuple[str, ...]


def read_step_test(
    path: Path,
    inputs: Sequence[str],
    output: str | None,
    input_before: float | None,
    time_unit: str | None,
    options: dict[str, Any],
) -> StepTest:
    """The test in a file. `options` are those of `read_log`; names left out are guessed.

    Every other signal that moves in steps is an input too, unless several `inputs` are named.
    """
    given = [*inputs, *([] if output is None else [output])]
    layout = {key: options.get(key) for key in ("time_column", "sample_time", "encoding", "sheet")}
    contents, notes = read_contents(path, "".join(given[:1]), **layout), list[str]()
    if contents.time_unit is not None:
        options = options | {"sample_time": None}
    unit = time_unit or _unit_of(options.get("elapsed_unit") or contents.time_unit or "")

    def read(name: str) -> Log:
        return read_log(path, name, unit, **options)

    logs = {name: read(name) for name in given}
    others = _others(contents, logs)
    tried = _read_others(others, read, notes, to_guess=not inputs or output is None)
    logs = {name: moves.without_spikes(log) for name, log in (logs | tried).items()}
    with located(path):
        if not inputs or output is None:
            first, output = _guessed(inputs, output, others, logs, contents.switches)
            inputs = inputs or [first]
            notes.append(
                f"Took {logs[first].name!r} for the input and {logs[output].name!r} for the output."
            )
        _check_distinct(inputs, output, logs)
        origin = min(logs[name].origin for name in (*inputs, output))
        logs = {name: _aligned(log, origin) for name, log in logs.items()}
        y = logs[output]
        if len(y.values) < moves.FEWEST_SAMPLES:
            least = moves.FEWEST_SAMPLES
            raise InputError(f"the output has {len(y.values)} samples; log at least {least}")
        named = [_named_input(logs[inputs[0]], input_before, y)]
        named += [_named_input(logs[name], None, y) for name in inputs[1:]]
    rest = [logs[name] for name in tried if name not in (*inputs, output) and len(inputs) == 1]
    stepped, gradual = _sorted_out(rest, y)
    if left_out := stepped[_MOST_INPUTS - 1 :]:
        listed = ", ".join(repr(moved.log.name) for moved in left_out)
        notes.append(f"Left out {listed}, which also move; name the inputs, each with --input.")
    named += stepped[: _MOST_INPUTS - 1]
    notes += _notes_of([*(moved.log for moved in named), y])
    return StepTest(named, y, gradual, unit, tuple(notes))


def is_setpoint(name: str) -> bool:
    """Whether the name says so, as "TIC-101.SP" does."""
    return bool(_SETPOINT_WORDS & {*names.words(name)})


def _unit_of(stated: str) -> str:
    """The unit of the results. An Arduino's millis() counts a test that lasts for seconds."""
    if re.fullmatch("ms|milliseconds?", stated, re.I):
        return "ms"
    return next((u for u in ("min", "h", "d") if seconds_in(u) == names.seconds_per(stated)), "s")


def _others(contents: Contents, logs: dict[str, Log]) -> list[str]:
    """The signals besides those that were named."""
    # Where names repeat, only the number tells the columns apart, and no name matches.
    called = [*logs, *(log.name for log in logs.values())]
    taken = {n for name in called for n in names.matches(name, contents.signals)}
    return [name for n, name in enumerate(contents.signals) if n not in taken]


def _read_others(
    others: list[str], read: Callable[[str], Log], notes: list[str], *, to_guess: bool
) -> dict[str, Log]:
    """The other signals. One that cannot be read is left out, unless it is needed `to_guess`."""
    if len(others) > _MOST_TRIED:
        notes.append(
            f"Did not search the {len(others)} other signals for inputs that move; "
            "name any that do, each with --input."
        )
        return {}
    logs = {}
    for name in others:
        try:
            logs[name] = read(name)
        except InputError as error:
            if to_guess:
                raise
            notes.append(f"Left out {name!r}, which cannot be read ({error}).")
    return logs


def _guessed(
    inputs: Sequence[str],
    output: str | None,
    choices: list[str],
    logs: dict[str, Log],
    switches: list[str],
) -> tuple[str, str]:
    """The one signal that moves in steps, and the one other that moves at all."""
    if len(choices) < (not inputs) + (output is None):
        raise InputError(
            "it needs three columns: the time, the input and the output; the only signals with "
            f"values are {', '.join(logs) or 'none'}"
        )
    values = {name: logs[name].corners()[1] for name in choices if name in logs}
    moving = [name for name in values if moves.is_signal(values[name])]
    if inputs:
        input = inputs[0]
    elif len(choices) == 1 or not values:
        input = _only("input", choices)
    else:
        input = _only("input", _stepped({name: values[name] for name in moving}, choices, switches))
    if output is None:
        moving = [name for name in moving if name != input]
        gradual = [name for name in moving if not moves.is_stepped(values[name])]
        output = _only("output", gradual or moving or [name for name in choices if name != input])
    return input, output


def _stepped(moving: dict[str, Floats], choices: list[str], switches: list[str]) -> list[str]:
    """The signals that may be the input."""
    scores = {name: moves.abruptness(values) for name, values in moving.items()}
    stepped = [name for name in moving if scores[name] > max(scores.values()) / 2]
    held = [name for name in moving if moves.is_stepped(moving[name])]
    stepped = [name for name in stepped if name in held] or held or stepped
    if not stepped:
        raise InputError(
            f"no step found in {', '.join(choices)}; start the log before the step, or name the "
            "input with --input and, if it stepped at the first row, give --input-before"
        )
    # A word is more often an alarm or a mode, and a setpoint moves nothing in manual.
    likely = [name for name in stepped if name not in switches and not is_setpoint(name)]
    return likely or [name for name in stepped if not is_setpoint(name)] or stepped


def _only(role: str, choices: list[str]) -> str:
    if len(choices) > 1:
        shown = ", ".join([*choices[:_MOST_LISTED], *["..."] * (len(choices) > _MOST_LISTED)])
        raise InputError(
            f'the {role} may be any of {shown}; name it, as in --{role} "{choices[0]}"'
        )
    return choices[0]


def _check_distinct(inputs: Sequence[str], output: str, logs: dict[str, Log]) -> None:
    for n, name in enumerate(inputs):
        if np.array_equal(logs[name].values, logs[output].values):
            raise InputError(f"{name!r} cannot be both the input and the output; name two signals")
        if any(np.array_equal(logs[name].values, logs[other].values) for other in inputs[:n]):
            raise InputError(f"{name!r} is the same as an earlier input; name each input once")


def _aligned(log: Log, origin: float) -> Log:
    """The log with its times from `origin`, and its name without the unit."""
    name = names.split_unit(log.name)[0] or log.name
    return replace(log, name=name, times=log.times + (log.origin - origin), origin=origin)


def _named_input(log: Log, before: float | None, y: Log) -> Moved:
    moved = moves.as_input(log, before)
    if moved is None and np.ptp(log.values):
        # An input that changes at every sample looks like noise, so the response must decide.
        first = int(np.argmax(log.values != log.values[0]))
        moved = Moved(log, float(log.values[0]), float(log.times[first]))
    if moved is None:
        raise InputError(
            f"no step found in {log.name!r}; start the log before the step, give its earlier "
            "value with --input-before, or name another --input"
        )
    if not _is_followed(moved, y):
        raise InputError(f"{y.name!r} ends at the step of {log.name!r}; log until it has responded")
    return moved


def _is_followed(moved: Moved, y: Log) -> bool:
    return bool((y.times > moved.first_move).sum() >= moves.FEWEST_SAMPLES // 2)


def _sorted_out(logs: list[Log], y: Log) -> tuple[list[Moved], list[Moved]]:
    """Those of the signals that move in steps, and those that move gradually."""
    stepped, gradual = list[Moved](), list[Moved]()
    for log in logs:
        values, moved = log.corners()[1], moves.as_input(log)
        if (
            moved
            and moves.is_signal(values)
            and _is_followed(moved, y)
            and not is_setpoint(log.name)
        ):
            (stepped if moves.is_stepped(values) else gradual).append(moved)
    return stepped, gradual


def _notes_of(logs: list[Log]) -> list[str]:
    """The notes of all, with the name of the signal before those that not all have."""
    notes = (
        note if all(note in other.notes for other in logs) else f"{log.name}: {note}"
        for log in logs
        for note in log.notes
    )
    return list(dict.fromkeys(notes))
