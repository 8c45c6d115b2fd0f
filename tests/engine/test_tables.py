"""Look-up tables in the kernel, against CasADi's own evaluation and against SciPy."""

import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

from plantwide.engine.compiler import compiled, forms
from plantwide.engine.loop.roots import with_finite_jacobian
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Program
from plantwide.model.inlining.expressions import inlined
from plantwide.model.inlining.gather import cell_finder
from plantwide.model.inlining.inline import callees

GRID, VALUES = [0.0, 1.0, 2.5, 3.0, 4.5, 6.0, 6.5, 8.0], [1.0, 2.0, 0.0, 5.0, 3.0, 7.0, 6.0, 2.0]
LINEAR = ca.interpolant("curve", "linear", [GRID], VALUES)
SPLINE = ca.interpolant("curve", "bspline", [GRID], VALUES)
INSIDE = np.array([[0.0, 0.4, 1.0, 2.5, 3.7, 6.2, 8.0]])
even_degree = pytest.mark.skipif(ca.__version__.startswith("3.7"), reason="CasADi 3.7 has none")


def with_derivatives(values, x):
    slopes = ca.vec(ca.jacobian(values, x))
    return ca.densify(ca.vertcat(values, slopes, ca.vec(ca.jacobian(slopes, x))))


def in_casadi(expression, points):
    """Shape (results, points), from points of shape (arguments, points)."""
    x = ca.SX.sym("x", len(points))
    return ca.Function("f", [x], [expression(x)])(points).full()


def in_kernel(expression, points):
    program, groups = Program(1), -(-points.shape[1] // 8)
    x = program.slots("x", dict.fromkeys(map(str, range(len(points))), 0.0))
    values = expression(x)
    results = program.slots("y", dict.fromkeys(map(str, range(values.numel())), 0.0))
    program.assign([(results, values)])
    slots, nothing = aligned(groups, len(program.defaults), 8), np.zeros(0, dtype=np.int64)
    for place, own in zip(program.positions(x), points, strict=True):
        slots[:, place] = np.resize(own, (groups, 8))
    sink = Sink(np.full(1, -1), nothing, aligned(groups, 0, 0, 8))
    compiled.CompiledMachine(program, lanes=8).run(slots, 0, 1, sink)
    return np.array([slots[:, i].ravel()[: points.shape[1]] for i in program.positions(results)])


def assert_as_casadi(function, points, evaluate=in_kernel, count=None):
    """Compares the first `count` of the values and their first and second derivatives."""

    def ours(x):
        values = inlined(function(x))
        assert not callees(ca.Function("f", [x], [values]))
        return with_derivatives(values, x)

    expected = in_casadi(lambda x: with_derivatives(function(x), x), points)
    for found, row in zip(evaluate(ours, points)[:count], expected[:count], strict=True):
        np.testing.assert_allclose(found, row, rtol=0, atol=1e-10 * (1 + np.abs(row).max()))


def random_grid(rng, n):
    return np.cumsum(rng.uniform(0.2, 2.0, n)) - 3


@pytest.mark.parametrize(
    ("kind", "shape", "m", "options"),
    [
        ("linear", [2], 1, {}),
        ("linear", [5], 2, {}),
        ("linear", [1000], 1, {"lookup_mode": ["binary"]}),
        ("linear", [30, 4], 2, {}),
        ("linear", [3, 4, 5], 1, {}),
        ("bspline", [4], 1, {}),
        ("bspline", [40], 2, {}),
        ("bspline", [9], 1, {"degree": [5]}),
        pytest.param("bspline", [9], 1, {"degree": [4]}, marks=even_degree),
        ("bspline", [9], 1, {"algorithm": "smooth_linear"}),
        ("bspline", [25, 7], 2, {"degree": [3, 5]}),
        ("bspline", [4, 5, 6], 1, {}),
    ],
)
def test_values_and_two_derivatives(kind, shape, m, options):
    rng = np.random.default_rng(0)
    grids = [random_grid(rng, n) for n in shape]
    table = ca.interpolant("table", kind, grids, rng.normal(size=m * np.prod(shape)), options)
    beyond = 5.0 if kind == "linear" else 0.0
    points = [
        np.r_[g[0], g[-1], rng.choice(g, 20), rng.uniform(g[0] - beyond, g[-1] + beyond, 40)]
        for g in grids
    ]
    lacks_cross_terms = kind == "linear" and len(shape) > 1
    count = m * (1 + len(shape)) if lacks_cross_terms else None
    assert_as_casadi(table, np.array(points), count=count)


def test_a_bilinear_table_has_the_cross_derivative_that_casadi_leaves_out():
    table = ca.interpolant("product", "linear", [GRID, GRID], np.outer(GRID, GRID).ravel())
    found = in_kernel(lambda x: with_derivatives(inlined(table(x)), x), np.array([[2.0], [5.0]]))
    assert found.ravel() == pytest.approx([10, 5, 2, 0, 1, 1, 0])


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(4, 40), st.integers(4, 9))
def test_against_scipy(seed, n, k):
    rng = np.random.default_rng(seed)
    a, b, values = random_grid(rng, n), random_grid(rng, k), rng.normal(size=(n, k))
    points = np.array([rng.uniform(grid[0], grid[-1], 20) for grid in (a, b)])
    plane = ca.interpolant("plane", "linear", [a, b], values.ravel(order="F"))
    curve = ca.interpolant("curve", "bspline", [a], values[:, 0])
    found = in_casadi(lambda x: inlined(ca.vertcat(plane(x), curve(x[0]))), points)
    assert found[0] == pytest.approx(RegularGridInterpolator((a, b), values)(points.T), abs=1e-12)
    assert found[1] == pytest.approx(make_interp_spline(a, values[:, 0])(points[0]), abs=1e-9)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(2, 300), st.sampled_from([0.0, 1.0, 6.0]))
