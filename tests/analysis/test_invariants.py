import casadi as ca
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import plantwide as pw


def reactor_at(k1, **changes):
    return pw.optimize(pw.load_plant("cstr-srinivasan").with_values({"k1": k1, **changes}))


def quadratic(measured=("x", "y4"), limit=None):
    m = pw.Model("quadratic")
    u1, u2, d = m.input("u1", 0.0), m.input("u2", 0.0), m.disturbance("d", 1.0)
    x = m.state("x", 0.0)
    m.derivative(x, u1 + u2 + d - x)
    for name in measured:
        m.measure(name, {"x": x, "y4": u1 + x + d}[name], noise=0.1)
    if limit is not None:
        m.constrain("high", x - limit)
    m.minimize(u1**2 + 2 * u2**2 + x**2 + d**2 - u1 * d)
    return m.build()


def test_the_reactors_invariants_are_the_known_polynomials():
    (c1,) = pw.invariants(reactor_at(0.5), measurements=["c_A"], inputs=["F_A"])
    (c3,) = pw.invariants(reactor_at(1.2), unknown=["k2"], inputs=["F_B"])
    f_a, f_b, a, q = sympy.symbols("F_A F_B c_A q")
    first = (
        343 * f_b**4
        - (22869 + 1078 * a) * f_b**3
        + (551760 + 52998 * a - 22869 * a**2) * f_b**2
        + (-5680708 - 766656 * a + 724064 * a**2 + 37268 * a**3) * f_b
        + (21083040 + 2693944 * a - 4860812 * a**2 - 819896 * a**3 + 409948 * a**4)
    )
    f, h1, h2 = f_a + f_b, 70, 50
    third = (
        f**2 * a**2 * (8 * f_a * h1**2 - (17 * f_a + 3 * f_b) * h1 * h2 + 4 * h2 * q)
        + 2 * f_a * f * a * (-16 * f_a * h1**2 + (31 * f_a + 3 * f_b) * h1 * h2)
        + 2 * f_a * f * a * (8 * h1 - 14 * h2) * q
        + 4 * f_a * (q - 2 * f_a * h1) * (2 * q - 4 * f_a * h1 + 7 * f_a * h2)
    )
    assert sympy.cancel(c1.polynomial.subs(f_a, 22 - f_b) / first).is_number
    assert sympy.cancel(c3.polynomial / third).is_number
    assert (c1.active, c3.active) == (("F",), ("q",))
    assert c1(reactor_at(0.3).signals) == pytest.approx(0, abs=1e-9)
    assert c3(reactor_at(1.0, k2=0.02).signals) == pytest.approx(0, abs=1e-9)
    between = reactor_at(0.75)
    assert c1(between.signals) < -0.05 and c3(between.signals) < -0.05
    assert pw.invariants(between) == ()


def test_an_invariant_has_the_slope_of_the_gradient():
    optimum = pw.optimize(pw.load_plant("cstr-gros"))
    for c in pw.invariants(optimum):
        best = optimum.inputs[c.input]
        low, middle, high = (
            pw.steady_state(optimum.plant, {c.input: best + move}, near=optimum)
            for move in (0.0, 1e-5, 2e-5)
        )
        slope = (high.cost - low.cost) / 2e-5
        assert c(middle.signals) == pytest.approx(slope, rel=2e-3)


def test_a_plant_with_an_inventory_and_active_limits_has_invariants_for_every_disturbance():
    plant = pw.load_plant("evaporator")
    optimum = pw.optimize(plant)
    moved = pw.optimize(plant.with_values({v.name: 1.02 * v.value for v in plant.disturbances}))
    assert moved.active == optimum.active
    exact, linear = pw.invariants(optimum), pw.linear_invariants(optimum)
    for c, first_order in zip(exact, linear, strict=True):
        assert abs(c(moved.signals)) < 1e-5 * abs(first_order(moved.signals))


def test_an_input_at_its_bound_is_an_active_constraint():
    m = pw.Model("bounded")
    u1, u2 = m.input("u1", 0.5, lower=0.0), m.input("u2", 1.0)
    d = m.disturbance("d", 1.0)
    m.measure("y", d**3 + u1)
    m.minimize((u1 + 1) ** 2 + (u2 - d - u1) ** 2)
    (c,) = pw.invariants(pw.optimize(m.build()))
    assert c.active == ("u1.lower",)
    assert c({"u1": 0.0, "u2": 2.0, "y": 8.0}) == 0 < c({"u1": 0.0, "u2": 2.1, "y": 8.0})


