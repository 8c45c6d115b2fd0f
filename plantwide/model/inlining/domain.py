"""Results that are NaN where a part of them is undefined, such as a spline outside its grid.

A plain NaN would not do: fmin, fmax and comparisons hide it, and a product with a condition leaks
it. So the parts are marked first, and the marks are then carried to the results.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import casadi as ca

from plantwide.model.algebra import Expr, column
from plantwide.model.inlining.replay import as_function, called, operated, replay

_CONDITIONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
_SWITCHES = {ca.OP_IF_ELSE_ZERO: (0,), ca.OP_MUL: (0, 1)}  # operands that can switch the other off
_MARK = "plantwide_undefined_where"


class _Marked(NamedTuple):
    value: Expr
    undefined: Expr


def undefined_where(condition: Expr, value: Expr) -> Expr:
    """`value` with a mark, which `with_nan` takes off."""
    if ca.SX(condition).is_zero():
        return value
    own, flag = ca.SX.sym("value"), ca.SX.sym("undefined")
    return ca.Function(_MARK, [own, flag], [own], {"never_inline": True})(value, condition)


def is_mark(function: ca.Function) -> bool:
    """Whether this is the function that `undefined_where` calls."""
    return bool(function.name() == _MARK)


def with_nan(values: Expr) -> Expr:
    """A column without its marks. An entry is NaN where it uses a part that is undefined."""
    function, symbols = as_function(values)
    (results,) = replay(function, [[_defined(s) for s in symbols]], _defined, _operate, _call)
    return column(value + _nan_where(undefined) for value, undefined in results)


def _nan_where(condition: Expr) -> Expr:
    """∞ × 0 or else 0. A constant NaN would be taken for a mistake in tracing."""
    if condition.is_zero():
        return 0
    return ca.if_else(condition, ca.inf, 0) * ca.logic_not(condition)


def _defined(value: Expr) -> _Marked:
    return _Marked(value, ca.SX(0))


def _operate(operation: int, operands: list[_Marked]) -> _Marked:
    value = operated(operation, [operand.value for operand in operands])
    flags = [operand.undefined for operand in operands]
    for side in _SWITCHES.get(operation, ()):
        switch = operands[side].value
        is_switch = operation == ca.OP_IF_ELSE_ZERO or any(map(switch.is_op, _CONDITIONS))
        if is_switch and not flags[1 - side].is_zero():
            flags[1 - side] = ca.logic_and(switch, flags[1 - side])
            break
    return _Marked(value, _any(flags))


def _call(function: ca.Function, operands: list[_Marked]) -> list[_Marked]:
    values, flags = (list(part) for part in zip(*operands, strict=True))
    if is_mark(function):
        return [_Marked(values[0], _any([*flags, values[1]]))]
    undefined = _any(flags)
    return [_Marked(value, undefined) for value in called(function, values)]


def _any(flags: Sequence[Expr]) -> Expr:
    distinct = {flag.element_hash(): flag for flag in flags if not flag.is_zero()}
    return reduce(ca.logic_or, distinct.values()) if distinct else ca.SX(0)