def test_the_search_finds_the_cell_on_any_grid(seed, n, unevenness):
    rng = np.random.default_rng(seed)
    edges = np.unique(np.cumsum(0.1 * np.exp(unevenness * rng.normal(size=n))))
    points = np.r_[edges, np.nextafter(edges, -np.inf), -1e100, 1e100]
    expected = np.maximum(np.searchsorted(edges, points, side="right") - 1, 0)
    assert in_casadi(cell_finder(edges), points[None]).ravel().tolist() == expected.tolist()


def wrapped(kind, body, **options):
    x = kind.sym("x")
    return ca.Function("wrapped", [x], [body(x)], options)


@pytest.mark.parametrize(
    "function",
    [
        wrapped(ca.SX, lambda x: x * SPLINE(x) + LINEAR(x / 2), never_inline=True),
        wrapped(ca.MX, lambda x: ca.vertcat(ca.sin(x) * SPLINE(x), LINEAR(x)), never_inline=True),
        lambda x: SPLINE(ca.horzcat(x, x / 2, 8 - x)).T,
        lambda x: SPLINE.map(2)(ca.horzcat(x, x / 2)).T,
        lambda x: SPLINE(LINEAR(x)),
        lambda x: x * ca.jacobian(SPLINE(x) + LINEAR(x), x),
        lambda x: ca.gradient(SPLINE(x) * LINEAR(x), x),
        lambda x: ca.interpolant("t", "linear", [8], 1)(x, GRID, VALUES),
        lambda x: ca.interpolant("t", "bspline", [GRID], 1)(x, VALUES),
    ],
)
def test_tables_inside_other_functions(function):
    assert_as_casadi(function, INSIDE[:, 1:], in_casadi)


def test_a_spline_that_casadi_inlines_extrapolates():
    table = ca.interpolant("curve", "bspline", [GRID], VALUES, {"inline": True})
    assert_as_casadi(table, np.c_[INSIDE, [[-1.0, 9.0]]], in_casadi)


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_values_may_be_expressions(kind):
    table = ca.interpolant("curve", kind, [GRID], 1)
    points = np.r_[INSIDE, INSIDE + 2]

    def function(x):
        return table(x[0], ca.DM(VALUES) * x[1] + ca.DM(GRID))

    found = in_kernel(lambda x: inlined(function(x)), points)
    assert found == pytest.approx(in_casadi(function, points))


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=even_degree)])
def test_low_degrees_between_the_knots(degree):
    table = ca.interpolant("curve", "bspline", [GRID], VALUES, {"degree": [degree]})
    assert_as_casadi(table, np.linspace(0.1, 7.9, 7)[None], in_casadi)


def test_a_spline_gives_nan_outside_its_grid_unless_it_is_guarded():
    def function(x):
        s = SPLINE(x)
        hidden = [s, ca.fmax(s, 0), ca.if_else(s > 1, 2, 3)]
        guarded = [ca.if_else(x <= 8, s, 4), (x <= 8) * s, SPLINE(ca.fmin(x, 8))]
        return inlined(ca.vertcat(*hidden, *guarded))

    for evaluate in (in_kernel, in_casadi):
        outside, rounded = evaluate(function, np.array([[8.01, 8 + 1e-14]])).T
        np.testing.assert_allclose(outside, [np.nan, np.nan, np.nan, 4, 0, 2])
        assert rounded[0] == pytest.approx(2)


def test_a_gap_in_the_data_spoils_only_its_own_cells():
    table = ca.interpolant("curve", "linear", [GRID], [*VALUES[:4], np.nan, *VALUES[5:]])
    points = np.array([[0.5, 2.7, 3.5, 5.0, 6.2]])
    for evaluate in (in_kernel, in_casadi):
        np.testing.assert_allclose(evaluate(lambda x: inlined(table(x)), points), table(points))


def test_arguments_that_are_not_finite_stay_inside_the_table():
    table = ca.interpolant("curve", "linear", [np.geomspace(1, 1e6, 50)], np.arange(50.0))
    found = in_kernel(table, np.array([[np.nan, np.inf, -np.inf]]))
    np.testing.assert_array_equal(found, [[np.nan, np.inf, -np.inf]])


def test_a_root_of_a_table_that_is_flat_at_zero_has_a_finite_slope():
    table = ca.interpolant("curve", "linear", [GRID], [0, 0, *VALUES[2:]])

    def slope(x):
        return ca.jacobian(with_finite_jacobian(inlined(ca.sqrt(table(x)))), x)

    assert in_casadi(slope, np.array([[0.5]])) == 0


@pytest.mark.parametrize("long_stage", [15_000, 0])
def test_the_data_identify_the_kernel(long_stage, monkeypatch):
    monkeypatch.setattr(forms, "_LONG_STAGE", long_stage)
    grid = np.linspace(0, 8, 30)
    for values in (np.sin(grid), np.cos(grid)):
        table = ca.interpolant("curve", "linear", [grid], values)
        assert in_kernel(table, INSIDE)[0] == pytest.approx(np.interp(INSIDE[0], grid, values))


def test_a_table_survives_pickling():
    x = ca.SX.sym("x")
    function = pickle.loads(pickle.dumps(ca.Function("f", [x], [inlined(LINEAR(x))])))
    assert_as_casadi(function, INSIDE)
    assert function(INSIDE).full() == pytest.approx(LINEAR(INSIDE).full())
