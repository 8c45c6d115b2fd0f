"""J* is the best optimum, whatever the path: against brute force and closed forms."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import lags, pi, scenario, step

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.analysis.steady.least_violation import SoftOptimizer
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.analysis.steady.starts import reachable

CASES = Path(__file__).parents[1] / "cases"
GRID = np.linspace(-2, 2, 200_001)


def wells(x, d, shape=(0.0, 1.0, 0.0)):
    shift, depth, ripple = shape
    return ((x - shift) ** 2 - depth) ** 2 + d * x + ripple * x**3


def well_plant(shape=(0.0, 1.0, 0.0), *, guess=-1.0, second=None):
    """A lag whose cost has two minima. A `second` input with these limits adds to the first."""
    m = pw.Model("wells")
    u, x = m.input("u", guess, lower=-2.0, upper=2.0), m.state("x", guess)
    if second:
        u = u + m.input("v", second[0], lower=second[0], upper=second[1])
    m.derivative(x, u - x)
    m.measure("y", x)
    m.minimize(wells(x, m.disturbance("d", 0.3, lower=-1.0, upper=1.0), shape))
    return m.build()


def notes_with(result, words):
    return [note for note in result.about["notes"] if words in note]


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_along_any_script_the_optimal_cost_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    shape, levels = rng.uniform([-0.4, 0.4, -0.3], [0.4, 1.5, 0.3]), rng.uniform(-3, 3, 3).tolist()
    events = [{"at": 2 * i + 1, "step_to": level} for i, level in enumerate(levels)]
    plant = well_plant(shape.tolist(), guess=rng.uniform(-2, 2))
    keys = scenario(plant, duration=7, sample_time=1, disturbances={"d": events})
    rows = pw.run(keys, engine="reference").trajectory()
    best = [wells(GRID, d, shape).min() for d in rows["d"]]
    assert rows["optimal_cost"].tolist() == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("second", [None, (0.0, 0.0), (-0.5, 0.5)])
@pytest.mark.parametrize(
    "events",
    [
        [{"at": 2, "step_to": -0.3}],
        [{"at": 0, "step_to": 3.0}, {"at": 2, "step_to": -3.0}],  # each end has one optimum only
        [{"at": 1, "ramp_to": -2.0, "over": 15}],
    ],
)
def test_a_jump_between_branches_is_followed_and_told(events, second):
    result = pw.run(scenario(well_plant(second=second), disturbances={"d": events}))
    rows = result.trajectory()
    assert rows["optimal_cost"].tolist() == pytest.approx(
        [wells(GRID, d).min() for d in rows["d"]], abs=1e-6
    )
    assert notes_with(result, "jumps to another branch")


def test_runs_that_differ_each_get_the_best_branch():
    keys = scenario(well_plant(), disturbances=step({"uniform": [-2, 2]}))
    result = pw.compare(keys, runs=3)
    rows = result.trajectories.groupby("run").last()
    assert rows["d"].min() < 0 < rows["d"].max()
    assert rows["optimal_cost"].tolist() == pytest.approx(
        [wells(GRID, d).min() for d in rows["d"]], abs=1e-4
    )


def test_one_branch_gives_no_note_though_the_active_set_changes():
    assert pw.run("williams-otto", "hold").about["notes"] == []
    assert pw.optimize("williams-otto").others == ()


def test_a_maximum_at_the_guess_is_left_for_the_minima():
    optimum = pw.optimize(well_plant(guess=0.0).with_values({"d": 0.0}))
    assert sorted(o.u[0] for o in (optimum, *optimum.others)) == pytest.approx([-1, 1])


def test_a_saddle_is_left_without_the_help_of_other_starts():
    m = pw.Model("saddle")
    u, v = m.input("u", 0.0), m.input("v", 0.0)
    m.minimize(u**2 + (v**2 - 1) ** 2)
    optimum = Optimizer(m.build(), spread=False).solve(np.zeros(0), np.zeros(0))
    assert np.abs(optimum.u) == pytest.approx([0, 1], abs=1e-8)


def test_the_digester_has_one_optimal_cost_by_any_path(cli):
    plant = pw.load_plant(CASES / "am2_digester.py")
    script = {
        "S1in": [{"at": 10, "step_to": 4.0}, {"at": 100, "step_to": 10.0}],
        "S2in": [{"at": 10, "step_to": 100.0}],
    }
    result = pw.run(scenario(plant, duration=300, disturbances=script))
    assert result.trajectory()["optimal_cost"].iloc[-1] == pytest.approx(-153.46, abs=0.005)
    assert result.summary["loss"][0] > 0 and notes_with(result, "jumps")
    printed = cli("optimize", CASES / "am2_digester.py", "--json").json
    (washed_out,) = printed["other_optima"]
    assert washed_out["cost"] > printed["cost"] and washed_out["states"]["X1"] < 1e-9
    found = pw.regions(plant, points=16)
    assert len(found.others) and any("other local optima" in note for note in found.notes)
    assert not any("X1" in name for active in found.table["active"] for name in active)


def test_a_root_that_the_plant_cannot_reach_is_no_optimum():
    m = pw.Model("second order")
    c, q = m.state("c", 0.5), m.input("q", 1.0, lower=0.1, upper=4.0)
    m.derivative(c, q * (1 - c) - 2 * c**2)  # its other root is negative, and would cost less
    m.minimize(c + 1 / q)
    optimum = pw.optimize(m.build())
    assert optimum.x[0] > 0 and optimum.others == ()
    assert not is_reachable(optimum, -2.732050807568877, 4.0)


def is_reachable(optimum, x, u):
    return reachable(
        pw.SteadyState(optimum.plant, np.array([x]), np.array([u]), optimum.d, optimum.p)
    )


def test_a_run_that_settles_at_a_missed_optimum_shows_it():
    m = pw.Model("needle")
    u, x = m.input("u", 0.0, lower=-10.0, upper=10.0), m.state("x", 0.0)
    m.derivative(x, u - x)
    m.measure("y", x)
    m.minimize(0.01 * x**2 - ca.exp(-(((x - 3.1) / 0.02) ** 2)))
    (note,) = notes_with(pw.run(scenario(m.build(), [pi(setpoint=3.1)])), "losses are too low")
    assert "the cost -0.9039" in note and "u = 3.09999" in note


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_beyond_what_is_feasible_the_loss_is_from_the_least_violation(engine):
    m = pw.Model("short")
    u, d = m.input("u", 1.0, lower=0.0, upper=2.0), m.disturbance("d", 1.0)
    m.constrain("enough", d - u)
    m.minimize(3 * u)
    structures = {"hold": [], "ideal": [{"block": "ideal-rto"}]}
    keys = scenario(m.build(), structures=structures, disturbances=step(5.0))
    result = pw.compare(keys, engine=engine)
    summary = result.summary.set_index("structure")
    assert result.trajectory()["optimal_cost"].iloc[-1] == pytest.approx(6.0)
    # For 18 s, hold saves 3 and breaks the limit by 1 more than it must, at κ λ = 2 × 3.
    assert dict(summary["loss"]) == pytest.approx({"ideal": 0, "hold": 18 * 3}, abs=1e-5)
    assert not summary["feasible"].any()
    assert notes_with(result, "at d = 5, where enough cannot be met")


def test_a_ramp_beyond_what_is_feasible_and_a_level_that_cannot_be_held():
    ramp = {"d": [{"at": 1, "ramp_to": 9.0, "over": 190}]}
    keys = scenario(lags(1.0, lower=-1.0, limit=2.0), duration=200, disturbances=ramp)
    rows = pw.run(keys).trajectory()
    assert rows["optimal_cost"].tolist() == pytest.approx(
        np.maximum(rows["d"] - 1, 0) ** 2, abs=1e-4
    )
    result = pw.run(scenario(lags(np.inf, lower=-1.0), disturbances=step(3.0)))
    assert notes_with(result, "the balance of x1 cannot be met")


def test_a_tank_may_run_empty():
    h = pw.run(CASES / "drain.toml").trajectory().set_index("time")["h"]
    assert h[[3.0, 5.0, 10.0, 20.0]].tolist() == pytest.approx([0.25, 0, 0, 0.93866], abs=1e-4)


def test_a_conserved_total_keeps_its_value():
    m = pw.Model("closed")
    a, b = m.state("a", 0.7, lower=0.0), m.state("b", 0.3, lower=0.0, upper=50.0)
    k = m.input("k", 1.0, lower=0.1, upper=9.0)
    m.derivative(a, b - k * a)
    m.derivative(b, k * a - b)
    m.minimize(k / 9 - b)  # b = k/(1 + k) if a + b = 1, so k = 2
    optimum = pw.optimize(m.build())
    assert [*optimum.x, *optimum.u] == pytest.approx([1 / 3, 2 / 3, 2])


def test_a_damaged_record_of_starts_costs_nothing_but_time(tmp_path, monkeypatch):
    monkeypatch.setenv("PLANTWIDE_CACHE", str(tmp_path))
    plant = well_plant(guess=1.0)
    first, second = (pw.optimize(plant) for _ in range(2))
    (record,) = tmp_path.glob("*.starts")
    record.write_text("[1, 2")
    for again in (second, pw.optimize(plant)):
        assert (again.cost, again.others[0].cost) == (first.cost, first.others[0].cost)


def tolerance(plant, name):
    violations = pw.run(
        scenario(plant, duration=0.01, sample_time=0.01), engine="reference"
    ).violations
    return violations.set_index("constraint")["tolerance"][name]


def test_the_default_tolerance_holds_the_levels():
    assert tolerance(str(CASES / "reactor_column_recycle.py"), "purity") == pytest.approx(
        3.3e-4, rel=0.02
    )


def connected_tanks(scale=1.0):
    """Only the sum of two levels integrates. A temperature follows the first."""
    m = pw.Model("connected")
    first, second = m.state("first", 2.0), m.state("second", scale)
    t, out, heat = m.state("T", 1.0), m.input("out", 1.0), m.input("heat", 1.0)
    d = m.disturbance("d", 0.0, lower=-0.5, upper=0.5)
    between = first - second / scale
    m.derivative(first, 1 - between)
    m.derivative(second, scale * (between - out))
    m.derivative(t, heat + d - t)
    m.measure("T", t, noise=0.1)
    m.output("warmth", t)
    m.constrain("hot", t + first - 9)
    m.minimize((t - 1) ** 2 + 0.5 * heat**2 + out)
    return m.build()


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_an_inventory_may_be_a_sum_of_states(scale):
    plant = connected_tanks(scale)
    optimum = pw.optimize(plant)
    assert tk.integrating_states(optimum)[:2].sum() == 1
    assert pw.local_model(optimum).Juu.item() == pytest.approx(3.0)
    assert tolerance(plant, "hot") == pytest.approx(0.02 * 0.5)


def heated():
    """T = Q + T0 pays to be high, and cannot be kept at 350 once T0 is above that."""
    m = pw.Model("heated")
    temperature, duty = m.state("T", 350.0), m.input("Q", 30.0, lower=0, upper=100)
    m.derivative(temperature, duty + m.disturbance("T0", 320.0) - temperature)
    m.constrain("hot", temperature - 350)
    m.minimize(0.1 * duty - temperature)
    return m.build()


@pytest.mark.parametrize("feed", [349.0, 351.0, 360.0])
def test_a_linear_cost_keeps_its_multiplier_beyond_what_is_feasible(feed):
    found = SoftOptimizer(heated()).solve(np.array([feed]), np.zeros(0))
    assert [*found.x, *found.prices] == pytest.approx([max(feed, 350), 0.9])


def test_runs_that_are_drawn_beyond_what_is_feasible_each_get_their_least_violation():
    script = {"T0": [{"at": 2, "step_to": {"uniform": [340, 365]}}]}
    rows = pw.compare(scenario(heated(), disturbances=script), runs=3).trajectories
    exact = 0.1 * np.maximum(350 - rows["T0"], 0) - np.maximum(rows["T0"], 350)
    assert rows["T0"].max() > 351
    assert rows["optimal_cost"].tolist() == pytest.approx(exact.tolist(), abs=1e-4)


def test_the_levels_of_connected_tanks_stay_at_their_guesses():
    m = pw.Model("pooled")
    first, second, outflow = m.state("a", 1.5), m.state("b", 1.0), m.input("u", 1.0)
    m.derivative(first, m.disturbance("d", 1.0) - 2 * (first - second))
    m.derivative(second, 2 * (first - second) - outflow)
    m.constrain("full", first - 3)
    m.minimize(outflow**2)
    assert pw.optimize(m.build()).x == pytest.approx([1.5, 1.0])


def test_a_branch_goes_on_through_a_vertex_where_two_limits_change_places():
    plant = pw.load_plant(Path(__file__).parents[2] / "examples" / "compressor.py")
    optimizer, p = Optimizer(plant, spread=False), np.zeros(0)
    low = optimizer.solve(np.array([3.5]), p)
    high = optimizer.solve(np.array([5.5]), p, low)
    back = optimizer.solve(np.array([3.6]), p, high)
    assert low.active == back.active == ("delivery", "surge")
    assert high.active == ("delivery", "recycle.lower")
    assert optimizer.branch_of(low) == optimizer.branch_of(high) == optimizer.branch_of(back)


def test_the_command_notes_an_optimum_beyond_a_trip(cli, tmp_path):
    source = tmp_path / "hot.py"
    source.write_text(
        "import plantwide as pw\n"
        "def plant():\n"
        "    m = pw.Model('hot')\n"
        "    u, x = m.input('u', 1.0), m.state('x', 1.0)\n"
        "    m.derivative(x, u - x)\n"
        "    m.trip('too_hot', x - 2)\n"
        "    m.minimize((x - 3) ** 2)\n"
        "    return m.build()\n"
    )
    assert "lies 1 beyond the trip too_hot" in cli("optimize", source).err


def test_a_vast_holdup_does_not_pass_for_a_steady_state():
    m = pw.Model("stripper")
    h, c = m.state("h", 1.0, lower=0.0), m.state("c", 0.5, lower=0.0)
    draw, air = (
        m.input("draw", 1.0, lower=0.0, upper=3.0),
        m.input("air", 1.0, lower=0.0, upper=2.0),
    )
    m.derivative(h, 1 - draw)
    m.derivative(c, (1 - c - air * c) / h)
    m.constrain("spec", c - 0.1)  # c is at least 1/3
    m.minimize(air)
    with pytest.raises(pw.SolveError, match="spec"):
        pw.optimize(m.build())


def test_an_inventory_that_is_free_at_constant_inputs_is_used_to_ease_a_constraint():
    plant = pw.load_plant(str(CASES / "reactor_column_recycle.py"))
    optimum = pw.optimize(plant.with_values({"F0": 552.0, "z0": 1.0}))
    assert set(optimum.active) == {"full", "purity"}
    assert optimum.signals["x1"] == pytest.approx(0.0105)
