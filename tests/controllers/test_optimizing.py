"""Primal-dual control and gradient selectors, with default tunings, against the NLP's optimum."""

from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from samples import scenario, tunings

import plantwide as pw
from plantwide.toolkit import reading

EKF, GRADIENT = {"block": "ekf"}, {"block": "model-gradient"}
RUNAWAY = Path(__file__).parents[2] / "examples" / "runaway_reactor.py"
METHODS = ["primal-dual", "primal-dual-solver", "gradient-selectors"]


def structure(method, **keys):
    model = [EKF] if method == "primal-dual-solver" else [EKF, GRADIENT]
    return [*model, {"block": method, **keys}]


def ends(plant, structures, name, values, hold, dt):
    """For each value of a disturbance: the optimum, and each structure's last row."""
    events = [{"at": i * hold + dt, "step_to": value} for i, value in enumerate(values)]
    keys = {"duration": hold * len(values), "sample_time": dt, "disturbances": {name: events}}
    result = pw.compare(scenario(plant, structures=structures, **keys), noise=0)
    runs = {key: result.trajectory(key).set_index("time") for key in structures}
    for i, value in enumerate(values, start=1):
        optimum = pw.optimize(plant.with_values({name: value}))
        yield optimum, {key: rows.loc[i * hold] for key, rows in runs.items()}


def assert_optimal(optimum, rows):
    for key, row in rows.items():
        assert dict(row[optimum.inputs.index]) == pytest.approx(dict(optimum.inputs), abs=2e-3), key
        for name in (c.name for c in optimum.plant.constraints if f"multiplier.{c.name}" in row):
            price = pytest.approx(optimum.multipliers[name], rel=2e-3, abs=2e-3)
            assert row[f"multiplier.{name}"] == price, key


def blend(flat=False, twice=False):
    """Two lagging flows with targets 2d and d, under three limits, one of them not measured."""
    m = pw.Model("blend")
    d = m.disturbance("d", 1.0, lower=-1.0, upper=4.0)
    u, v = m.input("u", 1.0, lower=-1.0, upper=4.0), m.input("v", 1.0, lower=-2.0, upper=5.0)
    a, b = m.state("a", 1.0), m.state("b", 1.0)
    m.derivative(a, (u - a) / 2)
    m.derivative(b, (v - b) / 3)
    m.measure("a", a, noise=0.01)
    m.measure("d", d, noise=0.01)
    m.measure("total_percent", 50 * a + 50 * b, noise=0.1)
    m.constrain("total", b + a - (2.0 if twice else 6.0))
    m.constrain("again" if twice else "b_low", 2 * (a + b) - 4.0 if twice else -0.5 - b)
    m.constrain("a_high", a**2 - 25.0)
    m.minimize(
        (a + b - d) ** 2 if flat else (a - 2 * d) ** 2 + (b - d) ** 2 + 0.5 * (a - 2 * d) * (b - d)
    )
    return m.build()


@pytest.mark.parametrize(
    ("name", "disturbance", "values", "hold", "dt", "regions", "critical"),
    [
        ("cstr-economou", "CAin", (0.42, 0.27, 0.35), 5000, 1, 2, "T"),
        ("williams-otto", "F_A", (1.3, 2.1), 90_000, 30, 2, "x_G"),
        ("cstr-srinivasan", "k1", (0.5, 0.75, 1.2), 2500, 1, 3, "q"),
    ],
)
def test_each_method_settles_at_the_optimum_of_each_region(
    name, disturbance, values, hold, dt, regions, critical
):
    structures = {method: structure(method) for method in METHODS}
    structures["override"] = structure("primal-dual", override=[critical])
    seen = set()
    for optimum, rows in ends(pw.load_plant(name), structures, disturbance, values, hold, dt):
        assert_optimal(optimum, rows)
        seen.add(optimum.active)
    assert len(seen) == regions


