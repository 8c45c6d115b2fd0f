"""RTO, modifier adaptation, extremum seeking and economic MPC, against true optima."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from samples import lags, scenario, tunings

import plantwide as pw
from plantwide.controllers._rto.collocation import _made_unique
from plantwide.study.setup.setup import Setup

EXAMPLES = Path(__file__).parents[2] / "examples"
RIVALS = [
    "hybrid-rto",
    "steady-state-rto",
    "economic-mpc",
    "modifier-adaptation",
    "extremum-seeking",
]
LEARNERS = RIVALS[3:]


def structure(name, **keys):
    estimator = [{"block": "ekf"}] if name in ("hybrid-rto", "economic-mpc") else []
    return [*estimator, {"block": name, **keys}]


def levels(length, **values):
    """A script that steps through the values, `length` apart."""
    return {
        name: [{"at": (i + 0.02) * length, "step_to": v} for i, v in enumerate(steps)]
        for name, steps in values.items()
    }


def settled(plant, blocks, length, dt, script, **keys):
    """For each level, the median inputs near its end and the true optimum's; and the events."""
    count = len(next(iter(script.values())))
    keys |= {
        "duration": count * length,
        "sample_time": dt,
        "disturbances": levels(length, **script),
    }
    result = pw.run(scenario(plant, blocks, **keys), noise=0)
    run, model = result.trajectory().set_index("time"), pw.load_plant(plant)
    found, best = [], []
    for i in range(count):
        changes = {name: steps[i] for name, steps in script.items()} | keys.get("mismatch", {})
        best.append(pw.optimize(model.with_values(changes)).inputs)
        found.append(run.loc[(i + 0.85) * length : (i + 1) * length, best[-1].index].median())
    return np.array(found), np.array(best), result.about["events"]["only"]


def bowl(unit=1.0):
    """The optimum is x = (d, 1) until x1 + x2 reaches 3; from there on the two share the rest."""
    m = pw.Model("bowl")
    x1, x2 = m.state("x1", unit), m.state("x2", 1.0)
    u1 = m.input("u1", unit, lower=0.0, upper=4.0 * unit)
    u2 = m.input("u2", 1.0, lower=0.0, upper=4.0)
    d = m.disturbance("d", 1.0, lower=0.5, upper=3.0)
    m.derivative(x1, m.parameter("k", 1.0) * u1 - x1)
    m.derivative(x2, u2 - x2)
    m.measure("x1", x1, noise=0.002 * unit)
    m.measure("x2", x2, noise=0.002)
    m.measure("d", d, noise=0.002)
    m.constrain("sum", x1 + unit * (x2 - 3))
    m.minimize((x1 / unit - d) ** 2 + (x2 - 1) ** 2)
    return m.build()


@pytest.mark.parametrize("name", RIVALS)
def test_each_finds_the_closed_form_optimum_in_both_regions_whatever_the_units(name):
    length = 500 if name in LEARNERS else 40
    plain, in_pascals = (
        settled(bowl(unit), structure(name), length, 0.5, {"d": [3.0, 1.5]})[0] / [unit, 1]
        for unit in (1.0, 1e5)
    )
    assert plain == pytest.approx(np.array([[2.5, 0.5], [1.5, 1.0]]), abs=0.02)
    assert in_pascals == pytest.approx(plain, abs=2e-3)


@pytest.mark.parametrize("name", RIVALS[:3])
@pytest.mark.parametrize(
    ("plant", "length", "dt", "script"),
    [
        ("cstr-economou", 500, 2, {"CAin": [0.42, 0.28], "CBin": [0.0493, 0.0253]}),
        ("williams-otto", 18000, 60, {"F_A": [2.1, 1.2]}),
    ],
)
def test_those_that_trust_the_model_settle_at_the_optimum_of_each_region(
    name, plant, length, dt, script
):
    found, best, events = settled(plant, structure(name), length, dt, script)
    assert np.all(np.abs(found - best) <= np.where(best > 100, 0.01, 1e-3 * best))
    assert events["solve_failed"] == 0


