"""Numba with fast maths. The innermost loop is over runs, so that LLVM can vectorise it."""

import math

import numba
import numpy as np

from benchmarks.peers.entry import Unsuited, entry
from benchmarks.peers.fixed_step import cheapest
from benchmarks.peers.source import defined, lines

_RUNS = 64
_LONGEST = 4000  # operations; past this, Numba compiles for minutes
_compiled = numba.njit(fastmath=True, error_model="numpy")


@numba.njit(inline="always")
def _where(condition, a, b):
    return a if condition else b


_NAMES = {"where": _where, "minimum": min, "maximum": max} | {
    name: getattr(math, name) for name in ("exp", "log", "sqrt")
}


def _over_runs(function, places, outputs):
    """`function` on each run. One flat array lets LLVM see that the runs do not overlap."""
    if function.n_instructions() > _LONGEST:
        raise Unsuited("compiles too long")

    def form(place):
        return place if isinstance(place, str) else f"cells[({place} + {{}}) * {_RUNS} + run]"

    body = lines(function, [*map(form, places)], [*map(form, outputs)])
    loop = [f"for run in range({_RUNS}):", *(f"    {line}" for line in body)]
    return _compiled(defined("cells, row, number", loop, _NAMES))


def measure(case):
    method = cheapest(case)
    if len(case.algebraic):
        raise Unsuited("compiles too long")
    memory = len(case.y0)
    u = memory + case.control.numel_in(1)
    noise = u + len(case.plant.inputs)
    if method.is_short:
        control = _over_runs(method.sample, [0, "row[{}]", noise], [0])
        step, steps = _compiled(lambda cells, row, number: None), 0
    else:
        control = _over_runs(case.control, [0, memory, "row[{}]", noise], [u, memory])
        step = _over_runs(method.one_step.expand(), [0, u, "row[{}]", "number"], [0])
        steps = method.steps

    @_compiled
    def simulate(cells, rows, normals):
        for sample in range(len(rows)):
            for i in range(normals.shape[1]):
                cells[noise * _RUNS + i] = normals[sample, i]
            control(cells, rows[sample], 0.0)
            for number in range(steps):
                step(cells, rows[sample], float(number))

    def losses(memories, normals):
        cells = np.zeros((noise + normals.shape[1], _RUNS))
        cells[:u] = method.states(memories)
        simulate(cells.ravel(), case.rows, normals.reshape(len(normals), -1))
        return cells[memory - 1]

    return entry(case, method, losses, _RUNS)
