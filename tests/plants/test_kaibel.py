"""Expected values come from an independent model of the column, controlled in continuous time."""

import numpy as np
import pytest

import plantwide as pw

LOOPS = [
    {"block": "pi", "cv": cv, "mv": mv, "gain": gain, "integral_time": 10}
    for cv, mv, gain in [
        ("T28", "L", -0.2),
        ("T65", "S1", 0.07),
        ("T49", "S2", 0.09),
        ("T9", "RL", -0.04),
    ]
]


@pytest.fixture(scope="module")
def plant():
    return pw.load_plant("kaibel")


def test_the_steady_state_from_a_cold_start(plant):
    rest = pw.steady_state(plant, {"L": 2.85, "S1": 0.25, "S2": 0.25, "RL": 0.3})
    assert rest.cost == pytest.approx(0.0262257, abs=1e-7)


def test_the_optimum_and_its_local_model(plant):
    optimum = pw.optimize(plant)
    assert optimum.active == ()  # though traces come very near their bound
    assert optimum.u == pytest.approx([2.850512, 0.249953, 0.250568, 0.282017], abs=2e-6)
    expected = {"cost": 0.01918091, "purity_D": 0.987651, "purity_S1": 0.962896}
    expected |= {"purity_S2": 0.973903, "purity_B": 0.998854, "T1": 73.608, "T20": 103.554}
    expected |= {"T28": 69.610, "T49": 101.924, "T65": 86.544, "T71": 117.671}
    assert dict(optimum.signals[list(expected)]) == pytest.approx(expected, rel=1e-5)
    assert list(optimum.states.filter(like="M")) == pytest.approx([0.5] * 75, abs=1e-5)

    local = pw.local_model(optimum)
    assert local.measurements == tuple(f"T{i}" for i in range(1, 72))
    assert np.diag(local.Juu) == pytest.approx([2212.87, 2050.63, 1953.95, 170.45], rel=1e-4)
    assert np.diag(local.Gy[[27, 64, 48, 8]]) == pytest.approx(
        [-453.7, 451.7, 6288.7, -763.8], rel=2e-4
    )
    assert local.Wd == pytest.approx([0.25, 0.1, 0.25, 0.05, 0.05, 0.05, 0.05])


def test_four_temperature_loops_through_changes_that_add_up(plant):
    nominal = {variable.name: variable.value for variable in plant.disturbances}
    changes = {"F": 1.25, "RV": 0.3, "zB": 0.3, "V": 2.75, "qF": 0.85}
    script = {
        name: [{"at": 200 * number, "step_to": value}, {"at": 1200, "step_to": nominal[name]}]
        for number, (name, value) in enumerate(changes.items(), start=1)
    }
    keys = {"plant": plant, "duration": 1400, "sample_time": 0.25, "disturbances": script}
    keys["integrator"] = {"tolerance": 0.01}  # pilot runs of this script would take a minute
    rows = pw.run(keys | {"structures": {"only": LOOPS}}, noise=0).trajectory().set_index("time")
    ends = rows.loc[np.arange(200, 1401, 200) - 0.25]
    assert list(ends["cost"]) == pytest.approx(
        [0.019181, 0.030580, 0.040742, 0.051321, 0.059599, 0.056071, 0.019181], abs=5e-6
    )
    assert list(ends["optimal_cost"]) == pytest.approx(
        [0.019181, 0.030492, 0.040512, 0.050893, 0.059195, 0.055718, 0.019181], abs=1e-6
    )
