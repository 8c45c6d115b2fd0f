"""The compiled engine: the whole time loop is machine code, and runs without the GIL."""

import ctypes
from dataclasses import fields
from functools import partial

from plantwide.engine.columns import Table
from plantwide.engine.compiler.codegen import Module, kernel_ir
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.forms import Forms
from plantwide.engine.compiler.jit import NativeCode
from plantwide.engine.compiler.subroutine import Subroutine
from plantwide.engine.machine import Sink, aligned
from plantwide.engine.program import Program
from plantwide.model.algebra import Array

_SECONDS_PER_OPERATION = 1e-9
_NO_LAYOUT = ("values", "identity", "operations", "rounds", "frequency", "callee")

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
_KERNEL = ctypes.CFUNCTYPE(
    None, *[_POINTER] * 3, *[_INT] * 3, _POINTER, _POINTER, _INT, _POINTER, _INT, _INT
)


class CompiledMachine:
    """A `Machine` whose runs are SIMD lanes. A run's result does not depend on their number."""

    def __init__(self, program: Program, lanes: int | None = None) -> None:
        forms = Forms(program, lanes)
        self.lanes, values = forms.lanes, forms.values
        self.seconds_per_tick = forms.operations * _SECONDS_PER_OPERATION
        self.table: Table | Array = program.table(())
        layout = [
            (
                type(stage).__name__,
                [getattr(stage, f.name) for f in fields(stage) if f.name not in _NO_LAYOUT],
            )
            for stage in program.stages
        ]
        shape = (len(program.defaults), program.n_columns, self.lanes, forms.bundled)
        hints = sorted(program.defined), program.switches
        identity = repr((shape, layout, list(map(_identity, values.values())), hints))
        modules = [how for how in values.values() if isinstance(how, Module)]
        kernel = partial(kernel_ir, program, values, forms.ticking, self.lanes, forms.bundled)
        self._code = NativeCode({**{how.name: how.ir for how in modules}, identity: kernel})
        self._kernel = _KERNEL(self._code.address("kernel"))
        self._n_scratch = int(ctypes.CFUNCTYPE(_INT)(self._code.address("scratch_size"))())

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
        return how.name, how.origins, how.columns
    return how.digest if isinstance(how, Computation) else how.name, how.slots, how.columns
