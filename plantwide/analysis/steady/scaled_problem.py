"""A plant's steady-state problem, scaled so that its numbers are near one."""

from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, names, sizes, values
from plantwide.model.point import Optimum

UNBOUNDED = 1e12
_NO_EFFECT = 1e-7


class Infeasible(SolveError):
    """The constraints cannot be met, as opposed to a solver that merely failed."""


class ScaledProblem:
    """The unknowns w are (x, u) over their `size`. The rows are the balances, then the constraints.

    `nlp` is the problem for `casadi.nlpsol`, with (d, p) as its parameters. `idle` marks the states
    that no steady state fixes, and `holdups` those of them that still appear in the balances.
    """

    def __init__(self, plant: Plant) -> None:
        variables = plant.states + plant.inputs
        self._plant, self.n_x, self.size = plant, len(plant.states), sizes(variables)
        self.lower = np.array([v.lower for v in variables]) / self.size
        self.upper = np.array([v.upper for v in variables]) / self.size
        self.equality = np.array([True] * self.n_x + [c.equality for c in plant.constraints], bool)

        w, (_, _, d, p) = ca.SX.sym("w", len(variables)), plant.symbols()
        x, u = ca.vertsplit(w * self.size, [0, self.n_x, len(variables)])
        at = plant.equations(x, u, d, p)
        rows = ca.vertcat(at.rates, at.constraints, at.cost)
        self._rows_and_slopes = ca.Function("rows", [w, d, p], [rows, ca.jacobian(rows, w)])
        guess = values(variables) / self.size
        # A second point keeps a guess at a stationary point from making a row look flat.
        beside = np.clip(guess * 1.01 + 0.01 * (guess == 0), self.lower, self.upper)
        slopes = np.abs([self._nominal(point)[1] for point in (guess, beside)])
        scale = np.nan_to_num(slopes, posinf=0.0).max(axis=(0, 2))
        self._scale = np.where(scale > 0, scale, 1.0)
        rows = rows / self._scale
        self.nlp = {"x": w, "p": ca.vertcat(d, p), "f": rows[-1], "g": rows[:-1, :]}

        # A level that only has to stay within limits would otherwise drift to their middle.
        used = np.array(ca.which_depends(ca.vertcat(at.rates, at.cost), w, 1, False), bool)
        self.holdups = self._only_divide(beside)
        self.idle = self.holdups | (~used & (np.arange(len(variables)) < self.n_x))

    def scaled(self, optimum: Optimum) -> tuple[Array, Array, Array]:
        """w, and the multipliers of the rows and of the bounds. Those of the balances are zero."""
        prices = np.r_[np.zeros(self.n_x), optimum.prices] * self._scale[:-1] / self._scale[-1]
        bounds = optimum.bound_prices * self.size / self._scale[-1]
        return np.r_[optimum.x, optimum.u] / self.size, prices, bounds

    def unscaled(self, w: Array, prices: Array, bounds: Array, d: Array, p: Array) -> Optimum:
        """The reverse of `scaled`."""
        w = np.clip(self._parked(w, np.r_[d, p]), self.lower, self.upper)
        x, u = np.split(w * self.size, [self.n_x])
        prices = (prices * self._scale[-1] / self._scale[:-1])[self.n_x :] + 0.0
        return Optimum(self._plant, x, u, d, p, prices, bounds * self._scale[-1] / self.size)

    def failure(self, status: str, w: Array, rows: Array, d: Array, p: Array) -> SolveError:
        """What to tell a user when IPOPT has ended at w with this `status`."""
        plant = self._plant
        shown = [*zip(plant.disturbances, d, strict=True)]
        shown += [(v, now) for v, now in zip(plant.parameters, p, strict=True) if now != v.value]
        at = ", ".join(f"{variable.name} = {value:g}" for variable, value in shown)
        where = f" at {at}" if at else ""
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
                f"no optimum found{where}: {culprit} or its slope is not finite at the guesses; "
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
        """Which rows, with the cost last, are not finite at the guesses, or their slopes."""
        guess = values(self._plant.states + self._plant.inputs) / self.size
        table = ca.hcat(self._rows_and_slopes(guess, d, p)).full()
        return np.asarray(~np.isfinite(table).all(axis=1))

    def _nominal(self, w: Array) -> list[Array]:
        """The unscaled rows, with the cost last, and their slopes, at the plant's own d and p."""
        d, p = values(self._plant.disturbances), values(self._plant.parameters)
        return [matrix.full() for matrix in self._rows_and_slopes(w, d, p)]

    def _only_divide(self, near: Array) -> Array:
        """Which states only divide other states' balances, and are no part of the cost.

        Left free, such a holdup would grow until those balances hold whatever the rest does.
        """
        n, n_x = self._plant.n_differential, self.n_x
        w = near * np.random.default_rng(0).uniform(0.99, 1.01, len(near))
        rows, slopes = self._nominal(w)
        pushes = slopes * w  # equal to −f just where f is proportional to 1/w
        divides = (pushes == 0) | np.isclose(pushes, -rows, rtol=1e-9, atol=0.0)
        integrates = np.zeros(len(w), bool)
        integrates[:n] = np.diag(pushes)[:n] == 0
        in_balances = divides[:n_x].all(axis=0) & pushes[:n_x].any(axis=0)
        return np.asarray(integrates & in_balances & (pushes[-1] == 0))

    def _parked(self, w: Array, given: Array) -> Array:
        """`w` with each state back at its guess that changes nothing at rest, as a holdup may."""
        guess = values(self._plant.states) / self.size[: self.n_x]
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
        slopes = ca.jacobian(ca.vertcat(rows[: self.n_x, :], cost), w)
        results = [ca.vertcat(rows, cost), ca.sum1(ca.fabs(slopes))]
        return ca.Function("effects", [w, self.nlp["p"]], results)