def test_input_limits_and_more_constraints_than_inputs():
    structures = {method: structure(method) for method in METHODS}
    structures["single loops"] = structure("primal-dual", decouple=False, augmented=True)
    structures["ideal"] = [{"block": "ideal-gradient"}, {"block": "primal-dual"}]
    seen = set()
    for optimum, rows in ends(blend(), structures, "d", (1.0, 4.0, -1.0, 0.5), 1000, 0.25):
        assert_optimal(optimum, rows)
        seen |= set(optimum.active)
    assert seen == {"total", "b_low", "u.upper", "u.lower"}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_region_that_only_a_mixed_corner_reaches_is_designed_for(sign):
    m = pw.Model("corner")
    u, v = m.input("u", 0.0, lower=-0.1, upper=5.0), m.input("v", 0.0, lower=-3.0, upper=3.0)
    d1, d2 = (m.disturbance(name, 0.0, lower=-1.0, upper=1.0) for name in ("d1", "d2"))
    a, b = m.state("a", 0.0), m.state("b", 0.0)
    m.derivative(a, u - a)
    m.derivative(b, v - b)
    m.measure("a", a)
    m.measure("b", b)
    m.constrain("limit", 2 * a + b - 1.1)
    m.minimize(a**2 + (b - d1 - sign * d2) ** 2)
    steps = {"d1": [{"at": 1, "step_to": 1.0}], "d2": [{"at": 1, "step_to": sign}]}
    blocks = [{"block": "ideal-gradient"}, {"block": "gradient-selectors"}]
    result = pw.run(scenario(m.build(), blocks, duration=100, sample_time=0.1, disturbances=steps))
    assert result.about["tunings"]["only"][-1]["pairing"] == {"limit": "v"}
    # u is at its limit there, which leaves b = 1.1 − 2 × (−0.1).
    assert list(result.trajectory().iloc[-1][["a", "b"]]) == pytest.approx([-0.1, 1.3], abs=1e-3)


def test_selectors_hand_a_constraint_on_when_its_input_saturates():
    m = pw.Model("heaters")
    main, spare = m.input("main", 1.0, lower=0, upper=2), m.input("spare", 0.5, lower=0, upper=4)
    t, load = m.state("T", 0.0), m.disturbance("load", 3.0, lower=2.0, upper=7.0)
    m.derivative(t, 2 * main + 0.8 * spare - load - t)
    m.measure("T", t)
    m.constrain("warm", -t)
    m.minimize(main**2 + spare**2)
    steps = {"load": [{"at": 1, "step_to": 6.5}, {"at": 100, "step_to": 3.0}]}
    block = {"block": "gradient-selectors", "pairing": {"warm": "main"}}
    keys = {"duration": 200, "sample_time": 0.1, "disturbances": steps}
    result = pw.run(scenario(m.build(), [{"block": "ideal-gradient"}, block], **keys))
    assert result.about["tunings"]["only"][-1]["handed_on"]["warm"]["input"] == "spare"
    rows = result.trajectory().set_index("time")[["main", "spare"]]
    assert list(rows[:99].iloc[-1]) == pytest.approx([2.0, 2.5 / 0.8], abs=1e-3)
    assert list(rows.iloc[-1]) == pytest.approx(np.array([2.0, 0.8]) * 3 / 4.64, abs=1e-3)


def test_an_equality_has_a_multiplier_of_either_sign():
    structures = {method: structure(method) for method in METHODS}
    for optimum, rows in ends(
        pw.load_plant("parallel-units"), structures, "total", (9,), 500, 0.25
    ):
        assert optimum.multipliers["demand"] < 0
        assert_optimal(optimum, rows)