@pytest.fixture(scope="module")
def theorem():
    return pw.linear_invariants(pw.optimize(quadratic()))


@given(st.lists(st.floats(-10, 10), min_size=3, max_size=3))
def test_the_null_space_theorem(theorem, point):
    u1, u2, d = point
    x = u1 + u2 + d
    y = {"u1": u1, "u2": u2, "x": x, "y4": u1 + x + d}
    # H = Nᵀ Q G⁻¹, with the columns (1, 0, 1) and (0, 1, 1) in N.
    expected = np.array([[3, 0, 3, -1], [0, 4, 2, 0]]) @ list(y.values())
    assert [c(y) for c in theorem] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("d", [1.0, 3.0, 20.0])
def test_linear_invariants_are_exact_with_an_active_constraint(d):
    plant = quadratic(limit=0.2)
    (c,) = pw.linear_invariants(pw.optimize(plant), inputs=["u2"])
    optimum = pw.optimize(plant.with_values({"d": d}))
    assert c.active == optimum.active == ("high",)
    assert c(optimum.signals) == pytest.approx(0, abs=1e-7)
    along = pw.steady_state(optimum.plant, dict(optimum.inputs + np.array([-0.1, 0.1])))
    assert c(along.signals) == pytest.approx(6 * 0.1)


@pytest.mark.parametrize("find", [pw.invariants, pw.linear_invariants])
def test_bad_input(find):
    with pytest.raises(pw.InputError, match=r"too few measurements: .*\bd\b"):
        find(pw.optimize(quadratic()), measurements=[])
    with pytest.raises(pw.InputError, match="unknown sensor 'x'"):
        find(pw.optimize(quadratic(measured=["y4"])), measurements=["x"])
    m = pw.Model("valley")
    total = m.input("a", 0.0) + m.input("b", 0.0) - m.disturbance("d", 0.0)
    m.measure("y", total)
    m.minimize(total**2)
    with pytest.raises(pw.InputError, match="Hessian of the cost in a, b is singular"):
        find(pw.optimize(m.build()))


def test_an_equation_that_is_not_rational_is_named():
    m = pw.Model("arrhenius")
    u, d = m.input("u", 1.0), m.disturbance("d", 1.0)
    m.measure("rate", ca.exp(d * u))
    m.minimize((u - d) ** 2)
    with pytest.raises(pw.InputError, match="measurement 'rate' uses exp"):
        pw.invariants(pw.optimize(m.build()))


def test_the_time_limit_stops_an_elimination_that_would_never_end():
    m = pw.Model("tangle")
    u, d = m.input("u", 1.0), m.disturbance("d", 1.0)
    x = [m.state(f"x{i}", 0.5) for i in range(12)]
    for i, state in enumerate(x):
        m.derivative(state, u + d - state - (state + sum(x) / (20 + i)) ** 5)
    m.measure("y", x[0])
    m.minimize((x[-1] - 0.5) ** 2 + 0.01 * u**2)
    optimum = pw.optimize(m.build())
    with pytest.raises(pw.SolveError, match="did not end within 1 s"):
        pw.invariants(optimum, time_limit=1)


def lag_behind(path):
    m = pw.Model("lag")
    x, u, d = m.state("x", 1.0), m.input("u", 1.0), m.disturbance("d", 1.0, lower=0.5, upper=1.5)
    m.derivative(x, path(m, u) + d - x)
    m.measure("x", x, noise=0.01)
    m.minimize((x - 3) ** 2 + u**2)
    return pw.optimize(m.build())


def test_a_dead_time_changes_no_invariant_and_no_selection():
    late, prompt = lag_behind(lambda m, u: m.delay(u, 2.0)), lag_behind(lambda m, u: u)
    assert repr(pw.invariants(late)) == repr(pw.invariants(prompt))
    assert list(pw.select(late).subsets["loss"]) == pytest.approx([0.1252])


def test_a_table_is_named_as_the_obstacle():
    table = ca.interpolant("valve", "linear", [[0.0, 2.0, 5.0]], [0.0, 2.0, 4.0])
    with pytest.raises(pw.InputError, match="'x' uses a look-up table"):
        pw.invariants(lag_behind(lambda m, u: table(u)))
