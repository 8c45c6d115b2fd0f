"""The steady-state optimum: IPOPT finds it, and Newton's method polishes and follows it."""

import contextlib
import threading
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from plantwide.analysis.steady.ipopt import NLPSolver, Solution
from plantwide.analysis.steady.kkt import KKT
from plantwide.analysis.steady.scaled_problem import UNBOUNDED, ScaledProblem
from plantwide.analysis.steady.state import SteadyStateSolver
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, values
from plantwide.model.point import Optimum
from plantwide.registry import load_plant

_NEWTON_STEPS = 10
_ACTIVE_SET_CHANGES = 4
_TOLERANCE = 1e-10  # the problem is scaled, so that its numbers are near one


def optimize(plant: str | Path | Plant) -> Optimum:
    """The steady state of least cost at the plant's nominal disturbances and parameters.

    `plant` may also be a name or a file. The result is the local optimum that IPOPT reaches from
    the plant's guesses. Raises `SolveError` if the constraints cannot be met or the solver fails.
    """
    plant = load_plant(plant)
    return Optimizer(plant).solve(values(plant.disturbances), values(plant.parameters))


class Optimizer:
    """Solves one plant's steady-state problem for any d and p. Calls from threads take turns."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self._problem = plant, ScaledProblem(plant)
        self._ipopt, self._lock = NLPSolver(self._problem.nlp, precise=True), threading.Lock()
        # The scaled multipliers of the model equations, with which Newton's method starts well.
        self._adjoints: WeakKeyDictionary[Optimum, Array] = WeakKeyDictionary()

    def solve(self, d: Array, p: Array, near: Optimum | None = None) -> Optimum:
        """The optimum at disturbances `d` and parameters `p`, continued from `near` if given."""
        with self._lock:
            if near is not None and (found := self._follow(near, d, p)) is not None:
                return found
            rough = self._search(d, p, near)
            # A barrier makes a bound look active where a state, such as a trace, is only near it.
            on_inputs = np.arange(len(rough.bound_prices)) >= len(rough.x)
            freed = replace(rough, bound_prices=rough.bound_prices * on_inputs)
            self._adjoints[freed] = self._adjoints[rough]
            return self._follow(freed, d, p) or self._follow(rough, d, p) or rough

    def solve_afresh(self, d: Array, p: Array, near: Optimum) -> Optimum:
        """The optimum by IPOPT alone, as an independent check."""
        with self._lock:
            return self._search(d, p, near)

    def _search(self, d: Array, p: Array, near: Optimum | None) -> Optimum:
        problem, guess = self._problem, values(self.plant.states + self.plant.inputs)
        starts = [guess] if near is None else [np.r_[near.x, near.u], guess]
        if near is None:
            with contextlib.suppress(SolveError):
                x, u = np.split(guess, [problem.n_x])
                starts.insert(0, np.r_[SteadyStateSolver(self.plant).solve(x, u, d, p), u])
        idle = problem.idle
        pins = (idle, np.zeros_like(idle)) if idle.any() else (idle,)
        for start, pinned in ((s / problem.size, pin) for s in starts for pin in pins):
            found = self._ipopt.solve(
                Solution(start),
                p=np.r_[d, p],
                lbx=np.where(pinned, start, problem.lower),
                ubx=np.where(pinned, start, problem.upper),
                lbg=np.where(problem.equality, 0.0, -np.inf),
                ubg=0.0,
            )
            w, rows = found.x, np.array(found.g)
            multipliers, bounds = np.array(found.multipliers), np.array(found.bound_multipliers)
            if found.success and np.abs(w).max() < UNBOUNDED:
                # An interior point leaves slack × multiplier tiny: the larger of the two is real.
                multipliers[~problem.equality & (multipliers < -rows)] = 0.0
                slack = np.where(bounds > 0, problem.upper - w, w - problem.lower)
                bounds[pinned | (np.abs(bounds) < slack)] = 0.0
                return self._optimum(w, multipliers, bounds, d, p)
        raise problem.failure(found.status, w, rows, d, p)

    def _follow(self, near: Optimum, d: Array, p: Array) -> Optimum | None:
        """Newton's method on the KKT conditions, changing the active set until they all hold."""
        problem, lower, upper = self._problem, self._problem.lower, self._problem.upper
        w, multipliers, bounds = problem.scaled(near)
        multipliers[: problem.n_x] = self._adjoints.get(near, 0.0)
        point = np.r_[w, multipliers, bounds]
        active = problem.equality | (multipliers > 0)
        side = np.sign(bounds)
        for _ in range(_ACTIVE_SET_CHANGES):
            limit = np.select([side > 0, side < 0], [upper, lower], point[: len(w)])
            pinned = (side != 0) | problem.holdups
            solved = self._newton(point, np.r_[d, p, active, pinned, limit])
            if solved is None:
                return None
            w, multipliers, bounds, rows = np.split(
                solved, np.cumsum([len(w), len(multipliers), len(w)])
            )
            now_active = problem.equality | (np.where(active, multipliers, rows) > _TOLERANCE)
            beyond = 1.0 * (w > upper + _TOLERANCE) - (w < lower - _TOLERANCE)
            now_side = np.where(side != 0, side * (side * bounds > _TOLERANCE), beyond)
            if np.array_equal(now_active, active) and np.array_equal(now_side, side):
                return self._optimum(w, multipliers * active, bounds * np.abs(side), d, p)
            if np.any(beyond[: problem.n_x]):
                return None  # most likely a root that is not physical
            active, side = now_active, now_side
        return None

    def _newton(self, point: Array, fixed: Array) -> Array | None:
        """The KKT point followed by the constraint rows, or None if the steps do not shrink."""
        largest = np.inf
        for count in range(_NEWTON_STEPS):
            found = self._kkt.step(point, fixed)
            if found is None:
                return None
            move = np.abs(found.step[: len(self._problem.size)]).max()
            if move > largest + _TOLERANCE:
                return None
            point = point + found.step
            if found.residual < _TOLERANCE and move < 100 * _TOLERANCE:
                return np.asarray(np.r_[point, found.rows])
            # The first step may have been taken without the multipliers of the model equations.
            largest = move if count else np.inf
        return None

    @cached_property
    def _kkt(self) -> KKT:
        return KKT(self._problem.nlp)

    def _optimum(self, w: Array, multipliers: Array, bounds: Array, d: Array, p: Array) -> Optimum:
        found = self._problem.unscaled(w, multipliers, bounds, d, p)
        self._adjoints[found] = multipliers[: len(found.x)]
        return found
