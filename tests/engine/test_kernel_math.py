"""The kernel's arithmetic against CasADi's own, which is the C library's."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import plantwide as pw
from plantwide.engine import noise
from plantwide.engine.compiler.compiled import CompiledMachine
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Program

EDGES = np.array(
    [
        0.0,
        5e-324,
        1e-310,
        2.3e-308,
        1e-17,
        0.5,
        1 - 2e-16,
        1,
        1 + 3e-16,
        2,
        3,
        708.5,
        709.78,
        709.79,
        745.0,
        746.0,
        1e300,
        np.inf,
        np.nan,
    ]
)
EDGES = np.r_[EDGES, -EDGES]


def execute(program, given_slots, ticks=1):
    """The slots after running a program, one run for each given value."""
    machine, count = CompiledMachine(program, lanes=8), len(next(iter(given_slots.values())))
    slots = aligned(-(-count // 8), len(program.defaults), 8)
    slots[:] = np.array(program.defaults)[:, None]
    for name, values in given_slots.items():
        slots[:, program.index[name]] = np.resize(values, (len(slots), 8))
    nothing = np.zeros(0, dtype=np.int64)
    machine.run(slots, 0, ticks, Sink(np.full(ticks, -1), nothing, aligned(len(slots), 0, 0, 8)))
    return {name: slots[:, index].ravel()[:count] for name, index in program.index.items()}


def both(function, a, b=0.0):
    a, b = (np.ravel(values).astype(float) for values in np.broadcast_arrays(a, b))
    program = Program(1)
    x, y, result = (program.slot(name) for name in "xyr")
    program.assign([(result, function(x, y))])
    expected = ca.Function("f", [x, y], [function(x, y)]).map(len(a))(a, b).full().ravel()
    return execute(program, {"x": a, "y": b})["r"], expected


def assert_within_ulps(found, expected, ulps):
    regular = np.isfinite(expected)
    np.testing.assert_array_equal(found[~regular], expected[~regular])
    assert np.all(
        np.abs(found[regular] - expected[regular]) <= ulps * np.spacing(np.abs(expected[regular]))
    )


RNG = np.random.default_rng(0)


def test_exp():
    points = np.r_[EDGES, RNG.uniform(-750, 712, 20000), RNG.normal(size=20000)]
    assert_within_ulps(*both(lambda x, _: ca.exp(x), points), 2)


def test_log():
    points = np.r_[EDGES, 10 ** RNG.uniform(-320, 308, 20000), 1 + RNG.normal(size=20000) / 5]
    assert_within_ulps(*both(lambda x, _: ca.log(x), points), 2)


def test_power():
    assert_within_ulps(*both(ca.power, *np.meshgrid(EDGES, EDGES)), 8)
    assert_within_ulps(
        *both(ca.power, 10 ** RNG.uniform(-9, 9, 20000), RNG.uniform(-30, 30, 20000)), 3
    )


UNARY = """sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfinv expm1 log1p
    sqrt fabs sign floor ceil logic_not"""
BINARY = "atan2 hypot fmod remainder copysign fmin fmax lt le eq ne logic_and logic_or"


@pytest.mark.parametrize("name", UNARY.split() + BINARY.split())
def test_every_other_operation(name):
    def function(x, y):
        return getattr(ca, name)(*((x, y) if name in BINARY.split() else (x,)))

    points = np.array([-2.5, -1, -0.3, 0, 1e-5, 0.7, 0.999, 1, 4])
    found, expected = both(function, *np.meshgrid(points, points))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_branch_not_taken_leaks_no_nan():
    found, _ = both(lambda x, _: ca.if_else(x > 0, ca.sqrt(x), -x), [4.0, -9.0])
    assert found.tolist() == [2.0, 9.0]


@given(st.integers(0, 2**32))
def test_random_expressions(seed):
    def function(x, y):
        rng, pool = np.random.default_rng(seed), [x, y, x + 2]
        operations = [
            ca.plus,
            ca.minus,
            ca.times,
            lambda a, b: a / (1 + b * b),
            ca.fmax,
            lambda a, b: ca.if_else(a > b + 1e-3, a, -b),
        ]
        for _ in range(25):
            pool.append(
                operations[rng.integers(6)](*(pool[i] for i in rng.integers(len(pool), size=2)))
            )
        return sum(pool[-6:])

    found, expected = both(function, [0.31, -1.2, 0.9], [0.57, 0.4, -0.2])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_long_tape_with_more_values_than_registers():
    def function(x, y):
        terms = [x]
        for i in range(900):
            terms.append(0.5 * terms[-1] + y * terms[i // 2] / (2 + i))
        return sum(terms)

    np.testing.assert_allclose(*both(function, [0.3, 1.0], [0.5, -2.0]), rtol=1e-12)


def test_a_call_is_refused_by_name():
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    solve = ca.rootfinder("solve", "newton", ca.Function("g", [z, p], [z**3 - p]))
    with pytest.raises(pw.InputError, match=r"'solve'.*reference engine"):
        both(lambda x, _: solve(1, x), [0.5])


@pytest.mark.parametrize(
    ("counters", "when", "last"),
    [
        ([0, 1, 2], [1, 1, 1], 2),
        ([0, 1, 2, 3], [1, 1, 1, 1], 3),
        ([0, 0, 1, 1], [1, 0, 1, 0], 1),
        ([0, 1, 2, 3], [0, 1, 0, 1], 3),
        ([4, 4], [1, 1], 4),
        ([5, 5], [1, 1], 5),
    ],
)
def test_the_kernels_noise_is_numpys(counters, when, last):
    program = Program(len(counters))
    program.normal("n", np.array(counters), np.array(when))
    keys = noise.keys(7, np.arange(50000), "n")
    drawn = execute(program, {"key.n": keys.view(float)}, ticks=len(counters))["normal.n"]
    np.testing.assert_allclose(drawn, noise.normal(keys, last), atol=3e-6)


def test_noise_is_normal_and_independent_across_runs_steps_streams_and_seeds():
    def block(seed, stream):
        return np.array(
            [noise.normal(noise.keys(seed, np.arange(1000), stream), k) for k in range(400)]
        )

    z = block(0, "a")
    limit = 4 / np.sqrt(z.size)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(z.var() - 1) < 1.5 * limit and abs(stats.kurtosis(z.ravel())) < 5 * limit
    for other in (np.roll(z, 1, 0), np.roll(z, 1, 1), block(0, "b"), block(1, "a")):
        assert abs(np.mean(z * other)) < limit
        assert abs(np.mean((z**2 - 1) * (other**2 - 1))) < 2 * limit


def test_the_two_numbers_of_a_draw_fill_the_plane_as_independent_normals_do():
    keys = noise.keys(0, np.arange(1_000_000), "a")
    first, second = noise.normal(keys, 0), noise.normal(keys, 1)
    cells = np.histogram2d(*stats.norm.cdf([first, second]), bins=32, range=[(0, 1)] * 2)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.01
    far = int(np.sum(np.abs([first, second]) > 4))
    assert stats.binomtest(far, 2 * len(keys), 2 * stats.norm.sf(4)).pvalue > 0.01


SPECIAL = np.array([0.0, -0.0, 1, -1, 0.5, -2.5, np.inf, -np.inf, np.nan])
ARITHMETIC = "plus minus times rdivide power"


@pytest.mark.parametrize("name", f"{UNARY} exp log {BINARY} {ARITHMETIC}".split())
def test_nan_infinities_and_signed_zeros(name):
    count = 2 if name in f"{BINARY} {ARITHMETIC}".split() else 1
    grid = np.meshgrid(SPECIAL, SPECIAL)
    found, expected = both(lambda x, y: getattr(ca, name)(*(x, y)[:count]), *grid)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    # C leaves open which of two zeros is the greater.
    zeros = (expected == 0) & ~(np.equal(*grid).ravel() & (name in ("fmin", "fmax")))
    np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]))


@given(st.integers(0, 2**32))
def test_random_expressions_of_special_values(seed):
    def function(x, y):
        rng, pool = np.random.default_rng(seed), [x, y, -x, ca.SX(2), x < y]
        operations = [ca.fmin, ca.fmax, ca.times, ca.minus, lambda a, b: ca.if_else(a < 1, a, b)]
        operations += [lambda a, _: ca.fmax(a, 0), lambda a, _: ca.fmin(-1, a)]
        for _ in range(6):
            operands = (pool[i] for i in rng.integers(len(pool), size=2))
            pool.append(rng.choice(operations)(*operands))
        return pool[-1] + pool[-2]

    np.testing.assert_allclose(*both(function, *np.meshgrid(SPECIAL, SPECIAL)), rtol=1e-12)


def test_the_sign_of_a_chosen_zero_is_casadis():
    np.testing.assert_array_equal(*both(lambda x, y: 1 / ca.if_else(y > 0, x, 1), [0.0, -0.0], 1))
