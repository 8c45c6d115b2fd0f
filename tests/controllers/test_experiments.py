"""What modifier adaptation and extremum seeking make of noise, disturbances and constraints."""

import casadi as ca
import numpy as np
import pytest
from samples import lags, scenario

import plantwide as pw
from plantwide.controllers._rto.degrees_of_freedom import DegreesOfFreedom
from plantwide.controllers._rto.gradient_filter import GradientFilter, gradient_covariance
from plantwide.controllers._rto.model import RTOModel

SEEKING = [{"block": "extremum-seeking"}]


def estimates(found, variance):
    """The filter's gradients after each of `found`; all in deviations of its prior."""
    optimum = pw.optimize(lags(10.0))
    model = RTOModel(optimum, DegreesOfFreedom(optimum.plant, None, {}, {}), 0.5)
    gradients, prior = GradientFilter(model), gradient_covariance(model).item()
    state, path = gradients.initial(at := ca.SX(optimum.u)), []
    for value in found:
        gradient, noise = ca.SX(value * prior**0.5), ca.SX(variance * prior)
        state |= gradients.updated(state, at, gradient, noise, ca.SX(1))
        path.append(float(ca.evalf(gradients.corrections(state, at))) / prior**0.5)
    return np.array(path)


def test_one_wild_gradient_counts_no_more_than_its_variance_says():
    assert 0 < estimates([100.0], 100.0).item() < 100 / (1 + 100)


def test_a_gradient_that_noisy_cycles_keep_finding_is_believed_however_unlikely():
    # Bayes's rule alone would be at 100 · 20 / (20 + 100).
    assert estimates([100.0] * 20, 100.0)[-1] == pytest.approx(100, rel=0.1)


def test_on_a_flat_optimum_noise_and_steps_do_not_lead_the_inputs_away():
    study = pw.load_scenario("cstr-gros", structures={"seeking": SEEKING, "hold": []})
    loss = pw.compare(study, runs=16).summary.set_index("structure")["loss"]
    assert loss["seeking"] < 1.3 * loss["hold"]


def test_two_nearly_parallel_constraints_are_regained_within_one_cycle():
    gains, m = np.array([[12.8, -18.9], [6.6, -19.4]]), pw.Model("column")
    reflux, steam = m.input("R", 2.0, lower=1.0, upper=3.0), m.input("S", 2.0, lower=1.0, upper=3.0)
    feed = m.disturbance("F", 0.0, lower=-0.4, upper=0.4)
    for name, (to_reflux, to_steam), side in zip(("top", "bottom"), gains, (-1, 1), strict=True):
        purity = m.state(name, 0.0)
        steady = to_reflux * (reflux - 2) + to_steam * (steam - 2) + 4 * feed
        m.derivative(purity, (steady - purity) / 15)
        m.measure(name, purity, noise=0.01)
        m.constrain(f"{name}_limit", side * purity)
    m.minimize(steam)
    step = {"F": [{"at": 10, "step_to": 0.35}]}
    result = pw.run(scenario(m.build(), SEEKING, duration=150, disturbances=step))
    assert result.about["tunings"]["only"][-1]["period"] > 150
    best = 2 - np.linalg.solve(gains, [1.4, 1.4])
    assert result.trajectory()[["R", "S"]].to_numpy()[-1] == pytest.approx(best, abs=3e-3)