@pytest.mark.parametrize(
    ("name", "sizes", "kelvin", "share"),
    [("modifier-adaptation", "probes", 0.3, 0.005), ("extremum-seeking", "amplitudes", 1.0, 0.02)],
)
def test_those_that_experiment_find_the_optimum_of_a_plant_that_differs_from_the_model(
    name, sizes, kelvin, share
):
    keys = {sizes: {"Tin": 0.2, "F": 0.02}, "period": 50 if sizes == "probes" else 800}
    script = {"CAin": [0.42, 0.28], "CBin": [0.0493, 0.0253]}
    wrong = {"mismatch": {"k10": 4700.0}}
    found, best, _ = settled("cstr-economou", structure(name, **keys), 20000, 2, script, **wrong)
    assert found[:, 0] == pytest.approx(best[:, 0], abs=kelvin)
    assert found[:, 1] == pytest.approx(best[:, 1], rel=share)
    model = pw.load_plant("cstr-economou").with_values({"CAin": 0.28, "CBin": 0.0253})
    assert abs(pw.optimize(model).inputs["Tin"] - best[1, 0]) > 3


@pytest.mark.parametrize("name", RIVALS[:3])
def test_offsets_keep_the_constraints_of_a_wrong_model(name):
    def total(**keys):
        wrong = {"mismatch": {"k": 1.2}}
        found = settled(bowl(), structure(name, **keys), 80, 0.5, {"d": [3.0]}, **wrong)[0]
        return found[0] @ [1.2, 1.0]

    assert total() == pytest.approx(3.0, abs=2e-3)
    if name != "steady-state-rto":
        assert total(offset_free=False) > 3.3


@pytest.mark.parametrize("name", RIVALS)
def test_each_works_above_a_level_loop(name):
    blocks = [
        {"block": "pi", "cv": "level", "mv": "pump"},
        *structure(name, held={"level": "pump"}),
    ]
    length = 2000 if name in LEARNERS else 250
    found, best, _ = settled(str(EXAMPLES / "surge_reactor.py"), blocks, length, 1, {"feed": [1.2]})
    assert found == pytest.approx(best, rel=0.05 if name == "extremum-seeking" else 2e-3)


@pytest.mark.parametrize("name", RIVALS)
def test_each_leads_the_loop_that_stabilises_a_reactor(name):
    loop = {"block": "pi", "cv": "T", "mv": "Tc", "setpoint": "setpoint.T"}
    keys = {"measured": {"cost": "true.cost"}} if name in LEARNERS else {}
    blocks = [loop, *structure(name, setpoints={"T": "Tc"}, **keys)]
    plant, length = str(EXAMPLES / "runaway_reactor.py"), 250 if name in LEARNERS else 16
    found, best, _ = settled(plant, blocks, length, 0.02, {"activity": [0.9]})
    # The dither keeps its distance from the limit on T.
    share = {"extremum-seeking": 0.05, "modifier-adaptation": 0.02}.get(name, 1e-3)
    assert found == pytest.approx(best, rel=share)


def test_economic_mpc_prices_a_constraint_that_a_loop_holds_however_the_solver_shares_it_out():
    m = pw.Model("held")
    u, v = m.input("u", 0.0, lower=-0.4, upper=0.4), m.input("v", 1.0, lower=0.0, upper=3.0)
    x, d = m.state("x", 1.0), m.disturbance("d", 0.0, lower=-0.3, upper=0.3)
    m.derivative(x, (u + v + d - x) / 5)
    m.measure("x", x, noise=0.01)
    m.constrain("most", 2 * (x - 1))
    m.minimize((v - 1) ** 2 + 4 * u**2 - x)
    plant, loop = m.build(), {"block": "pi", "cv": "x", "mv": "u", "gain": 0.2, "integral_time": 5}
    blocks = [loop, *structure("economic-mpc", held={"x": "u"}, intervals=2)]
    model = Setup(pw.load_scenario(scenario(plant, blocks))).blocks("only")[-1]._model
    # The cost falls by 1 for each unit of x, which is two of the constraint.
    for of_constraint in (0.0, 0.2, 30.0):
        shared = {"constraints": ca.SX(of_constraint), "sensors": ca.SX(1 - 2 * of_constraint)}
        found = _made_unique(model, model.zeros()._replace(**shared))
        assert [float(found.constraints), float(found.sensors)] == pytest.approx([0.5, 0], abs=1e-6)


def test_economic_mpc_stabilises_a_reactor_by_itself():
    plant = str(EXAMPLES / "runaway_reactor.py")
    found, best, _ = settled(plant, structure("economic-mpc"), 8, 0.02, {"activity": [0.9]})
    assert found == pytest.approx(best, rel=2e-3)


