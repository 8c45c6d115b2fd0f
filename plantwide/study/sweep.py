"""The ranking as one number of a scenario is varied."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from plantwide.errors import InputError, check_range, located, shown, unknown
from plantwide.model.times import parse_time
from plantwide.study.compare import Progress, carry_out, part_of
from plantwide.study.execution.checkpoints import Checkpoints
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.executors import interruptibly
from plantwide.study.execution.provenance import Provenance
from plantwide.study.execution.spec import StudySpec
from plantwide.study.results import store
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.formats import as_csv, plain, read_csv
from plantwide.study.results.sweep_result import Sweep
from plantwide.study.scenario.reading import Source, load_scenario

MOST_VALUES = 1000
_IN_SPEC = ("structures", "runs", "seed", "noise", "engine")  # the options that shape a result
_SHARED = ("format", "name", "seed", "loss_unit", "versions")


def sweep(
    scenario: Source,
    key: str,
    values: Sequence[float | str],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Sweep:
    """`compare` with its `options`, for each of `values` of one number. All meet the same noise.

    Parameters
    ----------
    key
        The number's dotted path in the scenario, with lists counted from 1: "mismatch.k",
        "noise.level", "structures.simc.1.tau_c". "noise" alone is the scale of all noise.
    out, overwrite, progress
        See `compare`. A stopped sweep resumes from the values that it left in `out`.
    """
    check_range("the number of values", len(values), 2, MOST_VALUES)
    shaping = {name: options.pop(name) for name in _IN_SPEC if name in options}
    base = StudySpec(load_scenario(scenario), **shaping)
    with located(f"sweep of {key}"):
        _check_has_effect(base, key)
        numbers = sorted({_number(value, base.scenario.plant.time_unit) for value in values})
        check_range("the number of different values", len(numbers), 2, MOST_VALUES)
        specs = {number: _changed(base, key, number) for number in numbers}
    with located(f"{key} = {numbers[0]:g}"):
        runner = interruptibly(specs[numbers[0]].prepare)
        about = _about(base, key, specs, runner)
    folder = None if out is None else store.claim(out, about["id"], overwrite)
    # The equations at the first value do not show all the code that the other values run.
    provenance, checkpoints = Provenance(runner, all_modules=True), None
    if folder and base.identifiable:
        checkpoints = Checkpoints(folder, about["id"], provenance)

    def computed(index: int) -> _Point:
        number, tell = numbers[index], part_of(progress, index, len(specs))
        with located(f"{key} = {number:g}"):
            result = carry_out(specs[number], **options, progress=tell, whole=provenance)
        point = _Point.of(number, result)
        if checkpoints:
            checkpoints.write(point.files(index))
        return point

    indices = range(len(numbers))
    found = [checkpoints.read(f"{i}.json", _Point.read) if checkpoints else None for i in indices]
    points = [found[i] or computed(i) for i in indices]
    if checkpoints and checkpoints.outdated():
        points = [computed(i) if found[i] else points[i] for i in indices]
    points[0].ranking["notes"] += checkpoints.notes if checkpoints else []
    about["sweep"] = [point.ranking for point in points]
    table = pd.concat([point.summary for point in points], ignore_index=True)
    if folder is not None:
        store.save_tables(folder, {"sweep": table}, about)
    if checkpoints:
        checkpoints.clear()
    return Sweep(key, table, about, folder)


class _Point(NamedTuple):
    """What a sweep needs of one comparison. It is kept on disk until the sweep is done."""

    summary: pd.DataFrame
    ranking: dict[str, Any]

    @classmethod
    def of(cls, value: float, result: Comparison) -> "_Point":
        data = result.to_dict()
        ranking = {"value": value} | {key: data[key] for key in ("structures", "notes", "timing")}
        return cls(result.summary.assign(value=value)[["value", *result.summary]], ranking)

    @classmethod
    def read(cls, ranking: Path) -> "_Point":
        return cls(read_csv(ranking.with_suffix(".csv")), json.loads(ranking.read_bytes()))

    def files(self, index: int) -> dict[str, bytes]:
        ranking = json.dumps(self.ranking).encode()
        return {f"{index}.csv": as_csv(self.summary), f"{index}.json": ranking}


def _about(
    base: StudySpec, key: str, specs: Mapping[float, StudySpec], runner: Runner
) -> dict[str, Any]:
    """The first comparison's id stands for what the text does not show, such as logged data."""
    first = next(iter(specs.values())).about(runner)
    return {name: first[name] for name in _SHARED} | {
        "id": store.identify(f"{first['name']}-sweep", [first["id"], key, list(specs), base.runs]),
        "scenario": plain(dict(base.scenario.source)),
        "key": key,
    }


def _check_has_effect(spec: StudySpec, key: str) -> None:
    top, _, rest = key.partition(".")
    given = {"runs": spec.runs is not None, "seed": spec.seed is not None, "noise": spec.noise != 1}
    if given.get(key.casefold()):
        raise InputError(f"the option {key} is given too; leave it out")
    compared = spec.structures or spec.scenario.structures
    if top.casefold() == "structures" and not any(rest.startswith(f"{n}.") for n in compared):
        raise InputError(f"it is in none of the structures compared: {', '.join(compared)}")


def _number(value: object, time_unit: str) -> float:
    try:
        return parse_time(float(value) if isinstance(value, Real) else value, time_unit)
    except (InputError, OverflowError):
        raise InputError(f'got {shown(value)}; give a number, or a time such as "5 min"') from None


def _changed(spec: StudySpec, key: str, value: float) -> StudySpec:
    if key.casefold() == "noise":
        return replace(spec, noise=value)
    top, *path = key.split(".")
    number = int(value) if value.is_integer() else value  # whole numbers stay fit for counts
    part = _with(spec.scenario.source.get(top.casefold(), {}), path, number)
    return replace(spec, scenario=load_scenario(spec.scenario, **{top: part}))


def _with(part: Any, path: list[str], value: float) -> Any:
    """A copy of a part of a scenario, with `value` at `path`."""
    if not path:
        return value
    first, *rest = path
    if isinstance(part, list | tuple):
        places = [str(place) for place in range(1, len(part) + 1)]
        if first not in places:
            raise unknown("position", first, places)
        index = places.index(first)
        return [*part[:index], _with(part[index], rest, value), *part[index + 1 :]]
    if not isinstance(part, Mapping):
        raise InputError(f"{first!r} is inside {part!r}, which has no keys; shorten the path")
    if first not in part and rest and rest[0].isdigit():
        raise unknown("key", first, part)
    return {**part, first: _with(part.get(first, {}), rest, value)}
