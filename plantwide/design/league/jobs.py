"""Carrying out the league's entries: side by side in processes, and never twice."""

import hashlib
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Self

import numpy as np

from plantwide.design.league.budget import Budget, has_costly_runs, work
from plantwide.design.league.division import Division, entrants
from plantwide.design.league.entry import Entry
from plantwide.errors import InputError
from plantwide.model.block import HostBlock
from plantwide.study.compare import Progress
from plantwide.study.execution.checkpoints import Checkpoints
from plantwide.study.execution.executors import interruptibly, usable_cores
from plantwide.study.execution.processes import WorkerDiedError, in_processes
from plantwide.study.execution.provenance import Provenance
from plantwide.study.results import store
from plantwide.study.scenario.reading import Scenario, Source, load_scenario

_KEPT_PLANTS = 4  # that stay set up, since a process comes back to each small one


@dataclass(frozen=True, eq=False)
class Plan:
    """One plant of a league. `file` is what another process can load its scenario from."""

    scenario: Scenario
    file: str | Path | None
    budget: Budget
    seed: int
    identity: str

    @classmethod
    def of(cls, source: Source, runs: int | None, thorough: bool, seed: int | None) -> Self:
        """That of a scenario, for the arguments of `league`."""
        scenario = load_scenario(source)
        file = source if isinstance(source, str | Path) else None
        seed = scenario.document.seed if seed is None else seed
        return cls(scenario, file, Budget.of(scenario, runs, thorough), seed, _identity(scenario))

    def checkpoint(self, name: str) -> str | None:
        """The file that keeps an entry; none with a user's host block, which may call anything."""
        for block in self.scenario.structures.get(name, ()):
            if isinstance(block, HostBlock) and not type(block).__module__.startswith("plantwide."):
                return None
        return store.identify(self.identity, [name, self.budget, self.seed]) + ".json"


_Job = tuple[Plan, str]
_Done = Generator[tuple[int, Entry | Exception | None], None, None]


class Jobs:
    """The entries of all `plans`. Each that is finished is kept in `folder`, if there is one."""

    def __init__(
        self, plans: Sequence[Plan], threads: int | None, folder: Path | None, progress: Progress
    ) -> None:
        self._plans, self._threads, self._progress = plans, threads, progress
        self._checkpoints = None
        if folder is not None:
            self._checkpoints = Checkpoints(folder, "league", Provenance(None, all_modules=True))
        self._done: dict[_Job, Entry | None] = {}
        # Work starts from both ends. The quickest entries lie between, so no core waits at the end.
        by_size = sorted(plans, key=lambda plan: -work(plan.scenario))
        first, last = (
            [(plan, name) for plan in by_size[side::2] for name in entrants(plan.scenario)]
            for side in (0, 1)
        )
        self._jobs = sorted(first, key=_quickness) + sorted(last, key=_quickness)[::-1]
        self.notes: list[str] = []

    def entries(self) -> list[list[Entry]]:
        """The entries of each plan."""
        self._done |= (found := self._stored())
        self._run([job for job in self._jobs if job not in found])
        if self._checkpoints:
            if self._checkpoints.outdated():
                self._run(list(found))
            elif found:
                self.notes.append(f"resumed: {len(found)} of {len(self._jobs)} entries were done")
            self.notes += self._checkpoints.notes
            self._checkpoints.clear()
        rows = ([self._done[plan, n] for n in entrants(plan.scenario)] for plan in self._plans)
        return [[entry for entry in row if entry] for row in rows]

    def _stored(self) -> dict[_Job, Entry]:
        found = {}
        for plan, name in self._jobs:
            file = plan.checkpoint(name)
            if file and self._checkpoints and (entry := self._checkpoints.read(file, Entry.read)):
                found[plan, name] = entry
        return found

    def _run(self, jobs: Sequence[_Job]) -> None:
        count = self._threads or usable_cores()
        apart = [job for job in jobs if job[0].file is not None and count > 1]
        here = [job for job in jobs if job not in apart]
        calls = [
            partial(_entry_from_file, p.file or "", p.identity, p.budget, p.seed, n)
            for p, n in apart
        ]
        with closing(in_processes(calls, count)) as finished:
            for index, outcome in finished:
                self._take(apart[index], outcome)
        with closing(self._in_this_process(here)) as finished:
            for index, outcome in finished:
                self._take(here[index], outcome)

    def _in_this_process(self, jobs: Sequence[_Job]) -> _Done:
        @lru_cache(maxsize=_KEPT_PLANTS)
        def division(plan: Plan) -> Division:
            return Division(plan.scenario, plan.budget, plan.seed, self._threads)

        for index, (plan, name) in enumerate(jobs):
            yield index, interruptibly(partial(interruptibly(partial(division, plan)).entry, name))

    def _take(self, job: _Job, outcome: Entry | Exception | None) -> None:
        plan, name = job
        if isinstance(outcome, WorkerDiedError):
            entry = Entry(name, entrants(plan.scenario)[name])
            self._done[job] = entry.without_results("failed", str(outcome))
        elif isinstance(outcome, Exception):
            raise outcome
        else:
            self._done[job] = outcome
            if outcome and self._checkpoints and (file := plan.checkpoint(name)):
                self._checkpoints.write({file: outcome.packed()})
        self._progress(len(self._done) / len(self._jobs))


def _quickness(job: _Job) -> int:
    """All entries of a large plant come first, and then MPC, the other rivals and the rest."""
    plan, name = job
    if has_costly_runs(plan.scenario):
        return 0
    if name == "economic-mpc":
        return 1
    return 2 if entrants(plan.scenario)[name] == "rival" else 3


def _entry_from_file(
    file: str | Path, identity: str, budget: Budget, seed: int, name: str
) -> Entry | None:
    return _division_from_file(file, identity, budget, seed).entry(name)


@lru_cache(maxsize=_KEPT_PLANTS)
def _division_from_file(file: str | Path, identity: str, budget: Budget, seed: int) -> Division:
    scenario = load_scenario(file)
    if _identity(scenario) != identity:
        raise InputError(
            f"{file}, or a file that it names, has changed since the league began; run the league "
            "again, and if the plant is not the same each time it is built, with --threads 1"
        )
    return Division(scenario, budget, seed, threads=1)


def _identity(scenario: Scenario) -> str:
    """It changes with the scenario's keys, its plant, its logged data and its blocks' files."""
    plant, logs = scenario.plant, hashlib.sha256()
    for signal in scenario.script.all_signals:
        logs.update(np.ascontiguousarray(np.c_[signal.times, signal.levels]).data)
    declared = (plant.states, plant.inputs, plant.disturbances, plant.parameters, plant.sensors)
    modules = [
        type(block).__module__ for blocks in scenario.structures.values() for block in blocks
    ]
    data = [dict(scenario.source), repr((declared, plant.constraints)), logs.hexdigest(), modules]
    return store.identify(scenario.name, data, plant)
