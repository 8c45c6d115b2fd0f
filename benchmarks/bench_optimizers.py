"""RTO and MPC in the kernel, against IPOPT, CasADi's other solvers and do-mpc, on one core.

`python -m benchmarks.bench_optimizers [PLANT ...]` compares the kernel with `solver = "ipopt"` on
the plants that are named, by default all, and races the peers on two of them.
"""

import sys

import numpy as np

import plantwide as pw
from benchmarks.peers import optimizing, with_do_mpc
from benchmarks.peers.entry import Unsuited, timer
from benchmarks.timing import one_core, report
from plantwide import registry
from plantwide.design.league.methods import METHODS, Regulation
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.spec import StudySpec
from plantwide.study.setup.setup import Setup

BLOCKS = ["hybrid-rto", "economic-mpc", "steady-state-rto", "modifier-adaptation"]
RACED = ["williams-otto", "cstr-economou"]
PAIRED_RUNS, TIMED_RUNS, TURNS = 2, 256, 5


def scenario(plant, name, **keys):
    """The plant's scenario with the league's structure for a method, at its defaults."""
    setup = Setup(pw.load_scenario(plant))
    for *beneath, block in Regulation(setup).structures(METHODS[name]):
        try:
            setup.completed([*beneath, block])
        except pw.PlantwideError:
            continue
        return pw.load_scenario(plant, structures={name: [*beneath, block | keys]})
    raise Unsuited(f"{name} does not apply")


def study(prepared, runs):
    """A function that makes so many runs, with all that `compare` keeps."""
    runner = Runner(prepared.setup, prepared.simulators, prepared.seed, range(runs))
    return lambda: [runner(chunk, lambda _: None) for chunk in runner.chunks]


def against_ipopt(plant, name):
    """One row: the largest difference in a run's loss, the failed solves, and the times."""
    losses, failed, seconds = [], [], []
    for keys in ({}, {"solver": "ipopt"}):
        prepared = StudySpec(scenario(plant, name, **keys)).prepare()
        (tally,) = (chunk[name] for chunk in study(prepared, PAIRED_RUNS)())
        runs = 1 if keys else TIMED_RUNS if len(prepared.setup.plant.states) < 20 else 8
        seconds.append(timer(study(prepared, runs), runs)())
        losses.append(tally.columns["loss"])
        failed.append(
            int(sum(np.nansum(v) for key, v in tally.columns.items() if "solve_failed" in key))
        )
    samples = prepared.setup.experiment.timeline.is_sample.sum()
    gap = np.abs(losses[0] / losses[1] - 1).max()
    return [plant, name, f"{gap:.0e}", *failed, 1e6 * seconds[0] / samples, seconds[1] / seconds[0]]


def race(plant, name):
    """Print the time of a whole closed loop with each solver."""
    case = optimizing.OptimizingCase(scenario(plant, name), name)
    timed = {"plantwide": (0.0, timer(study(case.runner, TIMED_RUNS), TIMED_RUNS))}
    peers = {
        "SQP with qrqp, generated C": lambda: optimizing.measure(case, "sqpmethod"),
        "fatrop, generated C": lambda: optimizing.measure(case, "fatrop"),
    }
    if name == "economic-mpc":
        peers["do-mpc, the controller alone"] = lambda: with_do_mpc.measure(case)
    for peer, measure in peers.items():
        try:
            timed[peer] = measure()[1:]
        except (Unsuited, ModuleNotFoundError) as reason:
            print(f"{peer} is skipped: {reason}")
    seconds = np.min([[once() for _, once in timed.values()] for _ in range(TURNS)], axis=0)
    report(
        f"{plant}, {name}: a solve every {case.every} samples",
        ["", "loss off by", "µs per run and sample", "times plantwide's"],
        [
            [peer, f"{error:.0e}", 1e6 * taken / len(case.rows), taken / seconds[0]]
            for (peer, (error, _)), taken in zip(timed.items(), seconds, strict=True)
        ],
    )


def main():
    built_in = [name for name in registry.entries("plant") if name in registry.entries("scenario")]
    plants = sys.argv[1:] or built_in
    with one_core():
        for plant in plants:
            report(
                f'The kernel against solver = "ipopt", on {PAIRED_RUNS} paired runs',
                ["", "", "loss off by", "failed", "on IPOPT", "µs per run and sample", "times"],
                [against_ipopt(plant, name) for name in BLOCKS],
            )
        for plant in (plant for plant in RACED if plant in plants):
            for name in BLOCKS[:2]:
                race(plant, name)


if __name__ == "__main__":
    main()
