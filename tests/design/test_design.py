"""Designs for the examples, the quick built-ins and plants that each pose one difficulty."""

import contextlib
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import zoo
from samples import TANK_FILE

import plantwide as pw
from plantwide.design.synthesis import gradient_loops
from plantwide.design.synthesis.constraint_loops import ConstraintLayer
from plantwide.design.synthesis.design import design_structures
from plantwide.design.synthesis.economic_loops import on_combinations, on_singles
from plantwide.design.synthesis.limits import find_limits
from plantwide.design.synthesis.loop_tuning import tuned_loops
from plantwide.design.synthesis.loops import Rejected
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.pairing import Pairer
from plantwide.design.synthesis.self_optimizing import OptimalData
from plantwide.design.synthesis.stabilising import stabilised
from plantwide.design.synthesis.systems import linear_system

FOLDER = Path(__file__).parents[2] / "examples"
EXAMPLES = [
    FOLDER / f"{n}.py" for n in ("flash_drum", "recycle", "runaway_reactor", "surge_reactor")
]
QUICK = ["williams-otto", "cstr-gros", "cstr-srinivasan"]


@cache
def designed(plant):
    return design_structures(plant, runs=4)


def loops(design, structure):
    own = design.loops[design.loops["structure"] == structure]
    return set(zip(own["moves"], own["holds"], strict=True))


def removed(design):
    return design.candidates.set_index("structure")["removed"]


def losses_at_corners(design, structure):
    """From the scenario alone: a run's last row at each corner, against IPOPT's optimum there."""
    plant = design.scenario.plant
    run = pw.run(design.scenario, structure, noise=1e-9).trajectory()  # the same kernel
    ends = run.groupby([v.name for v in plant.disturbances], as_index=False).last()
    losses, worst = [], -np.inf
    for row in ends.to_dict("records"):
        optimum = pw.optimize(plant.with_values({v.name: row[v.name] for v in plant.disturbances}))
        g = np.array([row[constraint.signal] for constraint in plant.constraints])
        tolerances = design.comparison.violations.groupby("constraint", sort=False)["tolerance"]
        worst = max([worst, *(g / tolerances.first().to_numpy())])
        if all(row[v.name] in (v.lower, v.upper) for v in plant.disturbances):
            losses.append(row["cost"] - optimum.cost + 2 * optimum.prices @ np.maximum(g, 0))
    assert len(losses) == 2 ** len(plant.disturbances)
    return np.mean(losses), worst


@pytest.mark.parametrize("plant", [*EXAMPLES, *QUICK], ids=lambda plant: Path(plant).stem)
def test_the_winner_keeps_the_constraints_and_removes_nine_tenths_of_the_loss(plant):
    design = designed(plant)
    winner = design.comparison.summary.iloc[0]
    assert winner["feasible"]
    loss, violation = losses_at_corners(design, winner["structure"])
    share = 1 - loss / losses_at_corners(design, design.baseline)[0]
    assert violation < 0.25
    assert share >= 0.9
    assert removed(design)[winner["structure"]] == pytest.approx(share, abs=0.01)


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


def first_choices(plant):
    """What each kind of candidate pairs and sums, and how fast, before any run."""
    window = OperatingWindow(plant)
    layer, limits = next(stabilised(window)), find_limits(window)
    pairer = Pairer(layer, limits)
    constraints = ConstraintLayer(pairer, pairer.ranked()[0])
    found = list(layer.loops)
    for variants in (
        on_singles(OptimalData(constraints)),
        on_combinations(OptimalData(constraints)),
    ):
        with contextlib.suppress(Rejected):
            found += tuned_loops(layer, constraints.loop_set(next(variants), ()), 1.0).loops
    wiring = [(loop.mv, list(loop.reading.weights(window.nominal))) for loop in found]
    return wiring, [window.dt, *(loop.integral_time for loop in found)]


@pytest.mark.parametrize("plant", [*EXAMPLES, *QUICK], ids=lambda plant: Path(plant).stem)
def test_units_do_not_change_the_choices(plant):
    usual, other = (first_choices(f(pw.load_plant(plant))) for f in (lambda p: p, in_other_units))
    assert other[0] == usual[0]
    assert other[1] == pytest.approx(usual[1], rel=0.01)


def test_units_do_not_change_the_outcome():
    plant = EXAMPLES[2]
    usual, other = designed(plant), design_structures(in_other_units(pw.load_plant(plant)), runs=1)
    assert other.loops.drop(columns="why").equals(usual.loops.drop(columns="why"))
    assert removed(other).to_numpy() == pytest.approx(removed(usual), abs=0.01, nan_ok=True)


def test_hold_closes_only_the_loops_that_stability_needs():
    hold = {path.stem: loops(designed(path), "hold") for path in EXAMPLES}
    assert hold == {
        "flash_drum": set(),
        "recycle": {("F", "M"), ("D", "MD")},
        "runaway_reactor": {("Tc", "T")},
        "surge_reactor": {("pump", "level")},
    }


