"""The linear search of a design: its closed loops, the pairs that it finds, and its switching."""

from dataclasses import replace
from pathlib import Path

import casadi as ca
import control
import numpy as np
import pytest
import zoo
from hypothesis import given
from hypothesis import strategies as st

import plantwide as pw
from benchmarks.bench_design import CASES
from plantwide.design.synthesis.assembly import Assembly
from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.limits import find_limits
from plantwide.design.synthesis.linear_loops import ClosedLoops
from plantwide.design.synthesis.loops import Loop, direct
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.search import Search
from plantwide.design.synthesis.switching import Switching
from plantwide.design.tuning.descent import descended

EXAMPLES = Path(__file__).parents[2] / "examples"


def switching_of(plant):
    window = OperatingWindow(pw.load_scenario(CASES[plant]).plant if plant in CASES else plant)
    return Switching(window, find_limits(window), 12 * window.lag, Clock())


def best(switching):
    return switching.search(switching.nominal).best((), 1)[0].loops


def pairs(loops):
    return {(loop.mv, loop.cv) for loop in loops}


@pytest.fixture(scope="module")
def oscillator():
    """Its model, and the same as python-control samples it."""
    switching = switching_of(zoo.oscillator())
    window = switching.window
    plant = control.c2d(pw.linearize(window.nominal, ["x"])[0, 0], window.dt)
    return switching.search(switching.nominal).model, control.tf(plant)


@given(st.floats(-3, 4), st.sampled_from([1, -1]), st.floats(-2, 2))
def test_the_unstable_modes_and_ms_agree_with_python_control(oscillator, power, sign, time):
    (model, plant), gain, time = oscillator, sign * 2**power, 2**time
    dt = plant.dt
    pi = gain * control.tf([1, dt / time - 1], [1, -1], dt)
    sensitivity = control.feedback(1, pi * plant)
    rates = np.log(np.abs(sensitivity.poles())) / dt + model.contour.decay
    closed = ClosedLoops(model, (Loop(direct("x"), "u", gain, time),))
    if np.abs(rates).min() > 0.02:  # nearer to the contour, its points cannot tell the side
        assert closed.unsettled[0] == np.sum(rates > 0)
    peak = np.abs(sensitivity(model.contour.z[model.contour.band])).max()
    assert closed.peaks[0, 0] == pytest.approx(peak, rel=1e-6)


@pytest.mark.parametrize("index", [0, 1])
def test_the_update_for_other_tunings_gives_what_closing_the_loops_anew_does(index):
    switching = switching_of("jacketed_reactor")
    model = switching.search(switching.nominal).model
    loops = [Loop(direct("Tj"), "valve", -0.1, 1.0), Loop(direct("T_well"), "Tj.setpoint", 5, 6)]
    factors = np.array([0.02, 0.7, 1.0, 1.6, 40.0])  # the first and the last are unstable
    gains, times = loops[index].gain * factors, loops[index].integral_time * factors**0.2
    updated = ClosedLoops(model, tuple(loops)).with_tunings(index, gains, times)
    for gain, time, score in zip(gains, times, updated, strict=True):
        loops[index] = replace(loops[index], gain=gain, integral_time=time)
        assert score == pytest.approx(ClosedLoops(model, tuple(loops)).score, rel=1e-6)


def test_the_loss_with_the_inputs_held_is_that_of_the_local_model():
    switching = switching_of(pw.load_plant("cstr-gros"))
    local = pw.local_model(switching.window.nominal)
    expected = np.trace((local.Jud * local.Wd).T @ np.linalg.solve(local.Juu, local.Jud * local.Wd))
    model = switching.search(switching.nominal).model
    distances = ClosedLoops(model, ()).outputs[0, model.criterion.economic]
    assert np.sum(np.abs(distances) ** 2) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        ("wood_berry", {("R", "xD"), ("S", "xB")}),
        ("jacketed_reactor", {("valve", "Tj"), ("Tj.setpoint", "T_well")}),
        ("haldane_chemostat", {("D", "S")}),
        (zoo.inverse_response(), {("direct", "y"), ("strong", "applied.direct")}),
    ],
)
def test_the_search_finds_the_textbooks_pairs(plant, expected):
    switching = switching_of(plant)
    assert pairs(switching.everywhere(best(switching)).loops) == expected


def test_a_noisy_sensor_gets_a_loop_that_does_not_shake_its_input():
    gains = {}
    for noise in (0.001, 0.2):
        (loop,) = best(switching_of(zoo.tank(noise=noise)))
        gains[noise] = loop.gain
    # The optimum has q = 0.5 of 0 to 2, so noise may move it by about a tenth of 0.5.
    assert 0.2 * gains[0.2] < 0.06 < 0.2 * gains[0.001]


