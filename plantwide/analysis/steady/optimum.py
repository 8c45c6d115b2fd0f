"""The steady state of least cost: the best of the local optima, each followed as a branch."""

import contextlib
import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from plantwide.analysis.steady.feasible_starts import FeasibleStarts
from plantwide.analysis.steady.fruitful_starts import FruitfulStarts
from plantwide.analysis.steady.ipopt import InfeasibilitySolver, NLPSolver, Solution
from plantwide.analysis.steady.local_optimum import KKTPoint, LocalOptimizer
from plantwide.analysis.steady.scaled_problem import Infeasible, ScaledProblem
from plantwide.analysis.steady.starts import reachable, spread_starts
from plantwide.analysis.steady.state import SteadyStateSolver
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, values
from plantwide.model.point import Optimum
from plantwide.registry import load_plant

_VAST = 1e3  # times a holdup's size
_MOST_BRANCHES = 8
_MOST_EXPLORED, _EXPLORED_OF_MANY = 12, 6  # points (d, p) at which all starts are tried
_BISECTIONS = 5  # in the search for a point at which two branches both exist


def optimize(plant: str | Path | Plant) -> Optimum:
    """The steady state of least cost at the plant's nominal disturbances and parameters.

    `plant` may also be a name or a file. The search starts from the guesses and from up to eight
    fixed points across the ranges, and keeps what meets the second-order conditions. The result's
    `others` are the other local optima that it found. Raises `SolveError` if there is none.
    """
    plant = load_plant(plant)
    return Optimizer(plant).solve(values(plant.disturbances), values(plant.parameters))


class _Branch(NamedTuple):
    """A local optimum. It keeps its `number` when it is continued to other (d, p)."""

    number: int
    point: KKTPoint


