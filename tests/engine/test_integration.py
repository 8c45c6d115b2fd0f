import casadi as ca
import numpy as np
import pytest
from samples import lags, pi, scenario, step, trace
from scipy.integrate import solve_ivp

import plantwide as pw
from plantwide.engine.compiler import jit
from plantwide.engine.simulator import Simulator, Watch
from plantwide.study.setup.setup import Setup

ENGINES = pytest.mark.parametrize("engine", ["compiled", "reference"])


def loss(*arguments, engine="compiled", **keys):
    return pw.run(scenario(*arguments, **keys), engine=engine).summary["loss"][0]


@ENGINES
@pytest.mark.parametrize("tau", [3.0, 0.2, 1e-2, 1e-7])
def test_a_step_between_samples_has_the_closed_form_loss_however_stiff(engine, tau):
    span = 20 - 2.3
    exact = span - 2 * tau * (1 - np.exp(-span / tau)) + tau / 2 * (1 - np.exp(-2 * span / tau))
    assert loss(lags(tau), disturbances=step(at=2.3), engine=engine) == pytest.approx(
        exact, rel=1e-4
    )


def test_a_stiff_plant_under_noisy_control_agrees_with_cvodes():
    keys = {"disturbances": step(), "noise": {"y": 0.3}}
    arguments = (lags(1e-5, 0.03, limit=0.1), [pi(gain=0.3, integral_time=1.0)])
    assert loss(*arguments, **keys) == pytest.approx(
        loss(*arguments, **keys, engine="reference"), rel=1e-3
    )


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_error_falls_with_the_tolerance(method):
    def error(tolerance):
        y = trace(
            lags(0.4, 1.0),
            disturbances=step(at=0.5),
            integrator={"method": method, "tolerance": tolerance},
        )["y"]
        t = np.maximum(y.index.to_numpy() - 0.5, 0)
        return np.abs(y - (1 - (np.exp(-t) - 0.4 * np.exp(-t / 0.4)) / 0.6)).max()

    assert error(1e-4) < 1e-4
    assert error(1e-8) < 1e-8


@pytest.mark.parametrize(
    ("method", "tolerance", "order"),
    [("explicit", 0.1, 2), ("explicit", 9e-3, 4), ("implicit", 0.1, 4), ("implicit", 9e-3, 4)],
    ids=["midpoint", "runge-kutta", "veldhuizen", "rodas"],
)
def test_each_method_has_its_order_on_a_nonlinear_plant_that_a_ramp_drives(
    method, tolerance, order
):
    exact = solve_ivp(lambda t, h: 1 - h**2 + t / 2, (0, 2), [1.5], rtol=1e-13, atol=1e-13).y[0, -1]

    def error(sample_time):
        h = trace(
            draining(lambda h: 1 - h**2),
            duration=2,
            sample_time=sample_time,
            start={"states": {"h": 1.5}},
            disturbances={"d": [{"at": 0, "ramp_to": 1.0, "over": 2}]},
            integrator={"method": method, "tolerance": tolerance},
        )["h"]
        return abs(h.iloc[-1] - exact)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("tau", [5.0, 0.6, 0.1, 0.03, 1e-6])
def test_a_loose_tolerance_still_bounds_the_error_however_stiff(tau):
    y = trace(lags(tau, 1.0), disturbances=step(at=0.7), integrator={"tolerance": 0.01})["y"]
    t = np.maximum(y.index.to_numpy() - 0.7, 0)
    assert np.abs(y - (1 - (np.exp(-t) - tau * np.exp(-t / tau)) / (1 - tau))).max() < 0.01


@pytest.mark.parametrize("method", ["explicit", "implicit"])
@pytest.mark.parametrize("tolerance", [1e-4, 0.01])
def test_an_undamped_swing_does_not_drift(method, tolerance):
    m = pw.Model("spring")
    x, v = m.state("x", 0.0), m.state("v", 0.0)
    m.derivative(x, v)
    m.derivative(v, m.input("u", 0.0) - x)
    m.minimize(x**2)
    start, integrator = {"states": {"x": 1.0, "v": 0.0}}, {"method": method, "tolerance": tolerance}
    x = trace(m.build(), duration=2000, start=start, integrator=integrator)["x"]
    assert np.abs(x - np.cos(x.index)).max() < 2 * tolerance


