"""Designs for the examples, the quick built-ins and plants that each pose one difficulty."""

import re
import tomllib
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import zoo
from samples import TANK_FILE

import plantwide as pw
from benchmarks.bench_design import CASES, PLAIN
from plantwide.design.synthesis import candidates, contest
from plantwide.design.synthesis import design as design_module
from plantwide.design.synthesis.design import design_structures

FOLDER = Path(__file__).parents[2] / "examples"
PLANTS = [FOLDER / "runaway_reactor.py", "williams-otto"]
TUNING_SECONDS = contest._TUNING_SECONDS


@pytest.fixture(autouse=True)
def _untuned(monkeypatch):
    """Tuning on loss takes most of a design's time, so only the tests of it have it."""
    monkeypatch.setattr(contest, "_TUNING_SECONDS", 0)


@pytest.fixture
def plain_only(monkeypatch):
    """No estimator is compiled, and no wrong model is made."""
    checked = design_module._under_mismatch
    monkeypatch.setattr(design_module, "_under_mismatch", lambda s, _, t: checked(s, [], t))
    monkeypatch.setattr(candidates, "on_gradients", lambda *arguments: [])
    monkeypatch.setattr(candidates, "primal_dual", lambda *arguments: [])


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


@pytest.mark.parametrize("plant", PLANTS, ids=lambda plant: Path(plant).stem)
def test_the_winner_keeps_the_constraints_and_removes_nine_tenths_of_the_loss(plant):
    design = designed(plant)
    winner = design.comparison.summary.iloc[0]
    assert winner["feasible"]
    loss, violation = losses_at_corners(design, winner["structure"])
    share = 1 - loss / losses_at_corners(design, design.baseline)[0]
    assert violation < 0.25
    assert share >= 0.9
    assert removed(design)[winner["structure"]] == pytest.approx(share, abs=0.01)


def test_hold_closes_only_the_loops_that_stability_needs():
    assert loops(designed(PLANTS[0]), "hold") == {("Tc", "T")}
    assert loops(designed(PLANTS[1]), "hold") == set()


def test_the_best_plain_structure_is_offered_and_the_winner_meets_a_wrong_model():
    design = designed("williams-otto")
    structures, rows = design.scenario.source["structures"], design.candidates.query("kept")
    plain = [n for n, blocks in structures.items() if {b["block"] for b in blocks} <= PLAIN]
    assert list(rows.query("plain")["structure"]) == plain != list(structures)
    assert list(rows["blocks"]) == list(map(len, structures.values()))
    ranked = list(design.comparison.summary["structure"])
    assert design.best_plain == next(name for name in ranked if name in plain)
    assert set(design.mismatch["structure"]) == {ranked[0], design.best_plain}
    true = rows.set_index("structure")["loss"][design.mismatch["structure"]]
    assert np.all(np.abs(design.mismatch["loss"].to_numpy() / true - 1) > 0.02)
    (panel,) = pw.plot(design)["blocks"].axes
    drawn = {tuple(point) for line in panel.lines for point in line.get_xydata()}
    assert drawn == set(zip(rows["blocks"], rows["loss"], strict=True))


@pytest.mark.parametrize("name", ["room_heating", "compressor"])
def test_the_best_plain_structure_is_as_good_as_the_textbooks(name, plain_only, monkeypatch):
    monkeypatch.setattr(contest, "_TUNING_SECONDS", TUNING_SECONDS)
    case = pw.load_scenario(CASES[name])
    design = design_structures(case.plant, runs=1)
    both = {"design": design.scenario.source["structures"][design.best_plain]}
    both |= case.source["structures"]
    summary = pw.compare(pw.load_scenario(case, structures=both), runs=4).summary
    loss = summary.set_index("structure")["loss"]
    assert summary["feasible"].all() and loss["design"] < 1.1 * loss["expert"]
    assert design.loops.query("structure == @design.best_plain")["Ms"].between(1, 3).all()


@pytest.mark.parametrize(
    ("plant", "structure", "expected"),
    [
        (zoo.two_heaters, "constraints", {("cheap", "warm"), ("dear", "warm")}),
        (zoo.bottleneck, "constraints", {("pump", "level"), ("feed", "level")}),
        (zoo.product_limit, "constraints", {("q", "emission")}),
        (zoo.state_bound, "constraints", {("u", "x.upper")}),
        (zoo.static, "constraints", {("u", "capacity")}),
        (zoo.cart, "hold", {("u", "v"), ("the setpoint of v", "x")}),
        (zoo.oscillator, "hold", {("u", "x")}),
        (zoo.conserved, "hold", set()),
    ],
)
def test_awkward_plants(plant, structure, expected, plain_only):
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


def test_a_slow_rival_does_not_stretch_the_script(monkeypatch):
    def slow(switching, regulatory, tables):
        keys = {"tau": 4 * switching.window.lag, "separation": 8}
        yield [{"block": "ekf"}, {"block": "model-gradient"}, {"block": "primal-dual", **keys}]

    monkeypatch.setattr(candidates, "primal_dual", slow)
    design = design_structures(heater(), runs=1)
    assert "far slower" in design.candidates.set_index("structure")["reason"]["primal-dual"]
    assert design.comparison.trajectory("hold")["time"].max() < 700


