"""The block `linear`, against closed loops that python-control computes."""

import control as ct
import numpy as np
import pytest
from samples import lags, pi, step, trace

import plantwide as pw
from plantwide.controllers.linear import Linear

DT = 0.5
PLANT = ct.tf(1, [4, 1]) * ct.tf(1, [1, 1])
PID = ct.tf([2, 4, 1], [0.5, 2, 0])


def linear(**keys):
    return {"block": "linear", "cv": "y", "mv": "u", **keys}


def matrices(system):
    return {name: getattr(ct.ss(system), name).tolist() for name in "ABCD"}


def two_by_two():
    m = pw.Model("two")
    u1, u2 = m.input("u1", 0.0, lower=-0.8, upper=0.8), m.input("u2", 0.0)
    d, x1, x2 = m.disturbance("d", 0.0), m.state("x1", 0.0), m.state("x2", 0.0)
    m.derivative(x1, u1 + 0.3 * u2 + d - x1)
    m.derivative(x2, u2 - 0.2 * u1 - x2)
    m.measure("x1", x1)
    m.measure("x2", x2)
    m.minimize(x1**2 + x2**2)
    return m.build()


@pytest.mark.parametrize(
    ("block", "controller"),
    [
        (Linear("y", "u", PID), PID),
        (Linear(system=ct.ss(PID, inputs="y", outputs="u")), PID),
        (linear(num=[2, 4, 1], den=[0.5, 2, 0]), PID),
        (linear(num=[0.1], den=[1, 0]), ct.tf(0.1, [1, 0])),
        (linear(num=[-1, 1], den=[5, 1]), ct.tf([-1, 1], [5, 1])),
        (linear(D=[[1.5]]), ct.tf(1.5, 1, 0)),
        (linear(**matrices(PID)), PID),
        (Linear("y", "u", PID.sample(DT)), PID.sample(DT)),
        (Linear("y", "u", ct.tf(0.05, [1, -1], True)), ct.tf(0.05, [1, -1], DT)),
    ],
)
def test_the_closed_loop_is_python_controls(block, controller):
    run = trace(lags(4, 1), [block], disturbances=step())
    sampled = controller if controller.dt else controller.sample(DT, "tustin")
    loop = ct.feedback(PLANT.sample(DT), sampled)
    expected = ct.forced_response(loop, run.index, 1.0 * (run.index >= 2)).outputs
    assert run["y"].to_numpy() == pytest.approx(expected, abs=2e-4)


def test_a_discrete_controller_that_is_slower_than_the_scenario():
    block = linear(num=[1, -0.6], den=[1, -1], dt="2 s")
    run = trace(lags(4, 1), [block], disturbances=step()).iloc[::4]
    loop = ct.feedback(PLANT.sample(2), ct.tf([1, -0.6], [1, -1], 2))
    expected = ct.forced_response(loop, run.index, 1.0 * (run.index >= 2)).outputs
    assert run["y"].to_numpy() == pytest.approx(expected, abs=2e-4)


def test_a_matrix_of_transfer_functions():
    nums, dens = [[[1, 1], [-0.3, -0.3]], [[0.2, 0.2], [1, 1]]], [[[1, 0]] * 2] * 2
    block = Linear(("x1", "x2"), ("u1", "u2"), ct.tf(nums, dens))
    result = pw.run(
        {"plant": two_by_two(), "duration": 20, "sample_time": DT}
        | {"disturbances": step(0.3), "structures": {"k": [block]}}
    )
    run, gain = result.trajectory(), np.array([[1, -0.3], [0.2, 1]])
    plant = ct.ss(-np.eye(2), [[1, 0.3, 1], [-0.2, 1, 0]], np.eye(2), 0).sample(DT)
    k = ct.ss(np.zeros((2, 2)), np.eye(2), np.r_[gain, [[0, 0]]], np.r_[gain, [[0, 0]]])
    d = np.outer([0, 0, 0.3], run["time"] >= 2)
    expected = ct.forced_response(ct.feedback(plant, k.sample(DT, "tustin")), run["time"], d)
    assert pytest.approx(expected.outputs, abs=2e-4) == run[["x1", "x2"]].to_numpy().T
    assert result.about["tunings"]["k"][0]["anti_windup"] == "conditioning"


def test_a_discrete_pi_meets_limits_selectors_and_cascades_as_the_built_in_does():
    def run(controller):
        blocks = [
            controller(cv="y", mv="inner", setpoint=0.0),
            controller(cv="x1", mv="wanted", setpoint="inner"),
            {"block": "max", "inputs": ["wanted", -0.7], "output": "u"},
        ]
        pulse = {"d": [{"at": 2, "step_to": 1}, {"at": 30, "step_to": 0}]}
        return trace(lags(1, 4), blocks, duration=60, disturbances=pulse)["u"].to_numpy()

    built_in = run(lambda **keys: pi(gain=1.0, integral_time=2.0, **keys))
    assert built_in.min() == -0.7
    assert run(lambda **keys: linear(num=[1, -0.75], den=[1, -1], dt=DT, **keys)) == pytest.approx(
        built_in, abs=1e-9
    )


@pytest.mark.parametrize(("num", "den"), [([2, 4, 1], [0.5, 2, 0]), ([0.2], [1, 1, 0])])
def test_anti_windup_leaves_the_limit_when_the_disturbance_ends(num, den):
    def leaves_at(anti_windup):
        pulse = {"d": [{"at": 2, "step_to": 2}, {"at": 60, "step_to": 0}]}
        block = linear(num=num, den=den, anti_windup=anti_windup)
        u = trace(lags(2, lower=-1), [block], duration=150, disturbances=pulse)["u"]
        return u[u < -0.9].index[-1]

    assert leaves_at(True) < 68 and leaves_at(False) > 100


def test_a_first_error_gives_neither_a_bump_nor_a_derivative_kick():
    run = trace(lags(400), [linear(num=[2, 4, 1], den=[0.5, 2, 0], setpoint=1.0)])
    assert run["u"].iloc[:4].to_numpy() == pytest.approx(0.5 * run.index[:4], abs=0.01)
    kicked = trace(lags(400), [linear(D=[[2]], setpoint=1.0, bumpless=False)])
    assert kicked["u"].iloc[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"num": [1]}, "give either num and den"),
        ({"num": [1, 0], "den": [1]}, "add a filter"),
        ({"num": [1], "den": [0]}, "den: give a coefficient"),
        ({"num": [float("nan")], "den": [1]}, "num: give finite"),
        ({"A": [[0]], "B": [[1], [1]], "C": [[1]]}, r"B: give 1 row\(s\)"),
        ({"D": [[1, 2], [3]]}, "rows of one length"),
        ({"D": [[1, 2]]}, "cv: got 1, but the controller has 2"),
        ({"D": [[1]], "setpoint": [0, 0]}, "setpoint: got 2"),
        ({"num": [1], "den": [1, -1], "dt": 0.7}, "multiple of the sample time"),
        ({"system": "1/s"}, "got a str"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(pw.InputError, match=message):
        trace(lags(1), [linear(**keys)])
