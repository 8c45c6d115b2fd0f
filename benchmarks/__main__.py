"""`python -m benchmarks [NAME ...]`: each benchmark in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


def main() -> None:
    folder = Path(__file__).parent
    known = sorted(path.stem.removeprefix("bench_") for path in folder.glob("bench_*.py"))
    for name in sys.argv[1:] or known:
        if name not in known:
            sys.exit(f"unknown benchmark {name!r}; choose from {', '.join(known)}")
        command = [sys.executable, "-m", f"benchmarks.bench_{name}"]
        subprocess.run(command, check=True, cwd=folder.parent, env=os.environ | ONE_THREAD)


main()
