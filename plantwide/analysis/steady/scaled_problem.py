"""A plant's steady-state problem, scaled so that its numbers are near one."""

from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.analysis.steady.flat_directions import flat_signals
from plantwide.analysis.steady.inventories import (
    MOST_STATES_FOR_SUMS,
    absent_states,
    conserved_totals,
    holdups,
    pooled_states,
)
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, column
from plantwide.model.plant import Plant, described, equalities, names, sizes, values
from plantwide.model.point import Optimum, SteadyState

UNBOUNDED = 1e12
_NO_EFFECT = 1e-7
_MANY_STATES = 30
_TIE_BREAK = 1e-5  # the weight of a flat signal's squared distance from its guess


class Infeasible(SolveError):
    """The constraints cannot be met, as opposed to a solver that merely failed."""


class ScaledProblem:
    """The unknowns w are (x, u) over their `size`. The rows are the balances, then the constraints.

    `nlp` is the problem for `casadi.nlpsol`, with (d, p) as its parameters. `idle` marks the states
    that no steady state fixes, and `holdups` those of them that still appear in the balances.
    Those that are `pooled` each stand for a sum of states.
    `offsets` are the scaled distances of the `flat_signals` from their values at the guesses.
    `freedom` is the number of limits that are active at a vertex.
    """

    def __init__(self, plant: Plant) -> None:
        variables = plant.states + plant.inputs
        self._plant, self.n_x, self.size = plant, len(plant.states), sizes(variables)
        self.lower = np.array([v.lower for v in variables]) / self.size
        self.upper = np.array([v.upper for v in variables]) / self.size
        self.equality = np.r_[np.ones(self.n_x, bool), equalities(plant)]

        w, (_, _, d, p) = ca.SX.sym("w", len(variables)), plant.symbols()
        x, u = ca.vertsplit(w * self.size, [0, self.n_x, len(variables)])
        at = plant.equations(x, u, d, p)
        self.guess = guess = values(variables) / self.size
        # A second point keeps a guess at a stationary point from making a row look flat.
        beside = np.clip(guess * 1.01 + 0.01 * (guess == 0), self.lower, self.upper)
        nominal = values(plant.disturbances), values(plant.parameters)
        terms = np.abs([self._jacobian(start, *nominal) for start in (guess, beside)])
        scale = np.nan_to_num(terms, posinf=0.0).max(axis=(0, 2))
        self.scales = np.where(scale > 0, scale, 1.0)
        rows = ca.vertcat(at.rates, at.constraints, at.cost) / self.scales
        # Where the balances conserve a total, it keeps the value that the guesses give it.
        point = self.steady_state(beside, np.concatenate(nominal))
        small = self.n_x <= MOST_STATES_FOR_SUMS
        totals = conserved_totals(point) if small else {}
        for row, weights in totals.items():
            rows[row] = ca.dot(ca.DM(weights), (w - guess)[: self.n_x])
        flat = flat_signals(plant)
        signals = plant.signals(x, u, d, p) if flat else {}
        self.offsets = column((signals[s.name] - s.value) / s.size for s in flat)
        # Along a flat direction this term is zero at its minimum, so it changes no cost or price.
        rows[-1] += _TIE_BREAK * ca.sumsqr(self.offsets)
        self.nlp = {"x": w, "p": ca.vertcat(d, p), "f": rows[-1], "g": rows[:-1, :]}
        self._cost = ca.Function("cost", [w, self.nlp["p"]], [rows[-1]])
        self._offsets = ca.Function("offsets", [w, self.nlp["p"]], [self.offsets])

        # Left free, a holdup would grow until the balances that it divides hold whatever the rest
        # does, and a level that only has to stay within limits would drift to their middle.
        no_inputs = np.zeros(len(plant.inputs), bool)
        self.holdups = np.r_[holdups(plant, beside * self.size), no_inputs]
        self.idle = self.holdups | np.r_[absent_states(plant), no_inputs]
        self.pooled = np.zeros_like(self.idle)
        if small and not totals:
            self.pooled[: self.n_x] = pooled_states(point, self.idle[: self.n_x])
        self.idle |= self.pooled
        self.integrates = self.idle.any() or any(s.name not in names(plant.inputs) for s in flat)
        fixed = np.count_nonzero(self.lower == self.upper)
        self.freedom = len(variables) - self.equality.sum() - self.idle.sum() - len(flat) - fixed
        self.large = self.n_x > _MANY_STATES

    @cached_property
    def curved(self) -> Array:
        """The unknowns in which curvature is judged: in a large plant, the inputs stand for all."""
        first = self.n_x if self.large else 0
        return np.asarray(first + np.flatnonzero(~self.idle[first:]))

    def cost(self, w: Array, given: Array) -> float:
        """The scaled cost, at (d, p) = `given`."""
        return float(self._cost(w, given))

    def at_guesses(self, w: Array, given: Array) -> Array:
        """A mask of the `offsets` that are zero: no limit has moved those flat signals."""
        if not self.offsets.numel():
            return np.zeros(0, bool)
        return np.asarray(np.abs(self._offsets(w, given).full().ravel()) < _NO_EFFECT)

    def singular_at(self, ends: Array, given: Array) -> Array:
        """A mask of the states whose Jacobian is not finite if they, alone, are at `ends`."""
        unknowns = np.arange(len(ends))
        singular = np.zeros(len(ends), bool)
        for i in range(self.n_x):
            w = np.where(unknowns == i, ends, self.guess)
            singular[i] = not np.isfinite(self._jacobian(w, *self.split(given))[:, i]).all()
        return singular

    def split(self, given: Array) -> list[Array]:
        """d and p."""
        return np.split(given, [len(self._plant.disturbances)])

    def steady_state(self, w: Array, given: Array) -> SteadyState:
        """A point in the plant's own units."""
        return SteadyState(self._plant, *np.split(w * self.size, [self.n_x]), *self.split(given))

    def scaled(self, optimum: Optimum) -> tuple[Array, Array, Array]:
        """w, and the multipliers of the rows and of the bounds. Those of the balances are zero."""
        multipliers = np.r_[np.zeros(self.n_x), optimum.prices] * self.scales[:-1] / self.scales[-1]
        bounds = optimum.bound_prices * self.size / self.scales[-1]
        return np.r_[optimum.x, optimum.u] / self.size, multipliers, bounds

    def unscaled(self, w: Array, multipliers: Array, bounds: Array, given: Array) -> Optimum:
        """The reverse of `scaled`."""
        w = np.clip(self._parked(w, given), self.lower, self.upper)
        (x, u), (d, p) = np.split(w * self.size, [self.n_x]), self.split(given)
        multipliers = (multipliers * self.scales[-1] / self.scales[:-1])[self.n_x :] + 0.0
        return Optimum(self._plant, x, u, d, p, multipliers, bounds * self.scales[-1] / self.size)

    def failure(self, status: str, w: Array, rows: Array, given: Array) -> SolveError:
        """What to tell a user when IPOPT has ended at w with this `status`."""
        plant, (d, p) = self._plant, self.split(given)
        where = f" at {at}" if (at := described(plant, d, p)) else ""
        if np.abs(w).max() >= UNBOUNDED:
            name = (plant.states + plant.inputs)[int(np.abs(w).argmax())].name
            return SolveError(
                f"the cost has no minimum{where}: {name!r} grows without limit; bound the inputs"
            )
        limits = [f"constraint {name!r}" for name in names(plant.constraints)]
        labels = [f"the balance of {name!r}" for name in names(plant.states)] + limits
        if status == "Invalid_Number_Detected" and (undefined := self._undefined(d, p)).any():
            culprit = [*labels, "the cost"][int(undefined.argmax())]
            return SolveError(
                f"no optimum found{where}: {culprit} or its gradient is not finite at the guesses; "
                "move them off any division by zero, and any root or logarithm of zero or less"
            )
        excess = np.where(self.equality, np.abs(rows), rows) > 1e-6
        if status in ("Infeasible_Problem_Detected", "Restoration_Failed") and excess.any():
            unmet = [label for label, bad in zip(labels, excess, strict=True) if bad][-4:]
            named = limits[:4]
            beside = "" if set(unmet) & set(named) or not named else f" with {', '.join(named)}"
            return Infeasible(
                f"the optimum is infeasible{where}: {' and '.join(unmet)} cannot be met{beside}; "
                "relax a constraint, widen the bounds or check the guesses"
            )
        # Just past the edge of what is feasible, no row is off by enough to be named.
        kind = Infeasible if status == "Infeasible_Problem_Detected" else SolveError
        return kind(
            f"no optimum found{where} (IPOPT: {status.replace('_', ' ').lower()}); check the "
            "guesses, bound the states and inputs to where the equations are finite, and smooth "
            "any kink (fabs, fmin, fmax) that the optimum may rest on"
        )

    def _undefined(self, d: Array, p: Array) -> Array:
        """Which rows, with the cost last, are not finite at the guesses, or their gradients."""
        guess = values(self._plant.states + self._plant.inputs)
        at = self._plant.equations(guess[: self.n_x], guess[self.n_x :], d, p)
        rows = ca.vertcat(at.rates, at.constraints, at.cost).full()
        return np.asarray(~np.isfinite(np.c_[rows, self._jacobian(guess / self.size, d, p)]).all(1))

    def _jacobian(self, w: Array, d: Array, p: Array) -> Array:
        """That of the unscaled rows, with the cost last, to w."""
        point = self.steady_state(w, np.r_[d, p])
        others = [*(c.signal for c in self._plant.constraints), "cost"]
        rows = np.vstack([balance_jacobian(point, "xu"), jacobian(point, others, "xu")])
        return np.asarray(rows * self.size)

    def _parked(self, w: Array, given: Array) -> Array:
        """`w` with each state back at its guess that has no steady-state effect, as a holdup."""
        guess = self.guess[: self.n_x]
        rows, effect = (m.full().ravel() for m in self._effects(w, given))
        flat = (effect * np.maximum(np.abs(w), 1))[: self.n_x] < _NO_EFFECT
        for index in np.flatnonzero(flat & (w[: self.n_x] != guess)):
            moved = np.where(np.arange(len(w)) == index, guess[index], w)
            after = self._effects(moved, given)[0].full().ravel()
            slack = np.r_[~self.equality, False] & (np.maximum(rows, after) < -_NO_EFFECT)
            if np.all(slack | (np.abs(after - rows) < _NO_EFFECT)):
                w = moved
        return w

    @cached_property
    def _effects(self) -> ca.Function:
        """The rows and the cost, and how much each unknown moves the balances and the cost."""
        w, rows, cost = (self.nlp[key] for key in "xgf")
        partial = ca.jacobian(ca.vertcat(rows[: self.n_x, :], cost), w)
        results = [ca.vertcat(rows, cost), ca.sum1(ca.fabs(partial))]
        return ca.Function("effects", [w, self.nlp["p"]], results)
