"""Equations whose Jacobian stays finite where a guarded root is at zero, as in a drained tank."""

from typing import NamedTuple

import casadi as ca

from plantwide.model.algebra import Expr, column
from plantwide.model.inlining.replay import as_function, called, operated, replay

_ROOTS = {ca.OP_SQRT, ca.OP_CONSTPOW, ca.OP_POW}
_GUARDS = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS, ca.OP_IF_ELSE_ZERO}


class _Term(NamedTuple):
    value: Expr
    guarded: bool = False
    changed: bool = False


def with_finite_jacobian(values: Expr) -> Expr:
    """The same column of values. Below zero, sqrt(fmax(h, 0)) has the derivative 0, not 0 × ∞."""
    tape, symbols = as_function(values)
    operations = {tape.instruction_id(k) for k in range(tape.n_instructions())}
    if _ROOTS.isdisjoint(operations) or _GUARDS.isdisjoint(operations):
        return values
    (results,) = replay(tape, [[_Term(symbol) for symbol in symbols]], _Term, _operate, _call)
    return column(r.value for r in results) if any(r.changed for r in results) else values


def _operate(operation: int, terms: list[_Term]) -> _Term:
    operands = [term.value for term in terms]
    if operation in _ROOTS and terms[0].guarded:
        return _Term(_root(*operands), guarded=True, changed=True)
    guarded = operation in _GUARDS or any(term.guarded for term in terms)
    return _Term(operated(operation, operands), guarded, any(term.changed for term in terms))


def _call(function: ca.Function, terms: list[_Term]) -> list[_Term]:
    """A table may be flat at zero, just as a guard is."""
    results = called(function, [term.value for term in terms])
    return [_Term(value, True, any(term.changed for term in terms)) for value in results]


def _root(base: Expr, exponent: Expr = None) -> Expr:
    """At zero, the root is taken of one, where its derivative is finite, and then set to zero."""
    at_zero = base == 0 if exponent is None else ca.logic_and(base == 0, exponent > 0)
    root = ca.sqrt(base + at_zero) if exponent is None else (base + at_zero) ** exponent
    return root * ca.logic_not(at_zero)
