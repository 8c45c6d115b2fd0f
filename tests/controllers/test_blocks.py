import control
import numpy as np
import pytest
from samples import lags, pi, scenario, step, trace

import plantwide as pw
from plantwide.controllers.pid import PI

DT = 0.5
s, z = control.tf("s"), control.tf([1, 0], 1, DT)


def sampled_pi(gain, integral_time):
    return gain * (1 + DT / integral_time / (z - 1))


def response(system, rows):
    return control.forced_response(system, U=rows["d"].to_numpy()).outputs


def test_pi_follows_python_control():
    rows = trace(lags(4.0, 1.5), [PI("y", "u", 0.0, 1.2, "5 s")], disturbances=step())
    loop = control.feedback(control.c2d(1 / (4 * s + 1) / (1.5 * s + 1), DT), sampled_pi(1.2, 5))
    assert rows["y"].to_numpy() == pytest.approx(response(loop, rows), abs=2e-5)


def test_pid_follows_python_control():
    block = pi(block="pid", gain=2.0, integral_time=4.0, derivative_time=1.5)
    rows = trace(lags(4.0, 1.5), [block], disturbances=step())
    slope = (1 - 1 / z) / DT
    controller = sampled_pi(2.0, 4.0) * (1.5 * slope + 1) / (0.15 * slope + 1)
    loop = control.feedback(control.c2d(1 / (4 * s + 1) / (1.5 * s + 1), DT), controller)
    assert rows["y"].to_numpy() == pytest.approx(response(loop, rows), abs=2e-5)


def test_simc_gives_a_pid_the_second_lag():
    result = pw.run(scenario(lags(8.0, 3.0), [pi(block="pid")]))
    assert result.about["tunings"]["only"][0]["derivative_time"] == pytest.approx(3.0)


def test_a_cascade_follows_python_control():
    blocks = [
        pi(mv="sp", gain=1.0, integral_time=6.0),
        pi(cv="x1", setpoint="sp", gain=1.5, integral_time=2.0),
    ]
    rows = trace(lags(2.0, 6.0), blocks, disturbances=step())
    inner, both = (control.c2d(g, DT) for g in (1 / (2 * s + 1), 1 / (2 * s + 1) / (6 * s + 1)))
    inner, both, fast, slow = map(control.ss, (inner, both, sampled_pi(1.5, 2), sampled_pi(1, 6)))
    loop = both * control.feedback(1, fast * (inner + slow * both))
    assert rows["y"].to_numpy() == pytest.approx(response(loop, rows), abs=2e-5)


def via(block, **keys):
    return [
        pi(mv="v", setpoint=0.4, gain=1.0, integral_time=2.0),
        {"block": block, "output": "u", **keys},
    ]


CHAINS = {
    "direct": [pi(setpoint=0.4, gain=1.0, integral_time=2.0)],
    "selector": via("min", inputs=["v", 40.0]),
    "sum": [
        pi(mv="v", setpoint=0.4, gain=0.5, integral_time=2.0),
        {"block": "combination", "inputs": ["v", "x1"], "outputs": ["u"], "H": [[2.0, 0.1]]},
    ],
    "filter": via("filter", input="v", time_constant=0.5),
    "rate-limiter": via("rate-limiter", input="v", rate=1.0),
    "cascade": [
        pi(mv="v", setpoint=0.4, gain=0.3, integral_time=2.0),
        pi(cv="x1", setpoint="v", gain=1.0, integral_time=2.0),
    ],
}


@pytest.mark.parametrize("chain", CHAINS)
def test_the_start_is_bumpless_and_nothing_winds_up(chain):
    def recovery(held_for):
        script = {
            "d": [
                {"at": 0, "step_to": 0.5},
                {"at": 10, "step_to": -6.0},
                {"at": 10 + held_for, "step_to": 0.5},
            ]
        }
        rows = trace(
            lags(2.0, upper=1.0), CHAINS[chain], disturbances=script, duration=held_for + 90
        )
        assert rows["u"].iloc[0] == pytest.approx(-0.5)
        assert rows["u"].max() == 1.0
        return rows["y"].iloc[-160:].to_numpy()

    assert recovery(600) == pytest.approx(recovery(100), abs=1e-4)
    assert recovery(100)[-1] == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize(("block", "pick"), [("min", np.min), ("max", np.max), ("mid", np.median)])
def test_selectors(block, pick):
    blocks = [{"block": block, "inputs": ["true.d", "time", 3.0], "output": "u"}]
    rows = trace(lags(1.0), blocks, disturbances={"d": [{"sine": 8.0, "period": 7}]})
    assert rows["u"].to_numpy() == pytest.approx(
        pick([rows["d"], rows.index, 3 + 0 * rows["d"]], axis=0)
    )


def test_split_range_uses_the_cheap_input_first():
    m = pw.Model("heating")
    y, d = m.state("y", 1.0), m.disturbance("d", 0.4)
    cheap, dear = (m.input(name, 0.2, lower=0.0, upper=1.0) for name in ("cheap", "dear"))
    m.derivative(y, cheap + dear - d - y)
    m.measure("y", y)
    m.constrain("cold", -y)
    m.minimize(cheap + 3 * dear)
    blocks = [pi(mv="v"), {"block": "split-range", "input": "v", "outputs": ["cheap", "dear"]}]
    result = pw.run(scenario(m.build(), blocks, disturbances=step(1.7), sample_time=0.1))
    assert result.about["tunings"]["only"][0]["process_gain"] == pytest.approx(2.0)
    ends = result.trajectory()[["cheap", "dear"]].iloc[[0, -1]].to_numpy().ravel()
    assert ends == pytest.approx([0.4, 0.0, 1.0, 0.7], abs=1e-6)


