"""Replacing each call in an expression by plain operations and gathers."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr, column, entries, numeric
from plantwide.model.inlining.domain import is_mark, with_nan
from plantwide.model.inlining.gather import cell_finder, is_gather, row_picker
from plantwide.model.inlining.replay import (
    as_function,
    as_inputs,
    called,
    flattened,
    operated,
    replay,
)
from plantwide.model.inlining.tables import Table, at_columns, linear_table, spline_table

Solver: TypeAlias = Callable[["Inliner", ca.Function, list[Expr]], list[Expr]]
"""What gives the outputs of a rootfinder, from its inputs."""

_ROOTFINDERS = {"Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp"}
_CONTAINERS = {"Map", "OmpMap", "ThreadMap", "MapSum", "Switch"}
_AS_ALGEBRAIC = 'z = m.algebraic("z", guess) and m.equation(z, residual)'


def callees(function: ca.Function) -> list[ca.Function]:
    """The functions that an SX function calls, apart from gathers."""
    return [callee for callee in function.find_functions(0) if not is_gather(callee)]


class Inliner:
    """Inlines calls, or raises an `InputError` that reads on from the name of the expression.

    Without a `solver`, rootfinders are refused.
    """

    def __init__(self, solver: Solver | None = None) -> None:
        self._solver = solver
        self._tables: dict[tuple[int, ...], tuple[object, Table]] = {}
        self._calls: dict[tuple[int, ...], tuple[object, list[Expr]]] = {}

    def column(self, values: Expr) -> Expr:
        """The same column without calls, and with the marks that `with_nan` takes off."""
        function, symbols = as_function(values)
        return self.outputs(function, [column(symbols)])[0]

    def outputs(self, function: ca.Function, arguments: Sequence[Expr]) -> list[Expr]:
        """The outputs of any function."""
        given = [ca.project(a, function.sparsity_in(i)) for i, a in enumerate(arguments)]
        results = self._outputs(function, given)
        return [ca.project(r, function.sparsity_out(i)) for i, r in enumerate(results)]

    def _outputs(self, function: ca.Function, arguments: list[Expr]) -> list[Expr]:
        kind = function.class_name()
        if is_gather(function) or is_mark(function):
            return list(function.call(arguments))
        if kind == "SXFunction":
            nonzeros = [flattened([argument]) for argument in arguments]
            results = replay(function, nonzeros, ca.SX, operated, self._call)
            return [ca.SX(function.sparsity_out(i), column(r)) for i, r in enumerate(results)]
        if kind == "MXFunction":
            return self._graph(function, arguments)
        if kind == "BSplineInterpolant":
            return self.outputs(function.find_functions(0)[0], arguments)
        if kind == "LinearInterpolant":
            table = self._table(function, arguments, lambda: linear_table(function, arguments))
            return [at_columns(table, arguments[0])]
        if kind == "LinearInterpolantJac":
            return self._slopes(function, arguments)
        if kind in _ROOTFINDERS and self._solver is not None:
            return self._solver(self, function, arguments)
        if kind in _CONTAINERS:
            symbols = function.sx_in()
            unrolled = ca.Function("unrolled", symbols, function.call(symbols, True, False))
            if all(hash(callee) != hash(function) for callee in callees(unrolled)):
                return self.outputs(unrolled, arguments)
        raise InputError(_refusal(function))

    def _call(self, function: ca.Function, nonzeros: list[Expr]) -> list[Expr]:
        if is_gather(function):
            return called(function, nonzeros)
        key = _identity(function, nonzeros)
        if key not in self._calls:
            results = flattened(self.outputs(function, as_inputs(function, nonzeros)))
            self._calls[key] = (function, nonzeros), results  # their addresses must stay taken
        return self._calls[key][1]

    def _table(self, owner: object, arguments: list[Expr], read: Callable[[], Table]) -> Table:
        """A table, which is read once however often it is called."""
        data = flattened(arguments[1:])
        key = _identity(owner, data)
        if key not in self._tables:
            self._tables[key] = (owner, data), read()
        return self._tables[key][1]

    def _slopes(self, jacobian: ca.Function, arguments: list[Expr]) -> list[Expr]:
        """The Jacobian of a linear interpolant, which CasADi takes to its argument alone."""
        x = ca.SX.sym("x", arguments[0].sparsity())
        table = self._table(jacobian, arguments, lambda: linear_table(jacobian, arguments))
        slopes = ca.jacobian(with_nan(ca.vec(at_columns(table, x))), x)
        others = [ca.SX(*jacobian.size_out(i)) for i in range(1, jacobian.n_out())]
        return [ca.substitute(slopes, x, arguments[0]), *others]

    def _graph(self, function: ca.Function, arguments: list[Expr]) -> list[Expr]:
        """An MX function, node by node. CasADi's own `expand` stops at a spline."""
        nonzeros = [flattened([argument]) for argument in arguments]
        results = [[ca.SX(0)] * function.nnz_out(i) for i in range(function.n_out())]
        work: dict[int, Expr] = {}
        for k in range(function.n_instructions()):
            node, places = function.instruction_MX(k), function.instruction_output(k)
            if node.op() == ca.OP_INPUT:
                own, start = nonzeros[node.info()["ind"]], node.info()["offset"]
                work[places[0]] = ca.SX(node.sparsity(), column(own[start : start + node.nnz()]))
                continue
            operands = [
                work[place] if place >= 0 else ca.SX(*node.dep(i).shape)
                for i, place in enumerate(function.instruction_input(k))
            ]
            if node.op() == ca.OP_OUTPUT:
                own, start = results[node.info()["ind"]], node.info()["offset"]
                own[start : start + operands[0].nnz()] = flattened(operands)
            else:
                work.update(zip(places, self._node(function, node, operands), strict=True))
        return [ca.SX(function.sparsity_out(i), column(r)) for i, r in enumerate(results)]

    def _node(self, function: ca.Function, node: Expr, operands: list[Expr]) -> list[Expr]:
        if node.op() == ca.OP_CALL:
            callee = node.which_function()
            given = [ca.project(a, callee.sparsity_in(i)) for i, a in enumerate(operands)]
            found = iter(self._call(callee, flattened(given)))
            patterns = map(callee.sparsity_out, range(callee.n_out()))
            return [ca.SX(p, column(next(found) for _ in range(p.nnz()))) for p in patterns]
        if node.op() == ca.OP_BSPLINE:
            table = self._table(node, operands, lambda: spline_table(_alone(node), operands))
            return [table(entries(operands[0]))]
        if node.op() == ca.OP_LOW and operands[0].is_constant():
            cell = cell_finder(numeric(operands[0]).ravel()[:-1])
            return [ca.SX(node.sparsity(), column(map(cell, flattened(operands[1:]))))]
        if node.op() == ca.OP_GETNONZEROS_PARAM:
            return [_indexed(node, operands)]
        if node.op() == ca.OP_SOLVE:
            right, matrix = operands
            return [ca.solve(matrix.T if node.info()["tr"] else matrix, right)]
        try:
            return list(_alone(node).call(operands, True, False))
        except RuntimeError:
            raise InputError(
                f"calls {function.name()!r}, an MX function that CasADi cannot expand; "
                "write it with SX, or as a Python function of the model's variables"
            ) from None


