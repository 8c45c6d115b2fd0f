"""The subsets of least average loss, proven by best-first branch and bound."""

import heapq
import math
import time
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from plantwide.analysis.selection.information import Indices, Information
from plantwide.analysis.selection.neighbours import Podium, batches, exchange
from plantwide.analysis.selection.relaxation import Relaxed, relax
from plantwide.analysis.selection.restrictions import Mask, Restrictions
from plantwide.model.algebra import Array

TIE = 1e-6
"""Losses within this share of each other count as equal."""

_FEW = 400  # scoring this many subsets takes about as long as one bound
_MANY = 4000  # and this many, less than splitting them does if their bound is weak
_WEAK = 0.85  # of the loss to beat


class Ranking(NamedTuple):
    """Subsets as (loss, positions), best first, and a bound on the loss of all not looked at."""

    entries: list[tuple[float, tuple[int, ...]]]
    bound: float


class _Node(NamedTuple):
    """The subsets that hold all of `chosen`, and otherwise only some of `free`."""

    bound: float
    order: int
    chosen: Mask
    free: Mask
    weights: Array
    fresh: bool
    """Whether `free` has yet to be screened against this `chosen`."""


def best_subsets(
    information: Information,
    allowed: Restrictions,
    sizes: tuple[int, int],
    best: int = 1,
    deadline: float = math.inf,
    most_work: float = math.inf,
) -> Ranking:
    """The `best` allowed subsets from the least to the most of `sizes`.

    Past the `deadline`, on the clock of `time.monotonic`, it stops as soon as it has a subset.
    So it does past `most_work`, which counts the subsets scored, and a bound as several of them.
    """
    search = _Search(information, allowed.sized(*sizes), sizes, best, deadline)
    while search.open and search.open[0].bound < search.cutoff:
        if search.podium.entries and (search.work > most_work or time.monotonic() > deadline):
            return Ranking(search.podium.entries, search.open[0].bound)
        search.visit(heapq.heappop(search.open))
    return Ranking(search.podium.entries, math.inf)


