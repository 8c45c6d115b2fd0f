"""A league as people read it: a line for each structure, with its four results side by side."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

import plantwide as pw
from plantwide.design.league.entry import CASES, DEFAULT, TRUE, TUNED
from plantwide.report.words import named, number

Row: TypeAlias = Mapping[Any, Any]
"""One of `League.results`, without the cells that are missing."""

HEADINGS = [f"{tuning}, {model} model" for tuning, model in CASES]


class Line(NamedTuple):
    """One structure. `cases` has a row under each of `HEADINGS`, which may be empty."""

    structure: str
    kind: str
    cases: list[Row]

    def first(self, column: str) -> Any:
        """The first value in a column, or None."""
        return next((row[column] for row in self.cases if column in row), None)


class Division(NamedTuple):
    """One plant, with its lines in the order of their tuned results on the true model."""

    plant: str
    lines: list[Line]

    def first(self, column: str) -> Any:
        """The first value in a column, or None."""
        return next(filter(None, (line.first(column) for line in self.lines)), None)

    @property
    def loss(self) -> str:
        """The word with its unit."""
        return named("loss", self.first("unit") or "")

    @property
    def runs(self) -> int:
        """Those of each result."""
        return int(self.first("runs") or 0)


def divisions(league: "pw.League") -> Iterator[Division]:
    """Each plant. A league that was made from a `table` alone has only its first case."""
    results = league.results
    if results.empty:
        results = league.table.assign(tuning=DEFAULT, model=TRUE)
    for plant, table in results.groupby("plant", sort=False):
        rows = [{k: v for k, v in row.items() if pd.notna(v)} for row in table.to_dict("records")]
        rows.sort(key=lambda row: (row["tuning"], row["model"]) != (TUNED, TRUE))
        found = {(row["structure"], row["tuning"], row["model"]): row for row in rows}
        kinds = {row["structure"]: row["kind"] for row in rows}
        lines = [
            Line(name, kind, [found.get((name, *case), {}) for case in CASES])
            for name, kind in kinds.items()
        ]
        yield Division(str(plant), lines)


def rank(row: Row) -> str:
    """In brackets if it is not feasible, and a dash if there is none."""
    if "rank" not in row:
        return "–"
    return str(row["rank"]) if row["status"] == "feasible" else f"({row['rank']})"


def brief(row: Row) -> str:
    """The rank and the loss, with the status if that is not feasible."""
    if "loss" not in row:
        return str(row.get("status", ""))
    status = "" if row["status"] == "feasible" else f" {row['status']}"
    return f"{row['rank']:>2}  {number(row['loss'])}{status}"
