"""True dead time in runs, against closed forms and SciPy's method of steps."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from late_plants import PLACES, lag, plant_with
from samples import lags, pi, scenario, step, trace
from scipy.integrate import solve_ivp

import plantwide as pw

ENGINES = pytest.mark.parametrize("engine", ["compiled", "reference"])


def rise(times, start, tau):
    return 1 - np.exp(-np.maximum(np.asarray(times) - start, 0) / tau)


@ENGINES
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("time", [1.37, 0.2])
def test_a_step_arrives_after_the_dead_time(place, time, engine):
    plant = plant_with(PLACES[place](time))
    run = trace(plant, disturbances=step(at=2.1), duration=8, engine=engine)
    assert run["y"].to_numpy() == pytest.approx(rise(run.index, 2.1 + time, 2.0), abs=2e-4)
    assert run["y"][: 2.1 + time].abs().max() < 1e-12
    assert not [name for name in run if "delay" in name]


@settings(max_examples=4, deadline=None, derandomize=True)
@given(time=st.floats(0.05, 4.0), place=st.sampled_from(sorted(PLACES)))
def test_a_loop_feels_it_as_it_feels_a_late_sensor(time, place):
    keys = {"disturbances": step(), "blocks": [pi(gain=0.3, integral_time=2.0)]}
    late_plant = trace(plant_with(PLACES[place](time)), **keys)
    late_sensor = trace(lags(2.0, delay=time), **keys)
    assert late_plant["u"].to_numpy() == pytest.approx(late_sensor["u"].to_numpy(), abs=2e-4)


@ENGINES
def test_a_nonlinear_recycle_matches_the_method_of_steps(engine):
    time, tau = 1.3, 0.8

    def recycle(m, u, d):
        x = m.state("x", 0.0)
        m.derivative(x, (u + d - x + 0.7 * m.delay(ca.sin(x), time)) / tau)
        return x

    pieces = [lambda t: np.zeros(1)]
    for k in range(8):
        past, span = pieces[-1], (k * time, (k + 1) * time)

        def rate(t, x, past=past):
            return (1 - x + 0.7 * np.sin(past(t - time))) / tau

        solved = solve_ivp(rate, span, past(span[0]), dense_output=True, rtol=1e-11, atol=1e-12)
        pieces.append(solved.sol)
    run = trace(plant_with(recycle), disturbances=step(at=1.0), duration=10, engine=engine)[1.0:]
    exact = [pieces[1 + int((t - 1) / time)](t - 1)[0] for t in run.index]
    assert run["x"].to_numpy() == pytest.approx(exact, abs=2e-4)


def test_a_tight_tolerance_makes_the_history_finer():
    plant = plant_with(PLACES["after"](1.37))
    run = trace(plant, disturbances=step(), duration=8, integrator={"tolerance": 1e-9})
    assert run["y"].to_numpy() == pytest.approx(rise(run.index, 3.37, 2.0), abs=1e-8)


def test_a_fast_source_loses_nothing_and_does_not_overshoot():
    def stiff(m, u, d):
        late = m.delay(lag(m, "x", u + d, 1e-4), 0.77)
        m.constrain("high", late - 1.01)
        return lag(m, "z", late, 2.0)

    result = pw.run(scenario(plant_with(stiff), disturbances=step(), duration=6))
    run = result.trajectory().set_index("time")
    assert run["y"].to_numpy() == pytest.approx(rise(run.index, 2.7701, 2.0), abs=1e-4)
    assert result.violations["peak"].item() == 0


@ENGINES
def test_an_echo_through_an_algebraic_state_is_exact(engine):
    def echo(m, u, d):
        w = m.algebraic("w", 0.0)
        m.equation(w, w - (u + d + 0.5 * m.delay(w, 0.7)))
        return w

    run = trace(plant_with(echo), disturbances=step(at=1.02), duration=6, engine=engine)[1.1:]
    echoes = np.floor((run.index - 1.02) / 0.7)
    assert run["w"].to_numpy() == pytest.approx(2 - 0.5**echoes, abs=1e-7)


def test_before_the_start_it_holds_the_starting_value():
    plant = plant_with(PLACES["after"](3.0))
    run = trace(plant, start={"states": {"x": 4.0}}, duration=8)
    exact = 4 * np.exp(-np.maximum(run.index - 3.0, 0) / 2.0)
    assert run["y"].to_numpy() == pytest.approx(exact, abs=5e-4)
    plant = plant_with(PLACES["before"](3.0))
    run = trace(plant, start={"disturbances": {"d": 0.0}}, disturbances={"d": 1.0}, duration=8)
    assert run["y"].to_numpy() == pytest.approx(rise(run.index, 3.0, 2.0), abs=2e-4)


def test_a_parameter_can_be_the_dead_time_and_differ_from_the_model():
    plant = plant_with(lambda m, u, d: lag(m, "x", m.delay(u + d, m.parameter("theta", 1.0)), 2.0))
    run = trace(plant, disturbances=step(), mismatch={"theta": 2.25})
    assert run["y"].to_numpy() == pytest.approx(rise(run.index, 4.25, 2.0), abs=2e-4)
    with pytest.raises(pw.InputError, match=r"mismatch\.theta: it sets a dead time"):
        trace(plant, mismatch={"theta": {"uniform": [1, 2]}})
    with pytest.raises(pw.InputError, match=r"parameters: this makes a dead time -1"):
        trace(plant, parameters={"theta": -1.0})


def test_a_very_short_one_runs_as_its_approximant_with_a_note():
    result = pw.run(scenario(plant_with(PLACES["after"](0.004)), disturbances=step()))
    run = result.trajectory().set_index("time")
    assert run["y"].to_numpy() == pytest.approx(rise(run.index, 2.004, 2.0), abs=1e-4)
    assert "Padé" in " ".join(result.about["notes"])


@ENGINES
@pytest.mark.parametrize("actuator_lag", [0.0, 0.6])
def test_an_actuators_dead_time_shifts_the_input(engine, actuator_lag):
    keys = {"blocks": [pi(setpoint=1.0, gain=0.4, integral_time=2.0)], "engine": engine}
    late = trace(lags(2.0), actuators={"u": {"delay": 1.3, "lag": actuator_lag}}, **keys)
    sensor = trace(lags(2.0, delay=1.3), actuators={"u": {"lag": actuator_lag}}, **keys)
    assert late["y"].to_numpy() == pytest.approx(sensor["measured.y"].to_numpy(), abs=2e-4)
    assert late["u"][:1.2].abs().max() < 1e-12


def test_a_static_plant_shows_a_late_input_one_sample_after_it_arrives():
    blocks = [pi(setpoint=1.0, gain=0.2, integral_time=1.0, bumpless=False)]
    run = trace(lags(), blocks, actuators={"u": {"delay": 1.0}})
    assert run["y"][[0.5, 1.0]].tolist() == pytest.approx([0.0, 0.2])
    assert run["measured.y"][[1.0, 1.5]].tolist() == pytest.approx([0.0, 0.2])


@ENGINES
def test_a_sticking_valve_moves_only_when_its_command_is_far_enough(engine):
    blocks = [pi(setpoint=1.0, gain=0.5, integral_time=2.0, bumpless=False)]
    run = trace(lags(2.0), blocks, actuators={"u": {"deadband": 0.3}}, engine=engine, duration=40)
    errors = 1 - run["measured.y"].to_numpy()
    commands = 0.5 * errors + np.r_[0, np.cumsum(errors)[:-1]] * 0.5 * 0.5 / 2.0
    taken = [0.0]
    for command in commands:
        taken.append(command if abs(command - taken[-1]) > 0.3 else taken[-1])
    assert run["u"].to_numpy() == pytest.approx(taken[1:], abs=1e-12)
    assert len(set(taken)) > 3