def test_on_the_economou_script_hybrid_rto_loses_far_less_than_waiting_for_rest():
    structures = {
        "hybrid": structure("hybrid-rto", period=20),
        "waiting": structure("steady-state-rto", period=30, tolerance=0.005),
    }
    study = pw.load_scenario("cstr-economou", structures=structures, mismatch={})
    loss = pw.compare(study, noise=0).summary.set_index("structure")["loss"]
    assert 0 < loss["hybrid"] < loss["waiting"] / 5


def test_the_pause_lets_a_cost_settle_that_has_no_slope_at_the_optimum():
    found = tunings(lags(10.0), [{"block": "extremum-seeking"}])[-1]
    assert found["pause"] == pytest.approx(10 * np.log(100), rel=0.1)


def surge_tank():
    """The cost is least at feed = 1.1, and only the level loop ties the feed to the outflow."""
    m = pw.Model("surge")
    h = m.state("h", 2.0)
    feed = m.input("feed", 1.0, lower=0.0, upper=3.0)
    out = m.input("out", 1.0, lower=0.0, upper=1.5)
    m.derivative(h, (feed + m.disturbance("side", 0.3, lower=0.05, upper=0.7) - out) / 4)
    m.measure("level", h, noise=0.01)
    m.minimize((feed - 1.1) ** 2)
    return m.build()


@pytest.mark.parametrize("name", LEARNERS)
def test_experiments_allow_for_the_lag_and_the_noise_of_the_loop_that_moves_the_cost(name):
    loop = {"block": "pi", "cv": "level", "mv": "feed", "gain": 1.5, "integral_time": 10}
    blocks, step = [loop, *structure(name, held={"level": "feed"})], levels(500, side=[0.05])
    result = pw.run(scenario(surge_tank(), blocks, duration=1500, disturbances=step))
    assert result.trajectory()["out"].tail(2000).median() == pytest.approx(1.15, abs=0.02)
    assert result.about["events"]["only"]["cycle_disturbed"] <= 2  # the step, and its own first


def test_steady_state_rto_waits_while_a_disturbance_ramps():
    ramp = {"d": [{"at": 0, "ramp_to": 1.9, "over": 20}]}
    blocks = structure("steady-state-rto", period=5)
    study = scenario(bowl(), blocks, duration=40, disturbances=ramp)
    result = pw.run(study)
    u = result.trajectory().set_index("time")["u1"]
    assert result.about["events"]["only"]["not_at_rest"] == 4  # at 10, 15, 20 and 25
    assert u[:20].to_numpy() == pytest.approx(1.0)
    assert u.iloc[-1] == pytest.approx(1.9, abs=0.01)


@pytest.mark.parametrize(("period", "noted"), [(5, False), (25, True)])
def test_an_update_that_takes_longer_than_the_run_gets_a_note(period, noted):
    blocks = structure("steady-state-rto", period=period)
    about = pw.run(scenario(bowl(), blocks, duration=40)).about
    notes = [note for note in about["notes"] if "the run is too short" in note]
    assert len(notes) == noted
    assert all("(SteadyStateRTO): an update takes 50 s, and the run 40 s" in n for n in notes)
    assert (about["events"]["only"]["updates"] == 0) == noted


@pytest.mark.parametrize("name", RIVALS)
def test_an_input_that_is_not_listed_stays_and_the_start_has_no_bump(name):
    keys = {"duration": 400 if name in LEARNERS else 30, "disturbances": levels(100, d=[2.5])}
    study = scenario(bowl(), structure(name, inputs=["u1"]), start={"inputs": {"u1": 0.9}}, **keys)
    run = pw.run(study, noise=0).trajectory()
    assert run["u1"].iloc[0] == pytest.approx(0.9)
    assert run["u2"].to_numpy() == pytest.approx(1.0)
    assert run["u1"].tail(10).median() == pytest.approx(2.0, abs=0.03)


def test_a_run_depends_neither_on_threads_nor_on_other_runs():
    structures = {name: structure(name) for name in ("steady-state-rto", "economic-mpc")}
    study = scenario(bowl(), duration=15, disturbances=levels(50, d=[3.0]), structures=structures)
    together = pw.compare(study, runs=20, threads=3).runs.set_index(["structure", "run"])["loss"]
    assert together["economic-mpc"].nunique() == 20
    for name in structures:
        assert pw.run(study, name, number=17).summary["loss"].item() == together[name, 17]