class Optimizer:
    """Solves one plant's steady-state problem for any d and p. Calls from threads take turns.

    Without `spread`, it starts from the plant's guesses alone.
    """

    def __init__(self, plant: Plant, *, spread: bool = True) -> None:
        self.plant, self._problem = plant, ScaledProblem(plant)
        self._local, self._lock = LocalOptimizer(self._problem), threading.RLock()
        self._branches: WeakKeyDictionary[Optimum, _Branch] = WeakKeyDictionary()
        self._starts = (spread_starts(plant) if spread else np.zeros((0, 1))) / self._problem.size
        self._numbers, self._bounds_tried = itertools.count(), False
        self._explored: dict[bytes, list[_Branch]] = {}
        self._failed: dict[bytes, SolveError] = {}
        self._spans = np.ones(len(plant.disturbances) + len(plant.parameters))

    def explore(self, points: Array) -> None:
        """Try all starts at a few of the rows (d, p), so that `solve` knows their branches."""
        spans = np.ptp(points, axis=0)
        self._spans = np.where(spans > 0, spans, 1.0)
        most = _MOST_EXPLORED if len(points) <= _MOST_EXPLORED else _EXPLORED_OF_MANY
        chosen = _far_apart(points / self._spans, most if len(self._starts) else 1)
        with self._lock:
            for given in points[chosen]:
                try:
                    continued = self._continued(self._seeds(given, []), given)
                    self._explored[given.tobytes()] = self._searched(given, continued)
                except SolveError as error:
                    self._failed[given.tobytes()] = error

    def solve(self, d: Array, p: Array, near: Optimum | None = None) -> Optimum:
        """The best optimum at (d, p), among the branches of `near` and those explored.

        All starts are tried if nothing is known yet, or if the best branch ends on the way.
        """
        given = np.r_[d, p]
        with self._lock:
            known = self._explored.get(given.tobytes(), [])
            nearby = [] if near is None else list(map(self._branch, (near, *near.others)))
            seeds = self._seeds(given, [*known, *nearby])
            found = [*known, *self._continued(seeds[len(known) :], given)]
            if not found and given.tobytes() in self._failed:
                raise self._failed[given.tobytes()]
            if not known and not (found and found[0].number == seeds[0].number):
                found = self._searched(given, found, seeds[:1])
            elif not known:
                # A dearer branch may have ended only where it folds into a cheaper one.
                numbers = {branch.number for branch in found}
                found = self._beyond_ends(
                    given, found, [b for b in nearby if b.number not in numbers]
                )
            return self._best(found)

    def between(self, d: Array, p: Array, neighbours: Sequence[Optimum]) -> Optimum:
        """As `solve`, for a point so close to its `neighbours` that only their branches count."""
        with self._lock:
            seeds: dict[int, _Branch] = {}
            for branch in (self._branch(o) for near in neighbours for o in (near, *near.others)):
                seeds.setdefault(branch.number, branch)
            found = self._continued(list(seeds.values()), np.r_[d, p])
            return self._best(found) if found else self.solve(d, p, neighbours[0])

    def far_from(self, d: Array, p: Array, near: Optimum) -> Optimum:
        """As `solve`, for a point so far from all others that IPOPT is quicker than continuation.

        It starts from each branch of `near`, and from the nearest other one if that makes only one.
        What it finds counts as new branches, since it may have left those.
        """
        given = np.r_[d, p]
        with self._lock:
            found, failures = list(self._explored.get(given.tobytes(), [])), list[Solution]()
            nearby = list(map(self._branch, (near, *near.others)))
            for seed in self._seeds(given, nearby)[: max(len(nearby), 2)]:
                known = [branch.point for branch in found]
                results = self._minima(seed.point.w, given, known, self._wary)
                found += self._new_branches(results)
                failures += [result for result in results if isinstance(result, Solution)]
            if found:
                return self._best(found)
            for failure in failures:
                if isinstance(error := self._error(failure, given), Infeasible):
                    raise error
            return self.solve(d, p, near)

    def branch_of(self, optimum: Optimum) -> int:
        """A number that optima share if one was continued from the other."""
        return self._branch(optimum).number

    def first_jump(self, optima: Sequence[Optimum]) -> tuple[Optimum, Optimum] | None:
        """Two of `optima` that are close in (d, p), but on branches that do not join."""
        numbers = np.array([self.branch_of(optimum) for optimum in optima])
        points = np.array([np.r_[optimum.d, optimum.p] / self._spans for optimum in optima])
        for number in list(dict.fromkeys(numbers))[1:_MOST_BRANCHES]:
            earlier = np.flatnonzero(np.isin(numbers, numbers[: np.argmax(numbers == number)]))
            own = np.flatnonzero(numbers == number)
            distances = np.abs(points[earlier, None] - points[own]).sum(axis=2)
            i, j = np.unravel_index(distances.argmin(), distances.shape)
            if self._apart(*(pair := (optima[int(earlier[i])], optima[int(own[j])]))):
                return pair
        return None

    def _apart(self, one: Optimum, other: Optimum) -> bool:
        """Whether the branches of two optima both exist, and differ, at some point between them."""
        with self._lock:
            ends = [self._branch(one).point, self._branch(other).point]
            for count in range(2 + _BISECTIONS):
                # Off the middle, where two branches of a symmetric problem cost the same.
                share = (0.0, 1.0, 0.47)[min(count, 2)]
                given = (1 - share) * ends[0].given + share * ends[1].given
                first, second = (self._local.continued(end, given) for end in ends)
                if first and second:
                    return not first.same(second)
                if count >= 2:
                    ends = [first or ends[0], second or ends[1]]
            return False

    def _seeds(self, given: Array, first: Sequence[_Branch]) -> list[_Branch]:
        """`first`, and the nearest explored point of each other branch."""

        def distance(branch: _Branch) -> float:
            return float(np.abs((branch.point.given - given) / self._spans).sum())

        seeds: dict[int, _Branch] = {}
        for branch in (*first, *sorted(itertools.chain(*self._explored.values()), key=distance)):
            seeds.setdefault(branch.number, branch)
        return list(seeds.values())

    def _continued(self, seeds: Sequence[_Branch], given: Array) -> list[_Branch]:
        points = ((seed.number, self._local.continued(seed.point, given)) for seed in seeds)
        return [_Branch(number, p) for number, p in points if p and self._reachable(p)]

    def _beyond_ends(
        self, given: Array, known: Sequence[_Branch], ended: Sequence[_Branch]
    ) -> list[_Branch]:
        """`known`, and what IPOPT reaches from each branch that has `ended`."""
        found = list(known)
        for branch in ended:
            points = self._minima(branch.point.w, given, [b.point for b in found])
            found += self._new_branches(points)
        return found

    def _searched(
        self, given: Array, known: Sequence[_Branch], ended: Sequence[_Branch] = ()
    ) -> list[_Branch]:
        """`known`, and what IPOPT adds from a branch that has `ended`, and from all starts."""
        found, failure = self._beyond_ends(given, known, ended), None
        if len(self._starts) or not found:
            for start in self._guesses(given):
                points = self._minima(start, given, [b.point for b in found])
                if solved := [point for point in points if isinstance(point, KKTPoint)]:
                    break
                failure = next(result for result in points if isinstance(result, Solution))
            # The guesses are the user's word on where the plant runs, if nothing else is known.
            found += self._new_branches(solved) or self._new_branches(solved, trusted=not found)
            found += self._from_spread_starts(given, solved, [b.point for b in found])
            if found and len(self._starts) and not self._bounds_tried:
                found += self._from_bounds([branch.point for branch in _distinct(found)])
        if not found:
            assert failure is not None
            found = self._new_branches(self._local.at_singular_bounds(failure.x, given))
            if not found and failure.status == "Maximum_Iterations_Exceeded":
                # Just beyond what is feasible, IPOPT can creep on without ever saying so.
                results = self._minima(self._problem.guess, given, [], self._wary)
                found = self._new_branches(results)
                failure = next((r for r in results if isinstance(r, Solution)), failure)
            if not found:
                raise self._error(failure, given)
        return _distinct(found)

    def _error(self, failure: Solution, given: Array) -> SolveError:
        return self._problem.failure(failure.status, failure.x, np.array(failure.g), given)

    def _from_spread_starts(
        self, given: Array, guessed: Sequence[KKTPoint], known: Sequence[KKTPoint]
    ) -> list[_Branch]:
        """The optima that the starts add to those which the guesses have given."""
        found, fruitful = list[_Branch](), list[int]()
        for index in self._fruitful.at(given) if len(self._starts) else ():
            seen = [*guessed, *(branch.point for branch in found)]
            start = self._settled(self._starts[index], given, [*seen, *known])
            points = [] if start is None else self._minima(start, given, [*seen, *known])
            if new := [b for b in self._new_branches(points) if not any(map(b.point.same, seen))]:
                found += new
                fruitful.append(index)
        if len(self._starts):
            self._fruitful.keep(given, fruitful)
        return found

    def _from_bounds(self, known: Sequence[KKTPoint]) -> list[_Branch]:
        """Other optima, with an input on a bound. Once is enough, as their branches are kept."""
        self._bounds_tried, starts, best = True, self._feasible, known[0]
        if starts is None:
            return []
        record, found, fruitful = FruitfulStarts(self.plant, starts.bounds), list[_Branch](), []
        for row in record.at(best.given):
            if (start := starts.on_bound(row, best)) is not None:
                found += self._new_branches(self._minima(start, best.given, known))
                fruitful.append(row)
        record.keep(best.given, fruitful)
        return found

    def _settled(self, start: Array, given: Array, feasible: Sequence[KKTPoint]) -> Array | None:
        """`start`, moved to a steady state if there is one. None if it is not worth a search."""
        problem = self._problem
        if self._feasible:
            return self._feasible.nearest(
                start, given, feasible[0].w if feasible else problem.guess
            )
        point = problem.steady_state(start, given)
        x = self._steady.approach(point.x, point.u, point.d, point.p)
        return np.asarray(np.r_[x, point.u] / problem.size)

    def _new_branches(
        self, results: Iterable[KKTPoint | Solution], *, trusted: bool = False
    ) -> list[_Branch]:
        points = (result for result in results if isinstance(result, KKTPoint))
        return [_Branch(next(self._numbers), p) for p in points if trusted or self._reachable(p)]

    def _guesses(self, given: Array) -> Iterator[Array]:
        """The steady state at the guessed inputs, and then the guesses themselves."""
        problem, guess = self._problem, self._problem.steady_state(self._problem.guess, given)
        # A level rarely has a steady state at the guesses, and marching would take long to say so.
        settle = self._steady.approach if problem.integrates else self._steady.solve
        with contextlib.suppress(SolveError):
            yield np.r_[settle(guess.x, guess.u, guess.d, guess.p), guess.u] / problem.size
        yield problem.guess

    def _minima(
        self, start: Array, given: Array, known: Sequence[KKTPoint], solver: NLPSolver | None = None
    ) -> list[KKTPoint | Solution]:
        """The minimum that IPOPT reaches from w = `start`, those beside a saddle, or a failure."""
        local, idle = self._local, self._problem.idle
        start = np.where(idle, self._problem.guess, start)
        found = local.search(start, given, idle, solver)
        if isinstance(found, Solution) and idle.any():
            freed = local.search(start, given, np.zeros_like(idle), solver)
            # In a vast holdup, the balances that it divides would hold whatever the rest does.
            vast = isinstance(freed, KKTPoint) and np.any(freed.w[self._problem.holdups] > _VAST)
            found = found if vast else freed
        elif isinstance(found, KKTPoint) and (pooled := self._problem.pooled).any():
            # A sum that is free at constant inputs may still ease a constraint.
            freed = local.search(found.w, given, idle & ~pooled, solver)
            found = freed if isinstance(freed, KKTPoint) and freed.below(found) else found
        if isinstance(found, Solution):
            return [found]
        if twin := next((point for point in known if point.same(found)), None):
            return [twin]
        if not (found := local.polished(found)).saddle:
            return [found]
        beside = (local.search(w, given, idle) for w in local.escapes(found))
        results = [local.polished(r) if isinstance(r, KKTPoint) else r for r in beside]
        lower = [r for r in results if isinstance(r, Solution) or r.below(found)]
        # A limit whose multiplier is zero can block the way down, and then this is a minimum.
        return lower or [replace(found, curvature=0.0)]

    def _reachable(self, point: KKTPoint) -> bool:
        return reachable(self._problem.steady_state(point.w, point.given))

    def _branch(self, optimum: Optimum) -> _Branch:
        if optimum not in self._branches:
            self._branches[optimum] = _Branch(next(self._numbers), self._local.point_of(optimum))
        return self._branches[optimum]

    def _best(self, found: Iterable[_Branch]) -> Optimum:
        best, *others = map(self._optimum, _distinct(found))
        optimum = replace(best, others=tuple(others))
        self._branches[optimum] = self._branches[best]
        return optimum

    def _optimum(self, branch: _Branch) -> Optimum:
        point = branch.point
        found = self._problem.unscaled(
            point.w, point.multipliers, point.bound_multipliers, point.given
        )
        self._branches[found] = branch
        return found

    @cached_property
    def _steady(self) -> SteadyStateSolver:
        return SteadyStateSolver(self.plant)

    @cached_property
    def _wary(self) -> InfeasibilitySolver:
        return InfeasibilitySolver(self._problem.nlp)

    @cached_property
    def _feasible(self) -> FeasibleStarts | None:
        problem = self._problem
        return FeasibleStarts(problem) if problem.large and problem.integrates else None

    @cached_property
    def _fruitful(self) -> FruitfulStarts:
        return FruitfulStarts(self.plant, self._starts)


def _distinct(branches: Iterable[_Branch]) -> list[_Branch]:
    """Each optimum once, the best first. Of those that cost the same, the earlier one leads."""
    kept: list[_Branch] = []
    for branch in branches:
        if not any(branch.point.same(other.point) for other in kept):
            kept.insert(sum(not branch.point.below(other.point) for other in kept), branch)
    return kept[:_MOST_BRANCHES]


def _far_apart(points: Array, most: int) -> list[int]:
    """The first row, and then always the one that is farthest from those chosen."""
    chosen, distances = [0], np.abs(points - points[0]).sum(axis=1)
    while len(chosen) < most and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(points - points[chosen[-1]]).sum(axis=1))
    return chosen
