"""The whole command, report included, beside the time that its libraries take to import."""

import compileall
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.timing import best_seconds, cold_cache, report

_COMPARE = ["compare", "williams-otto", "--runs", "1000"]
_IMPORTS = "import casadi, pandas, matplotlib.pyplot"


def _python(*arguments):
    command = [sys.executable, *arguments]
    return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 1)


def _compare():
    with tempfile.TemporaryDirectory() as folder:
        return _python("runner.py", *_COMPARE, "--out", folder)


def main():
    for folder in ("plantwide", "plants", "controllers"):
        compileall.compile_dir(folder, quiet=1)  # as an install does, and as the libraries' are
    with cold_cache():
        cold = _compare()
        warm, imports = np.min([[_compare(), _python("-c", _IMPORTS)] for _ in range(8)], axis=0)
    timings = {_IMPORTS: imports, "warm cache": warm, "cold cache": cold}
    report(
        f"plantwide {' '.join(_COMPARE)}",
        ["", "s", "times the imports"],
        [[name, seconds, seconds / imports] for name, seconds in timings.items()],
    )
