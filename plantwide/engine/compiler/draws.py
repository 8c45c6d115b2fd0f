"""The code of a `Draw`: in place, or as a call of one function that all of them share."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from plantwide.engine.compiler import vector_math
from plantwide.engine.compiler.emit import new_function
from plantwide.engine.compiler.frame import Frame
from plantwide.engine.compiler.lanes import INT64, Lanes, broadcast
from plantwide.engine.noise import GOLDEN
from plantwide.engine.program import Draw

_SHARED = "draw"


def draw(frame: Frame, stage: Draw, pair: Any, *, in_place: bool) -> None:
    """Write a stage for one group. A call is a little slower, and far quicker to compile."""
    addresses = [frame.address(frame.slots, slot) for slot in (stage.key, *stage.targets)]
    if in_place:
        _write(frame.builder, [pair, *addresses])
    else:
        _call(frame.builder, [pair, *addresses])


def _call(builder: ir.IRBuilder, arguments: Sequence[Any]) -> None:
    module = builder.module
    if _SHARED not in module.globals:
        inner = new_function(module, _SHARED, [argument.type for argument in arguments])
        inner.function.linkage = "internal"
        _write(inner, inner.function.args)
        inner.ret_void()
    builder.call(module.globals[_SHARED], arguments)


def _write(builder: ir.IRBuilder, arguments: Sequence[Any]) -> None:
    """From the pair's number, and the addresses of the key and of the targets."""
    pair, source, *targets = arguments
    key = Lanes(builder, builder.load(source)).reinterpreted()
    counter = broadcast(builder, builder.mul(pair, INT64(GOLDEN)), key.width)
    for target, value in zip(targets, vector_math.normal_pair(key + counter), strict=True):
        builder.store(value.value, target)
