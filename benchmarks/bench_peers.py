"""The same closed loops on plantwide and on its peers, at default settings, on one core.

`python -m benchmarks.bench_peers CASE ...` runs only the loops that are named.
"""

import importlib
import sys
from functools import partial

import numpy as np

from benchmarks import command, hardware
from benchmarks.peers.case import ACCURACY, CASES, Case
from benchmarks.peers.entry import Entry, Unsuited, timer
from benchmarks.timing import cold_cache, one_core, report
from plantwide.engine.integrators.integrate import TOLERANCE, Integrator
from plantwide.engine.simulator import Simulator, Watch
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.scores import score

C, ALONE = "CasADi's generated C", "plantwide, a single run"
PEERS = {
    "JAX": "with_jax.measure",
    "Numba": "with_numba.measure",
    C: "with_c.measure",
    "Python loop around SUNDIALS": "with_python.measure_sundials",
    "python-control": "with_python.measure_control",
    "do-mpc": "with_python.measure_do_mpc",
}
MORE_ON_WILLIAMS_OTTO = {
    "JAX, fourth order": "with_jax.measure_fourth_order",
    "JAX, vmap and its own noise": "with_jax.measure_usual",
}
RUNS = {"williams-otto": 8192, "cstr-economou": 2048, "column-a": 1024, "kaibel": 256}
RUNS["tennessee-eastman"] = 512
TURNS = 8  # A shared machine changes its pace, so the tools are timed in turns.
CHECKED_RUNS = 48


def study(case):
    """A study of the case, with all that `compare` keeps."""
    runner = case.runner
    return Runner(runner.setup, runner.simulators, runner.seed, range(RUNS[case.name]))


def worst_error(case):
    """The largest relative error of some runs' losses, against a far tighter tolerance."""
    setup, seed, runs = case.runner.setup, case.runner.seed, np.arange(CHECKED_RUNS)
    tight = Simulator(setup.experiment, case.simulator.loop.blocks, Integrator(tolerance=1e-6))
    own = setup.own_values(seed, runs)
    ours, exact = (
        score(setup, s, seed, runs, own).columns["loss"] for s in (case.simulator, tight)
    )
    return np.abs(ours / exact - 1).max()


def setting(simulator):
    program = simulator.loop.program
    return f"tolerance {program.defaults[program.index[TOLERANCE]]:.1g}"


def with_plantwide(case):
    """At the scenario's own settings."""
    runner = study(case)
    timed = timer(lambda: [runner(c, lambda _: None) for c in runner.chunks], len(runner.runs))
    return Entry(setting(case.simulator), case.error(*case.on(case.simulator)[:2]), timed)


def single_run(case):
    """The loss of one run, when no neighbours fill the lanes."""
    setup, runs, seed = case.runner.setup, np.arange(1), case.runner.seed
    own, simulator = setup.own_values(seed, runs), setup.simulator(case.structure, alone=True)
    timed = timer(partial(simulator.simulate, seed, runs, own, Watch()))
    return Entry(setting(simulator), case.error(*case.on(simulator)[:2]), timed)


def with_peer(measure, case):
    module, function = measure.split(".")
    try:
        entry = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)(case)
    except ModuleNotFoundError as error:
        raise Unsuited(f"{error.name} is not installed") from None
    if not entry.error < ACCURACY:
        raise Unsuited(f"its error is {entry.error:.2g}")
    return entry


def race(case):
    """Print the case's table, and return the seconds of a run by name."""
    skipped, samples = [], len(case.rows)
    entries = {"plantwide": with_plantwide(case), ALONE: single_run(case)}
    more = MORE_ON_WILLIAMS_OTTO if case.name == "williams-otto" else {}
    for peer, measure in (PEERS | more).items():
        try:
            entries[peer] = with_peer(measure, case)
        except Unsuited as reason:
            skipped.append(f"{peer} is skipped: {reason}")
    entries["plantwide's reference engine"] = Entry("1e-09", 0.0, lambda: case.reference[2])
    seconds = np.min([[entry.timed() for entry in entries.values()] for _ in range(TURNS)], axis=0)
    report(
        f"{case.name}, {case.structure}: {len(case.plant.states)} states, {samples} samples",
        ["", "method", "error", "ns per run and sample", "times plantwide's"],
        [
            [name, entry.method, f"{entry.error:.0e}", 1e9 * taken / samples, taken / seconds[0]]
            for (name, entry), taken in zip(entries.items(), seconds, strict=True)
        ],
    )
    print(f"plantwide's worst loss in {CHECKED_RUNS} runs is off by {worst_error(case):.0e}")
    print(*skipped, sep="\n", end="\n" if skipped else "", flush=True)
    return dict(zip(entries, seconds, strict=True))


def main():
    alone, rates, compiling, peak = [], [], [], hardware.peak_rate()
    for name in sys.argv[1:] or CASES:
        with cold_cache(), one_core():
            case = Case(name)
            seconds = race(case)
            warm = case.runner.setup.simulator(case.structure).compile_seconds
            compiling.append([name, case.simulator.compile_seconds, warm])
            rate = hardware.kernel_rate(case.runner, case.simulator)
            rates.append([name, rate / 1e9, 100 * rate / peak])
            if C in seconds:
                ours, theirs = seconds[ALONE], seconds[C]
                alone.append([name, 1e3 * ours, 1e3 * theirs, theirs / ours])
        rates[-1].append(hardware.two_threads(study(case)))
    report("A single run", ["", "plantwide, ms", f"{C}, ms", "times plantwide's"], alone)
    report(
        f"The kernel on a core whose peak is {peak / 1e9:.1f} GFLOP/s",
        ["", "GFLOP/s", "% of the peak", "two threads against one"],
        rates,
    )
    report("Tracing, compiling and pilot runs", ["", "cold, s", "from the cache, s"], compiling)
    command.main()


if __name__ == "__main__":
    main()