def test_a_failed_solve_holds_the_inputs_and_is_counted_in_silence(capfd):
    m = pw.Model("root")
    x, u = m.state("x", 1.0), m.input("u", 1.0, lower=0.0, upper=3.0)
    d = m.disturbance("d", 1.0, lower=0.5, upper=2.0)
    m.derivative(x, u - x)
    m.measure("x", x)
    m.measure("d", d)
    m.minimize((x - ca.sqrt(d)) ** 2)

    class Failing(pw.Block):
        def reads(self):
            return ["time"]

        def writes(self):
            return ["estimate.d"]

        def step(self, state, signals, dt):
            return state, {"estimate.d": ca.if_else(signals["time"] < 10, 2.25, -1.0)}

    result = pw.run(
        scenario(m.build(), [Failing(), {"block": "hybrid-rto", "period": 2}], duration=19)
    )
    assert result.trajectory()["u"].iloc[-1] == pytest.approx(1.5)
    assert result.about["events"]["only"]["solve_failed"] == 5
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("plant", "block", "message"),
    [
        (lags(float("inf")), {"block": "steady-state-rto"}, "name the loop that holds x1 in held"),
        (lags(-2.0), {"block": "extremum-seeking"}, "unstable at its optimum"),
        (bowl(), {"block": "hybrid-rto"}, "no block writes 'estimate"),
        (bowl(), {"block": "steady-state-rto", "inputs": ["u3"]}, "inputs: .*'u3'"),
        (bowl(), {"block": "steady-state-rto", "inputs": []}, "none to optimize"),
        (bowl(), {"block": "steady-state-rto", "held": {"x1": "u1", "x2": "u1"}}, "given twice"),
        (bowl(), {"block": "modifier-adaptation", "probes": {"u1": 3}}, "probes.u1 is 3"),
        (bowl(), {"block": "modifier-adaptation", "excitation": 0}, "excitation is 0"),
        (bowl(), {"block": "extremum-seeking", "period": 1}, "period is 1; give 8"),
        (bowl(), {"block": "economic-mpc", "horizon": 1}, "horizon is 1"),
        (bowl(), {"block": "steady-state-rto", "solver": "snopt"}, "solver.*ipopt"),
    ],
)
def test_bad_input_says_what_to_do(plant, block, message):
    with pytest.raises(pw.InputError, match=message):
        pw.run(scenario(plant, [block]))


def test_a_cost_that_divides_by_a_parameter_can_be_metered():
    blocks = [{"block": "ekf"}, {"block": "extremum-seeking"}]
    keys = {"plant": "cstr-srinivasan", "duration": 2, "sample_time": 0.5}
    assert not pw.run({**keys, "structures": {"seeking": blocks}}).summary["failed"][0]


@pytest.mark.parametrize("name", RIVALS[:4])
def test_the_kernel_loses_what_ipopt_loses(name):
    length = 25 if name in LEARNERS else 12
    structures = {solver: structure(name, solver=solver) for solver in ("kernel", "ipopt")}
    keys = {"duration": 3 * length, "disturbances": levels(length, d=[3.0, 0.6, 2.0])}
    result = pw.compare(scenario(bowl(), structures=structures, sample_time=0.5, **keys), runs=2)
    losses = result.runs.pivot(index="run", columns="structure", values="loss")
    assert losses["kernel"].to_numpy() == pytest.approx(losses["ipopt"], rel=1e-4)
    assert result.about["events"]["kernel"] == result.about["events"]["ipopt"]
    assert [blocks[-1]["solver"] for blocks in result.about["tunings"].values()] == list(structures)


@pytest.mark.parametrize(("name", "solver"), [("hybrid-rto", "kernel"), ("economic-mpc", "ipopt")])
def test_where_the_constraint_cannot_be_met_its_violation_is_least_and_counted(name, solver):
    blocks = structure(name, inputs=["u1"], period=2, solver=solver)
    result = pw.run(scenario(bowl(), blocks, start={"inputs": {"u2": 3.5}}, duration=9), noise=0)
    assert result.trajectory()["u1"].iloc[-1] == pytest.approx(0.0, abs=1e-6)
    assert result.about["events"]["only"]["constraints_relaxed.u1"] == 4
    assert result.about["events"]["only"]["solve_failed.u1"] == 0
