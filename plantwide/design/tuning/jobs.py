"""Where the simulations of a search are done, and how finished ones are kept."""

import hashlib
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import methodcaller
from typing import TypeAlias

import numpy as np

from plantwide.design.tuning.judge import Job, Judge, JudgeSpec
from plantwide.model.algebra import Array
from plantwide.study.execution.checkpoints import Checkpoints
from plantwide.study.execution.cluster import connected
from plantwide.study.execution.executors import map_on_threads
from plantwide.study.execution.provenance import Provenance

_LANES_PER_JOB = 64

Executor: TypeAlias = Callable[[Sequence[Job]], list[Array]]
"""From some jobs to their results, in order."""


def on_threads(judge: Judge, threads: int | None) -> Executor:
    """This machine's threads."""
    return partial(map_on_threads, judge, threads=threads)


@contextmanager
def on_cluster(spec: JudgeSpec, address: str, provenance: Provenance) -> Iterator[Executor]:
    """The workers of a Dask cluster."""
    with connected(spec, address, provenance) as submit:
        yield lambda jobs: [result for _, result in sorted(submit(jobs), key=lambda job: job[0])]


class Trials:
    """The simulations of a search. The jobs do not depend on where they are done.

    A search is deterministic, so after a stop it asks the same again, and `checkpoints` answer.
    """

    def __init__(
        self, judge: Judge, executor: Executor, checkpoints: Checkpoints | None = None
    ) -> None:
        self.judge, self._executor, self._checkpoints = judge, executor, checkpoints
        self._known: dict[tuple[bool, bytes], Array] = {}
        self.resumed = 0
        """How many candidates were found among the checkpoints."""

    def judged(self, positions: Array, *, rough: bool) -> Array:
        """A row for each candidate: its mean loss, and how far it is from feasible and settled."""
        keys = [(rough, position.tobytes()) for position in positions]
        new = {key: at for key, at in zip(keys, positions, strict=True) if key not in self._known}
        if new:
            rows = self._recalled(np.array(list(new.values())), rough)
            self._known.update(zip(new, rows, strict=True))
        return np.array([self._known[key] for key in keys])

    def trips(self, position: Array, seed: int, runs: int) -> bool:
        """Whether a candidate trips in any of so many runs."""
        if not self.judge.setup.plant.trips:
            return False
        parts = (range(runs)[at : at + _LANES_PER_JOB] for at in range(0, runs, _LANES_PER_JOB))
        jobs = [methodcaller("trips", position, seed, part) for part in parts]
        return any(tripped.any() for tripped in self._executor(jobs))

    def _recalled(self, positions: Array, rough: bool) -> Array:
        if self._checkpoints is None:
            return self._simulated(positions, rough)
        name = f"search-{hashlib.sha256(positions.tobytes() + bytes([rough])).hexdigest()[:24]}.npy"
        if (rows := self._checkpoints.read(name, np.load)) is not None:
            self.resumed += len(rows) * rough
            return np.asarray(rows)
        np.save(buffer := io.BytesIO(), rows := self._simulated(positions, rough))
        self._checkpoints.write({name: buffer.getvalue()})
        return rows

    def _simulated(self, positions: Array, rough: bool) -> Array:
        runs = self.judge.runs if rough else self.judge.final_runs
        size = max(_LANES_PER_JOB // len(runs), 1)
        parts = (positions[at : at + size] for at in range(0, len(positions), size))
        jobs = [methodcaller("unrest", positions, rough=rough)]
        unrest, *scored = self._executor([*jobs, *(methodcaller("scored", p, runs) for p in parts)])
        loss, excess = np.concatenate(scored).T
        return np.column_stack([loss, excess + unrest])
