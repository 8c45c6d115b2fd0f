"""The league's tables, from the entries of each plant."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from plantwide.design.league.entry import Entry
from plantwide.study.execution.tables import placings
from plantwide.study.results.ranking import paired_differences

COLUMNS = [
    *("plant", "rank", "structure", "kind", "status", "loss", "loss_low", "loss_high"),
    *("behind_low", "behind_high", "unit", "runs", "failed_solves", "seconds_per_step", "reason"),
    *("settling", "remark", "tripped"),
]
ALL_COLUMNS = [
    "plant",
    "tuning",
    "model",
    *COLUMNS[1:],
    "baseline",
    "tunings",
    "mismatch",
    "budget",
    "script_too_short",
]


def ranked(entries: Sequence[Entry], tuning: str, model: str) -> Iterator[dict[str, Any]]:
    """The rows of one plant for one tuning and model: best first, then those that did not run."""
    results = {entry.structure: entry.results[tuning, model] for entry in entries}
    contenders = {name: r.contender for name, r in results.items() if r.contender}
    exact, places = all(result.exact for result in results.values()), {}
    if contenders:
        floor = max(result.rounding_error for result in results.values())
        places = placings(contenders, paired_differences(contenders, exact, floor), exact)
    by_name = {entry.structure: entry for entry in entries}
    for name in dict.fromkeys([*places, *results]):
        entry = by_name[name]
        row = {"structure": name, "kind": entry.kind, "baseline": entry.baseline}
        yield row | {"tuning": tuning, "model": model} | results[name].row | places.get(name, {})


def frame(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """A table in which a count that is missing leaves the others whole numbers."""
    counts = dict.fromkeys(("rank", "runs", "tripped"), "Int64")
    return pd.DataFrame(list(rows), columns=list(columns)).astype(counts)
