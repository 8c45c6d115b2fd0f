"""Ten times the runs, samples or log rows should cost ten times the time, and little memory."""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import plantwide as pw
from benchmarks.timing import peak_mebibytes, processor_seconds, report

WHOLE = pw.load_scenario("williams-otto")
STRUCTURES = {name: WHOLE.source["structures"][name] for name in ("constraints-only", "ratio")}
STEP = [{"at": "5 min", "step_to": 1.3}]


def study(folder, runs=64, samples=120, feed=STEP):
    """A study of two structures, from its scenario to its stored results."""
    keys = {"structures": STRUCTURES, "duration": 10.0 * samples, "disturbances": {"F_A": feed}}
    pw.compare(pw.load_scenario(WHOLE, **keys), runs=runs, out=folder / "study", overwrite=True)


def logged_feed(folder, rows):
    """A historian's export with a row each second."""
    path, times = folder / f"{rows}.csv", pd.date_range("2024-01-01", periods=rows, freq="s")
    feed = 1.5 + 0.3 * np.sin(np.arange(rows) / 5000)
    pd.DataFrame({"Time": times, "FI-101": feed.round(4)}).to_csv(path, index=False)
    return {"file": str(path), "column": "FI-101"}


def peak_after_study(folder, runs):
    """The peak resident memory of this process in MiB, after a study."""
    study(folder, runs)
    return peak_mebibytes()


def main(folder):
    if sys.platform != "win32":
        # First, since a new process starts from the peak of its parent.
        fresh = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
            rows = [[n, pool.submit(peak_after_study, folder, n).result()] for n in (10**3, 10**6)]
        report("Peak resident memory of a stored study", ["runs", "MiB"], rows)
    growing = [
        ("runs", 20_000, lambda count: {"runs": count}),
        ("samples", 10_000, lambda count: {"samples": count}),
        ("log rows", 50_000, lambda count: {"feed": logged_feed(folder, count)}),
    ]
    rows = []
    for name, count, keys in growing:
        few, many = (
            processor_seconds(partial(study, folder, **keys(n))) for n in (count, 10 * count)
        )
        rows.append([name, count, few, many, many / few])
    report("Ten times the work", ["", "from", "s", "s for ten times", "ratio"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