def test_other_loops_may_keep_a_constraint_and_a_level():
    m = pw.Model("tank")
    level, heat = m.state("level", 1.0), m.state("heat", 1.0)
    feed, out, fuel = (m.input(name, 1.0, lower=0.0, upper=9.0) for name in ("feed", "out", "fuel"))
    d = m.disturbance("d", 1.0, lower=0.5, upper=2.0)
    m.derivative(level, (feed - out) / 5)
    m.derivative(heat, fuel - d * feed - heat)
    m.measure("level", level, noise=0.01)
    m.measure("heat", heat, noise=0.01)
    m.constrain("warm", 1 - heat)
    m.minimize(fuel**2 - 10 * out)
    plant, levels = m.build(), {"inventories": {"level": "out"}}
    loops = [
        {"block": "pi", "cv": "level", "mv": "out"},
        {"block": "pi", "cv": "heat", "mv": "fuel"},
    ]
    keys = levels | {"held": {"warm": "fuel"}}
    structures = {
        "gradient": [*loops, EKF, GRADIENT | levels, {"block": "primal-dual", **keys}],
        "solver": [*loops, EKF, {"block": "primal-dual-solver", **keys}],
        "combination": [
            *loops,
            {"block": "ideal-gradient"} | levels,
            {"block": "gradient-combination", "outputs": ["c"]} | levels,
            {"block": "pi", "cv": "c", "mv": "feed", "setpoint": 0, "tau_c": 5},
        ],
    }
    for optimum, rows in ends(plant, structures, "d", (1.0, 1.5), 200, 0.1):
        assert_optimal(optimum, rows)
    with pytest.raises(pw.InputError, match="inventories: a state integrates"):
        pw.run(scenario(plant, structure("primal-dual")))


def test_the_default_pairing_passes_over_an_input_that_starts_at_a_limit():
    m = pw.Model("fuels")
    u, v = (m.input(name, 1.0, lower=0.0, upper=3.0) for name in "uv")
    x = m.state("x", 1.0)
    m.derivative(x, m.disturbance("d", 1.1, lower=0.5, upper=2.0) * u + v - x)
    m.measure("x", x)
    m.constrain("enough", 2.5 - x)
    m.minimize(1.2 * u + v)
    blocks = [{"block": "ideal-gradient"}, {"block": "gradient-selectors"}]
    assert tunings(m.build(), blocks)[-1]["pairing"] == {"enough": "v"}


def test_a_plant_that_settles_is_estimated_and_tuned_as_such():
    keys = {"settles": True, "disturbances": {"CAin": [{"at": 2, "step_to": 0.4}]}}
    blocks = structure("gradient-selectors")
    rows = pw.run(scenario("cstr-economou", blocks, duration=60, **keys), noise=0).trajectory()
    assert (rows["estimate.T"] - rows["T"]).abs().iloc[-50:].max() < 1e-3
    best = pw.optimize(pw.load_plant("cstr-economou").with_values({"CAin": 0.4}))
    assert_optimal(best, {"selectors": rows.iloc[-1]})


def test_a_multiplier_does_not_wind_up_while_its_constraint_cannot_be_met():
    m = pw.Model("short")
    x, u = m.state("x", 1.0), m.input("u", 1.0, lower=0.0, upper=2.0)
    m.derivative(x, u - x)
    m.measure("x", x)
    m.constrain("enough", 1 - x)
    m.minimize(u**2)
    # A sensor that sticks below the limit asks for ever more.
    keys = {
        "start": {"inputs": {"u": 0.5}},
        "sensors": {"x": {"stuck_at": 0.2, "stuck_until": 200}},
    }
    blocks = [{"block": "ideal-gradient"}, {"block": "primal-dual"}]
    rows = pw.run(scenario(m.build(), blocks, duration=260, sample_time=0.1, **keys)).trajectory()
    assert rows["u"].iloc[0] == 0.5 and rows["u"].max() == 2.0
    assert rows["multiplier.enough"].max() < 6  # 4 holds u at its limit
    assert rows["u"].iloc[-1] == pytest.approx(1.0, abs=0.01)


def test_the_solver_limits_its_rate_and_holds_and_counts_while_it_searches():
    blocks = structure("primal-dual-solver", rates={"u": 0.05}, tau=2.0)
    blocks[0] = EKF | {"drift_time": 0.01}
    keys = {"disturbances": {"d": [{"at": 2, "step_to": 2.0}]}, "duration": 60}
    result = pw.run(scenario(blend(), blocks, **keys), noise=0)
    rows = result.trajectory().set_index("time")
    assert rows["u"].diff().max() == pytest.approx(0.05 * 0.5)
    held = int(result.about["events"]["only"]["inputs_held"])
    assert held >= 1 and (rows["v"].diff().loc[2:].abs().iloc[: held + 1] > 1e-9).tolist() == [
        False
    ] * held + [True]


