"""Functions, loops and tables in LLVM IR."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from plantwide.engine.compiler.lanes import DOUBLE, INT32, INT64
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


def declared(
    module: ir.Module, name: str, arguments: Sequence[Any], result: Any = None
) -> ir.Function:
    """Another module's function of such arguments."""
    if name not in module.globals:
        ir.Function(
            module, ir.FunctionType(result or ir.VoidType(), [a.type for a in arguments]), name
        )
    return module.globals[name]


@contextmanager
def counted_loop(builder: ir.IRBuilder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """`for index in range(start, stop, step)`."""
    before = builder.block
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", start, stop), body, after)
    builder.position_at_end(body)
    index = builder.phi(INT64)
    index.add_incoming(start, before)
    yield index
    following = builder.add(index, INT64(step))
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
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


def table_of(builder: ir.IRBuilder, places: Sequence[int], vector: ir.VectorType) -> Any:
    """The address of a table of where these places are among such vectors, in doubles."""
    return stored(builder, np.array(places, dtype=np.int32) * np.int32(vector.count), INT32)


def short_table_of(builder: ir.IRBuilder, places: Sequence[int], vector: ir.VectorType) -> Any:
    """As `table_of`, in 16 bits if they will do: a long table crowds the cells out of the cache."""
    offsets = np.array(places, dtype=np.uint32) * np.uint32(vector.count)
    if offsets.max(initial=0) < 2**16:
        return stored(builder, offsets.astype(np.uint16), ir.IntType(16))
    return stored(builder, offsets, INT32)


def cell_at(builder: ir.IRBuilder, cells: Any, offset: Any) -> Any:
    """The address of the vector that an entry of such a table names."""
    doubles = builder.bitcast(cells, DOUBLE.as_pointer())
    return builder.bitcast(builder.gep(doubles, [builder.zext(offset, INT64)]), cells.type)


def copy(builder: ir.IRBuilder, source: Any, taken: Any, target: Any, put: Any, count: int) -> None:
    """`target[put] = source[taken]`, for two of `table_of`. No `put` fills from the start."""

    def place(base: Any, table: Any) -> Any:
        if table is None:
            return builder.gep(base, [number])
        return cell_at(builder, base, builder.load(builder.gep(table, [number])))

    with counted_loop(builder, INT64(0), INT64(count)) as number:
        builder.store(builder.load(place(source, taken)), place(target, put))


def new_routine(name: str, width: int) -> ir.IRBuilder:
    """A builder at the start of NAME(cells, out, places), in a new module; see `routine`."""
    vectors = ir.VectorType(DOUBLE, width).as_pointer()
    return new_function(ir.Module("plantwide"), name, [vectors, vectors, INT32.as_pointer()])


def return_results(builder: ir.IRBuilder, results: Sequence[int], n_cells: int) -> str:
    """End such a function by handing out the cells `results`. Returns the module's text."""
    cells, out, places = builder.function.args
    copy(builder, cells, table_of(builder, results, cells.type.pointee), out, places, len(results))
    builder.ret_void()
    new_function(builder.module, f"{builder.function.name}_cells", [], INT64).ret(INT64(n_cells))
    return str(builder.module)
