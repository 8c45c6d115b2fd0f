"""A stage may run from a table, in pieces or as a subroutine. All give the same numbers."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import lags, pi, scenario, step

import plantwide as pw
from plantwide.engine.compiler import compiled, forms, guards, pieces, straight
from plantwide.engine.compiler.tape import Pace, Tape
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Program
from plantwide.engine.simulator import Simulator, Watch
from plantwide.study.setup.setup import Setup

OPERATIONS = [
    ca.plus,
    ca.minus,
    ca.times,
    ca.fmax,
    lambda a, b: a / (1 + b * b),
    lambda a, b: ca.exp(-a * a) + 0.3,
    lambda a, b: ca.if_else(a > b + 1e-3, a, -b),
    lambda a, b: a < b - 1e-3,
    lambda a, b: ca.if_else(a > 0.5, ca.exp(-b * b) * a - b, 0),
]


FORMS = {
    "routine": [(forms, "_LONG_STAGE", 0)],
    "guarded": [(forms, "_LONG_STAGE", 0), (guards, "_WORTH_SKIPPING", 1)],
    "subroutine": [(forms, "_WORTH_SHARING", 0)],
    "pieces": [
        (forms, "_bundled", lambda *_: 2),
        (straight, "_FEWEST_TO_CUT", 1),
        (pieces, "_SHORTEST", 2),
        (pieces, "_LONGEST", 5),
    ],
}


@given(st.integers(0, 2**32), st.sampled_from(list(FORMS)))
def test_random_stages_against_casadi(seed, form):
    rng, program = np.random.default_rng(seed), Program(1)
    x = program.slots("x", {str(i): 0.0 for i in range(8)})
    pool = [*ca.vertsplit(x), program.column(0.7)]
    for _ in range(80):
        operands = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append(OPERATIONS[rng.integers(len(OPERATIONS))](*operands))
    values = ca.vertcat(*pool[-4:], pool[-1], x[0], pool[8], 2.5)
    program.assign([(x, values)])
    with pytest.MonkeyPatch.context() as patch:
        for setting in FORMS[form]:
            patch.setattr(*setting)
        machine = compiled.CompiledMachine(program, lanes=4)
    slots, nothing = aligned(3, 8, 4), np.zeros(0, dtype=np.int64)
    slots[:] = rng.uniform(-1, 1, slots.shape)
    expected = [program.function(values)(group, program.first_row()).full() for group in slots]
    machine.run(slots, 0, 1, Sink(np.full(1, -1), nothing, aligned(3, 0, 0, 4)))
    np.testing.assert_allclose(slots, expected, rtol=1e-9, atol=1e-9)


def test_only_what_lies_wholly_behind_a_condition_is_skipped(monkeypatch):
    monkeypatch.setattr(guards, "_WORTH_SKIPPING", 1)
    x = ca.SX.sym("x", 2)
    shared = ca.sin(x[1])
    values = ca.vertcat(ca.if_else(x[0] > 0, ca.exp(ca.cos(shared)), ca.sqrt(x[1])), shared)
    tape = Tape(ca.Function("f", [x], [values]), [Pace.RUN] * 2)
    found = {tape.nodes[i][0]: tape.nodes[c][0] for i, c in guards.guards(tape).items()}
    assert found == {"exp": "lt", "cos": "lt"}


def stiff_chain(**structures):
    plant = lags(*np.geomspace(1e-3, 1.0, 40), noise=0.1)
    return pw.load_scenario(scenario(plant, disturbances=step(), structures=structures))


@pytest.mark.parametrize("threshold", ["_LONG_STAGE", "_WORTH_SHARING"])
def test_structures_share_the_plants_step_and_a_run_does_not_depend_on_its_lanes(
    tmp_path, monkeypatch, threshold
):
    monkeypatch.setenv("PLANTWIDE_CACHE", str(tmp_path))
    monkeypatch.setattr(forms, "_WORTH_BUNDLING", np.inf)
    monkeypatch.setattr(forms, "_WORTH_SHARING", np.inf)
    monkeypatch.setattr(forms, threshold, 2000)  # only the plant's step is longer
    setup = Setup(stiff_chain(hold=[], pi=[pi(gain=0.3, integral_time=5.0)]))

    def finals(structure, lanes, runs):
        simulator = Simulator(
            setup.experiment, setup.blocks(structure), setup.integrator, lanes=lanes
        )
        return simulator.simulate(3, np.array(runs), {}, Watch([40], ["raw_loss", "x.x9"])).marked

    together = finals("pi", 8, range(10))
    before = len(list(tmp_path.iterdir()))
    finals("hold", 8, [0])
    assert before > 1 and len(list(tmp_path.iterdir())) == before + 1
    assert len(np.unique(together[:, 0, 0])) == 10
    np.testing.assert_array_equal(finals("pi", 2, [9, 2, 7]), together[[9, 2, 7]])


def test_what_is_recorded_from_a_table_is_what_straight_code_records(monkeypatch):
    case = scenario(lags(2.0, 0.5, noise=0.1), [pi()], disturbances=step())
    plain = pw.run(case).trajectory()
    monkeypatch.setattr(forms, "_LONG_STAGE", 0)
    np.testing.assert_allclose(pw.run(case).trajectory(), plain, rtol=1e-9, atol=1e-12)


def test_bundled_runs_that_need_unequal_steps_are_the_same_to_the_bit(monkeypatch):
    setup = Setup(
        pw.load_scenario(scenario(lags(2.0, 0.5, noise=0.1), [pi()], disturbances=step()))
    )
    runs, (structure,) = np.arange(22), setup.scenario.structures
    tolerances = np.where(np.isin(runs, [1, 9, 13, 21]), 1e-10, 1e-2)
    watch = Watch([40], ["raw_loss", "step_budget"], np.array([5, 30]), ["cost"])

    def outcome():
        simulator = Simulator(setup.experiment, setup.blocks(structure), setup.integrator, lanes=4)
        return simulator.simulate(3, runs, {"tolerance": tolerances}, watch)

    plain = outcome()
    for setting in [*FORMS["pieces"], (forms, "_bundled", lambda *_: 4)]:
        monkeypatch.setattr(*setting)
    bundled = outcome()
    assert plain.marked[1, 0, 1] < plain.marked[0, 0, 1]
    np.testing.assert_array_equal(bundled.marked, plain.marked)
    np.testing.assert_array_equal(bundled.recorded, plain.recorded)
