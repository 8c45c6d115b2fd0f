"""Straight code as a module of its own, which programs that have the same stage share.

    NAME_PACE(slots, far_slots, cells, row)     computes what changes at that pace
    NAME_cells()                                how many cells it keeps between the calls

A plant's step has slots before and behind those of the controllers, whose number varies. So the
slots count from two places, on either side of their widest gap.
"""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from llvmlite import ir

from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.emit import declared, new_function
from plantwide.engine.compiler.frame import FAR, Bundle, Frame
from plantwide.engine.compiler.lanes import DOUBLE, INT64
from plantwide.engine.compiler.straight import Pacing, StraightCode
from plantwide.engine.compiler.tape import Pace


class Subroutine:
    """Computes the slots `targets`. `name` depends on neither its `origins` nor its `columns`."""

    def __init__(
        self, computation: Computation, pacing: Pacing, targets: Sequence[int], width: int
    ) -> None:
        self._function, self._pacing, self._width = computation.function, pacing, width
        self.pace = pacing.own
        used = sorted({*computation.slots, *targets})
        gaps = pairwise(used)
        _, far = max(gaps, key=lambda gap: gap[1] - gap[0], default=(used[0], used[0]))
        self.origins, self.columns = (used[0], far), computation.columns
        self._slots, self._targets = (
            [slot - used[0] if slot < far else slot - far + FAR for slot in own]
            for own in (computation.slots, targets)
        )
        identity = repr((computation.digest, self._slots, self._targets, pacing, width))
        self.name = f"subroutine_{hashlib.sha256(identity.encode()).hexdigest()[:40]}"

    def call(self, frame: Frame, cells: Any, pace: Pace) -> None:
        """Write the call for one group, into another module."""
        builder = frame.builder
        with builder.goto_entry_block():
            row = builder.alloca(DOUBLE, len(self.columns) or 1)
        for place, column in enumerate(self.columns):
            builder.store(frame.cell(column), builder.gep(row, [INT64(place)]))
        arguments = [*(frame.address(frame.slots, slot) for slot in self.origins), cells, row]
        builder.call(declared(builder.module, f"{self.name}_{pace.name}", arguments), arguments)

    def ir(self) -> str:
        """The module's text."""
        module, vectors = ir.Module("plantwide"), ir.VectorType(DOUBLE, self._width).as_pointer()
        columns = range(len(self.columns))
        code = StraightCode(self._function, self._slots, columns, self._pacing, first_cell=0)
        for pace in (pace for pace in Pace if pace <= self.pace):
            kinds = [vectors, vectors, vectors, DOUBLE.as_pointer()]
            builder = new_function(module, f"{self.name}_{pace.name}", kinds)
            slots, far_slots, cells, row = builder.function.args
            bundle = Bundle(Frame(builder, slots, cells, row, far_slots=far_slots))
            if pace < self.pace:
                code.compute_ahead(bundle, pace)
            else:
                code.assign(bundle, self._targets)
            builder.ret_void()
        new_function(module, f"{self.name}_cells", [], INT64).ret(INT64(code.end_cell))
        return str(module)