def valve():
    m = pw.Model("valve")
    h, flow = m.state("h", 1.0, lower=0.0), m.algebraic("flow", 1.0, lower=0.0)
    u, d = m.input("u", 1.0, lower=0.2, upper=3.0), m.disturbance("d", 1.0)
    m.derivative(h, d - flow)
    m.equation(flow, flow**3 + flow - 2 * u * h)
    m.measure("y", h)
    m.minimize((h - 1) ** 2 + (flow - 1) ** 2)
    return m.build()


@ENGINES
def test_a_dae_follows_scipy_and_is_consistent_in_every_row(engine):
    rows = trace(valve(), disturbances=step(1.5), engine=engine)

    def flow(h):
        return np.roots([1, 0, 1, -2 * h]).real.max()

    exact = solve_ivp(
        lambda _, h: 1.5 - flow(h[0]),
        (2, 20),
        [1.0],
        t_eval=rows.loc[2:].index,
        rtol=1e-10,
        atol=1e-12,
    )
    assert rows.loc[2:, "h"].to_numpy() == pytest.approx(exact.y[0], abs=2e-4)
    rows = trace(valve(), [pi(setpoint=1.0)], disturbances=step(1.5), engine=engine)
    assert np.abs(rows["flow"] ** 3 + rows["flow"] - 2 * rows["u"] * rows["h"]).max() < 1e-6


def test_a_plant_that_settles_is_at_rest_in_every_row():
    blocks = [{"block": "pi", "cv": "x_G", "mv": "T_r"}]
    rows = trace(
        "williams-otto", blocks, disturbances={"F_A": [{"at": 2, "step_to": 1.2}]}, settles=True
    )
    plant = pw.load_plant("williams-otto").with_values({"F_A": 1.2})
    row = rows.loc[2.5]
    assert row["x_P"] == pytest.approx(
        pw.steady_state(plant, dict(row[["F_B", "T_r"]])).states["x_P"]
    )
    assert row["T_r"] != rows["T_r"].iloc[0]


@ENGINES
def test_violation_peak_share_and_charge(engine):
    m = pw.Model("pusher", time_unit="min")
    y = m.input("u", 0.0) + m.disturbance("d", 0.0)
    m.constrain("high", y)
    m.minimize(-3 * y, per="h")
    ramp = [{"at": 1, "step_to": -1.0}, {"at": 2, "ramp_to": 2.0, "over": 10}]
    result = pw.run(scenario(m.build(), duration=12, disturbances={"d": ramp}), engine=engine)
    violation, summary = result.violations.iloc[0], result.summary.iloc[0]
    assert list(violation[["integral", "peak", "share"]]) == pytest.approx(
        [20 / 3, 2, 20 / 36], rel=1e-5
    )
    assert summary["raw_loss"] == pytest.approx(-3 * 4 / 60)
    assert summary["loss"] == pytest.approx(summary["raw_loss"] + 2 * 3 * 20 / 3 / 60)
    assert list(result.segments["raw_loss"]) == pytest.approx([0, 3 / 60, -15 / 60], abs=1e-9)


def draining(rate):
    m = pw.Model("draining")
    calm, h = m.state("calm", 1.0), m.state("h", 1.0)
    m.derivative(calm, 1 - calm)
    m.derivative(h, rate(h) + m.input("u", 0.0) + m.disturbance("d", 0.0))
    m.minimize((h - 1) ** 2)
    return m.build()


