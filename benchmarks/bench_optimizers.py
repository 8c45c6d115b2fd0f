"""RTO and MPC in the kernel, against IPOPT, CasADi's other solvers and do-mpc, on one core.

`python -m benchmarks.bench_optimizers [PLANT ...] [--no-peers]` compares the kernel with
`solver = "ipopt"` on the plants that are named, by default all, and races the peers on two of them.
"""

import argparse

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
TIMED_RUNS, TURNS = 256, 5

# IPOPT takes long on Kaibel, so it gets a short script with one step.
SHORTENED = {"kaibel": {"duration": 50, "disturbances": {"F": [{"at": 5, "step_to": 1.25}]}}}
# At their defaults these would update once at most within the script.
SOONER = {
    ("column-a", "modifier-adaptation"): {"wait": 15, "period": 5},
    ("kaibel", "modifier-adaptation"): {"wait": 3, "period": 1},
    ("kaibel", "steady-state-rto"): {"period": 4, "tolerance": 1},
    ("tennessee-eastman", "steady-state-rto"): {"period": 4, "tolerance": 1},
}


def scenario(plant, name, keys=None, **changes):
    """The plant's scenario with the league's structure for a method, and these `keys` in it."""
    setup = Setup(pw.load_scenario(plant))
    for *beneath, block in Regulation(setup).structures(METHODS[name]):
        try:
            setup.completed([*beneath, block])
        except pw.PlantwideError:
            continue
        structures = {name: [*beneath, block | (keys or {})]}
        return pw.load_scenario(plant, structures=structures, **changes)
    raise Unsuited(f"{name} does not apply")


def study(prepared, runs):
    """A function that makes so many runs, with all that `compare` keeps."""
    runner = Runner(prepared.setup, prepared.simulators, prepared.seed, range(runs))
    return lambda: [runner(chunk, lambda _: None) for chunk in runner.chunks]


def first_run(case, name):
    """The loss of run 0, its failed solves, and its processor time."""
    work, tallies = study(StudySpec(case).prepare(), 1), []
    seconds = timer(lambda: tallies.append(work()[0][name]))()
    columns = tallies[0].columns
    failed = sum(np.nansum(v) for key, v in columns.items() if "solve_failed" in key)
    return float(columns["loss"][0]), int(failed), seconds


def against_ipopt(plant, name):
    """One row: a run's loss and failed solves in both forms, and their times."""
    keys, changes = SOONER.get((plant, name), {}), SHORTENED.get(plant, {})
    cases = [scenario(plant, name, keys | {"solver": s}, **changes) for s in ("kernel", "ipopt")]
    (loss, failed, _), (other, missed, slow) = (first_run(case, name) for case in cases)
    prepared = StudySpec(cases[0]).prepare()
    runs = TIMED_RUNS if len(prepared.setup.plant.states) < 20 else 8
    quick = timer(study(prepared, runs), runs)()
    samples = prepared.setup.experiment.timeline.is_sample.sum()
    off = f"{abs(loss / other - 1):.0e}"
    return [name, loss, off, failed, missed, 1e6 * quick / samples, slow / quick]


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", metavar="PLANT")
    parser.add_argument("--no-peers", action="store_true", help="only compare with IPOPT")
    options = parser.parse_args()
    built_in = [name for name in registry.entries("plant") if name in registry.entries("scenario")]
    if unknown := [plant for plant in options.plants if plant not in built_in]:
        parser.error(f"unknown plant {unknown[0]!r}; choose from {', '.join(built_in)}")
    plants = options.plants or built_in
    with one_core():
        for plant in plants:
            report(
                f'{plant}: the kernel against solver = "ipopt", on the same run',
                ["", "loss", "off by", "failed", "on IPOPT", "µs per run and sample", "times"],
                [against_ipopt(plant, name) for name in BLOCKS],
            )
        for plant in (plant for plant in RACED if plant in plants and not options.no_peers):
            for name in BLOCKS[:2]:
                race(plant, name)


if __name__ == "__main__":
    main()
