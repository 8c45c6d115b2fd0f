"""One local optimum: IPOPT finds it, and Newton's method polishes it and follows it as d moves."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.analysis.steady.ipopt import NLPSolver, Solution
from plantwide.analysis.steady.kkt import KKT, NewtonStep
from plantwide.analysis.steady.scaled_problem import UNBOUNDED, ScaledProblem
from plantwide.model.algebra import Array, column, entries
from plantwide.model.point import Optimum

# The problem is scaled, so that its numbers are near one.
_TOLERANCE = 1e-10
_FLAT = 1e-8  # a curvature
_SAME_COST, _SAME_POINT = 1e-7, 1e-3
_SHORT, _LONG = 0.05, 0.5  # steps; a long one may have left its branch
_ESCAPE = 0.05  # how far from a saddle the search goes on

_NEWTON_STEPS = 10
_ACTIVE_SET_CHANGES = 4
_HALVINGS = 5  # of a step in (d, p) that Newton's method cannot take at once


@dataclass(frozen=True, eq=False)
class KKTPoint:
    """A solution of the first-order conditions at `given` = (d, p), all in scaled terms.

    `curvature` is the least of the reduced Hessian, which it has in `direction`; zero if unknown.
    """

    given: Array
    w: Array
    multipliers: Array
    bound_multipliers: Array
    cost: float
    curvature: float = 0.0
    direction: Array | None = None

    @property
    def saddle(self) -> bool:
        """Whether it fails the second-order condition."""
        return self.curvature < -_FLAT

    @property
    def strict(self) -> bool:
        """Whether the cost rises in every direction that the active constraints leave."""
        return self.curvature > _FLAT

    def below(self, other: "KKTPoint") -> bool:
        """Whether it costs less than `other`, by more than a solver's error."""
        return self.cost < other.cost - _SAME_COST * max(1.0, abs(other.cost))

    def same(self, other: "KKTPoint") -> bool:
        """Whether the two are one optimum. Along a flat direction, all points are."""
        if self.below(other) or other.below(self):
            return False
        return _close(self.w, other.w, _SAME_POINT) or not (self.strict and other.strict)


