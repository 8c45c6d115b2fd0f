"""The point of least violation, for disturbances at which no steady state is feasible."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from plantwide.analysis.steady.optimum import Optimizer
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, column
from plantwide.model.plant import Plant, Variable, function_like, names
from plantwide.model.point import Optimum

# In the scaled problem, whose numbers are near one.
_PENALTY, _BALANCE_PENALTY = 1e4, 1e6
_MET = 1e-7
_RELAXATION = 1e-2


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastViolation(Optimum):
    """The cheapest of the points that come closest to the constraints and the balances `unmet`.

    Its multipliers are those of constraints that are relaxed a little further than it needs.
    """

    unmet: tuple[str, ...]
    violation: Array
    """By how much it breaks each constraint."""


class SoftOptimizer(Optimizer):
    """An `Optimizer` that gives the `LeastViolation` where there is no optimum."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._elastic: WeakKeyDictionary[Optimum, tuple[Optimum, Optimum]] = WeakKeyDictionary()

    def solve(self, d: Array, p: Array, near: Optimum | None = None) -> Optimum:
        """See `Optimizer.solve`. Only a cost without a minimum, or a failed solver, raises."""
        with self._lock:
            if isinstance(near, LeastViolation):
                found, near = self._least(d, p, near), None
                if found.unmet:
                    return found
            try:
                return super().solve(d, p, near)
            except SolveError as error:
                try:
                    found = self._least(d, p, None)
                except SolveError:
                    raise error from None
                if found.unmet:
                    return found
                # The slacks have only helped the solver along.
                return Optimum(self.plant, found.x, found.u, d, p, found.prices, found.bound_prices)

    def _least(self, d: Array, p: Array, near: LeastViolation | None) -> LeastViolation:
        plant, scales, n_g = self.plant, self._problem.scales, len(self.plant.constraints)
        tight, relaxed = self._elastic.get(near, (None, None)) if near else (None, None)
        tight = self._tight(d, np.r_[p, np.zeros(n_g)], tight)
        x, u = tight.x, tight.u[: len(plant.inputs)]
        at = plant.equations(x, u, d, p)
        rows = np.r_[at.rates.full().ravel(), at.constraints.full().ravel()]
        excess = np.where(self._problem.equality, np.abs(rows), rows)
        unmet = excess > _MET * scales[:-1]
        g, broken = rows[len(x) :], unmet[len(x) :]
        limits = np.where(broken, g + np.sign(g) * _RELAXATION * scales[len(x) : -1], 0.0)
        relaxed = self._relaxed(
            tight, np.r_[p, limits], relaxed, balanced=not unmet[: len(x)].any()
        )
        labels = [*(f"the balance of {n}" for n in names(plant.states)), *names(plant.constraints)]
        found = LeastViolation(
            *(plant, x, u, d, p, relaxed.prices, tight.bound_prices[: len(x) + len(u)]),
            unmet=tuple(label for label, bad in zip(labels, unmet, strict=True) if bad),
            violation=np.where(broken, np.abs(g), 0.0),
        )
        self._elastic[found] = tight, relaxed
        return found

    def _tight(self, d: Array, p: Array, near: Optimum | None) -> Optimum:
        """The least violation. A balance gives way only if the constraints cannot."""
        if self.plant.constraints and (
            near is None or near.plant is self._balanced_optimizer.plant
        ):
            with contextlib.suppress(SolveError):
                return self._balanced_optimizer.solve(d, p, near)
            near = None
        return self._elastic_optimizer.solve(d, p, near)

    def _relaxed(
        self, tight: Optimum, p: Array, near: Optimum | None, *, balanced: bool
    ) -> Optimum:
        """The optimum with the limits moved as the end of `p` says."""
        if balanced:
            # Beside the slacks' penalties, the multipliers would be lost in IPOPT's tolerance.
            optimizer, count = self._relaxed_optimizer, len(tight.x) + len(self.plant.inputs)
            if near is None or near.plant is not optimizer.plant:
                u, zeros = tight.u[: len(self.plant.inputs)], np.zeros_like(tight.prices)
                near = Optimum(optimizer.plant, tight.x, u, tight.d, p, zeros, np.zeros(count))
            with contextlib.suppress(SolveError):
                return optimizer.solve(tight.d, p, near)
        return self._tight(tight.d, p, tight)

    @cached_property
    def _relaxed_optimizer(self) -> Optimizer:
        return Optimizer(_with_movable_limits(self.plant), spread=False)

    @cached_property
    def _balanced_optimizer(self) -> Optimizer:
        first = len(self.plant.states)
        return Optimizer(_with_slacks(self._relaxed_optimizer.plant, self._problem.scales, first))

    @cached_property
    def _elastic_optimizer(self) -> Optimizer:
        return Optimizer(_with_slacks(self._relaxed_optimizer.plant, self._problem.scales, 0))


def _with_movable_limits(plant: Plant) -> Plant:
    """The plant with one more parameter for each constraint, by which its limit is raised."""
    (x, u, d, p), limits = plant.symbols(), ca.SX.sym("limit", len(plant.constraints))
    at = plant.equations(x, u, d, p)
    results = at._replace(constraints=at.constraints - limits)
    added = (Variable(f"limit.{name}", 0.0) for name in names(plant.constraints))
    function = function_like(plant, [x, u, d, column([p, limits])], results)
    return replace(plant, parameters=(*plant.parameters, *added), function=function)


def _with_slacks(plant: Plant, scales: Array, first: int) -> Plant:
    """The plant with two costly slack inputs on each balance and constraint, from row `first`."""
    (x, u, d, p), n_x = plant.symbols(), len(plant.states)
    at, count = plant.equations(x, u, d, p), len(scales) - 1 - first
    over, under = ca.SX.sym("over", count), ca.SX.sym("under", count)
    rows = column([at.rates, at.constraints])
    rows[first:] -= (over - under) * scales[first:-1]
    penalties = np.where(first + np.arange(count) < n_x, _BALANCE_PENALTY, _PENALTY) * scales[-1]
    cost = at.cost + ca.dot(ca.DM(penalties), over + under)
    results = at._replace(rates=rows[:n_x, :], constraints=rows[n_x:, :], cost=cost)
    added = (Variable(f"slack.{i}", 0.0, lower=0.0) for i in range(2 * count))
    function = function_like(plant, [x, column([u, over, under]), d, p], results)
    return replace(plant, inputs=(*plant.inputs, *added), function=function)
