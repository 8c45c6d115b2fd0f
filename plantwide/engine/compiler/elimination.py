"""A table of row operations as a module of its own, which is called as a `Routine` is."""

import hashlib
from typing import Any

import numpy as np
from llvmlite import ir

from plantwide.engine.compiler.emit import counted_loop, new_routine, return_results, stored
from plantwide.engine.compiler.lanes import DOUBLE, INT32, INT64, Lanes
from plantwide.engine.program import Eliminate
from plantwide.engine.row_operations import LEAST_PIVOT, PIVOT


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
        builder, vector = new_routine(self.name, self._width), ir.VectorType(DOUBLE, self._width)
        cells = builder.function.args[0]
        builder.store(ir.Constant(vector, 1.0), builder.gep(cells, [INT64(operations.one)]))
        with counted_loop(builder, INT64(operations.one + 1), INT64(operations.n_cells)) as cell:
            builder.store(ir.Constant(vector, 0.0), builder.gep(cells, [cell]))
        table, spacing = operations.table, 8 * self._width
        if len(table):
            _execute(builder, cells, (table * spacing).astype(np.int32), spacing)
        return return_results(builder, operations.results, operations.n_cells)


def _execute(builder: ir.IRBuilder, cells: Any, table: Any, spacing: int) -> None:
    """Walk a table whose cells and lengths are in bytes."""
    base, rows = builder.bitcast(cells, ir.IntType(8).as_pointer()), stored(builder, table, INT32)
    head, adding, pivoting, following, after = (builder.append_basic_block() for _ in range(5))

    def vector_at(offset: Any) -> Any:
        return builder.bitcast(builder.gep(base, [offset]), cells.type)

    entry, end = builder.block, builder.gep(rows, [INT64(table.size)])
    builder.branch(head)
    builder.position_at_end(head)
    row = builder.phi(rows.type)
    numbers = (builder.load(builder.gep(row, [INT64(i)])) for i in range(4))
    target, place, source, length = (builder.sext(number, INT64) for number in numbers)
    factor = Lanes(builder, builder.load(vector_at(place)))
    builder.cbranch(builder.icmp_signed(">", length, INT64(0)), adding, pivoting)

    builder.position_at_end(adding)
    done = builder.phi(INT64)
    into, out_of = (vector_at(builder.add(first, done)) for first in (target, source))
    term, total = (Lanes(builder, builder.load(address)) for address in (out_of, into))
    builder.store(factor.fma(term, total).value, into)
    further = builder.add(done, INT64(spacing))
    done.add_incoming(INT64(0), head)
    done.add_incoming(further, adding)
    builder.cbranch(builder.icmp_signed("<", further, length), adding, following)

    builder.position_at_end(pivoting)
    positive = (abs(factor) < LEAST_PIVOT).choose(LEAST_PIVOT, abs(factor))
    plain = builder.icmp_signed("==", length, INT64(PIVOT * spacing))
    pivot = Lanes(builder, builder.select(plain, factor.value, positive.value))
    builder.store((-1.0 / pivot).value, vector_at(target))
    builder.branch(following)

    builder.position_at_end(following)
    next_row = builder.gep(row, [INT64(4)])
    row.add_incoming(rows, entry)
    row.add_incoming(next_row, following)
    builder.cbranch(builder.icmp_unsigned("<", next_row, end), head, after)
    builder.position_at_end(after)
