"""`league`: every method that applies, on every plant, through the same runs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from plantwide import registry
from plantwide.design.league.methods import METHODS, Regulation, Table
from plantwide.errors import InputError, PlantwideError, check_list, check_range, located
from plantwide.study.compare import Progress, compare, part_of
from plantwide.study.execution.spec import MOST_RUNS
from plantwide.study.results.ranking import status_of
from plantwide.study.scenario.reading import Scenario, Source, load_scenario
from plantwide.study.setup.setup import Setup

_RUNS, _RUNS_IF_LARGE, _LARGE = 3, 2, 20  # states; each run of an NLP method takes seconds
_COLUMNS = [
    *("plant", "rank", "structure", "kind", "status", "loss", "loss_low", "loss_high"),
    *("behind_low", "behind_high", "unit", "runs", "failed_solves", "seconds_per_step", "reason"),
    *("settling", "remark", "tripped"),
]


@dataclass(frozen=True, eq=False, repr=False)
class League:
    """The ranking on each plant. `table` has a row for each plant and structure, best first.

    `kind` is "own", "feedback", "rival" or "ideal". `status` is "feasible", "infeasible", "failed",
    "tripped", "does not apply" or "left out", and `reason` says why. The losses and their 95 %
    intervals are those of `compare`, in `unit`, and so are `settling`, `remark` and `tripped`.
    """

    table: pd.DataFrame

    def __repr__(self) -> str:
        return self.table[["plant", "rank", "structure", "loss", "status"]].to_string(index=False)


def league(
    plants: Sequence[Source] = (),
    *,
    runs: int | None = None,
    thorough: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> League:
    """Rank each scenario's own structures and the general methods, with their default settings.

    Parameters
    ----------
    plants
        Built-in plants, by default all, each with the scenario of its name; or scenarios.
    runs
        By default 3, or 2 past 20 states. For `seed`, `threads` and `progress`, see `compare`.
    thorough
        Whether to run the methods that take minutes to set up on a large plant.
    """
    check_list("plants", plants)
    check_range("runs", runs, 1, MOST_RUNS)
    built_in = [name for name in registry.entries("plant") if name in registry.entries("scenario")]
    scenarios = [load_scenario(source) for source in plants or built_in]
    titles = [scenario.name for scenario in scenarios]
    for title in titles:
        if titles.count(title) > 1:
            raise InputError(f"plants: {title!r} is given twice; keep one, or rename its file")
    rows = []
    for done, scenario in enumerate(scenarios):
        count = runs or (_RUNS_IF_LARGE if len(scenario.plant.states) > _LARGE else _RUNS)
        tell = part_of(progress, done, len(scenarios))
        rows += _division(scenario, thorough, runs=count, seed=seed, threads=threads, progress=tell)
    counts = dict.fromkeys(("rank", "runs", "tripped"), "Int64")
    return League(pd.DataFrame(rows, columns=_COLUMNS).astype(counts))


def _division(scenario: Scenario, thorough: bool, **options: Any) -> list[dict[str, Any]]:
    """The rows of one plant."""
    size = len(scenario.plant.states)
    wanted = [name for name in METHODS if name not in scenario.structures]
    slow = [name for name in wanted if size > METHODS[name].most_states and not thorough]
    added, refused = _entrants(scenario, [name for name in wanted if name not in slow])
    structures = {**scenario.document.structures, **added}
    result = compare(load_scenario(scenario, structures=structures), **options)
    rows: list[dict[Any, Any]] = result.summary.to_dict("records")
    for row in rows:
        name, events = row["structure"], result.about["events"][row["structure"]]
        kind = METHODS[name].kind if name in METHODS else "own"
        row |= {"kind": "ideal" if row["ideal"] else kind, "status": status_of(row)}
        row["failed_solves"] = events.get("solve_failed")
        row["seconds_per_step"] = result.about["seconds_per_step"][name]
    too_large = dict.fromkeys(slow, f"slow to set up on {size} states; --thorough runs it")
    for status, reasons in {"does not apply": refused, "left out": too_large}.items():
        rows += [
            {"structure": name, "kind": METHODS[name].kind, "status": status, "reason": reason}
            for name, reason in reasons.items()
        ]
    return [row | {"plant": scenario.name, "unit": result.about["loss_unit"]} for row in rows]


def _entrants(
    scenario: Scenario, methods: Sequence[str]
) -> tuple[dict[str, list[Table]], dict[str, str]]:
    """The structures of the methods that apply, and why the others do not."""
    with located(scenario.origin):
        setup = Setup(scenario)
        regulation = Regulation(setup)
    added, refused = {}, {}
    for name in methods:
        for tables in regulation.structures(METHODS[name]):
            try:
                setup.completed(tables)
            except PlantwideError as error:
                refused[name] = re.sub(r"^block \d+ \((\w+)\)", r"\1", str(error))
            else:
                added[name] = tables
                break
    return added, {name: reason for name, reason in refused.items() if name not in added}
