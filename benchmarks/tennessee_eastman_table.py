"""The table of docs/tennessee-eastman.md: each structure under each of the 20 disturbances.

`python -m benchmarks.tennessee_eastman_table IDV1 IDV8` makes only the rows that are named.
"""

import re
import sys
import tomllib
from pathlib import Path

import plantwide as pw

PAGE = Path(__file__).parents[1] / "docs" / "tennessee-eastman.md"
RUNS = 32
TRIPS = {"stripper_level_low": "stripper dry", "reactor_pressure_high": "pressure"}


def disturbances():
    """The keys that switch on each disturbance, as the page gives them."""
    found = re.findall(r"^# (IDV\d+):.*\n((?:\w.*\n)+)", PAGE.read_text("utf-8"), re.M)
    return {name: {"disturbances": {}} | tomllib.loads(lines) for name, lines in found}


def cell(result, structure):
    row = result.summary.set_index("structure").loc[structure]
    if row["tripped"] or row["failed"]:
        runs = result.runs[result.runs["structure"] == structure]
        trips = " or ".join(runs["trip"][runs["tripped"]].map(lambda t: TRIPS.get(t, t)).unique())
        ended = f"{row['tripped']} trip at {runs['tripped_at'].median():.1f} h: {trips}"
        return ended + (f"; {row['failed']} fail" if row["failed"] else "")
    text = f"{row['loss']:,.0f} ± {row['loss_high'] - row['loss']:.0f} ({row['mean_cost']:.1f})"
    text = text.replace("-", "−")
    return text if row["feasible"] else f"{text} †"


def main():
    cases = {"none": {"disturbances": {}}} | disturbances()
    structures = list(pw.load_scenario("tennessee-eastman").structures)
    print(f"| | {' | '.join(f'`{name}`' for name in structures)} |\n|{'---|' * 4}")
    for name in sys.argv[1:] or cases:
        result = pw.compare(pw.load_scenario("tennessee-eastman", **cases[name]), runs=RUNS)
        print(f"| {name} | {' | '.join(cell(result, s) for s in structures)} |", flush=True)
        reasons = result.summary.loc[~result.summary["feasible"], ["structure", "reason"]]
        print(
            name, *reasons.to_numpy().tolist(), *result.about["notes"], sep="\n  ", file=sys.stderr
        )


if __name__ == "__main__":
    main()
