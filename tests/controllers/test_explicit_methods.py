"""Neighbouring-extremal feedback, invariants as blocks, and the region tracker."""

import numpy as np
import pytest
from samples import lags, scenario, step, trace

import plantwide as pw


def extremal(**keys):
    return {"block": "neighbouring-extremal", **keys}


def holds(cv, mv, setpoint=0.0, **keys):
    return {"block": "pi", "cv": cv, "mv": mv, "setpoint": setpoint, **keys}


def input_error(name, blocks, before, after, duration):
    """How far from the optimum the inputs come to rest after a change of the disturbances."""
    keys = {"settles": True, "start": {"disturbances": before}, "disturbances": after}
    run = pw.run(scenario(name, blocks, duration=duration, sample_time=1, **keys), noise=0)
    best = pw.optimize(pw.load_plant(name).with_values(after)).inputs
    return np.linalg.norm(run.trajectory().iloc[-1][best.index] - best)


GROS = ("cstr-gros", {"k1": 0.65, "k2": 0.014})
FLOW_LIMITED = ("cstr-srinivasan", {"k1": 0.5})
LINEAR = {"block": "invariants", "linear": True}


@pytest.mark.parametrize(
    ("plant", "blocks"),
    [
        (GROS, [extremal(noise_optimal=False)]),
        (GROS, [extremal(measurement_sd={"c_A": 0, "c_B": 0, "c_C": 0})]),
        (GROS, [LINEAR | {"outputs": ["a", "b"]}, holds("a", "q_A"), holds("b", "q_B")]),
        (FLOW_LIMITED, [extremal(inputs=["F_A"], noise_optimal=False, period=30)]),
        (FLOW_LIMITED, [LINEAR | {"outputs": ["c"], "inputs": ["F_A"]}, holds("c", "F_A")]),
    ],
)
def test_a_local_method_leaves_an_input_error_of_second_order(plant, blocks):
    name, nominal = plant
    if plant is FLOW_LIMITED:
        blocks = [holds("F", "F_B", 22, gain=0.9, integral_time=1), *blocks]
    large, small = (
        input_error(name, blocks, nominal, {k: v * (1 - share) for k, v in nominal.items()}, 2000)
        for share in (0.04, 0.02)
    )
    assert large / small == pytest.approx(4, rel=0.1)


def test_it_may_be_designed_in_another_region_than_that_of_the_start():
    local = extremal(at={"k1": 0.5}, inputs=["F_A"], period=30)
    blocks = [holds("F", "F_B", 22, gain=0.9, integral_time=1), local]
    assert input_error("cstr-srinivasan", blocks, {"k1": 0.75}, {"k1": 0.5}, 500) < 1e-6


def test_exact_invariants_leave_none():
    blocks = [{"block": "invariants", "outputs": ["a", "b"]}, holds("a", "q_A"), holds("b", "q_B")]
    assert input_error("cstr-gros", blocks, GROS[1], {"k1": 0.4, "k2": 0.02}, 2000) < 1e-8


def test_the_noise_optimal_gains_are_those_of_the_paper():
    block = extremal(input_sd={"q_A": 0.00277867, "q_B": 0.00383481})
    (found,) = pw.run(scenario("cstr-gros", [block], duration=1)).about["tunings"]["only"]
    k_y, k_u = (
        [[-1.354, -0.651, 0.266], [-1.762, -0.476, 0.463]],
        [[0.348, -0.172], [0.579, -0.324]],
    )
    assert np.c_[found["K_y"], found["K_u"]] == pytest.approx(np.c_[k_y, k_u], abs=5e-4)


def test_it_updates_once_a_period_and_starts_without_a_bump():
    keys = {"disturbances": step(1.0, at=0.5), "start": {"inputs": {"u": 0.25}}, "duration": 7}
    u = trace(lags(), [extremal(period=2, noise_optimal=False)], **keys)["u"]
    assert u[:1.5].tolist() == [0.25] * 4 and u[2.0:].tolist() == pytest.approx([-1.0] * 11)
    slow = trace(lags(3.0), [extremal(period=2, noise_optimal=False)], **keys)["u"]
    assert slow.index[slow.diff().abs() > 0].tolist() == [2, 4, 6]


