"""A sparse LU factorisation written out as scalar expressions, so that it traces into a kernel."""

import math
from functools import lru_cache
from typing import TypeAlias

import casadi as ca
import numpy as np

from plantwide.errors import SolveError
from plantwide.model.algebra import Array, Expr, column, entries, equilibrated

_SMALLEST_PIVOT = 1e-2  # of the largest entry in its column, rows being scaled to one
_SINGULAR = 1e-13

_Places: TypeAlias = tuple[tuple[int, int], ...]
"""(row, column) pairs."""


class SparseLU:
    """Factorises a symbolic square matrix, with pivots chosen once from a `typical` value of it.

    Pivots follow Markowitz's rule of least fill-in, on the diagonal where it is large enough.
    The first `trusted` diagonal entries are taken as pivots whatever their size.
    """

    def __init__(self, matrix: Expr, typical: Array, trusted: int = 0) -> None:
        places = tuple(zip(*matrix.sparsity().get_triplet(), strict=True))
        factorise, self._solve = _traced(places, choose_pivots(places, typical, trusted))
        self._factors = factorise(ca.vec(matrix.nz[:]))

    def solve(self, right: Expr) -> Expr:
        """The solution X of matrix @ X = right."""
        solved = (self._solve(self._factors, ca.densify(b)) for b in ca.horzsplit(right))
        return ca.horzcat(ca.SX(right.size1(), 0), *solved)


class _Elimination:
    """What is left of a sparse matrix, of numbers or of symbols, as its pivots are taken out."""

    def __init__(self, places: _Places, values: list[Expr], n: int) -> None:
        self.rows: list[dict[int, Expr]] = [{} for _ in range(n)]
        self.columns: list[set[int]] = [set() for _ in range(n)]
        for (i, j), value in zip(places, values, strict=True):
            self.rows[i][j] = value
            self.columns[j].add(i)

    def take(self, i: int, j: int) -> tuple[Expr, dict[int, Expr], dict[int, Expr]]:
        """One over the pivot, its column of L and its row of U."""
        upper = self.rows[i]
        for m in upper:
            self.columns[m].remove(i)
        inverse = 1 / upper.pop(j)
        lower = {k: self.rows[k].pop(j) * inverse for k in sorted(self.columns[j])}
        for k, factor in lower.items():
            row = self.rows[k]
            for m, value in upper.items():
                row[m] = row[m] - factor * value if m in row else -(factor * value)
                self.columns[m].add(k)
        return inverse, lower, upper


@lru_cache(maxsize=16)  # Python traces slowly, and each structure of a study asks for the same
def _traced(places: _Places, pivots: _Places) -> tuple[ca.Function, ca.Function]:
    """The functions from the nonzeros to the factors, and from those and b to the solution."""
    nonzeros, right = ca.SX.sym("a", len(places)), ca.SX.sym("b", len(pivots))
    matrix, factors = _Elimination(places, entries(nonzeros), len(pivots)), list[Expr]()
    steps = [matrix.take(i, j) for i, j in pivots]
    symbols: list[Expr] = []

    def stored(value: Expr) -> Expr:
        factors.append(value)
        symbols.append(ca.SX.sym("f"))
        return symbols[-1]

    b, x = entries(right), dict[int, Expr]()
    for (i, _), (_, lower, _) in zip(pivots, steps, strict=True):
        for k, factor in lower.items():
            b[k] = b[k] - stored(factor) * b[i]
    for (i, j), (inverse, _, upper) in zip(pivots[::-1], steps[::-1], strict=True):
        for m, value in upper.items():
            b[i] = b[i] - stored(value) * x[m]
        x[j] = b[i] * stored(inverse)
    return (
        ca.Function("factorise", [nonzeros], [column(factors)]),
        ca.Function("solve", [column(symbols), right], [column(x[j] for j in range(len(b)))]),
    )


def choose_pivots(places: _Places, typical: Array, trusted: int = 0) -> _Places:
    """The place of each pivot, found by eliminating the numbers."""
    a = equilibrated(np.asarray(typical, dtype=float))
    matrix = _Elimination(places, [float(a[place]) for place in places], len(a))

    def best_in(j: int) -> tuple[float, int, int]:
        """The Markowitz count of a column's best pivot, and its place."""
        sizes = {i: abs(matrix.rows[i][j]) for i in matrix.columns[j]}
        least = _SMALLEST_PIVOT * max(sizes.values(), default=0.0)
        usable = (
            ((len(matrix.rows[i]) - 1) * (len(sizes) - 1) + (0 if i == j else a.size), i, j)
            for i, size in sizes.items()
            if size > _SINGULAR and (size >= least or i == j < trusted)
        )
        return min(usable, default=(math.inf, j, j))

    offers, order = {j: best_in(j) for j in range(len(a))}, []
    while offers:
        fill_in, i, j = min(offers.values())
        if math.isinf(fill_in):
            raise SolveError("the matrix is singular")
        _, lower, upper = matrix.take(i, j)
        del offers[j]
        offers |= {m: best_in(m) for m in set(upper).union(*(matrix.rows[k] for k in lower))}
        order.append((i, j))
    return tuple(order)
