"""Running a scenario's structures through the same random runs."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from plantwide.engine.simulator import Engine
from plantwide.errors import check_range, located
from plantwide.study.execution.checkpoints import Checkpoints
from plantwide.study.execution.cluster import on_cluster
from plantwide.study.execution.executors import MOST_THREADS, interruptibly, on_threads
from plantwide.study.execution.provenance import Provenance
from plantwide.study.execution.records import Records
from plantwide.study.execution.spec import StudySpec
from plantwide.study.execution.spot_check import better_optimum, spot_check
from plantwide.study.execution.tables import structure_notes, tables
from plantwide.study.results import store
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.formats import plain
from plantwide.study.scenario.reading import Source, load_scenario

Progress: TypeAlias = Callable[[float], None]


def compare(
    scenario: Source,
    *,
    runs: int | None = None,
    structures: Sequence[str] | None = None,
    seed: int | None = None,
    noise: float = 1.0,
    engine: Engine = "compiled",
    threads: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Rank a scenario's structures, or those named, on their economic loss.

    Past a size limit, the result's trajectories are thinned, with a note. Nothing else is.

    Parameters
    ----------
    runs, seed
        By default the scenario's; failing that, 100 runs, or one if nothing is random.
    noise, engine
        A factor on all noise and bias; and "compiled", or the slow and simple "reference".
    threads, scheduler
        By default a thread a core; or the address of a Dask cluster. Neither changes a result.
    out, overwrite
        The folder for the tables, where "{id}" stands for a name that is unique to the study.
        A stopped study resumes there; another study is only replaced with `overwrite`.
    progress
        Is told the share that is done.
    """
    spec = StudySpec(load_scenario(scenario), structures, runs, seed, noise, engine)
    return carry_out(spec, threads, scheduler, out, overwrite, progress)


def run(
    scenario: Source,
    structure: str | None = None,
    *,
    number: int = 0,
    seed: int | None = None,
    noise: float = 1.0,
    engine: Engine = "compiled",
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """One run of one structure, exactly as run `number` of `compare` with the same arguments.

    The result's `trajectory()` holds every signal at every sample. A run of more than 10⁸ such
    numbers is refused.

    Parameters
    ----------
    structure
        May be left out if the scenario has only one. For the options, see `compare`.
    """
    loaded = load_scenario(scenario)
    chosen = [loaded.structure_named(structure)]
    spec = StudySpec(loaded, chosen, seed=seed, noise=noise, engine=engine, number=number)
    return carry_out(spec, 1, None, out, overwrite, progress)


def carry_out(
    spec: StudySpec,
    threads: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    whole: Provenance | None = None,
    checkpoints: Checkpoints | None = None,
) -> Comparison:
    """Prepare, run the chunks that are not stored yet, sum them up, and store the result.

    If the comparison is a part of a larger study, `whole` is the provenance of that. If it
    has no `out`, it may keep its chunks among that study's `checkpoints`.
    """
    check_range("threads", threads, 1, MOST_THREADS)
    runner = interruptibly(spec.prepare)
    about = spec.about(runner)
    folder = None if out is None else store.claim(out, about["id"], overwrite)
    provenance = whole or Provenance(runner)
    if folder and spec.identifiable:
        checkpoints = Checkpoints(folder, about["id"], provenance)

    started, records, found = time.perf_counter(), Records(runner), []
    for chunk, tallies in checkpoints.found(runner.chunks) if checkpoints else ():
        records.add(chunk, tallies)
        found.append(chunk)
    resumed = sum(map(len, found))
    per_run = len(runner.setup.experiment.timeline) * len(runner.simulators)
    done = resumed * per_run

    def add_ticks(ticks: int) -> None:
        nonlocal done
        done += ticks
        if progress is not None:
            progress(done / (len(runner.runs) * per_run))

    def simulate(chunks: Sequence[range]) -> None:
        if scheduler:
            finished = on_cluster(
                spec, chunks, scheduler, provenance, lambda runs: add_ticks(runs * per_run)
            )
        else:
            finished = on_threads(runner, chunks, threads, add_ticks)
        with located(spec.scenario.origin), closing(finished):
            for chunk, tallies in checkpoints.keeping(finished) if checkpoints else finished:
                records.add(chunk, tallies)

    simulate(records.missing())
    if checkpoints and checkpoints.outdated():
        done, resumed = done - resumed * per_run, 0
        simulate(found)
    about["notes"] += checkpoints.notes if checkpoints else []
    about["timing"] = {
        "compile_s": sum(simulator.compile_seconds for simulator in runner.simulators.values()),
        "simulate_s": time.perf_counter() - started,
        "steps": runner.steps * len(runner.simulators),
        "resumed_runs": resumed,
    }

    result = _summed_up(records, about)
    if folder is None:
        return result
    store.save(result, folder)
    if checkpoints:
        checkpoints.clear()
    return replace(result, folder=folder)


def _summed_up(records: Records, about: dict[str, Any]) -> Comparison:
    runner, made = records.runner, tables(records)
    about["notes"] += structure_notes(runner, made["summary"])
    about["events"] = {record.name: record.events() for record in records}
    about["seconds_per_step"] = {record.name: record.seconds / runner.steps for record in records}
    if runner.setup.fitted:
        about["optimum_error"], notes = spot_check(runner, made["trajectories"], made["summary"])
        about["notes"] += notes
    about["notes"] += better_optimum(runner, made["trajectories"])
    return Comparison(**made, about=plain(about), folder=None)


def part_of(progress: Progress | None, done: int, count: int) -> Progress | None:
    """`progress` for the next of `count` equal parts, of which `done` are done."""
    return None if progress is None else lambda share: progress((done + share) / count)
