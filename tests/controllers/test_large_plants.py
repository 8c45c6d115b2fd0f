"""The cheaper forms that blocks take on large plants, against the textbook and exact optima."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from samples import lags, scenario, step, trace, tunings

import plantwide as pw
from plantwide.controllers.gradients import ModelGradient

RAMP = {"block": "formula", "output": "u", "value": "0.05 * time"}


@pytest.mark.parametrize(("n", "constant"), [(21, None), (2, False)])
def test_with_a_period_it_is_the_kalman_filter_of_that_period(n, constant):
    names, q, r = [*(f"x{i + 1}" for i in range(n)), "d"], np.r_[np.full(n, 1e-5), 1e-2], 0.01
    keys = {"sensors": ["x1", "y"], "Q": dict(zip(names, q, strict=True)), "R": {"x1": r, "y": r}}
    ekf = {"block": "ekf", "period": 2.0, "constant_gain": constant, **keys}
    rows = trace(lags(*[20.0] * n, noise=0.1), [ekf, RAMP], duration=80, disturbances=step())

    a = np.zeros((n + 2, n + 2))  # of x, d and u
    a[:n, :n], a[0, n:] = (np.eye(n, k=-1) - np.eye(n)) / 20, 1 / 20
    both = scipy.linalg.expm(2.0 * a)
    phi, gamma, c = both[:-1, :-1], both[:-1, -1], np.eye(n + 1)[[0, n - 1]]
    p = scipy.linalg.solve_discrete_are(phi.T, c.T, np.diag(4 * q), r * np.eye(2))
    gain, z = p @ c.T @ np.linalg.inv(c @ p @ c.T + r * np.eye(2)), np.zeros(n + 1)
    for time, row in rows.iterrows():
        if time % 2 == 0:
            z = phi @ z + gamma * 0.05 * max(time - 1.25, 0)  # the mean of the last four inputs
            z = z + gain @ (row[["measured.x1", "measured.y"]].to_numpy() - c @ z)
        assert row[[f"estimate.{name}" for name in names]].to_numpy() == pytest.approx(z, abs=2e-3)
    assert z[-1] == pytest.approx(1.0, abs=0.05)


def test_the_period_follows_from_the_plant_and_must_fit_the_samples():
    ekf = [{"block": "ekf", "sensors": ["y"]}]
    assert tunings(lags(5200.0, *[1.0] * 20), ekf)[0]["period"] == 5.0
    assert "period" not in tunings(lags(5200.0), ekf)[0]
    with pytest.raises(pw.InputError, match=r"period is 0\.7; give a multiple of the sample time"):
        tunings(lags(1.0), [{"block": "ekf", "period": 0.7}])
    with pytest.raises(pw.InputError, match="period is 2, so it would never update; give at most"):
        tunings(lags(1.0), [{"block": "ekf", "period": 2}])


def test_of_disturbances_that_look_alike_the_default_estimates_the_stronger():
    m = pw.Model("alike")
    x, u = m.state("x", 0.0), m.input("u", 0.0, lower=-9, upper=9)
    weak, strong = (m.disturbance(n, 0.0, lower=-v, upper=v) for n, v in [("a", 1), ("b", 3)])
    m.derivative(x, u + weak + strong - x)
    m.measure("x", x)
    m.minimize(x**2)
    found = tunings(m.build(), [{"block": "ekf"}])[0]
    assert (list(found["estimate"]), list(found["not_estimated"])) == (["b"], ["a"])


def test_settled_gradients_are_those_of_the_steady_state_wherever_the_states_are():
    optimum = pw.optimize("cstr-economou")
    inputs, plant = dict(optimum.inputs * [0.9, 0.99]), optimum.plant
    block = ModelGradient(settled=True).derive(optimum, 1.0)
    known = {**optimum.signals, **inputs, **{v.name: v.value for v in plant.parameters}}
    signals = {name: known[name.split(".")[-1]] for name in block.reads()}
    state = block.initial(signals)
    for _ in range(100):
        state, found = block.step(state, signals, 1.0)
        state = {key: ca.evalf(ca.SX(value)) for key, value in state.items()}
    for mv, value in inputs.items():
        up, down = (pw.steady_state(plant, inputs | {mv: value + h}).cost for h in (1e-3, -1e-3))
        slope = float(ca.evalf(found[f"gradient.cost.{mv}"]))
        assert slope == pytest.approx((up - down) / 2e-3, rel=1e-4)


def test_a_settled_gradient_first_answers_with_the_curvature_and_then_levels_off_with_the_cost():
    m = pw.Model("cone")
    x, u = m.state("x", 0.0), m.input("u", 0.0, lower=-9, upper=9)
    m.derivative(x, (u - x) / 50)
    m.minimize(ca.sqrt(1 + x**2))
    block = ModelGradient(settled=True).derive(pw.optimize(m.build()), 1.0)
    signals = {"applied.u": 3.0, "estimate.x": 0.0}
    state, slopes = block.initial(signals), []
    for _ in range(70):
        state, found = block.step(state, signals, 1.0)
        slopes.append(float(ca.evalf(found["gradient.cost.u"])))
    assert [slopes[0], slopes[-1]] == pytest.approx([3.0, 3 / 10**0.5], rel=1e-3)


def test_the_real_time_iteration_ends_at_the_optimum_where_the_active_constraints_change():
    plant, feed = pw.load_plant("cstr-economou"), {"CAin": 0.28, "CBin": 0.0253}
    blocks = [
        {"block": "ekf"},
        {"block": "primal-dual-solver", "period": 2, "tau": 20, "separation": 4},
    ]
    script = {name: [{"at": 10, "ramp_to": value, "over": 300}] for name, value in feed.items()}
    case = scenario(plant, blocks, duration=4000, sample_time=1, disturbances=script)
    end, best = pw.run(case, noise=0).trajectory().iloc[-1], pw.optimize(plant.with_values(feed))
    assert best.active != pw.optimize(plant).active
    assert end[best.inputs.index].to_numpy() == pytest.approx(best.inputs.to_numpy(), rel=1e-4)


@dataclass(frozen=True)
class Sampler(pw.Block):
    key: str = "time"

    def reads(self):
        return ["time"]

    def writes(self):
        return ["u"]

    def initial(self, signals):
        return {"time": -1.0}

    def slow_samples(self):
        return 3

    def slow_step(self, state, signals, dt):
        return {self.key: signals["time"] + dt}

    def step(self, state, signals, dt):
        return state, {"u": state["time"]}


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_a_slow_step_runs_before_the_step_from_the_first_sample_on(engine):
    rows = trace(lags(1.0), [Sampler()], duration=3, engine=engine)
    assert rows["u"].tolist() == [1.5, 1.5, 1.5, 3.0, 3.0, 3.0, 4.5]
    with pytest.raises(pw.InputError, match="slow_step must return some of the keys"):
        trace(lags(1.0), [Sampler("other")], engine=engine)
