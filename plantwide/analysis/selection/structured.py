"""An H in which each row may use only some measurements: block-diagonal, triangular or other.

The loss is then not convex in H. Chapter 4 of the thesis minimises ‖H Y‖_F in its place, with
Y = [F Wd, Wn] and R = Juu^½, under one of three conditions:

1. each row of H Gy matches the best single element of R; m rows with one set match m columns;
2. H Gy ≤ R, element by element;
3. H Gy = D R, with ones on D's diagonal and only such other entries as keep H's pattern.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.linalg import block_diag

from plantwide.analysis.selection.information import Indices, Information
from plantwide.analysis.selection.restrictions import Mask
from plantwide.analysis.steady.local import LocalModel, independent
from plantwide.model.algebra import Array, divisor

_SINGULAR = 1e-9


class Convex:
    """The thesis's method `number` for a `pattern`, shape (n_u, n_y), of H's free entries."""

    most_enumerated = 500_000

    def __init__(self, local: LocalModel, pattern: Mask, number: int) -> None:
        root = _symmetric_root(local.Juu)
        self._information = Information(local, np.linalg.solve(root, local.Gy.T).T)
        self._pattern, self._number = pattern, number
        signs = _signs(root) if number == 2 else np.ones(len(root))
        # In the scaled inputs, with G = Gy R⁻¹, each condition is on H G `_axes` against `_goal`.
        self._axes = np.eye(len(root)) if number == 3 else root * signs
        self._goal = signs[:, None] * self._axes
        alike = (pattern[:, None] == pattern).all(axis=2) if number == 1 else np.eye(len(root))
        self._blocks = [np.flatnonzero(row) for row in np.unique(alike, axis=0)]

    def scores(self, subsets: Indices) -> Array:
        """‖H Y‖_F², which is not the loss."""
        total = np.zeros(len(subsets))
        for rows in self._blocks:
            factors = self._information.factors(self._usable(rows, subsets))
            total += self._cheapest(rows, factors)[0]
        return total

    def combination(self, subset: Indices) -> Array:
        """See `Rule`."""
        information, H = self._information, np.zeros((len(self._axes), len(subset)))
        for rows in self._blocks:
            usable = self._usable(rows, subset)
            basis, factor = np.linalg.qr(np.vstack([information.rows[usable], information.prior]))
            _, coordinates = self._cheapest(rows, factor[None])
            weights = basis[: len(subset), information.n_d :] @ coordinates
            H[rows] = weights[0].T / information.errors[subset] * (usable >= 0)
        return H

    def _usable(self, rows: Indices, subsets: Indices) -> Indices:
        return np.where(self._pattern[rows[0]][subsets], subsets, -1)

    def _cheapest(self, rows: Indices, factors: Array) -> tuple[Array, Array]:
        """‖H Y‖_F² of these rows of H, and the rows in the orthonormal basis of their QR factor."""
        n_d = self._information.n_d
        gains, goal = factors[:, n_d:, n_d:] @ self._axes, self._goal[rows]
        lengths = divisor(np.linalg.norm(gains, axis=1))
        least, best = np.full(len(gains), np.inf), np.zeros((*gains.shape[:2], len(rows)))
        for matched in map(list, self._matches(rows)):
            scale = lengths[:, matched, None]
            left, strengths, right = np.linalg.svd(gains[:, :, matched].mT / scale, False)
            with np.errstate(all="ignore"):
                found = right.mT @ (left.mT @ (goal[:, matched].T / scale) / strengths[..., None])
                cost = (found**2).sum(axis=(1, 2))
                better = (strengths[:, -1] > _SINGULAR) & (cost < least)
                if self._number == 2:
                    excess = found.mT @ gains - goal
                    better &= (excess <= 1e-7 * np.abs(goal).max()).all(axis=(1, 2))
            least[better], best[better] = cost[better], found[better]
        return least, best

    def _matches(self, rows: Indices) -> Iterator[tuple[int, ...]]:
        """The sets of columns in which these rows may equal the goal."""
        n_u = len(self._axes)
        if self._number == 3:
            own = self._pattern[rows[0]]
            inside = (self._pattern <= own).all(axis=1) & (self._pattern != own).any(axis=1)
            yield tuple(np.flatnonzero(~inside))
            return
        for size in [len(rows)] if self._number == 1 else range(1, n_u + 1):
            yield from combinations(range(n_u), size)


def polished(information: Information, subset: Indices, pattern: Mask, start: Array) -> Array:
    """A local minimum of the true loss over the entries of `pattern`, reached from H = `start`."""
    from scipy.optimize import minimize  # slow to import

    # In units of each sensor's error, and whitened row by row, the problem is well scaled.
    drifts, gains = np.hsplit(information.rows[subset], [information.n_d])
    spreads, errors = np.hstack([drifts, np.eye(len(subset))]), information.errors[subset]
    factors = [np.linalg.qr(spreads[used].T, mode="r") for used in pattern]
    unwhiten = block_diag(*map(np.linalg.inv, factors))

    def combination(free: Array) -> Array:
        H = np.zeros(pattern.shape)
        H[pattern] = unwhiten @ free
        return H

    def log_loss(free: Array) -> tuple[float, Array]:
        H = combination(free)
        inverse = np.linalg.inv(H @ gains)
        M = inverse @ H @ spreads
        gradient = 2 * inverse.T @ M @ (spreads - gains @ M).T / np.vdot(M, M)
        return float(np.log(np.vdot(M, M))), gradient[pattern] @ unwhiten

    if not independent(start, information.gains[subset]):
        return start
    rows = [f @ (h * errors)[used] for f, h, used in zip(factors, start, pattern, strict=True)]
    guess = np.concatenate([row / np.linalg.norm(row) for row in rows])
    try:
        return combination(minimize(log_loss, guess, jac=True, method="BFGS").x) / errors
    except np.linalg.LinAlgError:
        return start


def _symmetric_root(matrix: Array) -> Array:
    """From the SVD of the Cholesky factor, which stays accurate if the scaling is bad."""
    vectors, roots, _ = np.linalg.svd(np.linalg.cholesky(matrix))
    return np.asarray(vectors * roots @ vectors.T)


def _signs(root: Array) -> Array:
    """Signs for the inputs that give each row of R a negative element, as method 2 needs."""
    choices = (np.array([1.0, *rest]) for rest in product([1.0, -1.0], repeat=len(root) - 1))
    return max(choices, key=lambda signs: (root * np.outer(signs, signs) < 0).any(axis=1).sum())
