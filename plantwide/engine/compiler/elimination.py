"""A table of row operations as a module of its own, which is called as a `Routine` is."""

import hashlib
from typing import Any

import numpy as np
from llvmlite import ir

from plantwide.engine.compiler.emit import (
    cell_at,
    new_routine,
    return_results,
    short_table_of,
    stored,
)
from plantwide.engine.compiler.lanes import DOUBLE, INT32, INT64, Lanes
from plantwide.engine.program import Eliminate
from plantwide.engine.row_operations import LEAST_PIVOT, PIVOT, POSITIVE_PIVOT, Layout


class Elimination:
    """Computes the targets of a stage from its `slots`."""

    def __init__(self, stage: Eliminate, width: int) -> None:
        self._stage, self._width = stage, width
        self.slots, self.columns = stage.sources, list[int]()
        digest = hashlib.sha256(f"{width} {stage.identity}".encode())
        self.name = f"elimination_{digest.hexdigest()[:40]}"

    def ir(self) -> str:
        """The module's text."""
        operations = self._stage.operations()
        layout = operations.layout()
        builder, vector = new_routine(self.name, self._width), ir.VectorType(DOUBLE, self._width)
        cells = builder.function.args[0]
        for number, place in ((0.0, operations.zero), (1.0, operations.one)):
            builder.store(ir.Constant(vector, number), builder.gep(cells, [INT64(place)]))
        if layout.heads:
            _execute(builder, cells, layout)
        return return_results(builder, layout.results, layout.n_cells)


class _Cursor:
    """Hands out the cells that a table names, from the entry `start` on."""

    def __init__(self, builder: ir.IRBuilder, cells: Any, start: Any) -> None:
        self.builder, self.cells, self._start, self._taken = builder, cells, start, 0

    @property
    def position(self) -> Any:
        """The address of the next entry."""
        return self.builder.gep(self._start, [INT64(self._taken)])

    def load(self) -> Lanes:
        """What the next cell holds."""
        return Lanes(self.builder, self.builder.load(self._next()))

    def store(self, value: Lanes) -> None:
        """Put a value in the next cell."""
        self.builder.store(value.value, self._next())

    def _next(self) -> Any:
        address = cell_at(self.builder, self.cells, self.builder.load(self.position))
        self._taken += 1
        return address


def _execute(builder: ir.IRBuilder, cells: Any, layout: Layout) -> None:
    """Walk the table, with a piece of code for each width."""
    heads = stored(builder, np.array(layout.heads, dtype=np.int32), INT32)
    table = short_table_of(builder, layout.cells, cells.type.pointee)
    entry, head, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(head)
    builder.position_at_end(head)
    own, position = builder.phi(heads.type), builder.phi(table.type)
    own.add_incoming(heads, entry)
    position.add_incoming(table, entry)
    width, n_terms, following = (builder.gep(own, [INT64(i)]) for i in range(3))
    end = builder.gep(heads, [INT64(2 * len(layout.heads))])
    switch = builder.switch(builder.load(width), after)
    for kind in sorted({kind for kind, _ in layout.heads}):
        switch.add_case(INT32(kind), case := builder.append_basic_block())
        builder.position_at_end(case)
        cursor = _Cursor(builder, cells, position)
        if kind in (PIVOT, POSITIVE_PIVOT):
            _pivot(cursor, positive=kind == POSITIVE_PIVOT)
        else:
            cursor = _sums(cursor, kind, builder.load(n_terms))
        own.add_incoming(following, builder.block)
        position.add_incoming(cursor.position, builder.block)
        builder.cbranch(builder.icmp_unsigned("<", following, end), head, after)
    builder.position_at_end(after)


def _pivot(cursor: _Cursor, *, positive: bool) -> None:
    pivot = cursor.load()
    if positive:
        pivot = (abs(pivot) < LEAST_PIVOT).choose(LEAST_PIVOT, abs(pivot))
    cursor.store(-1.0 / pivot)


def _sums(cursor: _Cursor, width: int, n_terms: Any) -> _Cursor:
    """So many sums side by side, which stay in registers. Returns the cursor behind them."""
    builder, starts = cursor.builder, [cursor.load().value for _ in range(width)]
    before, first = builder.block, [cursor.position, n_terms, *starts]
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    position, left, *totals = phis = [builder.phi(value.type) for value in first]
    cursor = _Cursor(builder, cursor.cells, position)
    factor = cursor.load()
    sums = [factor.fma(cursor.load(), Lanes(builder, total)) for total in totals]
    later = [cursor.position, builder.sub(left, INT32(1)), *(total.value for total in sums)]
    for phi, at_first, then in zip(phis, first, later, strict=True):
        phi.add_incoming(at_first, before)
        phi.add_incoming(then, body)
    builder.cbranch(builder.icmp_signed("!=", later[1], INT32(0)), body, after)
    builder.position_at_end(after)
    for total in sums:
        cursor.store(total)
    return cursor
