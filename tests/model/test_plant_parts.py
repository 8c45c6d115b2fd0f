"""Vectors of states, linear systems, tolerances, and what is refused about these and dead times."""

import casadi as ca
import control
import numpy as np
import pytest
from samples import scenario, step, trace

import plantwide as pw


def finished(m, y):
    m.measure("y", y)
    m.minimize(y**2)
    return m.build()


def begun():
    m = pw.Model("parts")
    return m, m.input("u", 0.0, lower=-5, upper=5), m.disturbance("d", 0.0)


def test_a_column_of_states_is_the_same_as_single_ones():
    m, u, d = begun()
    x = m.states("c", np.zeros(3), lower=-10, upper=[10, 20, 30], unit="mol/l")
    m.derivative(x, ca.vertcat(u + d, x[:-1]) - x)
    plant = finished(m, x[-1])
    assert [(s.name, s.lower, s.upper, s.unit) for s in plant.states] == [
        (f"c{k}", -10, 10 * k, "mol/l") for k in (1, 2, 3)
    ]
    run = trace(plant, disturbances=step(at=1.0))[1.0:]
    t = run.index.to_numpy() - 1
    assert run["c3"].to_numpy() == pytest.approx(1 - np.exp(-t) * (1 + t + t**2 / 2), abs=1e-4)


SYSTEMS = {
    "lead and oscillation": control.tf([3, 1, 2], [4, 1, 1]),
    "gain": control.tf(2, 1),
    "state space": control.ss([[-1, 2], [0, -3]], [[1, 0], [1, 1]], [[1, 1]], [[0, 0.5]]),
    "matrix": control.tf([[[1], [2, 1]], [[0], [4]]], [[[5, 1], [1, 3, 1]], [[1], [2, 1]]]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_linear_part_responds_as_python_control_says(name):
    system, (m, u, d) = SYSTEMS[name], begun()
    y = m.linear(system, u + d if system.ninputs == 1 else [u, d])
    m.output("last", y[-1])
    plant = finished(m, y[0])
    found = pw.linearize(pw.steady_state(plant), ["y", "last"])
    for s in (0.0, 0.4j, 3j):
        expected = np.reshape(system(s), (system.noutputs, system.ninputs))
        assert found(s) == pytest.approx(expected[np.ix_([0, -1], [0, -1])], abs=1e-9)


@pytest.mark.parametrize("offset", [0.0, 2.0])
@pytest.mark.parametrize("size", [1e-7, 1e9])
def test_a_linear_part_runs_in_any_units(size, offset):
    m = pw.Model("units")
    u, d = m.input("u", size, lower=0, upper=9 * size), m.disturbance("d", 0.3 * size)
    system = control.tf(1, [7, 11, 3.3, 0.7])
    y = m.linear(system, u + d - 0.65 * offset * size) + offset * size
    m.measure("y", y)
    m.minimize((y / size - 2) ** 2)
    run = trace(m.build(), disturbances=step(to=1.3 * size, at=1.0))[1.0:]
    expected = 2 + control.step_response(system, run.index.to_numpy() - 1).outputs
    assert run["y"].to_numpy() / size == pytest.approx(expected, abs=1e-4)


def test_integrators_in_one_row_are_one_level():
    m, u, d = begun()
    level = m.linear(control.tf([[[-1], [2]]], [[[1, 0], [3, 1, 0]]]), ca.vertcat(u, d))
    plant = finished(m, level - 1).with_values({"d": 0.5})
    assert len(plant.states) == 2
    assert pw.optimize(plant).inputs["u"] == pytest.approx(1.0)


def test_a_tolerance_of_the_plant_stands_unless_the_scenario_replaces_it():
    m, u, d = begun()
    x = m.state("x", 0.0)
    m.derivative(x, u + d - x)
    m.constrain("high", x - 0.5, tolerance=0.6)
    m.constrain("low", -5 - x)
    plant = finished(m, x)
    lenient = pw.compare(scenario(plant, disturbances=step()))
    assert lenient.violations["tolerance"].tolist() == pytest.approx([0.6, 0.02])
    assert lenient.summary["feasible"].item()
    strict = scenario(plant, disturbances=step(), loss={"tolerance": {"high": 0.4}})
    assert not pw.compare(strict).summary["feasible"].item()


def test_dead_times_show_in_no_table():
    m, u, d = begun()
    x = m.states("x", [0.0, 0.0])
    m.derivative(x, m.delay(ca.vertcat(u, d), "0.5 min") - x)
    plant = finished(m, x[0] + m.delay(x[1], 0))
    assert list(pw.optimize(plant).states.index) == ["x1", "x2"]
    assert "delay" not in pw.optimize(plant)._repr_html_()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m, u: m.delay(u, -1), "delay: the time is -1; give a time above zero"),
        (lambda m, u: m.delay(u, "soon"), "delay: 'soon' is not a time"),
        (lambda m, u: m.delay(u, 1 / u), "depends on u, but a dead time must be constant"),
        (lambda m, u: m.delay(ca.SX.sym("w"), 1), "symbol w is not declared"),
        (lambda m, u: m.states("x", 3), "guesses is 3; give a list"),
        (lambda m, u: m.states("x", []), "guesses has 0 numbers"),
        (lambda m, u: m.states("x", [1, 2], lower=[0]), "lower has 1 numbers"),
        (lambda m, u: m.derivative(m.states("x", [1, 2]), u), "2 states and 1 rates"),
        (lambda m, u: m.linear([[1]], u), "got a list; give a system made by control.ss"),
        (lambda m, u: m.linear(control.tf(1, [1, 1], 0.1), u), "give one in continuous time"),
        (lambda m, u: m.linear(control.tf([1, 0], 1), u), "higher order than its denominator"),
        (lambda m, u: m.linear(control.tf(1, [1, 1]), [u, u]), "got 2 input.*takes 1"),
        (lambda m, u: m.constrain("g", u, tolerance=-1), "tolerance is -1; give zero or more"),
        (lambda m, u: m.trip("high", u > 1), "trip 'high': this is a comparison"),
        (lambda m, u: [m.trip("high", u) for _ in range(2)], "the name is used twice"),
    ],
)
def test_what_is_refused(declare, message):
    m, u, _ = begun()
    with pytest.raises(pw.InputError, match=message):
        declare(m, u)