def test_a_ratio_starts_from_the_optimum_and_a_combination_is_linear():
    blocks = [
        {"block": "combination", "inputs": ["F_A", "x_G"], "outputs": ["c"], "H": [[2.0, 1e-9]]},
        {"block": "ratio", "input": "c", "output": "F_B"},
    ]
    keys = {"disturbances": {"F_A": [{"at": 5, "step_to": 1.3}]}, "noise": {"F_A": 0.0}}
    end = trace("williams-otto", blocks, **keys).iloc[-1]
    assert (end["c"], end["F_B"]) == pytest.approx((2.6, 4.38939 * 1.3 / 1.8275), rel=1e-5)


def test_the_gradient_selector_settles_at_the_optimum_of_each_region():
    rows = pw.run("williams-otto", "gradient-selector", noise=0).trajectory().set_index("time")
    for hour, feed, minutes in ((5, 1.3, 82), (9, 1.8275, 57), (13, 1.0, 83)):
        best = pw.optimize(pw.load_plant("williams-otto").with_values({"F_A": feed})).inputs
        errors = (rows.loc[3600 * (hour - 4) : 3600 * hour - 10, ["F_B", "T_r"]] - best).abs()
        assert errors.iloc[-1].max() < 1e-4
        unsettled = errors.index[(errors > [0.01, 0.1]).any(axis=1)]
        assert unsettled[-1] / 60 - 60 * (hour - 4) == pytest.approx(minutes, abs=1)
    assert rows.loc[0, "c"] == pytest.approx(0.463, abs=1e-3)
    assert rows["x_A"].max() == pytest.approx(0.143, abs=1e-3)


def test_gradient_combinations_equalise_the_marginal_costs_of_any_number_of_units():
    blocks = [
        {"block": "pi", "cv": "surplus", "mv": "u1", "setpoint": 0},
        {"block": "ideal-gradient"},
        {"block": "gradient-combination", "outputs": ["c2", "c3", "c4"]},
        *(
            {"block": "pi", "cv": f"c{i}", "mv": f"u{i}", "setpoint": 0, "tau_c": 5}
            for i in (2, 3, 4)
        ),
    ]
    keys = {"arguments": {"units": 4}, "disturbances": {"a2": [{"at": 1, "step_to": 1.2}]}}
    result = pw.run(
        scenario("parallel-units", blocks, duration=200, sample_time=0.2, **keys), noise=0
    )
    marginal = result.trajectory().filter(regex="^marginal").iloc[-1]
    assert marginal.to_numpy() == pytest.approx(14 / (1 + 1 / 1.2 + 1 / 4 + 1 / 8), rel=1e-6)
    basis = np.array(result.about["tunings"]["only"][2]["N"])
    assert basis.T @ basis == pytest.approx(np.eye(4) - 1 / 4)
    assert result.summary["ideal"][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [({}, "leave 0 combination"), ({"active": ["xG"]}, "did you mean 'x_G'")],
)
def test_a_gradient_combination_checks_its_active_set(keys, message):
    blocks = [
        {"block": "ideal-gradient"},
        {"block": "gradient-combination", "outputs": ["F_B"], **keys},
    ]
    with pytest.raises(pw.InputError, match=message):
        trace("williams-otto", blocks)


def shaped(block, **keys):
    return [
        {"block": block, "input": "x_G", "output": "seen", **keys},
        {"block": "pi", "cv": "seen", "mv": "T_r"},
    ]


@pytest.mark.parametrize(
    "blocks",
    [
        shaped("filter", time_constant=30.0),
        shaped("rate-limiter", rate=1e-4),
        [
            {"block": "filter", "input": "F_A", "output": "calm", "time_constant": 30.0},
            {"block": "ratio", "input": "calm", "output": "F_B"},
        ],
        [
            {"block": "filter", "input": "F_A", "output": "calm", "time_constant": 30.0},
            {"block": "pi", "cv": "x_G", "mv": "a"},
            {"block": "pi", "cv": "x_A", "mv": "b"},
            {
                "block": "combination",
                "inputs": ["a", "b", "calm"],
                "outputs": ["T_r", "F_B"],
                "H": [[1, 2, 0], [0, 1, 2.4]],
            },
        ],
    ],
    ids=["filtered-cv", "limited-cv", "filtered-feedforward", "decoupler-with-feedforward"],
)
def test_an_undisturbed_plant_stays_at_its_optimum(blocks):
    result = pw.run(scenario("williams-otto", blocks, duration=600, sample_time=10), noise=0)
    assert np.ptp(result.trajectory()[["F_B", "T_r"]].to_numpy(), axis=0) == pytest.approx(
        0, abs=1e-8
    )
    assert result.summary["loss"][0] == pytest.approx(0, abs=1e-5)


def test_an_integral_time_below_the_sample_time_is_kept():
    rows = trace(lags(1.0), [pi(gain=0.02, integral_time=0.1)], disturbances=step())
    loop = control.feedback(control.c2d(1 / (s + 1), DT), sampled_pi(0.02, 0.1))
    assert rows["y"].to_numpy() == pytest.approx(response(loop, rows), abs=5e-5)
