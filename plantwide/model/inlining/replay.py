"""Going through the instructions of an SX function with new expressions."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import casadi as ca

from plantwide.model.algebra import Expr, column, entries

Value = TypeVar("Value")


def as_function(values: Expr) -> tuple[ca.Function, list[Expr]]:
    """A function with one input and one dense output that gives `values`, and its symbols."""
    symbols = ca.symvar(values)
    return ca.Function("values", [column(symbols)], [ca.densify(values)]), symbols


def replay(
    function: ca.Function,
    arguments: Sequence[Sequence[Value]],
    constant: Callable[[Expr], Value],
    operate: Callable[[int, list[Value]], Value],
    call: Callable[[ca.Function, list[Value]], Sequence[Value]],
) -> list[list[Value]]:
    """The nonzeros of each output, from those of each input.

    `operate` gets one of CasADi's OP codes. `call` takes and gives nonzeros, all in one list.
    """
    results = [[constant(ca.SX(0))] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, Value] = {}
    nodes = function.instructions_sx()
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[outputs[0]][outputs[1]] = work[inputs[0]]
        elif operation == ca.OP_INPUT:
            work[outputs[0]] = arguments[inputs[0]][inputs[1]]
        elif operation == ca.OP_CONST:
            work[outputs[0]] = constant(ca.SX(function.instruction_constant(k)))
        elif operation == ca.OP_PARAMETER:
            work[outputs[0]] = constant(nodes[k])
        elif operation == ca.OP_CALL:
            values = call(nodes[k].which_function(), [work[i] for i in inputs])
            work.update(zip(outputs, values, strict=True))
        else:
            work[outputs[0]] = operate(operation, [work[i] for i in inputs])
    return results


def operated(operation: int, operands: Sequence[Expr]) -> Expr:
    """The result of the operation with one of CasADi's OP codes."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)


def called(function: ca.Function, nonzeros: Sequence[Expr]) -> list[Expr]:
    """The nonzeros of a function's outputs, from those of its inputs."""
    return flattened(function.call(as_inputs(function, nonzeros)))


def as_inputs(function: ca.Function, nonzeros: Sequence[Expr]) -> list[Expr]:
    """The matrices that a function takes, from all their nonzeros."""
    rest, matrices = list(nonzeros), []
    for i in range(function.n_in()):
        count = function.nnz_in(i)
        matrices.append(ca.SX(function.sparsity_in(i), column(rest[:count])))
        rest = rest[count:]
    return matrices


def flattened(matrices: Sequence[Expr]) -> list[Expr]:
    """The nonzeros of some matrices, in one list."""
    return [entry for matrix in matrices for entry in entries(matrix.nonzeros())]