def tracker(**keys):
    switches = [
        {"from": "low", "to": "high", "above": {"time": 2}, "below": {"time": 3}},
        {"from": "low", "to": "never", "above": {"time": 2}},
        {"from": "high", "to": "low", "above": {"time": 30}},
    ]
    regions = {"low": ["loop"], "high": [4], "never": [9]}
    block = {"block": "region-tracker", "outputs": ["u"], "regions": regions, "switches": switches}
    return block | keys


def test_the_tracker_takes_the_first_switch_and_nothing_winds_up():
    blocks = [holds("y", "loop", gain=0.5, integral_time=1), tracker()]
    result = pw.run(scenario(lags(1.0), blocks, duration=32))
    run = result.trajectory().set_index("time")
    assert run["region"][[2.0, 2.5, 30.0, 30.5, 31.0]].tolist() == [1, 2, 2, 1, 3]
    assert run["u"][30.5] == pytest.approx(4 - 0.5 * 4)
    assert result.about["events"]["only"] == {"region-change": 3}


@pytest.mark.parametrize("structure", ["region-tracking", "invariant-selectors"])
@pytest.mark.parametrize("first", [0.4, 0.75, 1.1])
def test_the_reactor_starts_without_a_bump_and_finds_the_optimum_of_each_region(structure, first):
    steps = {0: first, 100: 1.2, 600: 0.3, 1100: 0.75}
    script = {"k1": [{"at": at, "step_to": k1} for at, k1 in steps.items()]}
    study = pw.load_scenario("cstr-srinivasan", mismatch={}, disturbances=script, duration=1600)
    run = pw.run(study, structure, noise=0).trajectory().set_index("time")
    for time, k1 in zip((0, 599, 1099, 1599), steps.values(), strict=True):
        best = pw.optimize(study.plant.with_values({"k1": k1})).inputs
        assert run.loc[time, best.index].tolist() == pytest.approx(best.tolist(), abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "block", "message"),
    [
        ("cstr-gros", extremal(measurements=["c_A"], noise_optimal=False), "too few measurements"),
        ("cstr-gros", extremal(measurements=["c_A", "c_C"], noise_optimal=False), "too few"),
        ("cstr-gros", extremal(measurements=["k1"]), "unknown sensor 'k1'"),
        ("cstr-gros", extremal(measurements=["c_A", "q_A"]), "q_A is this block's own input"),
        ("cstr-gros", extremal(input_sd={"qA": 1}), "input_sd: unknown input 'qA'"),
        ("cstr-gros", extremal(disturbance_sd={"k1": -1}), "k1 is -1; give zero or more"),
        ("cstr-gros", extremal(outputs=["a"]), "one name for each of q_A, q_B"),
        ("cstr-srinivasan", extremal(), r"\(F, q\) leave no input free"),
        (lags(1.0), extremal(), "d has no range"),
        ("cstr-srinivasan", {"block": "invariants", "outputs": ["c"]}, "leave 0 invariant"),
        ("cstr-gros", LINEAR | {"outputs": ["c"], "at": {"k3": 1}}, "at: unknown disturbance"),
        (lags(1.0), tracker(start="lo"), "start: unknown region 'lo'"),
        (lags(1.0), tracker(regions={"low": [1, 2]}), "regions.low: give a signal or a number"),
        (lags(1.0), tracker(switches=[{"from": "low", "to": "high"}]), "give above or below"),
        (lags(1.0), tracker(switches=[{"from": "low", "too": "high"}]), "did you mean 'to'"),
    ],
)
def test_bad_input(plant, block, message):
    with pytest.raises(pw.InputError, match=message):
        pw.run(scenario(plant, [block]))
