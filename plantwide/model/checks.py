"""What `Model` refuses: bad names and numbers, and expressions that are no index-1 model."""

import re
from collections.abc import Iterable, Mapping, Sequence

import casadi as ca
import numpy as np

from plantwide.errors import InputError, shown
from plantwide.model.algebra import Expr, column, entries, symbolic
from plantwide.model.plant import RESERVED
from plantwide.model.symbolic import MX_ADVICE, NAN_ADVICE, holds_nan

_NAME = re.compile(r"\w[\w\-/ \[\]]*(?<! )")


def check_spelling(name: str) -> None:
    """Refuse a name that results or the wiring of blocks could not carry."""
    if name in RESERVED:
        raise InputError("the name is reserved; choose another")
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError("a name is made of letters, digits and underscores; choose another")


def as_number(field: str, value: float) -> float:
    """The argument `field` as a float."""
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{field} is {value!r}; give a number") from None
    except OverflowError:
        raise InputError(f"{field} is {shown(value)}; give a smaller number") from None


def as_scalar(value: Expr) -> Expr:
    """A number or an expression as one dense SX."""
    if isinstance(value, ca.MX):
        raise InputError(MX_ADVICE)
    try:
        expression = symbolic(value)
    except (TypeError, NotImplementedError):
        raise InputError(f"{value!r} is neither a number nor an expression") from None
    if expression.shape != (1, 1):
        raise InputError(f"the expression has shape {expression.shape}; give a scalar")
    return ca.densify(expression)


def as_scalars(value: Expr) -> list[Expr]:
    """The entries of a vector or a list. Anything else is one entry."""
    if isinstance(value, ca.SX | ca.DM):
        return entries(value)
    if isinstance(value, np.ndarray | list | tuple):
        return [entry for item in value for entry in as_scalars(item)]
    return [value]


def as_numbers(field: str, given: float | Iterable[float], count: int | None = None) -> list[float]:
    """The numbers of an argument. With `count`, one number stands for so many."""
    if isinstance(given, ca.DM):
        given = given.elements()
    if isinstance(given, str) or not isinstance(given, Iterable):
        if count is None:
            raise InputError(f"{field} is {given!r}; give a list, with a number for each state")
        return [as_number(field, given)] * count
    numbers = [as_number(field, number) for number in given]
    if not numbers or len(numbers) != (count or len(numbers)):
        raise InputError(f"{field} has {len(numbers)} numbers; give one for each state")
    return numbers


def is_comparison(value: Expr) -> bool:
    """Whether `value` came from <, <=, == or the like. It is then 0 or 1, with no gradient."""
    tests = (ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE)
    return isinstance(value, ca.SX) and value.is_scalar() and any(map(value.is_op, tests))


def check_expressions(labelled: Mapping[str, Expr], declared: Expr) -> None:
    """Refuse a symbol that is not among the `declared` ones, and a NaN."""
    together = column(labelled.values())
    known = {symbol.element_hash() for symbol in ca.symvar(declared)}
    for symbol in ca.symvar(together):
        if symbol.element_hash() not in known:
            raise InputError(f"symbol {symbol} is not declared in this model; declare it here")
    if holds_nan(together):
        culprit = next(label for label, expression in labelled.items() if holds_nan(expression))
        raise InputError(f"{culprit} {NAN_ADVICE}")


def check_index(rates: Expr, x: Expr, algebraic: Sequence[str]) -> None:
    """The last of `rates` must be solvable for the last of x, the states named `algebraic`."""
    if not algebraic:
        return
    pattern = ca.jacobian_sparsity(rates[-len(algebraic) :], x[-len(algebraic) :])
    if ca.sprank(pattern) < len(algebraic):
        absent = [name for i, name in enumerate(algebraic) if i not in pattern.get_col()]
        raise InputError(
            f"the algebraic equations cannot be solved for {', '.join(absent) or 'their states'}: "
            "the index is above 1; write z = f as equation(z, z - f), or differentiate the "
            "equation that holds no algebraic state"
        )