@pytest.mark.parametrize(
    ("plant", "structure", "expected"),
    [
        (zoo.inverse_response, "constraints", {("direct", "high")}),
        (zoo.two_heaters, "constraints", {("cheap", "warm"), ("dear", "cheap.upper")}),
        (zoo.bottleneck, "constraints", {("pump", "level"), ("feed", "pump.upper")}),
        (zoo.product_limit, "constraints", {("q", "emission")}),
        (zoo.state_bound, "constraints", {("u", "x.upper")}),
        (zoo.static, "constraints", {("u", "capacity")}),
        (zoo.cart, "hold", {("u", "v"), ("the setpoint of v", "x")}),
        (zoo.oscillator, "hold", {("u", "x")}),
        (zoo.conserved, "hold", set()),
        (lambda: zoo.tank(high=2.2, upper=0.7), "single", {("q", "level"), ("q", "overflow")}),
    ],
)
def test_awkward_plants(plant, structure, expected):
    design = design_structures(plant(), runs=1)
    assert loops(design, structure) == expected
    assert removed(design).max() > 0.99 or "leaves no loss to remove" in design.conclusion


def heater(most_steam=6.0, bias=0.0):
    m = pw.Model("heater", time_unit="min")
    t, steam = m.state("T", 60.0), m.input("steam", 2.0, lower=0.0, upper=most_steam)
    flow = m.disturbance("flow", 1.0, lower=0.6, upper=1.4)
    m.derivative(t, (flow * (20 - t) + 20 * steam) / 5)
    m.measure("T", t, noise=0.05, bias=bias)
    m.constrain("warm", 55 - t)
    m.minimize(steam + (t - 70) ** 2 / 500)
    return m.build()


def test_a_constraints_sensor_is_free_elsewhere_and_a_slow_rival_does_not_stretch_the_script(
    monkeypatch,
):
    def slow(layer):
        *gradients, block = next(gradient_loops.primal_dual(layer))
        yield [*gradients, block | {"tau": 4 * layer.window.lag, "separation": 8}]

    monkeypatch.setattr("plantwide.design.synthesis.candidates.primal_dual", slow)
    design = design_structures(heater(), runs=1)
    assert loops(design, "single") == {("steam", "warm"), ("steam", "T")}
    assert removed(design)["single"] > 0.8
    assert "far slower" in design.candidates.set_index("structure")["reason"]["primal-dual"]
    assert design.comparison.trajectory("hold")["time"].max() < 500


def test_an_infeasible_share_is_told():
    design = design_structures(heater(most_steam=2.1), runs=1)
    # 55 °C takes 1.75 × flow of steam, so flows from 1.2 to 1.4 are too much.
    assert design.conclusion.endswith("25% of the range is infeasible.")


def test_no_structure_escapes_the_back_off_for_a_biased_sensor():
    rows = design_structures(heater(bias=1.0), runs=1).candidates.set_index("structure")
    assert "cannot back off from warm" in rows["reason"]["primal-dual"]
    assert 0.9 < rows["removed"].max() < 0.995


def valve_tank(level_price):
    m = pw.Model("tank")
    h, valve = m.state("h", 1.0, lower=0, upper=3.0), m.input("valve", 0.5, lower=0.05, upper=1.0)
    m.derivative(h, m.disturbance("feed", 1.0, lower=0.5, upper=1.9) / 2 - valve * ca.sqrt(h))
    m.measure("level", 50 - 10 * h, noise=0.1)
    m.minimize(level_price * (h - 1) ** 2 + (valve - 0.5) ** 2)
    return m.build()


def test_a_bound_that_no_optimum_rests_on_is_verified_and_guarded():
    design = design_structures(valve_tank(level_price=1.0), runs=1)
    assert "0.61 past the limit of h.upper" in design.candidates["reason"][0]  # 1.9² − 3
    assert (design.baseline, loops(design, "constraints")) == (
        "constraints",
        {("valve", "h.upper")},
    )
    assert design.comparison.summary.set_index("structure")["feasible"]["constraints"]


def test_a_bound_that_is_passed_only_on_the_way_is_verified_and_guarded():
    m = pw.Model("swell")
    h, settled = m.state("h", 1.0, lower=0, upper=2.0), m.state("settled", 0.0)
    q, d = m.input("q", 1.0, lower=0, upper=3), m.disturbance("d", 0.0, lower=-0.5, upper=0.5)
    m.derivative(settled, (d - settled) / 4)
    m.derivative(h, q + 2 * (d - settled) - h)
    m.measure("level", h, noise=0.001)
    m.measure("d", d, noise=0.001)
    m.minimize((h - 1 - 0.1 * d) ** 2)
    design = design_structures(m.build(), runs=1)
    # A unit step in d lifts h by 8/3 (e^(−t/4) − e^(−t)), which peaks at 1.26.
    assert "overshoots h.upper by 0.26 on the way to d = 0.5" in design.candidates["reason"][0]
    assert loops(design, "constraints") == {("q", "h.upper")}
    verified = design.candidates.query("verified and kept")["structure"]
    assert "constraints" in list(verified)
    assert all(design.comparison.trajectory(name)["h"].max() < 2.01 for name in verified)


