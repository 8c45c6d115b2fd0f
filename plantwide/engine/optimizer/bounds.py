"""The finite bounds on an NLP's unknowns v, as one column: the lower ones, and then the upper."""

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr, column, entries


class Bounds:
    """`places` gives the entry of v that each bound is on."""

    def __init__(self, lower: Expr, upper: Expr) -> None:
        self.lower, self.upper = lower, upper
        self._below, self._above = (np.flatnonzero(is_bound(b)).tolist() for b in (lower, upper))
        self.places = self._below + self._above

    def distances(self, v: Expr) -> Expr:
        """How far v is inside each."""
        return column([(v - self.lower)[self._below, :], (self.upper - v)[self._above, :]])

    def changes(self, move: Expr) -> Expr:
        """What a move of v adds to the distances."""
        return column([move[self._below, :], -move[self._above, :]])

    def by_unknown(self, values: Expr, sign: float) -> Expr:
        """For each of v, the value for its lower bound plus `sign` times that for its upper."""
        total = ca.SX.zeros(self.lower.numel())
        total[self._below, :] += values[: len(self._below), :]
        total[self._above, :] += sign * values[len(self._below) :, :]
        return total

    def limited(self, move: Expr, most: Expr) -> Expr:
        """A move of v, cut in each entry to take at `most` so much of each distance."""
        move, below, above = ca.SX(move), self._below, self._above
        move[below, :] = ca.fmax(move[below, :], -most[: len(below), :])
        move[above, :] = ca.fmin(move[above, :], most[len(below) :, :])
        return move


def is_bound(bounds: Expr) -> Array:
    """Which of them are not infinite."""
    infinite = (b.is_constant() and np.isinf(float(b)) for b in entries(bounds))
    return ~np.fromiter(infinite, bool)
