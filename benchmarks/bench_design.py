"""`design` against a textbook structure on each of `design_cases`, on the same script and runs.

    python -m benchmarks.bench_design [CASE ...] [--runs N] [--threads N]

A case is a scenario whose structure `expert` is the textbook one. `design` gets only its plant.
Both run at the shorter of their sample times, dt. The ratio is a loss over that of `expert`.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

import plantwide as pw
from benchmarks.timing import cold_cache, peak_mebibytes, report

CASES = {p.stem: p for p in sorted((Path(__file__).parent / "design_cases").glob("*.toml"))}
# What a control system can hold: these blocks need no model of the plant while they run.
PLAIN = {
    *("pi", "pid", "linear", "min", "max", "mid", "split-range", "ratio", "remainder"),
    *("filter", "rate-limiter", "combination", "formula"),
}
HEADINGS = ["case", "best", "structure", "loss", "ratio", "feasible", "blocks", "dt", "s", "MiB"]

Row = dict[str, Any]


def winners(design: pw.Design) -> dict[str, str]:
    """The first of plain blocks, if any, and the first of all, as `design` itself ranks them."""
    plain = {"plain": design.best_plain} if design.best_plain else {}
    return plain | {"overall": design.comparison.summary["structure"].iloc[0]}


def judged(case: pw.Scenario, blocks: list[Any], options: argparse.Namespace) -> Row:
    """A structure's result on the case's script. The noise depends only on the seed and the run."""
    try:
        scenario = pw.load_scenario(case, structures={"judged": blocks})
        result = pw.compare(scenario, runs=options.runs, threads=options.threads).summary.iloc[0]
    except pw.PlantwideError as error:
        return {"feasible": "no", "blocks": len(blocks), "why": f"compare failed: {error}"}
    feasible = "yes" if result["feasible"] else "no"
    why = result["reason"] or result["remark"]
    return {"loss": result["loss"], "feasible": feasible, "blocks": len(blocks), "why": why}


def measure(name: str, options: argparse.Namespace) -> list[Row]:
    """The rows of one case. The time and the memory are those of `design`, with a cold cache."""
    case, started = pw.load_scenario(CASES[name]), time.perf_counter()
    design, failure = None, "design offers no structure of plain blocks"
    try:
        design = pw.design_structures(
            CASES[name].parent / case.source["plant"], threads=options.threads
        )
    except Exception as error:  # A crash too is a result, and the other cases still count.
        failure = f"design failed with {type(error).__name__}: {error}"
    effort = {"s": time.perf_counter() - started, "MiB": peak_mebibytes()}

    chosen = {}
    if design is not None:
        chosen = winners(design)
        # A loop that is tuned for a short sample time may be unstable at a longer one.
        quicker = min(case, design.scenario, key=lambda scenario: scenario.document.sample_time)
        case = pw.load_scenario(case, sample_time=quicker.source["sample_time"])
    expert = judged(case, case.source["structures"]["expert"], options)
    rows = [{"structure": "expert", **expert}]
    if "plain" not in chosen:
        rows.append({"best": "plain", "feasible": "no", "why": failure, **effort})
    for structure in dict.fromkeys(chosen.values()):
        best = ", ".join(kind for kind in chosen if chosen[kind] == structure)
        row = judged(case, design.scenario.source["structures"][structure], options)
        if "loss" in row and expert.get("loss", 0) > 0:
            row["ratio"] = row["loss"] / expert["loss"]
        rows.append({"best": best, "structure": structure, **row, **effort})
    return [{"case": name, "dt": case.source["sample_time"], **row} for row in rows]


def show(rows: list[Row]) -> None:
    """Print the table, and below it the reasons, which are too long for a column."""
    table = pd.DataFrame(rows, columns=HEADINGS)
    cells = table.astype(object).where(table.notna(), "")
    report("Loss on each case's script, and its ratio to expert's", HEADINGS, cells.to_numpy())
    for row in rows:
        if row["why"]:
            print(f"{row['case']}, {row.get('structure', 'design')}: {row['why']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--runs", type=int, default=16, help="of each structure on the script")
    parser.add_argument("--threads", type=int, help="by default one a core")
    options = parser.parse_args()
    for name in options.cases:
        if name not in CASES:
            parser.error(f"unknown case {name!r}; choose from {', '.join(CASES)}")
    if options.runs < 1 or (options.threads is not None and options.threads < 1):
        parser.error("--runs and --threads: give 1 or more")

    rows, fresh = [], multiprocessing.get_context("spawn")
    for name in options.cases or CASES:
        print(f"Designing {name}", flush=True)
        # A process for each case, so that the peak memory is its own.
        with cold_cache(), ProcessPoolExecutor(1, fresh) as pool:
            try:
                rows += pool.submit(measure, name, options).result()
            except BrokenExecutor:
                rows.append({"case": name, "feasible": "no", "why": "its process died"})
    show(rows)


if __name__ == "__main__":
    main()
