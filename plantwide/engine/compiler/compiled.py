"""The compiled engine: the whole time loop is machine code, and runs without the GIL."""

import ctypes
from dataclasses import fields

from plantwide.engine.columns import Table
from plantwide.engine.compiler.codegen import Module, kernel_ir
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.elimination import Elimination
from plantwide.engine.compiler.jit import NativeCode, has_feature
from plantwide.engine.compiler.routine import Routine
from plantwide.engine.compiler.straight import Subroutine
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Assign, Eliminate, Program, Record
from plantwide.model.algebra import Array

_SHORT_TAPE = 4000  # operations; past this, wider code no longer fits the instruction caches
_UNCACHED = 8000  # operations of a stage whose code streams from the second-level cache
# A routine runs at about half the speed of straight code, but compiles far faster, and only once.
_LONG_STAGE = 15_000  # operations; such a stage is always a routine
_SHORT_STAGE, _MINOR_SHARE = 3000, 0.1  # between the two, one that matters little is
# A solver has many stages, and most are one short expression over and over.
_IN_A_LOOP, _RARE_IN_A_LOOP, _RARE_SHARE = 1000, 250, 0.01
_BUNDLE, _WORTH_BUNDLING = 4, 1500  # groups; operations, past which a tick is decoded anew
_SECONDS_PER_OPERATION = 1e-9
_PER_NONZERO = 30  # operations of an elimination, roughly
_NO_LAYOUT = ("values", "identity", "operations", "rounds", "frequency")

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
_KERNEL = ctypes.CFUNCTYPE(
    None, *[_POINTER] * 3, *[_INT] * 3, _POINTER, _POINTER, _INT, _POINTER, _INT, _INT
)


class CompiledMachine:
    """A `Machine` whose runs are SIMD lanes. A run's result does not depend on their number."""

    def __init__(self, program: Program, lanes: int | None = None) -> None:
        computing = {i: s for i, s in enumerate(program.stages) if isinstance(s, Assign | Record)}
        computations = {i: Computation(program, stage.values) for i, stage in computing.items()}
        seldom = {i for i, stage in computing.items() if isinstance(stage, Assign) and stage.seldom}
        eliminating = {i: s for i, s in enumerate(program.stages) if isinstance(s, Eliminate)}
        rounds, looped = program.rounds(), program.looped()
        operations = sum(rounds[i] * c.length for i, c in computations.items() if i not in seldom)
        operations += sum(rounds[i] * _PER_NONZERO * len(s.sources) for i, s in eliminating.items())
        longest = max((computation.length for computation in computations.values()), default=0)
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

        def form(number: int, computation: Computation) -> Computation | Module:
            stage, length = computing[number], computation.length
            share = rounds[number] * length / max(operations, 1)
            if number in seldom or _suits_a_routine(stage, length, share, looped=number in looped):
                return Routine(computation, self.lanes)
            if isinstance(stage, Assign) and stage.while_slot is None and number in looped:
                return Subroutine(computation, stage.targets, program.defined, self.lanes)
            return computation

        computed = {i: form(i, computation) for i, computation in computations.items()}
        computed |= {i: Elimination(stage, self.lanes) for i, stage in eliminating.items()}
        modules = {c.name: c.ir for c in computed.values() if isinstance(c, Module)}
        bundled = 1 if modules else _bundled(self.lanes, operations)
        shape = (len(program.defaults), program.n_columns, self.lanes, bundled)
        hints = sorted(program.defined), program.switches
        identity = repr((shape, layout, list(map(_identity, computed.values())), hints))
        self._code = NativeCode(
            {**modules, identity: lambda: kernel_ir(program, computed, self.lanes, bundled)}
        )
        self._kernel = _KERNEL(self._code.address("kernel"))
        tabled = (c.name for c in computed.values() if isinstance(c, Routine | Elimination))
        cells = max((self._count(f"{name}_cells") for name in tabled), default=0)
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


def _identity(how: Computation | Module) -> object:
    if isinstance(how, Subroutine):
        return how.name, how.first_slot
    return how.digest if isinstance(how, Computation) else how.name, how.slots, how.columns


def _lanes(operations: float, *, straight: bool) -> int:
    """Two of the processor's vectors side by side hide each other's waiting.

    Long, `straight` code waits for its instructions instead, and would compile twice as long.
    """
    wide = has_feature("avx512f")
    if straight and not wide:
        return 4
    return 16 if operations < _SHORT_TAPE and wide else 8


def _bundled(lanes: int, operations: float) -> int:
    """How many groups take turns. That pays where registers are few, and the slots stay cached."""
    few_registers = has_feature("avx2") and not has_feature("avx512f")
    pays = few_registers and lanes == 8 and _WORTH_BUNDLING < operations < _UNCACHED
    return _BUNDLE if pays else 1


def _suits_a_routine(stage: Assign | Record, length: int, share: float, *, looped: bool) -> bool:
    """For a stage of so many operations, which are a `share` of those of a tick."""
    shared = isinstance(stage, Assign) and stage.shared
    if looped:
        return length > (_RARE_IN_A_LOOP if shared or share < _RARE_SHARE else _IN_A_LOOP)
    return length > (_SHORT_STAGE if shared or share < _MINOR_SHARE else _LONG_STAGE)
