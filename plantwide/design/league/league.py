"""`league`: every method that applies, on every plant, through the same runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from plantwide import registry
from plantwide.design.league.entry import CASES, DEFAULT, TRUE, TUNED, WRONG
from plantwide.design.league.jobs import Jobs, Plan
from plantwide.design.league.standings import ALL_COLUMNS, COLUMNS, frame, ranked
from plantwide.errors import InputError, check_list, check_range
from plantwide.files import check_writable
from plantwide.study.compare import Progress
from plantwide.study.execution.executors import MOST_THREADS
from plantwide.study.execution.spec import MOST_RUNS
from plantwide.study.scenario.reading import Source


@dataclass(frozen=True, eq=False, repr=False)
class League:
    """The ranking on each plant. `table` has a row for each plant and structure, best first.

    It holds the default settings on each scenario as it is written. `kind` is "own", "feedback",
    "rival" or "ideal". `status` is "feasible", "infeasible", "failed", "tripped" or "does not
    apply", and `reason` says why. The losses and their 95 % intervals are those of `compare`, in
    `unit`, and so are `settling`, `remark` and `tripped`.
    """

    table: pd.DataFrame
    results: pd.DataFrame = field(default_factory=lambda: frame([], ALL_COLUMNS))
    """The same columns for four rankings on each plant: `tuning` is "default" or "tuned", and
    `model` "true" or "wrong". `baseline` marks the regulatory layer alone, which is added with the
    kind "baseline" if the scenario lacks it. `tunings`, `mismatch` and `budget` say in words what
    the search changed, how the plant differs from the wrong model, and what the search had.
    `script_too_short` marks a method that gets too few updates between two events."""
    notes: tuple[str, ...] = ()
    """What was resumed, or could not be."""

    def __repr__(self) -> str:
        return self.table[["plant", "rank", "structure", "loss", "status"]].to_string(index=False)


def league(
    plants: Sequence[Source] = (),
    *,
    runs: int | None = None,
    thorough: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    checkpoints: str | Path | None = None,
    progress: Progress | None = None,
) -> League:
    """Rank each scenario's own structures and the general methods, as they are and tuned.

    Each is tuned with a true model on the runs of the next seed, and is then ranked with a true
    and with a wrong model.

    Parameters
    ----------
    plants
        Built-in plants, by default all, each with the scenario of its name; or scenarios.
    runs
        By default 100, or 32 on a large plant. For `seed` and `progress`, see `compare`.
    thorough
        Whether the tuning gets eight times its budget.
    threads
        How many cores to use, by default all. Scenarios given by name or file run in processes.
    checkpoints
        A folder for the entries that are done, from which a league that was stopped resumes.
    """
    check_list("plants", plants)
    check_range("runs", runs, 1, MOST_RUNS)
    check_range("seed", seed, 0, 2**64)
    check_range("threads", threads, 1, MOST_THREADS)
    if (folder := None if checkpoints is None else Path(checkpoints)) is not None:
        check_writable(folder)
    built_in = [name for name in registry.entries("plant") if name in registry.entries("scenario")]
    plans = [Plan.of(source, runs, thorough, seed) for source in plants or built_in]
    titles = [plan.scenario.name for plan in plans]
    for title in titles:
        if titles.count(title) > 1:
            raise InputError(f"plants: {title!r} is given twice; keep one, or rename its file")

    jobs = Jobs(plans, threads, folder, progress or (lambda share: None))
    as_written, results = [], []
    for plan, entries in zip(plans, jobs.entries(), strict=True):
        shared = {"plant": plan.scenario.name, "unit": plan.scenario.plant.cost_unit}
        listed = [entry for entry in entries if entry.kind != "baseline"]
        model = WRONG if plan.scenario.document.mismatch else TRUE
        as_written += [row | shared for row in ranked(listed, DEFAULT, model)]
        tunings = {entry.structure: entry.tunings for entry in entries}
        mismatch = max(entry.mismatch for entry in entries)
        for tuning, model in CASES:
            for row in ranked(entries, tuning, model):
                if tuning == TUNED:
                    row |= {"tunings": tunings[row["structure"]], "budget": str(plan.budget)}
                if model == WRONG:
                    row["mismatch"] = mismatch
                results.append(row | shared)
    return League(frame(as_written, COLUMNS), frame(results, ALL_COLUMNS), tuple(jobs.notes))
