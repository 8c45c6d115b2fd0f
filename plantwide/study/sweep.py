"""The ranking as one number of a scenario is varied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from plantwide.errors import InputError, located, unknown
from plantwide.model.times import parse_time
from plantwide.study import store
from plantwide.study.comparison import Comparison, plain
from plantwide.study.monte_carlo import Progress, Source, compare
from plantwide.study.plan import check_range
from plantwide.study.scenario import Scenario, load_scenario

_MOST_VALUES = 1000


@dataclass(frozen=True, eq=False)
class Sweep:
    """`table` has the summary of each comparison, with the swept `value` in front."""

    key: str
    table: pd.DataFrame
    about: dict[str, Any]
    folder: Path | None = None

    @property
    def flips(self) -> pd.DataFrame:
        """Where the lead changes hands between two values. Ideal references do not count."""
        real = self.table if self.table["ideal"].all() else self.table[~self.table["ideal"]]
        leaders = [
            (value, list(rows.loc[rows["rank"] == rows["rank"].min(), "structure"]))
            for value, rows in real.groupby("value")
        ]
        flips, (since, leader) = [], (leaders[0][0], leaders[0][1][0])
        for _, (value, best) in pairwise(leaders):
            if leader not in best:
                flips.append((since, value, leader, best[0]))
                leader = best[0]
            since = value if len(best) == 1 or leader != best[0] else since
        return pd.DataFrame(flips, columns=["after", "by", "from", "to"])

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: a ranking for each value, and the flips."""
        return dict(
            plain({**self.about, "flips": self.flips.to_dict("records"), "folder": self.folder})
        )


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

    `key` is the number's dotted path in the scenario, with lists counted from 1: "mismatch.k",
    "noise.level", "structures.simc.1.tau_c". "noise" alone is the scale of all noise.
    """
    check_range("the number of values", len(values), 2, _MOST_VALUES)
    base = load_scenario(scenario)
    with located(f"sweep of {key}"):
        points = sorted(parse_time(value, base.plant.time_unit) for value in values)
        scenarios = [base if key == "noise" else _changed(base, key, value) for value in points]
    study_id = store.identify(
        f"{base.name}-sweep",
        [dict(base.source), key, points, {**options, "threads": 0}],
        base.plant,
    )
    folder = None if out is None else store.claim(out, study_id, overwrite)

    rankings, tables = [], []
    for done, (value, changed) in enumerate(zip(points, scenarios, strict=True)):

        def told(share: float, done: int = done) -> None:
            if progress is not None:
                progress((done + share) / len(points))

        if key == "noise":
            options["noise"] = value
        with located(f"{key} = {value:g}"):
            result = compare(changed, **options, progress=told)
        tables.append(result.summary.assign(value=value)[["value", *result.summary]])
        rankings.append({"value": value, **_ranking(result)})
    shared = {
        name: result.about[name] for name in ("format", "name", "seed", "loss_unit", "versions")
    }
    about = {
        **shared,
        "id": study_id,
        "scenario": plain(dict(base.source)),
        "key": key,
        "sweep": rankings,
    }
    made = Sweep(key, pd.concat(tables, ignore_index=True), about, folder)
    if folder is not None:
        store.save_tables(folder, {"sweep": made.table}, about)
    return made


def _ranking(result: Comparison) -> dict[str, Any]:
    return {
        key: value
        for key, value in result.to_dict().items()
        if key in ("structures", "notes", "timing")
    }


def _changed(scenario: Scenario, key: str, value: float) -> Scenario:
    top, *path = key.split(".")
    number = int(value) if value.is_integer() else value  # whole numbers stay fit for counts
    return load_scenario(scenario, **{top: _with(scenario.source.get(top, {}), path, number)})


def _with(part: Any, path: list[str], value: float) -> Any:
    """A copy of a part of a scenario, with `value` at `path`."""
    if not path:
        return value
    first, *rest = path
    if isinstance(part, list | tuple):
        places = [str(place) for place in range(1, len(part) + 1)]
        if first not in places:
            raise unknown("position", first, places)
        return [
            _with(item, rest, value) if place == first else item
            for place, item in zip(places, part, strict=True)
        ]
    if not isinstance(part, Mapping):
        raise InputError(f"{first!r} is inside {part!r}, which has no keys; shorten the path")
    if first not in part and rest and rest[0].isdigit():
        raise unknown("key", first, part)
    return {**part, first: _with(part.get(first, {}), rest, value)}
