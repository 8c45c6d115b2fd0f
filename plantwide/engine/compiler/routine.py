"""A long stage as a module of its own, which every program that has the stage shares.

    NAME(cells, out, places)    from the inputs in the first cells, to the results in out[places]
    NAME_cells()                how many cells that takes

Straight code for such a stage would take a minute to compile. See `schedule`.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from plantwide.engine.compiler import vector_math
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.emit import (
    counted_loop,
    new_function,
    new_routine,
    return_results,
    stored,
)
from plantwide.engine.compiler.lanes import DOUBLE, INT32, INT64, Lanes, broadcast
from plantwide.engine.compiler.schedule import Batch, Shape, schedule
from plantwide.engine.compiler.tape import Pace, Tape


class Routine:
    """Computes a stage's values from its `slots` and then its `columns`.

    `name` depends on the computation alone, and not on their numbers.
    """

    def __init__(self, computation: Computation, width: int) -> None:
        self._function, self._width = computation.function, width
        self.slots, self.columns = computation.slots, computation.columns
        self.name = f"routine_{width}_{computation.digest[:40]}"

    def ir(self) -> str:
        """The module's text."""
        n_inputs = len(self.slots) + len(self.columns)
        plan = schedule(Tape(self._function, [Pace.RUN] * n_inputs), n_inputs)
        builder = new_routine(self.name, self._width)
        cells = builder.function.args[0]
        constants = stored(builder, np.array(plan.constants, dtype=float), DOUBLE)
        with counted_loop(builder, INT64(0), INT64(len(plan.constants))) as number:
            value = broadcast(builder, builder.load(builder.gep(constants, [number])), self._width)
            builder.store(value.value, builder.gep(cells, [builder.add(number, INT64(n_inputs))]))
        _run_batches(builder, cells, plan.batches, plan.n_cells)
        return return_results(builder, plan.results, plan.n_cells)


def _run_batches(builder: ir.IRBuilder, cells: Any, batches: list[Batch], n_cells: int) -> None:
    """Walk the table. For each batch it has the shape's number and where its rows end."""
    shapes = dict.fromkeys(batch.shape for batch in batches)
    numbers = {shape: number for number, shape in enumerate(shapes)}
    rows = [cell for batch in batches for row in batch.rows for cell in row]
    ends = np.cumsum([0, *(len(batch.rows) * len(batch.rows[0]) for batch in batches)])
    # The table streams through the cache that holds the cells, so it is kept as short as can be.
    lanes = cells.type.pointee.count
    places = np.array(rows) * lanes  # in doubles
    kind, element = (np.uint16, ir.IntType(16)) if n_cells * lanes <= 2**16 else (np.uint32, INT32)
    offsets = stored(builder, places.astype(kind), element)
    edges = stored(builder, ends.astype(np.int64), INT64)
    kinds = stored(builder, np.array([numbers[b.shape] for b in batches], dtype=np.int32), INT32)
    widths = {batch.shape: len(batch.rows[0]) for batch in batches}
    with counted_loop(builder, INT64(0), INT64(len(batches))) as batch:
        start, stop = (
            builder.gep(offsets, [builder.load(builder.gep(edges, [i]))])
            for i in (batch, builder.add(batch, INT64(1)))
        )
        after = builder.append_basic_block()
        switch = builder.switch(builder.load(builder.gep(kinds, [batch])), after)
        for shape, number in numbers.items():
            case = builder.append_basic_block()
            switch.add_case(INT32(number), case)
            builder.position_at_end(case)
            loop = _shape_loop(builder.module, shape, widths[shape], cells.type, offsets.type)
            builder.call(loop, [cells, start, stop])
            builder.branch(after)
        builder.position_at_end(after)


def _shape_loop(
    module: ir.Module, shape: Shape, row_length: int, vectors: Any, rows: Any
) -> ir.Function:
    """The function (cells, start, stop) that computes a shape for each row of offsets."""
    builder = new_function(module, f"shape{len(module.globals)}", [vectors, rows, rows])
    builder.function.linkage = "internal"
    cells, start, stop = builder.function.args
    entry, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    base = builder.bitcast(cells, DOUBLE.as_pointer())
    builder.branch(body)
    builder.position_at_end(body)
    row = builder.phi(rows)
    offsets = (builder.load(builder.gep(row, [INT64(i)])) for i in range(row_length))
    *sources, target = (
        builder.bitcast(builder.gep(base, [builder.zext(offset, INT64)]), vectors)
        for offset in offsets
    )
    operands = [Lanes(builder, builder.load(source)) for source in sources]
    builder.store(_value(shape, operands).number().value, target)
    following = builder.gep(row, [INT64(row_length)])
    row.add_incoming(start, entry)
    row.add_incoming(following, body)
    builder.cbranch(builder.icmp_unsigned("<", following, stop), body, after)
    builder.position_at_end(after)
    builder.ret_void()
    return builder.function


def _value(shape: Shape, operands: list[Lanes]) -> Lanes:
    if isinstance(shape, int):
        return operands[shape]
    return vector_math.apply(shape[0], [_value(part, operands) for part in shape[1]])
