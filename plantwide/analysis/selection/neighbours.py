"""Searches that need only a score for each subset: enumeration, and exchange."""

import math
import time
from bisect import insort
from collections.abc import Callable, Iterator
from itertools import chain, combinations, islice
from typing import TypeAlias

import numpy as np

from plantwide.analysis.selection.information import Indices
from plantwide.analysis.selection.restrictions import Restrictions
from plantwide.model.algebra import Array

Score: TypeAlias = Callable[[Indices], Array]
"""A number to minimise for each subset of a batch; infinite where the subset is of no use."""

_BATCH = 4000


class Podium:
    """The `count` best admissible subsets so far, as (score, subset), best first."""

    def __init__(self, count: int, admissible: Callable[[Indices], bool]) -> None:
        self.entries: list[tuple[float, tuple[int, ...]]] = []
        self._count, self._admissible = count, admissible
        self._seen: set[tuple[int, ...]] = set()

    @property
    def cutoff(self) -> float:
        """The score to beat."""
        return self.entries[-1][0] if len(self.entries) == self._count else math.inf

    def offer(self, subsets: Indices, scores: Array) -> None:
        """Keep those of a batch that belong among the best."""
        better = np.flatnonzero(scores < self.cutoff)
        for index in better[np.argsort(scores[better], kind="stable")]:
            if scores[index] >= self.cutoff:
                break
            subset = tuple(sorted(int(i) for i in subsets[index] if i >= 0))
            if subset not in self._seen and self._admissible(np.array(subset, dtype=np.intp)):
                insort(self.entries, (float(scores[index]), subset))
                del self.entries[self._count :]
            self._seen.add(subset)


def batches(among: Indices, size: int) -> Iterator[Indices]:
    """Every subset of `size` of the measurements `among`."""
    subsets = combinations(among.tolist(), size)
    while batch := list(islice(subsets, _BATCH)):
        yield np.fromiter(chain.from_iterable(batch), np.intp).reshape(len(batch), size)


def exchange(
    start: Indices, score: Score, allowed: Restrictions, podium: Podium, deadline: float
) -> None:
    """From an allowed subset, make the best swap of one measurement until none helps."""
    current, least = start, score(start[None])
    podium.offer(start[None], least)
    while time.monotonic() < deadline:
        others = np.setdiff1d(range(allowed.n_y), current)
        swaps = np.tile(current, (len(current) * len(others), 1))
        places = np.repeat(np.arange(len(current)), len(others))
        swaps[np.arange(len(swaps)), places] = np.tile(others, len(current))
        swaps = swaps[allowed.allow(swaps)]
        if not len(swaps):
            return
        parts = np.split(swaps, range(_BATCH, len(swaps), _BATCH))
        scores = np.concatenate([score(part) for part in parts])
        podium.offer(swaps, scores)
        if not scores.min() + 1e-9 * abs(scores.min()) < least[0]:
            return
        current, least = swaps[scores.argmin()], scores.min(keepdims=True)
