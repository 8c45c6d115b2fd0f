"""The midpoint step that a costly, densely sampled plant tries first, against the other engine."""

import casadi as ca
import numpy as np
import pytest
from samples import pi, scenario, step

import plantwide as pw
from plantwide.engine.integrators.integrate import Integrator
from plantwide.engine.simulator import Simulator, Watch
from plantwide.study.setup.setup import Setup


def costly(trip_at=50.0):
    """A quick valve before a slow tank, whose outflow is a long series for sin."""
    m = pw.Model("costly")
    u, d = m.input("u", 0.0, lower=-5, upper=5), m.disturbance("d", 0.0)
    valve, x = m.state("valve", 0.0), m.state("x", 0.0)
    outflow = x + sum(ca.sin(x / k) / k**2 for k in range(1, 260))
    m.derivative(valve, (u - valve) / 0.02)
    m.derivative(x, (valve + d - outflow) / 60)
    m.measure("y", x, noise=1e-4)
    m.constrain("high", x - 0.02)
    m.constrain("open", -valve - 0.5)
    m.trip("flood", x - trip_at)
    m.minimize(x**2)
    return m.build()


def study(plant, blocks, **keys):
    keys = {"duration": 30, "sample_time": 0.02, "disturbances": step(at=1.0)} | keys
    return scenario(plant, blocks, **keys)


LOOP = [pi(gain=10.0, integral_time=10.0)]


@pytest.fixture(scope="module")
def setup():
    return Setup(pw.load_scenario(study(costly(), LOOP)))


def test_it_takes_most_ticks_and_a_run_does_not_depend_on_its_neighbours(setup):
    watch, found = Watch(marks=[1500], slots=["raw_loss", "step_budget"]), []
    for lanes in (1, 4):
        simulator = Simulator(setup.experiment, setup.blocks("only"), setup.integrator, lanes=lanes)
        found.append(simulator.simulate(0, np.arange(4), {}, watch).marked[:, 0])
    assert np.array_equal(*found)
    other_steps = 100_000 + 300 * 1500 - found[0][:, 1]
    assert 0 < other_steps.min() <= other_steps.max() < 750


def test_it_agrees_with_sundials():
    compiled, reference = (
        pw.run(study(costly(), LOOP), engine=e) for e in ("compiled", "reference")
    )
    assert compiled.summary["loss"].item() == pytest.approx(
        reference.summary["loss"].item(), rel=1e-4
    )
    for column in ("integral", "peak"):
        expected = reference.violations[column].tolist()
        assert compiled.violations[column].tolist() == pytest.approx(expected, rel=1e-3)
    ours, theirs = (result.trajectory()[["x", "valve"]] for result in (compiled, reference))
    assert ((ours - theirs).abs().max() < 1e-4 * theirs.abs().max()).all()


def test_a_trip_comes_at_its_time():
    from scipy.integrate import quad

    def time_per_level(x):
        return 60 / (1 - x - sum(np.sin(x / k) / k**2 for k in range(1, 260)))

    result = pw.run(study(costly(trip_at=0.2), []))
    assert result.runs["tripped_at"].item() == pytest.approx(
        1 + quad(time_per_level, 0, 0.2)[0], abs=1e-4
    )


def test_a_tight_tolerance_goes_without_it(setup):
    dynamics = setup.simulator("only", "reference").loop.dynamics
    assert Integrator().wants_opening(dynamics)
    assert not Integrator(tolerance=1e-8).wants_opening(dynamics)


@pytest.mark.parametrize("flow", [1.0, 8.0])
def test_a_quick_state_in_a_quadratic_cost_has_its_closed_form(flow):
    m = pw.Model("mixer")
    q, d = m.input("q", 1.0, lower=0.1, upper=30), m.disturbance("d", 1.0)
    c, slow = m.state("c", 1.0), m.state("slow", 0.0)
    m.derivative(c, q * (d - c))
    m.derivative(slow, -sum(ca.sin(slow / k) / k**2 for k in range(1, 260)) / 3000)
    m.minimize((c - d) ** 2 + 1e-12 * (q - 1) ** 2)
    flows = [{"block": "formula", "output": "q", "value": str(flow)}]
    keys = {"duration": 3000, "sample_time": 1, "disturbances": step(to=2.0, at=10)}
    setup = Setup(pw.load_scenario(study(m.build(), flows, **keys)))
    assert "opening.0" in setup.simulator("only").loop.program.index
    assert pw.compare(setup.scenario).summary["loss"].item() == pytest.approx(0.5 / flow, rel=1e-3)


def test_a_noisy_valve_that_swings_across_its_limit_is_charged_in_full():
    keys = study(costly(), LOOP, actuators={"u": {"noise": 0.3}})
    loose, tight = (
        pw.run(keys | {"integrator": {"tolerance": 1e-3}}, engine=engine).violations
        for engine in ("compiled", "reference")
    )
    assert loose["integral"][1] == pytest.approx(tight["integral"][1], rel=3e-3)