def test_an_infeasible_share_is_told(plain_only):
    design = design_structures(heater(most_steam=2.1), runs=1)
    # 55 °C takes 1.75 × flow of steam, so flows from 1.2 to 1.4 are too much.
    assert design.conclusion.endswith("25% of the range is infeasible.")


def test_no_structure_escapes_the_back_off_for_a_biased_sensor():
    rows = design_structures(heater(bias=1.0), runs=1).candidates.set_index("structure")
    assert "cannot back off from warm" in rows["reason"]["primal-dual"]
    assert 0.85 < rows["removed"].max() < 0.995


def valve_tank(level_price):
    m = pw.Model("tank")
    h, valve = m.state("h", 1.0, lower=0, upper=3.0), m.input("valve", 0.5, lower=0.05, upper=1.0)
    m.derivative(h, m.disturbance("feed", 1.0, lower=0.5, upper=1.9) / 2 - valve * ca.sqrt(h))
    m.measure("level", 50 - 10 * h, noise=0.1)
    m.minimize(level_price * (h - 1) ** 2 + (valve - 0.5) ** 2)
    return m.build()


def test_a_bound_that_no_optimum_rests_on_is_verified_and_guarded(plain_only):
    design = design_structures(valve_tank(level_price=1.0), runs=1)
    past = re.search(r"settles (\S+) past the limit of h.upper", design.candidates["reason"][0])
    assert float(past[1]) == pytest.approx(1.9**2 - 3, rel=0.01)
    assert (design.baseline, loops(design, "constraints")) == (
        "constraints",
        {("valve", "h.upper")},
    )
    assert design.comparison.summary.set_index("structure")["feasible"]["constraints"]


def test_a_bound_that_is_passed_only_on_the_way_is_verified_and_guarded(plain_only, monkeypatch):
    monkeypatch.setattr(contest, "_TUNING_SECONDS", TUNING_SECONDS)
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


def test_nothing_is_removed_where_nothing_is_lost(plain_only):
    design = design_structures(valve_tank(level_price=0.0), runs=1)
    assert removed(design).isna().all()
    assert not design.candidates["reason"].str.contains("removes").any()


def test_a_shortfall_is_explained(plain_only):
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


def test_the_margin_to_a_trip_is_that_of_the_run(plain_only):
    m = pw.Model("lag")
    x, u = m.state("x", 0.0), m.input("u", 0.0, lower=-5, upper=5)
    m.derivative(x, u + m.disturbance("d", 0.0, lower=-1, upper=1) - x)
    m.trip("high", x - 1.5)
    m.measure("y", x, delay=0.2)
    m.minimize(x**2)
    design = design_structures(m.build(), runs=1)
    margins = design.margins.set_index("structure")["margin"]
    assert margins["hold"] == pytest.approx(0.5, abs=1e-3)
    highest = pw.run(design.scenario, "single").trajectory()["x"].max()
    assert margins["single"] == pytest.approx(1.5 - highest, abs=1e-3)


def test_a_time_limit_gives_the_best_so_far():
    design = design_structures(heater(), runs=1, time_limit=0.01)
    assert "time limit" in design.notes[0]
    assert "the time was up" in design.candidates.set_index("structure")["reason"]["primal-dual"]
    assert design.comparison.summary["feasible"].iloc[0]


MINE = """\
plant = "{}"
duration = "1 h"
sample_time = "3 s"
[structures]
mine = [
  {{ block = "pi", cv = "T", mv = "jacket", gain = 3.0, integral_time = 9.0, lower = 200.0 }},
  {{ block = "ratio", input = "T", output = "Tc", ratio = "jacket" }},
]
twice = [
  {{ block = "pi", cv = "T", mv = "Tc", gain = 6.0, integral_time = 1.5 }},
  {{ block = "pi", cv = "T", mv = "q", gain = 1.0, integral_time = 1.5 }},
]
one = [{{ block = "pi", cv = "T", mv = "Tc", gain = 6.0, integral_time = 1.5, lower = 200.0 }}]
"""


def test_the_loops_that_are_kept_stay_as_they_are_in_every_structure(cli, tmp_path, plain_only):
    (tmp_path / "mine.toml").write_text(MINE.format(PLANTS[0].as_posix()), "utf-8")
    found = cli("design", PLANTS[0], "--keep", "mine.toml:one", "--runs", 1, "--json").json
    for structure in found["structures"]:
        (own,) = [block for block in structure["tunings"] if block.get("mv") == "Tc"]
        assert [own[key] for key in ("cv", "gain", "integral_time", "lower")] == ["T", 6, 1.5, 200]
    assert found["structures"][0]["removed"] > 0.9
    for source, words in [
        ("mine.toml:mine", "block 2 (Ratio) cannot be kept"),
        ("mine.toml:twice", "a second loop on T"),
        ("mine.toml:other", "unknown structure 'other'"),
        ("williams-otto:hold", "for another plant"),
    ]:
        refused = cli("design", PLANTS[0], "--keep", source)
        assert refused.code == 2 and words in " ".join(refused.err.split())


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
