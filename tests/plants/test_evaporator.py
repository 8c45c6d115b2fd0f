"""Expected values were computed independently, from the explicit steady state and by CVODES."""

import numpy as np
import pytest

import plantwide as pw

CANDIDATES = ["P2", "T2", "T3", "F2", "F100", "T201", "F3", "F5", "F200", "F1"]


@pytest.fixture(scope="module")
def optimum():
    return pw.optimize(pw.load_plant("evaporator"))


def test_the_optimum_is_that_of_the_thesis(optimum):
    printed = {"F1": 9.469, "F2": 1.334, "F3": 24.721, "F4": 8.135, "F5": 8.135, "P2": 51.412}
    printed |= {"T2": 88.4, "T3": 81.066, "F100": 9.434, "T100": 151.52, "Q100": 345.292}
    printed |= {"F200": 217.738, "T201": 45.55, "Q200": 313.21, "L2": 1.0, "cost": -582.233}
    assert dict(optimum.signals[list(printed)]) == pytest.approx(printed, abs=0.002)
    prices = dict(optimum.multipliers[list(optimum.active)])
    assert prices == pytest.approx({"X2_min": 211.02, "P100.upper": 0.08406}, rel=1e-4)
    poles = np.sort(pw.linearize(optimum).poles().real)
    assert poles == pytest.approx([-0.06668, -0.04076, 0], abs=1e-5)


def test_a_thin_feed_brings_the_pressure_to_its_limit(optimum):
    found = pw.optimize(optimum.plant.with_values({"X1": 4.75}))
    assert "P2_min" in found.active
    assert [*found.inputs[["F200", "F1"]], found.cost] == pytest.approx(
        [144.998, 7.714, -258.196], abs=1e-3
    )


def test_gains_with_the_level_held_are_those_of_the_local_model(optimum):
    local = pw.local_model(optimum, inputs=["F200", "F1"], measurements=CANDIDATES)
    assert local.Juu.ravel() == pytest.approx([0.005564, -0.133386, -0.133386, 16.736625], rel=1e-4)
    assert local.Wd == pytest.approx([0.25, 8, 5])
    function = pw.steady_gains(optimum, CANDIDATES, held={"L2": "F3", "X2": "F2"})
    gains = function(optimum.x, optimum.u, optimum.d, optimum.p).full()
    assert gains[:, [4, 0]] == pytest.approx(local.Gy, abs=1e-9)
    assert not gains[:, [1, 2]].any()


@pytest.mark.parametrize(
    ("held", "message"),
    [
        (None, "'L2' integrates; name the input"),
        ({"L2": "F3", "X2": "P100"}, "F3, P100 cannot hold L2, X2"),
        ({"L2": "F3", "X2": "F3"}, "one input cannot hold two"),
        ({"L2": "F9"}, "F9"),
    ],
)
def test_gains_need_a_level_that_is_held(optimum, held, message):
    with pytest.raises(pw.PlantwideError, match=message):
        pw.steady_gains(optimum, ["cost"], held=held)


@pytest.mark.parametrize(
    ("measurements", "loss", "lowest_x2", "highest_p2"),
    [
        (["F200", "F1"], 13.77, 35.12, 61.3),
        (["F3", "F200"], 13.38, 35.12, 59.5),
        (["F2", "F100", "F200"], 0.788, 34.99, 75.9),
    ],
)
def test_closed_loop(measurements, loss, lowest_x2, highest_p2):
    inner = pw.load_scenario("evaporator").source["structures"]["constant-flows"][:2]
    combination = {"block": "self-optimizing", "measurements": measurements, "decouple": True}
    slow = {"block": "pi", "gain": 0.012, "integral_time": 1.2}
    blocks = [
        *inner,
        combination | {"mv": ["F200", "F1"], "outputs": ["c1", "c2"]},
        slow | {"cv": "c1", "mv": "F200"},
        slow | {"cv": "c2", "mv": "F1"},
    ]
    scenario = pw.load_scenario("evaporator", structures={"only": blocks}, sample_time=0.1)
    result = pw.run(scenario, noise=0)
    rows = result.trajectory()
    assert result.summary["raw_loss"][0] / (4100 / 60) == pytest.approx(loss, rel=0.02)
    assert rows["X2"].min() == pytest.approx(lowest_x2, abs=0.02)
    assert rows["P2"].max() == pytest.approx(highest_p2, abs=0.1)