class _Search:
    def __init__(
        self,
        information: Information,
        allowed: Restrictions,
        sizes: tuple[int, int],
        best: int,
        deadline: float,
    ) -> None:
        self._information, self._allowed, self._sizes = information, allowed, sizes
        self._deadline, self._order, self._started = deadline, count(), False
        self.podium = Podium(best, information.admissible)
        self.open: list[_Node] = []
        self.work = 0
        n_y = allowed.n_y
        self._add(0.0, np.zeros(n_y, bool), np.ones(n_y, bool), np.full(n_y, sizes[0] / n_y))

    @property
    def cutoff(self) -> float:
        return self.podium.cutoff * (1 - TIE) - self._information.negligible

    def visit(self, node: _Node) -> None:
        """Score a node's subsets if they are few; else bound them, and split what is left."""
        information = self._information
        chosen, free = np.flatnonzero(node.chosen), np.flatnonzero(node.free)
        if math.isinf(self.cutoff) and not information.admissible(np.r_[chosen, free]):
            return
        base = information.factors(chosen)
        least, most = max(self._sizes[0] - len(chosen), 0), self._sizes[1] - len(chosen)
        if self._enumerated(node.chosen, free, base, _FEW):
            return
        if most <= information.n_u and node.fresh:
            hopeless = information.bounds(free[:, None], base, most - 1) >= self.cutoff
            if hopeless.any():
                left = node.free.copy()
                left[free[hopeless]] = False
                self._add(node.bound, node.chosen, left, node.weights, fresh=False)
                return

        self.work += _FEW
        guess = 0.8 * node.weights[free] + 0.2 * (least + 0.5) / (len(free) + 1)
        with np.errstate(all="ignore"):
            rows, limits = information.rows[free], self._limits(node)
            relaxed = relax(base, rows, information.n_u, limits, guess, self.cutoff)
        if relaxed.bound >= self.cutoff:
            return
        weights = node.chosen * 1.0
        weights[free] = relaxed.weights
        if not self._round(node, weights, base):
            return
        useful = free[relaxed.bound_with < self.cutoff]
        weak = relaxed.bound < _WEAK * self.cutoff
        if not self._enumerated(node.chosen, useful, base, _MANY if weak else _FEW):
            self._split(node, relaxed, weights)

    def _enumerated(self, chosen: Mask, free: Indices, base: Array, limit: int) -> bool:
        """Score all ways to complete `chosen` from `free`, unless there are more than `limit`."""
        least, most = (size - int(chosen.sum()) for size in self._sizes)
        sizes = range(max(least, 0), min(most, len(free)) + 1)
        if sum(math.comb(len(free), size) for size in sizes) > limit:
            return False
        for size in sizes:
            self._score(chosen, free[_picks(len(free), size)], base)
        return True

    def _split(self, node: _Node, relaxed: Relaxed, weights: Array) -> None:
        """Settle what the bounds decide, and branch on the heaviest measurement left."""
        free = np.flatnonzero(node.free)
        needed, barred = relaxed.bound_without >= self.cutoff, relaxed.bound_with >= self.cutoff
        taken, undecided = node.chosen.copy(), node.free.copy()
        taken[free[needed]], undecided[free[needed | barred]] = True, False
        if not undecided.any():
            self._add(max(node.bound, relaxed.bound), taken, undecided, weights)
            return
        pivot = int(np.argmax(np.where(needed | barred, -1.0, relaxed.weights)))
        undecided[free[pivot]] = False
        without = max(node.bound, relaxed.bound_without[pivot])
        # The root was screened before there was a loss to beat.
        fresh = node.order == 0 or bool(needed.any())
        self._add(without, taken.copy(), undecided, weights, fresh)
        taken[free[pivot]] = True
        self._add(max(node.bound, relaxed.bound_with[pivot]), taken, undecided, weights)

    def _add(
        self, bound: float, chosen: Mask, free: Mask, weights: Array, fresh: bool = True
    ) -> None:
        if bound < self.cutoff and (implied := self._allowed.implied(chosen, free)):
            fresh = fresh or not np.array_equal(implied[0], chosen)
            heapq.heappush(self.open, _Node(bound, -next(self._order), *implied, weights, fresh))

    def _limits(self, node: _Node) -> tuple[Array, Array, Array]:
        """The restrictions on a node's free measurements, without those that cannot bind."""
        allowed = self._allowed
        matrix, used = allowed.matrix[:, node.free], allowed.matrix @ node.chosen
        lower, upper, total = allowed.lower - used, allowed.upper - used, matrix.sum(axis=1)
        binding = (total > 0) & ((lower > 0) | (upper < total))
        return matrix[binding], np.maximum(lower, 0)[binding], np.minimum(upper, total)[binding]

    def _score(self, chosen: Mask, additions: Indices, base: Array) -> None:
        additions = additions[self._allowed.allow(additions, chosen)]
        self.work += len(additions)
        common = np.tile(np.flatnonzero(chosen), (len(additions), 1))
        self.podium.offer(np.hstack([common, additions]), self._information.losses(additions, base))

    def _round(self, node: _Node, weights: Array, base: Array) -> bool:
        """Try the heaviest measurements that fit, and at the root improve on them by exchange.

        Returns False if it turns out that no subset at all is allowed.
        """
        allowed, picked = self._allowed, []
        slack = allowed.upper - allowed.matrix @ node.chosen + 1e-9
        for index in np.argsort(-np.where(node.free, weights, -1.0))[: node.free.sum()]:
            if (allowed.matrix[:, index] <= slack).all():
                slack = slack - allowed.matrix[:, index]
                picked.append(index)
                if slack[-1] < 1:  # the last restriction is the size
                    break
        self._score(node.chosen, np.array([picked], dtype=np.intp), base)
        if not self._started:
            self._started, found = True, self.podium.entries
            start = np.array(found[0][1]) if found else allowed.preferred(weights)
            if start is None:
                return False
            exchange(start, self._information.losses, allowed, self.podium, self._deadline)
        return True


@lru_cache(maxsize=512)
def _picks(n: int, size: int) -> Indices:
    return np.vstack(list(batches(np.arange(n), size)))
