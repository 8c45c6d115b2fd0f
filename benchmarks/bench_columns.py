"""Column A and the Kaibel column under noisy temperature control: kernel against CVODES or IDAS."""

import sys
import time

import plantwide as pw
from benchmarks.timing import cold_cache, one_core, report, seconds_per_step
from plantwide.engine import reference

SAMPLE_TIME = "30 s"
# The plant, a structure of its scenario, and the runs that the kernel is timed on.
CASES = [("column-a", "best-2", 1024), ("kaibel", "best-4", 128)]
# The reference engine's relative tolerance: its own, then looser ones in search of equal accuracy.
TOLERANCES = (1e-9, 1e-7, 1e-6, 1e-5, 1e-4)


def with_reference(scenario, tolerance):
    """Seconds per step, and the loss of the first run."""
    own = reference._OPTIONS
    reference._OPTIONS = own | {"reltol": tolerance, "abstol": tolerance / 100}
    try:
        result = pw.run(scenario, engine="reference")
    finally:
        reference._OPTIONS = own
    timing = result.about["timing"]
    return timing["simulate_s"] / timing["steps"], result.summary["loss"][0]


def measure(name, structure, runs):
    loaded = pw.load_scenario(name)
    blocks = loaded.source["structures"][structure]
    scenario = pw.load_scenario(loaded, structures={structure: blocks}, sample_time=SAMPLE_TIME)
    with cold_cache():
        started = time.perf_counter()
        first = pw.run(scenario)
        whole = time.perf_counter() - started
        warm = pw.run(scenario).about["timing"]["compile_s"]
        ours = seconds_per_step(scenario, 2, runs=runs, threads=1)
    slower = [with_reference(scenario, tolerance) for tolerance in TOLERANCES]
    exact = slower[0][1]
    rows = [["compiled", ours, first.summary["loss"][0]]]
    rows += [[f"reference, {t:g}", *found] for t, found in zip(TOLERANCES, slower, strict=True)]
    report(
        f"{name}, {len(loaded.plant.states)} states, {structure}, noise, one thread",
        ["", "µs per run and step", "times the kernel's", "error in the loss"],
        [[label, t * 1e6, t / ours, abs(loss / exact - 1)] for label, t, loss in rows],
    )
    cold = first.about["timing"]["compile_s"]
    print(f"Tracing and compiling: {cold:.1f} s cold, {warm:.1f} s from the cache")
    print(f"A first run, with optimum, selection and tuning: {whole:.1f} s")


def main():
    with one_core():
        for case in CASES:
            measure(*case)
    if sys.platform == "linux":
        import resource

        print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    main()