def test_constraints_are_read_from_sensors_where_those_determine_them():
    def read(plant, index, signal=None):
        optimum = pw.optimize(plant)
        found = reading(optimum, plant.constraints[index].name, signal)
        point = pw.steady_state(plant, dict(0.9 * optimum.inputs), near=optimum).signals
        value = found({name: point[name.split(".")[-1]] for name in found.signals})
        assert float(ca.evalf(value)) == pytest.approx(point[plant.constraints[index].signal])
        return set(found.signals)

    assert read(pw.load_plant("cstr-srinivasan"), 1) == {"q"}
    assert read(blend(), 0) == {"total_percent"}
    assert read(blend(), 1) == {"a", "total_percent"}
    assert read(blend(), 2) == {"a"}
    assert read(blend(), 1, "true.b") == {"true.b"}

    plant = blend()
    x, u, d, p = plant.symbols()
    at = plant.equations(x, u, d, p)
    results = at._replace(measurements=at.measurements[:2])
    function = ca.Function("plant", [x, u, d, p], results, list("xudp"), list("fyogJ"))
    assert read(replace(plant, sensors=plant.sensors[:2], function=function), 1) == {"estimate.b"}


def test_a_block_may_supply_a_constraints_value():
    own = {"block": "combination", "inputs": ["surplus"], "outputs": ["g"], "H": [[1.0]]}
    blocks = [own, *structure("primal-dual", measured={"demand": "g"})]
    for optimum, rows in ends(
        pw.load_plant("parallel-units"), {"a": blocks}, "total", (7, 6), 500, 0.25
    ):
        assert_optimal(optimum, rows)


@pytest.mark.parametrize(
    ("plant", "method", "keys", "message"),
    [
        (blend(flat=True), "primal-dual", {}, "the Hessian is singular"),
        (blend(twice=True), "gradient-selectors", {}, r"\(total, again\) are dependent"),
        ("cstr-economou", "primal-dual", {"augmented": False}, "singular or indefinite"),
        ("cstr-economou", "primal-dual", {"inputs": ["F"]}, "name the loop that keeps it in held"),
        ("cstr-economou", "gradient-selectors", {"pairing": {"T": "F", "CB": "F"}}, "both active"),
        (blend(), "gradient-selectors", {"pairing": {"a_high": "v"}}, "does not move 'a_high'"),
        (blend(), "primal-dual", {"held": {"a_high": "v"}}, "gain matrix .* is singular"),
        (blend(), "primal-dual", {"measured": {"total": "a"}}, "do not determine it"),
        (blend(), "primal-dual", {"override": ["totl"]}, "did you mean 'total'"),
        (blend(), "primal-dual", {"gains": {"u": 1.0}}, "gains: give one with its sign for each"),
        (blend(), "primal-dual-solver", {"rates": {"u": -1}}, "rates.u is -1"),
        (str(RUNAWAY), "primal-dual-solver", {"tau": 50}, "does not converge at"),
        (blend(), "primal-dual", {"separation": 0.5}, "separation is 0.5; give 1 or more"),
    ],
)
def test_a_design_that_cannot_work_is_explained(plant, method, keys, message):
    with pytest.raises(pw.InputError, match=message):
        pw.run(scenario(plant, structure(method, **keys)))


def test_an_override_keeps_its_constraint_far_closer():
    slow = {"tau": 15.0, "separation": 4.0}
    structures = {
        "primal-dual": structure("primal-dual", **slow),
        "override": structure("primal-dual", override=["T"], **slow),
    }
    result = pw.compare(pw.load_scenario("cstr-economou", structures=structures), noise=0)
    peaks = result.violations.query("constraint == 'T'").set_index("structure")["peak"]
    assert peaks["override"] < 0.2 * peaks["primal-dual"] and np.isfinite(peaks).all()
