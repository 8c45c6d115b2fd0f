"""The compiled engine: the whole time loop is machine code, and runs without the GIL."""

import ctypes
from dataclasses import fields

import casadi as ca

from plantwide.engine.columns import Table
from plantwide.engine.compiler.codegen import Module, kernel_ir
from plantwide.engine.compiler.elimination import Elimination
from plantwide.engine.compiler.jit import NativeCode, has_feature
from plantwide.engine.compiler.routine import Routine
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Assign, Eliminate, Loop, Program, Record
from plantwide.model.algebra import Array
from plantwide.model.inlining.expressions import inlined
from plantwide.model.inlining.inline import callees

_SHORT_TAPE = 4000  # operations; past this, wider code no longer fits the instruction caches
_UNCACHED = 8000  # operations of a stage whose code streams from the second-level cache
# A routine runs at about half the speed of straight code, but compiles far faster, and only once.
_LONG_STAGE = 15_000  # operations; such a stage is always a routine
_SHORT_STAGE, _MINOR_SHARE = 3000, 0.1  # between the two, one that matters little is
# A solver has many stages, and most are one short expression over and over.
_IN_A_LOOP, _RARE_IN_A_LOOP, _RARE_SHARE = 1000, 250, 0.01
_SECONDS_PER_OPERATION = 1e-9
_PER_NONZERO = 30  # operations of an elimination, roughly
_NO_LAYOUT = ("values", "identity", "operations", "rounds")

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
_KERNEL = ctypes.CFUNCTYPE(
    None, *[_POINTER] * 3, *[_INT] * 3, _POINTER, _POINTER, _INT, _POINTER, _INT, _INT
)


class CompiledMachine:
    """A `Machine` whose runs are SIMD lanes. A run's result does not depend on their number."""

    def __init__(self, program: Program, lanes: int | None = None) -> None:
        computing = {i: s for i, s in enumerate(program.stages) if isinstance(s, Assign | Record)}
        values = {i: stage.values for i, stage in computing.items()}
        functions = {i: program.function(own) for i, own in values.items()}
        # Plants and steps come inlined, but a block's `track` may still call a table.
        for i in [i for i, function in functions.items() if callees(function)]:
            values[i] = inlined(values[i])
            functions[i] = program.function(values[i])
        seldom = {i for i, stage in computing.items() if isinstance(stage, Assign) and stage.seldom}
        eliminating = {i: s for i, s in enumerate(program.stages) if isinstance(s, Eliminate)}
        rounds = _rounds(program)
        operations = sum(
            rounds[i] * f.n_instructions() for i, f in functions.items() if i not in seldom
        )
        operations += sum(rounds[i] * _PER_NONZERO * len(s.sources) for i, s in eliminating.items())
        longest = max((function.n_instructions() for function in functions.values()), default=0)
        straight = bool(seldom) or (_UNCACHED < longest <= _LONG_STAGE and not eliminating)
        self.lanes = lanes or _lanes(operations, straight=straight)
        self.seconds_per_tick = operations * _SECONDS_PER_OPERATION
        self.table: Table | Array = program.table(())
        layout = [
            (
                type(stage).__name__,
                [getattr(stage, f.name) for f in fields(stage) if f.name not in _NO_LAYOUT],
            )
            for stage in program.stages
        ]
        computed: dict[int, ca.Function | Module] = {
            i: Routine(program, values[i], self.lanes)
            if i in seldom or _suits_a_routine(computing[i], function, operations, rounds[i])
            else function
            for i, function in functions.items()
        }
        computed |= {i: Elimination(stage, self.lanes) for i, stage in eliminating.items()}
        tapes = [
            (c.name, c.slots, c.columns) if isinstance(c, Module) else c.serialize()
            for c in computed.values()
        ]
        routines = {c.name: c.ir for c in computed.values() if isinstance(c, Module)}
        shape = (len(program.defaults), program.n_columns)
        hints = sorted(program.defined), program.switches
        identity = repr((ca.__version__, self.lanes, shape, layout, tapes, hints))
        self._code = NativeCode(
            {**routines, identity: lambda: kernel_ir(program, computed, self.lanes)}
        )
        self._kernel = _KERNEL(self._code.address("kernel"))
        cells = max((self._count(f"{name}_cells") for name in routines), default=0)
        self._n_scratch = self._count("scratch_size") + cells

    def _count(self, function: str) -> int:
        return int(ctypes.CFUNCTYPE(_INT)(self._code.address(function))())

    def run(self, slots: Array, first: int, last: int, sink: Sink, *, peek: bool = False) -> None:
        """See `Machine.run`."""
        scratch, rows = aligned(self._n_scratch, self.lanes), self.table[first:last]
        self._kernel(
            *(array.ctypes.data for array in (slots, scratch, rows)),
            *(len(slots), 0, last - first),
            *(sink.positions.ctypes.data, sink.picks.ctypes.data, len(sink.picks)),
            *(sink.out.ctypes.data, sink.out.shape[1] * sink.out.shape[2], peek),
        )


def _rounds(program: Program) -> list[float]:
    """How often each stage runs in a tick, roughly."""
    rounds = [1.0] * len(program.stages)
    for number, stage in enumerate(program.stages):
        if isinstance(stage, Loop):
            for inner in range(number + 1, number + 1 + stage.count):
                rounds[inner] *= stage.rounds
    return rounds


def _lanes(operations: float, *, straight: bool) -> int:
    """Two of the processor's vectors side by side hide each other's waiting.

    Long, `straight` code waits for its instructions instead, and would compile twice as long.
    """
    wide = has_feature("avx512f")
    if straight and not wide:
        return 4
    return 16 if operations < _SHORT_TAPE and wide else 8


def _suits_a_routine(
    stage: Assign | Record, function: ca.Function, all_operations: float, rounds: float
) -> bool:
    length, shared = int(function.n_instructions()), isinstance(stage, Assign) and stage.shared
    if rounds != 1:
        rare = rounds * length < _RARE_SHARE * all_operations
        return length > (_RARE_IN_A_LOOP if shared or rare else _IN_A_LOOP)
    if shared:
        return length > _SHORT_STAGE
    return length > _LONG_STAGE or _SHORT_STAGE < length < _MINOR_SHARE * all_operations
