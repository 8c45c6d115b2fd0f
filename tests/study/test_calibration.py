"""The method and tolerance that pilot runs choose, against closed forms and the other engine."""

import numpy as np
import pytest
from samples import lags, pi, scenario, step

import plantwide as pw
from plantwide.engine.integrators.integrate import BUDGET, TOLERANCE, steps_taken
from plantwide.engine.simulator import Watch
from plantwide.study.setup import calibration
from plantwide.study.setup.setup import Setup


@pytest.fixture(autouse=True)
def _measure_short_runs_too(monkeypatch):
    monkeypatch.setattr(calibration, "_LEAST_WORK", 0)


def noisy(*taus, **keys):
    loop = [pi(gain=0.4, integral_time=2.0)]
    return scenario(lags(*taus, noise=0.1), loop, **{"disturbances": step(), "duration": 50} | keys)


def effort(source):
    """The tolerance in use, and the steps of run 0 in a tick."""
    simulator = Setup(pw.load_scenario(source)).simulator("only")
    program, last = simulator.loop.program, len(simulator.loop.experiment.timeline) - 1
    left = simulator.simulate(0, np.arange(1), {}, Watch([last], [BUDGET])).marked.item()
    return program.defaults[program.index[TOLERANCE]], steps_taken(left, last) / last


@pytest.mark.parametrize("taus", [(8.0, 5.0), (1.5, 0.4), (0.01, 2.0)], ids=str)
def test_every_loss_is_within_a_thousandth_in_no_more_steps(taus):
    ours, exact = (
        pw.compare(noisy(*taus), runs=6, seed=5, engine=engine).runs["loss"].to_numpy()
        for engine in ("compiled", "reference")
    )
    assert ours == pytest.approx(exact, rel=1e-3)
    (tolerance, steps), given = effort(noisy(*taus)), {"tolerance": 1e-4}
    kept, usual_steps = effort(noisy(*taus, integrator=given))
    assert kept == 1e-4 < tolerance
    assert steps <= usual_steps


def test_the_choice_does_not_depend_on_runs_threads_or_other_structures():
    source = noisy(1.5, 0.4)
    both = source | {"structures": {"hold": [], **source["structures"]}}
    runs = pw.compare(both, runs=40, seed=3, threads=2).runs.query("structure == 'only'")
    assert pw.run(source, number=37, seed=3).summary["loss"].item() == runs["loss"].iloc[37]


def test_a_loss_that_is_the_small_rest_of_large_terms_gets_a_tighter_tolerance():
    def source(offset):
        m = pw.Model("rest")
        x, u, d = m.state("x", 0.0), m.input("u", 0.0), m.disturbance("d", 0.0)
        m.derivative(x, (d - x) / 0.7)
        m.minimize((x - d) ** 2 + offset * (x - d) + u**2)
        return scenario(m.build(), disturbances=step(at=2.0), duration=40)

    # The two terms integrate to 0.35 and to -0.7 × offset.
    assert effort(source(0.499))[0] < effort(source(0.0))[0]
    for offset in (0.0, 0.499):
        loss = pw.run(source(offset)).summary["loss"].item()
        assert loss == pytest.approx(0.35 - 0.7 * offset, rel=1e-3)


def test_a_structure_whose_pilot_runs_fail_keeps_the_usual_tolerance():
    assert effort(scenario(lags(-0.8), disturbances=step(), duration=50))[0] == 1e-4
