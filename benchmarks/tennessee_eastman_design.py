"""`design` on Tennessee Eastman, and its best plain structure beside Ricker's.

    python -m benchmarks.tennessee_eastman_design [FOLDER]

The design is written to FOLDER. If that has one already, it is only compared.
"""

import sys
import time
from pathlib import Path

import pandas as pd

import plantwide as pw
from benchmarks.tennessee_eastman_table import cell, disturbances
from benchmarks.timing import cold_cache, peak_mebibytes

PLANT, RUNS = "tennessee-eastman", 16
UPSETS = [f"IDV{number}" for number in (1, 2, 4, 5, 7, 8, 11, 12, 13)]
ORDERS = {"rate − 15 %": ("rate_order", 19.46), "G − 10 mol %": ("G_order", 43.8)}


def designed(folder):
    """The blocks of the best plain structure."""
    if not (folder / "candidates.csv").exists():
        started = time.perf_counter()
        with cold_cache():
            design = pw.design_structures(PLANT, out=folder)
        print(
            design, f"{time.perf_counter() - started:.0f} s, {peak_mebibytes():.0f} MiB", sep="\n"
        )
    plain = pd.read_csv(folder / "candidates.csv").query("plain and verified")
    name = plain.sort_values("loss")["structure"].iloc[0]
    return pw.load_scenario(folder / "scenario.toml").source["structures"][name]


def main():
    blocks = designed(Path(sys.argv[1] if sys.argv[1:] else f"results/{PLANT}-design"))
    both = {"design": blocks, "ricker": pw.load_scenario(PLANT).source["structures"]["ricker"]}
    cases = {name: disturbances()[name]["disturbances"] for name in UPSETS}
    cases |= {name: {order: {"at": 1, "step_to": to}} for name, (order, to) in ORDERS.items()}
    totals = pd.Series(0.0, index=list(both))
    for name, script in cases.items():
        scenario = pw.load_scenario(PLANT, disturbances=script, structures=both)
        result = pw.compare(scenario, runs=RUNS)
        print(f"| {name} | {' | '.join(cell(result, s) for s in both)} |", flush=True)
        totals += result.summary.set_index("structure")["loss"] * (name in UPSETS)
    print(f"| all nine IDVs | {' | '.join(f'{totals[name]:,.0f}' for name in both)} |")


if __name__ == "__main__":
    main()
