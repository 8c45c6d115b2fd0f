"""What a look-up table costs in the kernel, and how long it takes to read and compile."""

import os
import tempfile
import time

import casadi as ca
import numpy as np

from plantwide.engine.compiler.compiled import CompiledMachine
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Program
from plantwide.model.algebra import Array
from plantwide.model.inlining.expressions import inlined

TICKS, CALLS, LANES = 20_000, 4, 8
GRIDS = {
    "5": [np.linspace(0, 1, 5)],
    "1,000": [np.linspace(0, 1, 1000)],
    "1,000, logarithmic": [np.geomspace(1e-6, 1, 1000) - 1e-6],
    "100 × 100": [np.linspace(0, 1, 100)] * 2,
    "20 × 20 × 20": [np.linspace(0, 1, 20)] * 3,
}


def measure(kind: str, grids: list[Array]) -> str:
    """The time for one value in one run, and the time to get the kernel."""
    rng, program = np.random.default_rng(0), Program(TICKS)
    table = ca.interpolant("table", kind, grids, rng.random(np.prod([len(g) for g in grids])))
    x = program.slots("x", dict.fromkeys(map(str, range(CALLS * len(grids))), 0.0))
    y = program.slots("y", dict.fromkeys(map(str, range(CALLS)), 0.0))
    start = time.process_time()
    values = inlined(table(ca.reshape(x, len(grids), CALLS)).T)
    program.assign([(y, y + values), (x, x + 0.618 - ca.floor(x + 0.618))])
    machine = CompiledMachine(program, LANES)
    compiling = time.process_time() - start
    slots, times = aligned(1, len(program.defaults), LANES), []
    slots[:] = rng.random(slots.shape)
    sink = Sink(np.full(TICKS, -1), np.zeros(0, dtype=np.int64), aligned(1, 0, 0, LANES))
    for _ in range(7):
        start = time.process_time()
        machine.run(slots, 0, TICKS, sink)
        times.append(time.process_time() - start)
    return f"{min(times) / (TICKS * CALLS * LANES) * 1e9:.1f} ns, {compiling:.1f} s"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["PLANTWIDE_CACHE"]:
        for label, grids in GRIDS.items():
            print(label, *(measure(kind, grids) for kind in ("linear", "bspline")), sep=" | ")
