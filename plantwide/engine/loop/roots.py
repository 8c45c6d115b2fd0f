"""Equations whose Jacobian stays finite where a guarded root is at zero, as in a drained tank."""

import casadi as ca

from plantwide.model.algebra import Expr, column, entries

_ROOTS = {ca.OP_SQRT, ca.OP_CONSTPOW, ca.OP_POW}
_GUARDS = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS, ca.OP_IF_ELSE_ZERO}


def with_finite_jacobian(values: Expr) -> Expr:
    """The same column of values. Below zero, sqrt(fmax(h, 0)) has the derivative 0, not 0 × ∞."""
    symbols = ca.symvar(values)
    tape = ca.Function("roots", [column(symbols)], [ca.densify(values)])
    operations = [tape.instruction_id(k) for k in range(tape.n_instructions())]
    if _ROOTS.isdisjoint(operations) or _GUARDS.isdisjoint(operations) or ca.OP_CALL in operations:
        return values
    results, changed = entries(values), False
    work: dict[int, Expr] = {}
    guarded: dict[int, bool] = {}
    for k, operation in enumerate(operations):
        inputs, outputs = tape.instruction_input(k), tape.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[outputs[1]] = work[inputs[0]]
            continue
        if operation == ca.OP_INPUT:
            value, behind_guard = symbols[inputs[1]], False
        elif operation == ca.OP_CONST:
            value, behind_guard = ca.SX(tape.instruction_constant(k)), False
        else:
            operands = [work[i] for i in inputs]
            behind_guard = operation in _GUARDS or any(guarded[i] for i in inputs)
            if operation in _ROOTS and guarded[inputs[0]]:
                value, changed = _root(*operands), True
            else:
                value = (ca.SX.unary if len(inputs) == 1 else ca.SX.binary)(operation, *operands)
        work[outputs[0]], guarded[outputs[0]] = value, behind_guard
    return column(results) if changed else values


def _root(base: Expr, exponent: Expr = None) -> Expr:
    """At zero, the root is taken of one, where its derivative is finite, and then set to zero."""
    at_zero = base == 0 if exponent is None else ca.logic_and(base == 0, exponent > 0)
    root = ca.sqrt(base + at_zero) if exponent is None else (base + at_zero) ** exponent
    return root * ca.logic_not(at_zero)
