"""A sparse LU factorisation written out as scalar expressions, so that it traces into a kernel."""

import casadi as ca
import numpy as np

from plantwide.errors import SolveError
from plantwide.model.symbolic import Array, Expr, column, entries

_SMALLEST_PIVOT = 1e-2  # of the largest entry in its column, rows being scaled to one
_SINGULAR = 1e-13


class SparseLU:
    """Factorises a symbolic square matrix, with pivots chosen once from a `typical` value of it.

    Pivots follow Markowitz's rule of least fill-in, on the diagonal where it is large enough.
    The first `trusted` diagonal entries are taken as pivots whatever their size.
    """

    def __init__(self, matrix: Expr, typical: Array, trusted: int = 0) -> None:
        rows: dict[int, dict[int, Expr]] = {i: {} for i in range(matrix.size1())}
        for i, j, value in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
            rows[i][j] = value
        pattern = np.asarray(ca.DM(matrix.sparsity(), 1).full(), dtype=bool)
        self._steps: list[tuple[int, int, Expr, dict[int, Expr], dict[int, Expr]]] = []
        for i, j in _pivots(pattern, typical, trusted):
            upper = rows.pop(i)
            inverse = 1 / upper.pop(j)
            lower = {k: row.pop(j) * inverse for k, row in rows.items() if j in row}
            for k, factor in lower.items():
                for m, value in upper.items():
                    rows[k][m] = rows[k].get(m, 0) - factor * value
            self._steps.append((i, j, inverse, lower, upper))

    def solve(self, right: Expr) -> Expr:
        """The solution X of matrix @ X = right."""
        return ca.horzcat(ca.SX(right.size1(), 0), *map(self._solve_one, ca.horzsplit(right)))

    def _solve_one(self, right: Expr) -> Expr:
        b = entries(right)
        for i, _, _, lower, _ in self._steps:
            for k, factor in lower.items():
                b[k] = b[k] - factor * b[i]
        x: dict[int, Expr] = {}
        for i, j, inverse, _, upper in reversed(self._steps):
            for m, value in upper.items():
                b[i] = b[i] - value * x[m]
            x[j] = b[i] * inverse
        return column(x[j] for j in range(len(b)))


def _pivots(pattern: Array, typical: Array, trusted: int) -> list[tuple[int, int]]:
    """The (row, column) of each pivot, found by eliminating the numbers."""
    a = np.array(typical, dtype=float)
    for axis in (0, 1):
        a /= np.maximum(np.abs(a).max(axis=axis, keepdims=True, initial=0.0), 1e-300)
    pattern, order = pattern.copy(), []
    for _ in range(len(a)):
        i, j = np.nonzero(pattern)
        size = np.abs(a[i, j])
        large = size >= _SMALLEST_PIVOT * np.abs(a).max(axis=0)[j]
        usable = (size > _SINGULAR) & (large | ((i == j) & (i < trusted)))
        if not usable.any():
            raise SolveError("the matrix is singular")
        fill = (pattern.sum(axis=1)[i] - 1) * (pattern.sum(axis=0)[j] - 1)
        best = np.argmin(np.where(usable, fill + (i != j) * a.size, np.inf))
        row, col = int(i[best]), int(j[best])
        block = np.ix_(pattern[:, col], pattern[row])
        a[block] -= np.outer(a[pattern[:, col], col], a[row, pattern[row]]) / a[row, col]
        pattern[block] = True
        pattern[row], pattern[:, col], a[row], a[:, col] = False, False, 0.0, 0.0
        order.append((row, col))
    return order
