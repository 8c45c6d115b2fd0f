"""A long stage as a module of its own, which every program that has the stage shares.

    NAME(cells, out, places)    from the inputs in the first cells, to the results in out[places]
    NAME_cells()                how many cells that takes

Straight code for such a stage would take a minute to compile. See `schedule`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from plantwide.engine.compiler import vector_math
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.emit import (
    cell_at,
    counted_loop,
    new_routine,
    return_results,
    short_table_of,
    stored,
)
from plantwide.engine.compiler.lanes import DOUBLE, INT32, INT64, Lanes, broadcast
from plantwide.engine.compiler.schedule import Section, Shape, schedule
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
        _run_sections(builder, cells, plan.sections)
        return return_results(builder, plan.results, plan.n_cells)


def _run_sections(builder: ir.IRBuilder, cells: Any, sections: list[Section]) -> None:
    """Walk the table. For each batch it has the shape's number and where its rows end."""
    batches = [batch for section in sections for batch in section.batches]
    shapes = dict.fromkeys(batch.shape for batch in batches)
    numbers = {shape: number for number, shape in enumerate(shapes)}
    rows = [cell for batch in batches for row in batch.rows for cell in row]
    ends = np.cumsum([0, *(len(batch.rows) * len(batch.rows[0]) for batch in batches)])
    offsets = short_table_of(builder, rows, cells.type.pointee)
    edges = stored(builder, ends.astype(np.int64), INT64)
    kinds = stored(builder, np.array([numbers[b.shape] for b in batches], dtype=np.int32), INT32)
    widths = {batch.shape: len(batch.rows[0]) for batch in batches}
    with _each_batch(builder, cells, sections) as batch:
        start, stop = (
            builder.gep(offsets, [builder.load(builder.gep(edges, [i]))])
            for i in (batch, builder.add(batch, INT64(1)))
        )
        before, after = builder.block, builder.append_basic_block()
        switch = builder.switch(builder.load(builder.gep(kinds, [batch])), after)
        for shape, number in numbers.items():
            switch.add_case(INT32(number), body := builder.append_basic_block())
            builder.position_at_end(body)
            row = builder.phi(offsets.type)
            following = _run_row(builder, cells, shape, row, widths[shape])
            row.add_incoming(start, before)
            row.add_incoming(following, body)
            builder.cbranch(builder.icmp_unsigned("<", following, stop), body, after)
        builder.position_at_end(after)


def _run_row(builder: ir.IRBuilder, cells: Any, shape: Shape, row: Any, length: int) -> Any:
    """Compute a shape on the cells that a row names. Returns the address of the next row."""
    offsets = (builder.load(builder.gep(row, [INT64(i)])) for i in range(length))
    *sources, target = (cell_at(builder, cells, offset) for offset in offsets)
    operands = [Lanes(builder, builder.load(source)) for source in sources]
    builder.store(_value(shape, operands).number().value, target)
    return builder.gep(row, [INT64(length)])


@contextmanager
def _each_batch(builder: ir.IRBuilder, cells: Any, sections: list[Section]) -> Iterator[Any]:
    """A loop over the batches' numbers, without the sections that no lane needs."""
    ends = np.cumsum([0, *(len(section.batches) for section in sections)], dtype=np.int64)
    if all(section.guard is None for section in sections):
        with counted_loop(builder, INT64(0), INT64(int(ends[-1]))) as batch:
            yield batch
        return
    guards = np.array([-1 if s.guard is None else s.guard for s in sections], dtype=np.int64)
    edges, places = stored(builder, ends, INT64), stored(builder, guards, INT64)
    with counted_loop(builder, INT64(0), INT64(len(sections))) as number:
        first, last = (
            builder.load(builder.gep(edges, [i])) for i in (number, builder.add(number, INT64(1)))
        )
        place = builder.load(builder.gep(places, [number]))
        always = builder.icmp_signed("<", place, INT64(0))
        guard = builder.load(builder.gep(cells, [builder.select(always, INT64(0), place)]))
        needed = builder.or_(always, Lanes(builder, guard).truth().any())
        with counted_loop(builder, first, builder.select(needed, last, first)) as batch:
            yield batch


def _value(shape: Shape, operands: list[Lanes]) -> Lanes:
    if isinstance(shape, int):
        return operands[shape]
    return vector_math.apply(shape[0], [_value(part, operands) for part in shape[1]])
