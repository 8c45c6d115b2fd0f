"""How much of the processor the kernel uses: its arithmetic rate, and a second core."""

import ctypes
from functools import cache

import numpy as np
from llvmlite import ir

from benchmarks.timing import best_seconds, processor_seconds
from plantwide.engine.compiler import vector_math
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.emit import counted_loop, new_function
from plantwide.engine.compiler.jit import NativeCode
from plantwide.engine.compiler.lanes import DOUBLE, INT64, Lanes
from plantwide.engine.compiler.straight import Pacing
from plantwide.engine.compiler.tape import LEAVES, Pace, Tape
from plantwide.engine.integrators.integrate import BUDGET, steps_taken
from plantwide.engine.machine import aligned
from plantwide.engine.program import Assign
from plantwide.engine.simulator import Batch
from plantwide.study.execution.executors import on_threads

_WIDTH, _CHAINS, _DEPTH = 8, 6, 64  # six vectors of eight fill the pipes of AVX2 and AVX-512
_VECTOR = ir.VectorType(DOUBLE, _WIDTH)
_FLOPS = {"fadd": 1, "fsub": 1, "fmul": 1, "fdiv": 1, "llvm.sqrt": 1, "llvm.fm": 2}
_NOTHING = np.zeros(0, dtype=np.int64)


def peak_rate():
    """Floating-point operations a second in independent chains of fused multiply-adds."""
    builder = new_function(ir.Module(), "chains", [_VECTOR.as_pointer(), INT64])
    cells, rounds = builder.function.args
    with counted_loop(builder, INT64(0), rounds):
        places = [builder.gep(cells, [INT64(i)]) for i in range(_CHAINS)]
        chains = [Lanes(builder, builder.load(place)) for place in places]
        for _ in range(_DEPTH):
            chains = [chain.fma(0.5, 1.0) for chain in chains]
        for chain, place in zip(chains, places, strict=True):
            builder.store(chain.value, place)
    builder.ret_void()
    code = NativeCode({str(builder.module): lambda: str(builder.module)})
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(code.address("chains"))
    memory, rounds = aligned(_CHAINS, _WIDTH), 100_000
    memory[:] = 1.0
    seconds = processor_seconds(lambda: run(memory.ctypes.data, rounds))
    return 2 * _WIDTH * _CHAINS * _DEPTH * rounds / seconds


def kernel_rate(runner, simulator):
    """Floating-point operations a second, of those that the runs need.

    Comparisons, selections, noise, Newton steps after jumps and lanes that wait count as nothing.
    """
    program, runs = simulator.loop.program, np.arange(simulator.machine.lanes)
    table, own = program.table()[:], runner.setup.own_values(runner.seed, runs)
    batches = []

    def run():
        batches[:] = [Batch(simulator, runner.seed, runs, own)]
        batches[0].advance(0, len(table), _NOTHING, _NOTHING)

    seconds = processor_seconds(run)
    *others, integrating = [s for s in program.stages if isinstance(s, Assign)]
    flops = sum(np.count_nonzero(table[:, stage.when]) * _flops(program, stage) for stage in others)
    flops += _steps(program, batches[0], len(table)) * _flops(program, integrating)
    return flops * len(runs) / seconds


def two_threads(runner):
    """How many times as fast a study's chunks are done on two threads."""

    def seconds(threads):
        return best_seconds(
            lambda: [*on_threads(runner, runner.chunks, threads, lambda _: None)], 1
        )

    turns = [[seconds(1), seconds(2)]]
    while np.sum(turns) < 6:
        turns.append([seconds(1), seconds(2)])
    one, two = np.min(turns, axis=0)
    return one / two


def _steps(program, batch, ticks):
    """The mean number of trial steps in a run, from what is left of its budget."""
    return steps_taken(batch.read([program.index[BUDGET]]).mean(), ticks)


def _flops(program, stage):
    computation = Computation(program, stage.values)
    tape = Tape(computation.function, Pacing.of(stage, computation, program.written(), ()).inputs)
    nodes = [tape.nodes[i] for i in tape.uses() if tape.paces[i] != Pace.RUN]
    return sum(_cost(n.operation, len(n.arguments)) for n in nodes if n.operation not in LEAVES)


@cache
def _cost(operation, n_arguments):
    builder = new_function(ir.Module(), "operation", [_VECTOR] * n_arguments)
    vector_math.apply(operation, [Lanes(builder, value) for value in builder.function.args])
    names = (getattr(i, "callee", None) or i.opname for i in builder.block.instructions)
    names = [getattr(name, "name", name) for name in names]
    return sum(n for name in names for start, n in _FLOPS.items() if name.startswith(start))