def test_a_moving_bottleneck_gets_bidirectional_inventory_control():
    switching = switching_of("pasteuriser_line")
    loops = switching.everywhere(best(switching)).loops
    flows, setpoints = ["inlet", "pump1", "pump2", "outlet"], {k.key[:2]: k.setpoint for k in loops}
    for number in (1, 2, 3):
        inflow, outflow = (setpoints[f"level{number}", flows[number - side]] for side in (1, 0))
        assert inflow > outflow == 25
    assert setpoints["T", "steam"] > setpoints["T", "pump1"] == pytest.approx(72)
    assert len(loops) == 8 and {loop.side for loop in loops if loop.mv != "steam"} == {1}


def test_each_side_of_a_band_gets_its_own_override():
    m = pw.Model("band")
    t, q = m.state("T", 21.0), m.input("q", 0.0, lower=-10, upper=10)
    m.derivative(t, q + m.disturbance("outside", 17.0, lower=15.0, upper=29.0) - t)
    m.measure("T", t, noise=0.01, delay=0.1)
    m.constrain("cold", 20 - t)
    m.constrain("hot", t - 24)
    m.minimize(q**2)
    switching = switching_of(m.build())
    loops = switching.everywhere(best(switching)).loops
    assert [(loop.mv, loop.side, loop.setpoint) for loop in loops] == [("q", -1, 20), ("q", 1, 24)]


def test_a_split_range_uses_the_inputs_in_their_order_of_price():
    switching = switching_of("room_heating")
    layout = switching.everywhere(best(switching))
    _, split = Assembly(switching.window.plant, switching.limits, layout).tables
    assert split["outputs"] == ["AC", "CW", "HW", "EH"]
    assert split["ranges"] == [[1, 0], [1, 0], [0, 1], [0, 1]]


def test_a_slow_input_becomes_a_valve_position_controller():
    m = pw.Model("heaters")
    cheap, dear = m.input("cheap", 2, lower=0, upper=5), m.input("dear", 0, lower=0, upper=5)
    t, grate, steam = m.state("T", 20.0), m.state("grate", 2.0), m.state("steam", 2.0)
    m.derivative(grate, (cheap - grate) / 5)
    m.derivative(steam, (grate - steam) / 5)
    m.derivative(t, (steam + dear - m.disturbance("load", 2, lower=1, upper=3)) / 4)
    m.measure("T", t, noise=0.01)
    m.constrain("warm", 20 - t)
    m.minimize(cheap + 1.5 * dear + t)
    switching = switching_of(m.build())
    (loops,) = switching.assisted(best(switching))
    assert pairs(loops) == {("dear", "T"), ("cheap", "applied.dear")}


def test_feedforward_that_is_a_ratio_is_written_as_one():
    switching = switching_of("inline_blender")
    search = Search(switching.search(switching.nominal).model, Clock(), feedforward=True)
    layout = switching.everywhere(search.best(best(switching), 1)[0].loops)
    tables = Assembly(switching.window.plant, switching.limits, layout).tables
    formulas = {table["output"]: table["value"] for table in tables if table["block"] == "formula"}
    assert formulas["water"] == "water.for.content * feed / 10"


def in_other_units(plant):
    """The same plant with each signal and the cost in another unit."""
    rng = np.random.default_rng(1)
    groups = ("states", "inputs", "disturbances", "sensors", "constraints")
    factor = {item.name: 10.0 ** rng.integers(-5, 6) for g in groups for item in getattr(plant, g)}
    fx, fu, fd, fy, fg = (ca.DM([factor[i.name] for i in getattr(plant, g)]) for g in groups)
    x, u, d, p = plant.symbols()
    at = plant.equations(x / fx, u / fu, d / fd, p)
    results = [at.rates * fx, at.measurements * fy, at.outputs, at.constraints * fg, at.cost * 1e4]

    def scaled(group, *fields):
        return tuple(
            replace(item, **{key: getattr(item, key) * factor[item.name] for key in fields})
            for item in getattr(plant, group)
        )

    return replace(
        plant,
        **{group: scaled(group, "value", "lower", "upper") for group in groups[:3]},
        sensors=scaled("sensors", "noise", "bias"),
        function=ca.Function("plant", [x, u, d, p], results, list("xudp"), list("fyogJ")),
    )


@pytest.mark.parametrize("name", ["runaway_reactor", "surge_reactor"])
def test_units_do_not_change_the_choices(name):
    def choices(plant):
        switching = switching_of(plant)
        loops = switching.everywhere(best(switching)).loops
        return pairs(loops), [switching.window.dt, *(loop.integral_time for loop in loops)]

    plant = pw.load_plant(EXAMPLES / f"{name}.py")
    usual, other = choices(plant), choices(in_other_units(plant))
    assert other[0] == usual[0]
    assert other[1] == pytest.approx(usual[1], rel=0.01)


@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=6))
def test_the_pattern_search_finds_the_least_merit_within_its_limits(centre):
    n = len(centre)
    limits = np.array([[-1.0] * n, [1.0] * n])
    found = descended(lambda x: ((x - centre) ** 2).sum(axis=1), np.eye(n), limits, lambda _: True)
    assert found == pytest.approx(np.clip(centre, -1, 1), abs=0.04)
