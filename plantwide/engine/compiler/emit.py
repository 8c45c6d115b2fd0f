"""Functions, loops and tables in LLVM IR."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from plantwide.engine.compiler.lanes import INT64
from plantwide.model.algebra import Array


def new_function(
    module: ir.Module, name: str, kinds: list[Any], result: Any = None
) -> ir.IRBuilder:
    """A builder at the start of a new function, whose arguments do not overlap in memory."""
    function = ir.Function(module, ir.FunctionType(result or ir.VoidType(), kinds), name)
    function.attributes.add("nounwind")
    function.attributes.alignstack = 64  # a spill across two cache lines costs double
    for argument in function.args:
        if argument.type.is_pointer:
            argument.add_attribute("noalias")
    return ir.IRBuilder(function.append_basic_block())


def declared(module: ir.Module, name: str, arguments: Sequence[Any]) -> ir.Function:
    """Another module's function of such arguments, which returns nothing."""
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(ir.VoidType(), [a.type for a in arguments]), name)
    return module.globals[name]


@contextmanager
def counted_loop(builder: ir.IRBuilder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """`for index in range(start, stop, step)`."""
    before = builder.block
    head, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    index = builder.phi(INT64)
    index.add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INT64(step)), builder.block)
    builder.branch(head)
    builder.position_at_end(after)


def stored(builder: ir.IRBuilder, numbers: Array, element: ir.Type, name: str = "") -> Any:
    """The address of a constant table of `numbers`, whose type in IR is `element`.

    A module holds a table with a `name` only once.
    """
    module = builder.module
    if name in module.globals:
        return builder.bitcast(module.globals[name], element.as_pointer())
    content = bytearray(numbers.tobytes())
    kind = ir.ArrayType(ir.IntType(8), len(content))
    table = ir.GlobalVariable(module, kind, name or f"table{len(module.globals)}")
    table.initializer, table.global_constant = ir.Constant(kind, content), True
    table.linkage, table.align = "internal", 8
    return builder.bitcast(table, element.as_pointer())


def copy(
    builder: ir.IRBuilder, source: Any, taken: Sequence[int], target: Any, put: Sequence[int]
) -> None:
    """`target[put] = source[taken]`, one after the other."""
    tables = [stored(builder, np.array(places, dtype=np.int64), INT64) for places in (taken, put)]
    with counted_loop(builder, INT64(0), INT64(len(taken))) as number:
        here, there = (builder.load(builder.gep(table, [number])) for table in tables)
        builder.store(builder.load(builder.gep(source, [here])), builder.gep(target, [there]))


def return_results(builder: ir.IRBuilder, results: Sequence[int], n_cells: int) -> None:
    """End NAME(cells) with the cells `results` moved to the front, and add NAME_cells()."""
    (cells,), spare = builder.function.args, range(n_cells, n_cells + len(results))
    copy(builder, cells, results, cells, spare)
    copy(builder, cells, spare, cells, range(len(results)))
    builder.ret_void()
    new_function(builder.module, f"{builder.function.name}_cells", [], INT64).ret(INT64(spare.stop))