class LocalOptimizer:
    """Searches and continuation on one scaled problem."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem
        self._ipopt = NLPSolver(problem.nlp, precise=True)

    def search(
        self, start: Array, given: Array, pinned: Array, solver: NLPSolver | None = None
    ) -> KKTPoint | Solution:
        """What IPOPT reaches from w = `start` with the entries `pinned`, or its failed result."""
        problem = self.problem
        found = (solver or self._ipopt).solve(
            Solution(start),
            p=given,
            lbx=np.where(pinned, start, problem.lower),
            ubx=np.where(pinned, start, problem.upper),
            lbg=np.where(problem.equality, 0.0, -np.inf),
            ubg=0.0,
        )
        if not (found.success and np.abs(found.x).max() < UNBOUNDED):
            return found
        multipliers, bounds = np.array(found.multipliers), np.array(found.bound_multipliers)
        # An interior point leaves slack × multiplier tiny: the larger of the two is real.
        multipliers[~problem.equality & (multipliers < -np.array(found.g))] = 0.0
        slack = np.where(bounds > 0, problem.upper - found.x, found.x - problem.lower)
        bounds[pinned | (np.abs(bounds) < slack)] = 0.0
        return KKTPoint(given, found.x, multipliers, bounds, problem.cost(found.x, given))

    def polished(self, rough: KKTPoint) -> KKTPoint:
        """IPOPT's point to full precision and with its curvature, where Newton's method can."""
        # A barrier makes a bound look active where a state, such as a trace, is only near it.
        on_inputs = rough.bound_multipliers * (np.arange(len(rough.w)) >= self.problem.n_x)
        freed = KKTPoint(rough.given, rough.w, rough.multipliers, on_inputs, rough.cost)
        for start in (freed, rough):
            for flat in (False, True):
                found = self._corrected(start, rough.given, flat)
                if found is not None and not rough.below(found):
                    return found
        return rough

    def escapes(self, saddle: KKTPoint) -> list[Array]:
        """Starts on both sides of a saddle, in the direction in which the cost falls."""
        assert saddle.direction is not None
        step = _ESCAPE * saddle.direction / np.abs(saddle.direction).max()
        problem = self.problem
        return [np.clip(saddle.w + move, problem.lower, problem.upper) for move in (step, -step)]

    def continued(self, near: KKTPoint, given: Array) -> KKTPoint | None:
        """The minimum at `given` on the branch of `near`; None if that ends on the way."""
        start, reached, step = near.given, 0.0, 1.0
        while reached < 1:
            share = min(reached + step, 1.0)
            target = given if share == 1 else start + share * (given - start)
            found = self._corrected(near, target, flat=not near.strict)
            if found is not None and not found.saddle and _close(near.w, found.w, _LONG):
                near, reached, step = found, share, 2 * step
            elif step > 0.5**_HALVINGS and np.any(given != start):
                step = (share - reached) / 2
            else:
                return None
        return near

    def at_singular_bounds(self, stalled: Array, given: Array) -> list[KKTPoint]:
        """An optimum with states where their Jacobian is infinite, as √h has at an empty tank.

        No solver can land there, so such states become constants: those near which IPOPT has
        `stalled`, or else all.
        """
        problem = self.problem
        ends = np.where(np.isfinite(problem.lower), problem.lower, 0.0)
        singular = problem.singular_at(ends, given)
        for pinned in (singular & (stalled - ends < _ESCAPE), singular):
            if pinned.any():
                w = problem.nlp["x"]
                constants = column(np.where(pinned, ends, np.array(entries(w), dtype=object)))
                nlp = {key: ca.substitute(problem.nlp[key], w, constants) for key in "fg"}
                solver = NLPSolver(problem.nlp | nlp, precise=True)
                start = np.where(pinned, ends, problem.guess)
                found = self.search(start, given, pinned | problem.idle, solver)
                if isinstance(found, KKTPoint):
                    return [found]
        return []

    def point_of(self, optimum: Optimum) -> KKTPoint:
        """An optimum from elsewhere, without the multipliers of its balances."""
        given = np.r_[optimum.d, optimum.p]
        w, multipliers, of_bounds = self.problem.scaled(optimum)
        return KKTPoint(given, w, multipliers, of_bounds, self.problem.cost(w, given), 1.0)

    def _corrected(self, near: KKTPoint, given: Array, flat: bool) -> KKTPoint | None:
        """Newton's method on the KKT conditions, changing the active set until they all hold."""
        problem, lower, upper = self.problem, self.problem.lower, self.problem.upper
        point = np.r_[near.w, near.multipliers, near.bound_multipliers]
        active, fixed = problem.equality | (near.multipliers > 0), lower == upper
        side = np.where(fixed, 0.0, np.sign(near.bound_multipliers))
        # Newton's method would stray along a flat direction, so it holds those that it may.
        held = np.ones(problem.offsets.numel(), bool)
        if near.strict:
            held = problem.at_guesses(near.w, near.given)
        before: tuple[NewtonStep, Array] | None = None
        tried = set[bytes]()
        for _ in range(_ACTIVE_SET_CHANGES + 2 * len(held)):
            limit = np.select([side > 0, (side < 0) | fixed], [upper, lower], near.w)
            pinned = (side != 0) | fixed | problem.holdups
            data = np.concatenate([given, held, active, pinned, limit])
            if data.tobytes() in tried:
                return None
            tried.add(data.tobytes())
            solved, signs = self._newton(point, data, flat), np.r_[active & ~problem.equality, side]
            if solved is None:
                if before is None or (released := self._released(*before, signs)) is None:
                    return None
                signs[released], before = 0.0, None
                active, side = problem.equality | (signs[: len(active)] > 0), signs[len(active) :]
                continue
            before = solved, signs
            found, rows = solved.point, solved.rows
            w, multipliers, bounds = np.split(found, [len(side), len(side) + len(active)])
            now_active = problem.equality | (np.where(active, multipliers, rows) > _TOLERANCE)
            beyond = np.select([w > upper + _TOLERANCE, w < lower - _TOLERANCE], [1.0, -1.0])
            now_side = np.where(side != 0, side * (side * bounds > _TOLERANCE), beyond)
            settled = np.array_equal(now_active, active) and np.array_equal(now_side, side)
            if settled and (blocked := held & ~problem.at_guesses(w, given)).any():
                held, point = held & ~blocked, found
            elif settled:
                bounds = np.where((side != 0) | fixed, bounds, 0.0)
                second_order = self._kkt.least_curvature(solved, problem.curved)
                cost = problem.cost(w, given)
                return KKTPoint(given, w, multipliers * active, bounds, cost, *second_order)
            if np.any(beyond[: problem.n_x]):
                return None  # most likely a root that is not physical
            active, side = now_active, now_side
        return None

    def _released(self, solved: NewtonStep, signs: Array, now: Array) -> int | None:
        """The limit that must give way to those that are active `now`, and were not when `solved`.

        At a vertex no input is free, so one limit can only become active in exchange for another.
        """
        entering, kept = np.where(signs == 0, now, 0.0), np.where(signs == now, now, 0.0)
        if not entering.any() or np.count_nonzero(now) <= self.problem.freedom:
            return None
        return self._kkt.first_released(solved, entering, kept)

    def _newton(self, point: Array, data: Array, flat: bool) -> NewtonStep | None:
        """The step that ends at the KKT point, or None if the steps do not shrink."""
        largest = np.inf
        for count in range(_NEWTON_STEPS):
            if (found := self._kkt.step(point, data, damped=flat)) is None:
                return None
            move = np.abs(found.point - point)[: len(self.problem.size)].max()
            if move > largest + _TOLERANCE:
                return None
            point = found.point
            if found.residual < _TOLERANCE and move < 100 * _TOLERANCE:
                return found
            # A long correction of the first step may be a leap to another branch.
            largest = move if count else max(move / 2, _SHORT)
        return None

    @cached_property
    def _kkt(self) -> KKT:
        nlp, offsets = self.problem.nlp, self.problem.offsets
        held = ca.SX.sym("held", offsets.numel())
        return KKT(
            nlp | {"p": ca.vertcat(nlp["p"], held), "f": nlp["f"] + ca.dot(held, offsets**2)}
        )


def _close(w: Array, other: Array, share: float) -> bool:
    return bool(np.all(np.abs(w - other) <= share * np.maximum(np.abs(w), 1.0)))
