"""CasADi's interpolants as piecewise polynomials, whose derivatives are then those of plain SX."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr, column, entries, numeric
from plantwide.model.inlining.domain import undefined_where
from plantwide.model.inlining.fields import Fields
from plantwide.model.inlining.gather import LARGEST, cell_finder, row_picker

_MARGIN = 1e-7  # of a spline's range; a solver or a rounding error may overstep an end by this much
_MOST_SYMBOLS = 1000


class _Axis(NamedTuple):
    """A table along one of its arguments.

    `powers` turns values, shape (n, ...), into the coefficients of (x − edge)^k for each cell,
    shape (cells, degree + 1, ...). Outside `domain` the table is undefined.
    """

    n: int
    edges: Array
    powers: Callable[[Array], Array]
    domain: tuple[float, float] | None = None


class Table:
    """A tensor product of piecewise polynomials, with `m` outputs.

    `values` are in CasADi's order: the output changes fastest, and then the first argument.
    """

    def __init__(self, axes: Sequence[_Axis], m: int, values: Array | Expr) -> None:
        self._axes, self._m = axes, m
        self._finders = [cell_finder(axis.edges) for axis in axes]
        corners = np.stack(np.meshgrid(*(axis.edges for axis in axes), indexing="ij"), axis=-1)
        corners = corners.reshape(-1, len(axes))
        if isinstance(values, ca.SX) and not values.is_constant():
            rows = ca.horzcat(corners, ca.DM.zeros(len(corners)), self._symbolic_rows(values))
        else:
            given = numeric(values) if isinstance(values, ca.SX) else values
            terms = self._coefficients(given.reshape(-1, 1)).reshape(len(corners), -1)
            gaps = ~(np.abs(terms).max(axis=1, keepdims=True) <= LARGEST)
            rows = np.c_[corners, gaps, np.where(gaps, 0.0, terms)]
        self._has_gaps = isinstance(rows, np.ndarray) and bool(rows[:, len(axes)].any())
        self._row_at = row_picker(rows)

    def __call__(self, point: Sequence[Expr]) -> Expr:
        """The column of outputs, marked where they are undefined."""
        number, n = ca.SX(0), len(self._axes)
        for x, axis, cell in zip(point, self._axes, self._finders, strict=True):
            number = number * len(axis.edges) + cell(x)
        row = self._row_at(number)
        corner, terms = row[:n], row[n + 1 :]
        undefined = row[n] if self._has_gaps else ca.SX(0)
        for x, axis, edge, order in zip(point, self._axes, corner, self._orders, strict=True):
            count = len(terms) // order
            terms = [_horner(terms[i::count], x - edge) for i in range(count)]
            if axis.domain is not None:
                outside = ca.logic_or(x < axis.domain[0], x > axis.domain[1])
                undefined = outside if undefined.is_zero() else ca.logic_or(undefined, outside)
        return column(undefined_where(undefined, term) for term in terms)

    def _coefficients(self, values: Array) -> Array:
        """For each column of `values`: shape (*cells, *powers, m, columns)."""
        n, shape = len(self._axes), [axis.n for axis in reversed(self._axes)]
        terms = values.reshape(*shape, self._m, -1)
        for done, axis in enumerate(reversed(self._axes)):
            terms = axis.powers(np.moveaxis(terms, 2 * done, 0))
        self._orders = terms.shape[1 : 2 * n : 2]
        return terms.transpose(*range(0, 2 * n, 2), *range(1, 2 * n, 2), 2 * n, 2 * n + 1)

    def _symbolic_rows(self, values: Expr) -> Expr:
        count = values.numel()
        if count > _MOST_SYMBOLS:
            raise InputError(
                f"has a table of {count:,} values that depend on variables or parameters; give "
                f"it numbers and scale its result, or at most {_MOST_SYMBOLS:,} such values"
            )
        weights = self._coefficients(np.eye(count)).reshape(-1, count)
        terms = ca.densify(ca.sparsify(ca.DM(weights)) @ ca.vec(values))
        return ca.reshape(terms, math.prod(self._orders) * self._m, -1).T


def linear_table(interpolant: ca.Function, arguments: Sequence[Expr]) -> Table:
    """A linear interpolant. A parametric one finds its grid and its values in `arguments`."""
    fields, given = Fields(interpolant), list(arguments[1:])
    grid, values = fields.vector("Interpolant::grid"), fields.vector("Interpolant::values")
    if not len(grid):
        if not given[0].is_constant():
            raise InputError(
                f"calls the table {interpolant.name()!r} with a grid that is not constant; "
                "give it numbers and scale its argument, or write casadi.pw_lin(x, grid, values)"
            )
        grid = numeric(given.pop(0)).ravel()
    axes = [_linear_axis(own) for own in np.split(grid, fields.vector("Interpolant::offset")[1:-1])]
    return Table(axes, fields.integer("Interpolant::m"), values if len(values) else given[0])


def spline_table(spline: ca.Function, arguments: Sequence[Expr]) -> Table:
    """A function that is one B-spline. A parametric one finds its coefficients in `arguments`."""
    fields = Fields(spline)
    offsets = fields.vector("BSplineCommon::offset")
    knots = np.split(fields.vector("BSplineCommon::knots"), offsets[1:-1])
    axes = list(map(_spline_axis, knots, fields.vector("BSplineCommon::degree")))
    # The derivatives that CasADi has cached are serialized before the spline's own coefficients.
    values = arguments[1] if len(arguments) > 1 else fields.vector("BSpline::coeffs", last=True)
    return Table(axes, fields.integer("BSplineCommon::m"), values)


def at_columns(table: Table, points: Expr) -> Expr:
    """A column of outputs for each column of `points`."""
    return ca.hcat([table(entries(point)) for point in ca.horzsplit(points)])


def _linear_axis(grid: Array) -> _Axis:
    def powers(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            slopes = (np.diff(values, axis=0).T / np.diff(grid)).T
        # A cell of its own beyond the last point makes the value at that point exact.
        return np.stack([values, np.concatenate([slopes, slopes[-1:]])], axis=1)

    return _Axis(len(grid), grid, powers)


def _spline_axis(knots: Array, degree: int) -> _Axis:
    breaks = np.unique(knots[degree : len(knots) - degree])
    edges = breaks[:-1]
    first = np.searchsorted(knots, edges, side="right") - 1 - degree

    def powers(values: Array) -> Array:
        """De Boor's algorithm on polynomials in x − edge. SciPy's would take a second to import."""
        points = np.zeros((degree + 1, len(edges), degree + 1, values[0].size))
        for j in range(degree + 1):
            points[j, :, 0] = values[first + j].reshape(len(edges), -1)
        for level in range(degree):
            for j in range(degree, level, -1):
                low, high = knots[first + j], knots[first + j + degree - level]
                slope = (points[j] - points[j - 1]) / (high - low)[:, None, None]
                points[j] = points[j - 1] + (edges - low)[:, None, None] * slope
                points[j, :, 1:] += slope[:, :-1]
        return np.reshape(points[degree], (len(edges), degree + 1, *values.shape[1:]))

    margin = _MARGIN * (breaks[-1] - breaks[0])
    domain = (breaks[0] - margin, breaks[-1] + margin)
    return _Axis(len(knots) - degree - 1, edges, powers, domain)


def _horner(coefficients: Sequence[Expr], x: Expr) -> Expr:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value