def test_nothing_is_removed_where_nothing_is_lost():
    design = design_structures(valve_tank(level_price=0.0), runs=1)
    assert removed(design).isna().all()
    assert not design.candidates["reason"].str.contains("removes").any()


def test_noise_that_comes_through_another_loops_input_slows_a_loop():
    m = pw.Model("surge")
    h, t = m.state("h", 2.0), m.state("T", 60.0)
    feed, out = m.input("feed", 1.0, lower=0.0, upper=3.0), m.input("out", 1.0, lower=0, upper=1.5)
    m.derivative(h, (feed + m.disturbance("side", 0.3, lower=0.05, upper=0.7) - out) / 4)
    m.derivative(t, (20 + 40 * out - t) / 3)
    m.measure("level", h, noise=0.01)
    m.measure("T", t, noise=0.1)
    m.minimize(feed**2 - 2.2 * feed)
    design = design_structures(m.build(), runs=1)
    assert ("out", "applied.feed") in loops(design, "combination")
    moves = pw.run(design.scenario, "combination").trajectory()["out"].diff()
    assert moves.std() / np.sqrt(2) < 0.03


def test_a_shortfall_is_explained():
    design = design_structures(zoo.hidden_price(), runs=1)
    # Holding x removes the variance of d, 0.25, and leaves that of 2 × price, 1.
    assert removed(design).max() == pytest.approx(0.2, abs=0.005)
    assert "add a sensor for price" in design.conclusion


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda: zoo.tank(sensor=False), r'unobservable.*m\.measure\("f", f\)'),
        (lambda: zoo.levels(sensor=False), r"state 'second' integrates, and no sensor sees it"),
        (lambda: zoo.levels(spare=False), r"no freedom is left.*m\.input"),
        (
            lambda: zoo.static(measured=False),
            r"'capacity' is active.*nothing measures it.*m\.measure",
        ),
    ],
)
def test_what_is_missing_is_named(plant, message):
    with pytest.raises(pw.InputError, match=message):
        design_structures(plant())


def test_closing_a_loop_agrees_with_python_control():
    import control

    optimum = pw.optimize(zoo.product_limit())
    closed = linear_system(optimum).closed("q", {"c": 2.0, "applied.q": 0.5}, 1.5, 4.0)
    process = 2.0 * control.tf(pw.linearize(optimum)["c", "q"]) + 0.5
    expected = control.feedback(control.tf([1.5 * 4.0, 1.5], [4.0, 0]) * process).poles()
    assert np.sort_complex(closed.poles) == pytest.approx(np.sort_complex(expected))


def test_the_command_writes_a_scenario_that_runs_again_from_anywhere(cli, tmp_path, monkeypatch):
    (tmp_path / "tank.py").write_text(TANK_FILE)
    arguments = (
        "design",
        "tank.py",
        "--set",
        "k=0.4",
        "--set",
        "f=0.3",
        "--runs",
        8,
        "--out",
        "a/b",
    )
    first, path = cli(*arguments, "--json").json, tmp_path / "a" / "b" / "scenario.toml"
    text = path.read_text("utf-8")
    assert tomllib.loads(text)["structures"]["hold"] == []
    assert "# - q holds level: " in text
    assert first["structures"][0]["removed"] > 0.99

    path.write_text(text + "# mine\n", "utf-8")
    refused = cli(*arguments)
    assert (refused.code, "--overwrite" in refused.err) == (2, True)
    assert path.read_text("utf-8").endswith("# mine\n")

    monkeypatch.chdir(tmp_path / "a")
    again = pw.compare(path)
    assert list(again.summary["loss"]) == [s["loss"] for s in first["structures"]]
    assert again.trajectory("hold")["f"].iloc[0] == 0.3


def test_wood_berry_is_paired_on_the_diagonal_and_tuned_for_its_dead_times():
    design = designed(FOLDER / "wood_berry.py")
    best = design.comparison.summary.iloc[0]
    assert best["feasible"]
    assert loops(design, best["structure"]) == {("R", "top"), ("S", "bottom")}
    keys = design.comparison.about["tunings"][best["structure"]]
    gains = {block["mv"]: abs(block["gain"]) for block in keys if "gain" in block}
    # SIMC's tightest setting, lag/(2 gain delay), for each loop alone.
    assert 0 < gains["R"] <= 16.7 / (2 * 12.8 * 1)
    assert 0 < gains["S"] <= 14.4 / (2 * 19.4 * 3)