@ENGINES
@pytest.mark.parametrize(
    ("rate", "push", "time"),
    [
        (lambda h: 2 * (h - 1), 1.0, 9.3),
        (lambda h: h**2 - 1, 2.0, 2.785),
        (lambda h: 1 - ca.sqrt(h), -2.0, 2.614),
    ],
    ids=["unstable", "blow-up", "root-of-negative"],
)
def test_a_failed_run_has_a_time_and_a_signal_and_no_loss(engine, rate, push, time):
    result = pw.run(
        scenario(draining(rate), disturbances=step(push), sample_time=0.1), engine=engine
    )
    run = result.runs.iloc[0]
    assert (run["failed"], run["failed_signal"]) == (True, "h")
    assert run["failed_at"] == pytest.approx(time, rel=0.05)
    assert np.isnan(run["loss"]) and np.isnan(result.trajectory()["h"].iloc[-1])


@pytest.mark.parametrize("integrator", [{}, {"tolerance": 0.1}], ids=["default", "loose"])
def test_a_run_does_not_depend_on_its_lanes_or_neighbours(integrator):
    setup = Setup(pw.load_scenario("williams-otto", duration="90 min", integrator=integrator))
    blocks, watch = setup.blocks("gradient-selector"), Watch([540], ["raw_loss", "charge", "x.x_C"])

    def finals(lanes, runs):
        simulator = Simulator(setup.experiment, blocks, setup.integrator, lanes=lanes)
        return simulator.simulate(3, np.array(runs), {}, watch).marked

    together = finals(16, range(20))
    assert len(np.unique(together[:, 0, 0])) == 20
    np.testing.assert_array_equal(finals(4, [19, 2, 7]), together[[19, 2, 7]])
    np.testing.assert_array_equal(finals(1, [5]), together[[5]])


def test_numbers_never_recompile_and_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("PLANTWIDE_CACHE", str(tmp_path))

    def run(gain, tau, noise):
        return loss(
            lags(tau), [pi(gain=gain, integral_time=tau)], disturbances=step(), noise={"y": noise}
        )

    first = run(1.0, 3.0, 0.1)
    (kernel,) = tmp_path.glob("*.kernel")
    with monkeypatch.context() as patch:
        patch.setattr(jit, "_compiled", None)
        assert run(2.0, 4.0, 0.2) != first
    kernel.write_bytes(kernel.read_bytes()[:-100])
    assert run(1.0, 3.0, 0.1) == first


@pytest.mark.parametrize("method", ["explicit", "implicit"])
@pytest.mark.parametrize("tau", [5.0, 1.0, 0.1])
def test_the_loss_from_noise_alone_agrees_with_cvodes(method, tau):
    arguments, keys = (lags(tau, noise=0.01), [pi()]), {"integrator": {"method": method}}
    assert loss(*arguments, **keys) == pytest.approx(
        loss(*arguments, **keys, engine="reference"), rel=3e-4
    )


def test_the_reference_engine_lets_a_state_die_out_and_fails_in_silence(capfd):
    assert loss(lags(1e-3), start={"states": {"x1": 1.0}}, engine="reference") == pytest.approx(
        5e-4
    )
    assert np.isnan(loss(draining(lambda h: h**2 - 1), disturbances=step(2.0), engine="reference"))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_a_few_fast_states_among_hundreds_are_still_followed(method):
    def crowded(bystanders):
        m = pw.Model("crowded")
        measured, costly = m.state("measured", 0.0), m.state("costly", 0.0)
        for number in range(bystanders):
            x = m.state(f"x{number}", 1.0)
            m.derivative(x, 1 - x)
        tau = m.parameter("tau", 1.0)
        m.derivative(measured, (m.input("u", 0.0) - measured) / tau)
        m.derivative(costly, (measured - costly) / tau)
        m.measure("y", measured, noise=0.1)
        m.minimize(costly**2)
        return m.build()

    crowd, alone, blocks = crowded(260), crowded(0), [pi(gain=0.4, integral_time=1.0)]
    for tau in (0.5, 0.15, 0.04):
        keys = {"parameters": {"tau": tau}, "integrator": {"method": method}}
        assert loss(crowd, blocks, **keys) == pytest.approx(
            loss(alone, blocks, **keys, engine="reference"), rel=1e-3
        )