def _identity(owner: object, scalars: Sequence[Expr]) -> tuple[int, ...]:
    return (hash(owner), *(scalar.element_hash() for scalar in scalars))


def _alone(node: Expr) -> ca.Function:
    """One node of an MX graph, as a function of its operands."""
    operands = [ca.MX.sym("operand", node.dep(i).sparsity()) for i in range(node.n_dep())]
    return ca.Function("node", operands, node.eval_mx(operands) if operands else [node])


def _indexed(node: Expr, operands: list[Expr]) -> Expr:
    """data[indices], of which a spline with the option `inline` is made."""
    data, indices = column(flattened(operands[:1])), column(flattened(operands[1:]))
    function, n = _alone(node), indices.numel()

    def places(at: Array) -> Array:
        inputs = as_inputs(function, [*range(data.numel()), *at])
        return np.array(function(*map(ca.evalf, inputs)).nonzeros())

    # Whichever kind of slice the node takes, the places are affine in the indices.
    first = places(np.zeros(n))
    steps = np.column_stack([places(unit) - first for unit in np.eye(n)])
    entry_at = row_picker(numeric(data) if data.is_constant() else data)
    wanted = entries(first + ca.sparsify(ca.DM(np.nan_to_num(steps))) @ ca.floor(indices))
    return ca.SX(node.sparsity(), column(entry_at(place)[0] for place in wanted))


def _refusal(function: ca.Function) -> str:
    name, outputs = function.name(), function.name_out()
    if "xf" in outputs:
        return (
            f"calls the integrator {name!r}; declare its states with x = m.state(...) and "
            "m.derivative(x, rate), or write its steps out in a Python loop"
        )
    if "lam_x" in outputs:
        return (
            f"calls the optimizer {name!r}; write its optimality conditions with {_AS_ALGEBRAIC}, "
            "or tabulate its result with casadi.interpolant"
        )
    return (
        f"calls {name!r} ({function.class_name()}), whose equations plantwide cannot see; "
        "write them with CasADi's operations, or tabulate them with casadi.interpolant"
    )
