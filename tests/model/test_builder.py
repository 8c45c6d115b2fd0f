import math
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import TANK_FILE

import plantwide as pw
from plantwide.model.sparse import SparseLU
from plantwide.model.times import parse_time


def load(tmp_path, old, new):
    assert old in TANK_FILE
    (path := tmp_path / "tank.py").write_text(TANK_FILE.replace(old, new))
    return pw.load_plant(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("m.derivative(h, q + f - k * h)", "pass", "state 'h' has no equation; add m.derivative"),
        ("k * h)", "(h if h > 1 else 0))", "line 9: `if`.*casadi.if_else"),
        ("k * h)", "max(h, 0))", "line 9: .*casadi.fmax"),
        ("k * h)", "__import__('math').exp(h))", "line 9: math.exp.*casadi.exp"),
        ("k * h)", "__import__('casadi').fmax(0, float(h)))", "line 9: math.exp"),
        ("k * h)", "h * float('nan'))", "equation of 'h' holds NaN"),
        ("k * h)", "__import__('casadi').SX.sym('z'))", "symbol z is not declared"),
        ("k * h)", "kk)", "line 9: NameError"),
        ("k * h)", "k * h", "line 9: SyntaxError"),
        ("k * h)", "h^2)", r"line 9: \^ is not a power"),
        ("k * h)", "int(h))", "line 9: int.*casadi.floor"),
        ("m.constrain(", "m.constraint(", "line 11: .*did you mean 'constrain'"),
        ("m.minimize(", "m.maximize(", "line 12: .*minus sign"),
        ("k * h)", "k * h); m.equation(z := m.algebraic('z', 1), z == h)", "'z': .* for a = b"),
        ('"min"', "60", "unknown time unit 60"),
        ("as pw", "as pw; raise SystemExit", "exits while it is loaded"),
        ("derivative(h,", "derivative(q,", "takes this model's own state"),
        ('"level"', '"cost"', "reserved"),
        ('"level"', '"q"', "used twice"),
        ('"level"', '"a.b"', "letters, digits"),
        ("h - 3.0", "h <= 3.0", "comparison; for a <= b, pass a - b"),
        ("guess=0.5", "guess=5", "5 is not a finite value from 0 to 2"),
        ("noise=0.01", "noise=-1", "noise is -1"),
        ('"min"', '"minuts"', "write one of ms, s, min"),
        ("m.minimize(", "print(", "no cost"),
        ("return m.build()", "return m", "end it with return m.build"),
        ("def plant", "def tank", "must define 'plant', and defines tank"),
    ],
)
def test_a_faulty_plant_file_gets_one_message_that_names_it(tmp_path, old, new, message):
    with pytest.raises(pw.InputError, match=rf"tank\.py: .*{message}"):
        load(tmp_path, old, new)


@pytest.mark.parametrize("mode", [0, 1])
def test_numpy_functions_trace_in_both_of_casadis_modes(tmp_path, mode):
    ca.GlobalOptions.setNumpyMode(mode)
    try:
        plant = load(tmp_path, "k * h)", "k * __import__('numpy').sqrt(h))")
    finally:
        ca.GlobalOptions.setNumpyMode(0)
    assert float(plant.equations(4.0, 1.0, 0.5).rates) == pytest.approx(0.5)


def test_an_algebraic_equation_without_its_state_is_of_too_high_an_index():
    m = pw.Model("pendulum")
    x, z = m.state("x", 1.0), m.algebraic("z", 0.0)
    m.derivative(x, z + m.input("u", 0.0))
    m.equation(z, x - 1)
    m.minimize(x)
    with pytest.raises(pw.InputError, match="solved for z: the index is above 1"):
        m.build()


def test_arguments_for_a_plant_that_is_built_are_refused():
    with pytest.raises(pw.InputError, match="parallel-units is built already, and takes no units"):
        pw.load_plant(pw.load_plant("parallel-units"), units=4)


def test_a_built_plant_replaces_a_scenarios_plant_and_its_arguments():
    scenario = pw.load_scenario("parallel-units", arguments={"units": 3})
    plant = scenario.plant.with_values({"a2": 1.2})
    assert pw.load_scenario(scenario, plant=plant).plant.disturbances == plant.disturbances
    with pytest.raises(pw.InputError, match="built already"):
        pw.load_scenario(scenario, plant=plant, arguments={"units": 4})


def test_an_equation_that_is_not_finite_at_the_guesses_is_named(tmp_path):
    plant = load(tmp_path, "h - 3.0", "__import__('casadi').sqrt(-h)")
    with pytest.raises(pw.SolveError, match="constraint 'overflow' or its gradient is not finite"):
        pw.optimize(plant)


def test_a_plant_survives_pickling():
    plant = pw.load_plant("williams-otto")
    assert pw.optimize(pickle.loads(pickle.dumps(plant))).cost == pw.optimize(plant).cost


@pytest.mark.parametrize(
    ("text", "minutes"),
    [(3, 3), ("3", 3), ("90 s", 1.5), ("2h", 120), ("1 H 30 Min", 90), ("1e-1 days", 144)],
)
def test_times(text, minutes):
    assert parse_time(text, "min") == pytest.approx(minutes)


@pytest.mark.parametrize("text", ["", "soon", "1,5 h", "1 2", "5 m", True, math.nan, None])
def test_what_is_not_a_time(text):
    with pytest.raises(pw.InputError):
        parse_time(text, "min")


@given(st.integers(1, 12), st.integers(0, 2**32))
def test_sparse_lu_solves_like_numpy(n, seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.25) + 4 * rng.permutation(np.eye(n))
    a *= 10.0 ** rng.integers(-4, 4, size=(n, 1))
    b = rng.normal(size=(n, 2))
    solved = SparseLU(ca.SX(ca.sparsify(ca.DM(a))), a).solve(ca.SX(b))
    expected = np.linalg.solve(a, b)
    assert ca.evalf(solved).full() == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())
