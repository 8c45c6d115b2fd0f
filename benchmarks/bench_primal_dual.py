"""The Economou reactor with its Kalman filter: 1,000 noisy runs against the reference engine."""

import plantwide as pw
from benchmarks.timing import cold_cache, one_core, report, seconds_per_step

RUNS = 1000
STRUCTURES = ("primal-dual", "equation-solver", "gradient-selectors")


def measure(scenario, structure):
    options = {"structures": [structure], "threads": 1}
    with cold_cache():
        first = pw.compare(scenario, runs=1, **options)
        compiled = seconds_per_step(scenario, 3, runs=RUNS, **options)
    slow = pw.compare(scenario, runs=1, engine="reference", **options)
    reference = slow.about["timing"]["simulate_s"] / slow.about["timing"]["steps"]
    gap = abs(first.summary["loss"].item() / slow.summary["loss"].item() - 1)
    compile_s = first.about["timing"]["compile_s"]
    return structure, 1e6 * compiled, 1e6 * reference, reference / compiled, compile_s, 100 * gap


def main():
    scenario = pw.load_scenario("cstr-economou")
    with one_core():
        rows = [measure(scenario, structure) for structure in STRUCTURES]
    headings = ["structure", "µs/step", "reference µs/step", "ratio", "compile s", "loss gap %"]
    report(f"cstr-economou with an EKF, {RUNS:,} runs of 4,800 steps, one core", headings, rows)


if __name__ == "__main__":
    main()
