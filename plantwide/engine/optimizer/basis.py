"""The basic variables of some equalities, and the order in which they are eliminated."""

from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from plantwide.errors import SolveError
from plantwide.model.algebra import Array, scaled_rows
from plantwide.model.sparse import choose_pivots

_LAST_RESORT = 1e-7  # the weight of a decision variable's column
_DEPENDENT = 1e-12  # what is left of a row of size one, once the others are taken out

Pivots: TypeAlias = list[tuple[int, int]]
"""(row, column) pairs."""


class Basis(NamedTuple):
    """The pivots in each diagonal block of a lower block-triangular form, and the free columns.

    A row that follows from the others is in no block.
    """

    blocks: list[Pivots]
    free: list[int]


def choose_basis(pattern: ca.Sparsity, typical: Array, decisions: Array) -> Basis:
    """That of a Jacobian. Columns marked as `decisions` are free, as far as the rank allows."""
    rows, columns = np.arange(len(typical)), np.flatnonzero(~decisions)
    try:
        blocks = _blocks(pattern, typical, rows, columns)
    except SolveError:
        rows, columns = _independent(scaled_rows(typical), decisions)
        blocks = _blocks(pattern, typical, rows, columns)
    # Slacks touch few rows. As the last columns, they leave those of the others side by side.
    alone = np.diff(pattern.colind()) <= 1
    free = sorted(set(range(len(decisions))).difference(columns), key=lambda j: (alone[j], j))
    return Basis(blocks, free)


def _independent(matrix: Array, decisions: Array) -> tuple[Array, Array]:
    """The rows and the columns of a largest regular submatrix."""
    from scipy.linalg import qr

    triangle, rows = qr(matrix.T, mode="r", pivoting=True)
    rows = np.sort(rows[: np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)])
    _, columns = qr(matrix[rows] * np.where(decisions, _LAST_RESORT, 1.0), mode="r", pivoting=True)
    return rows, np.sort(columns[: len(rows)])


def _blocks(pattern: ca.Sparsity, typical: Array, rows: Array, columns: Array) -> list[Pivots]:
    square = pattern.sub(rows.tolist(), columns.tolist())[0]
    if not square.is_square() or ca.sprank(square) < len(rows):
        raise SolveError("the matrix is singular")
    count, row_order, column_order, row_ends, column_ends, *_ = square.btf()
    blocks = []
    for k in range(count if len(rows) else 0):
        # In their own order, each balance has its state on the diagonal.
        own_rows = np.sort(rows[row_order[row_ends[k] : row_ends[k + 1]]]).tolist()
        own = np.sort(columns[column_order[column_ends[k] : column_ends[k + 1]]]).tolist()
        places = tuple(zip(*pattern.sub(own_rows, own)[0].get_triplet(), strict=True))
        values = typical[np.ix_(own_rows, own)]
        if np.abs(values).max() <= _DEPENDENT * np.abs(typical[own_rows]).max():
            raise SolveError("the matrix is singular")
        blocks.append([(own_rows[i], own[j]) for i, j in choose_pivots(places, values)])
    return blocks
