"""Picking a row of constants by its number, which is the one call that the compiled engine runs.

A gather is a CasADi interpolant on the grid 0, 1, 2, ..., so CasADi can evaluate it and serialize
it with its data. Its results must have the derivative zero, or differentiating would add calls.
The option `is_diff_out` says so, but leaves a stale value as the derivative in SX. So the constants
are stored as huge whole numbers, and pass through `floor` before they are scaled back, exactly.
"""

import hashlib
from collections.abc import Callable

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr, clip, entries
from plantwide.model.inlining.fields import Fields

_PREFIX = "plantwide_gather_"
_FEW_ROWS = 8  # up to here, choosing among constants is faster than loading them lane by lane
_FEW_EDGES = 12  # up to here, comparing with every edge is faster than a search
_BUCKETS_PER_CELL = (2, 8)
_SCALE = 2.0**512
LARGEST = 1e150
"""No constant may be larger in magnitude."""


def is_gather(function: ca.Function) -> bool:
    """Whether `row_picker` made this function. Its name then identifies its data."""
    return bool(
        function.name().startswith(_PREFIX) and function.class_name() == "LinearInterpolant"
    )


def rows_of(gather: ca.Function) -> Array:
    """What a gather picks from, shape (rows, columns)."""
    return Fields(gather).vector("Interpolant::values").reshape(-1, gather.nnz_out(0))


def row_picker(rows: Array | Expr) -> Callable[[Expr], list[Expr]]:
    """The function from a row's number to its entries. They are numbers or expressions."""
    if isinstance(rows, ca.SX) or len(rows) <= _FEW_ROWS:
        return lambda number: _chosen(ca.SX(rows), number)
    data = np.ascontiguousarray(rows, dtype=float)
    digest = hashlib.sha256(repr(data.shape).encode() + data.tobytes()).hexdigest()
    grid = np.arange(len(data), dtype=float).tolist()
    name, values = _PREFIX + digest[:32], (data * _SCALE).ravel().tolist()
    gather = ca.interpolant(name, "linear", [grid], values, {"lookup_mode": ["exact"]})

    def row(number: Expr) -> list[Expr]:
        if number.is_constant():
            return entries(data[min(int(float(number)), len(data) - 1)])
        return entries(ca.floor(gather(number)) * (1 / _SCALE))

    return row


def _chosen(rows: Expr, number: Expr) -> list[Expr]:
    row = entries(rows[0, :])
    for k in range(1, rows.size1()):
        reached = ca.SX(number) >= k
        row = [
            old if ca.is_equal(old, new) else ca.if_else(reached, new, old)
            for old, new in zip(row, entries(rows[k, :]), strict=True)
        ]
    return row


def cell_finder(edges: Array) -> Callable[[Expr], Expr]:
    """The function from x to the number of the last of the rising `edges` that it has reached.

    It is 0 below the first. Evenly spaced buckets narrow the search, and bisection ends it, so it
    takes one step on a grid that is about uniform and log n steps on any.
    """
    inner = edges[1:]
    if len(inner) <= _FEW_EDGES:
        return lambda x: sum((x >= edge for edge in inner), ca.SX(0))

    def buckets(per_cell: int) -> tuple[int, float, Array]:
        count = per_cell * len(inner)
        scale = count / (edges[-1] - edges[0])
        # The same arithmetic as in `cell`, so that rounding cannot put an edge in another bucket.
        own = np.floor(np.clip((inner - edges[0]) * scale, 0, count - 1))
        crowds = np.bincount(own.astype(int), minlength=count)
        return int(crowds.max()).bit_length(), scale, np.cumsum(crowds) - crowds

    n_steps, scale, firsts = min(map(buckets, _BUCKETS_PER_CELL), key=lambda found: found[0])
    longest, *shorter = (2**k for k in reversed(range(n_steps)))
    padded = np.r_[edges, np.full(2 * longest, LARGEST)]
    bucket_at = row_picker(np.c_[firsts, padded[firsts + longest]])
    edge_at = row_picker(padded[:, None])

    def cell(x: Expr) -> Expr:
        number, edge = bucket_at(ca.floor(clip((x - edges[0]) * scale, 0, len(firsts) - 1)))
        number = number + ca.if_else(x >= edge, longest, 0)
        for step in shorter:
            number = number + ca.if_else(x >= edge_at(number + step)[0], step, 0)
        return number

    return cell
