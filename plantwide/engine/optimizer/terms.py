"""The stages that evaluate an NLP and its derivatives, term by term."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine.program import Program
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.nlp import NLP

_LONG = 5000  # operations; problems that differ only in their bounds share such code


class Derivatives(NamedTuple):
    """f and g, the Jacobian of g, and the gradient and the Hessian's lower triangle of f + λᵀg."""

    f: Expr
    g: Expr
    jacobian: Expr
    gradient: Expr
    hessian: Expr


class Terms:
    """Each term has a stage with slots for all its arguments, so that equal terms share code."""

    def __init__(self, program: Program, name: str, problem: NLP) -> None:
        self._program, self._name, self._problem = program, name, problem
        places = {symbol.element_hash(): i for i, symbol in enumerate(entries(problem.x))}
        self._functions = [term.function for term in problem.all_terms]
        self._places = [
            np.array([places.get(entry.element_hash(), -1) for entry in entries(term.x)], int)
            for term in problem.all_terms
        ]
        """For each of a term's x, its place in the problem's, or -1."""
        arguments = [column([term.x, term.p]) for term in problem.all_terms]
        self._arguments = ca.Function("arguments", [problem.x, problem.p], arguments)
        self._derivatives: dict[int, ca.Function] = {}
        for function in (f for f in self._functions if id(f) not in self._derivatives):
            self._derivatives[id(function)] = _differentiated(function)

    def values(self, x: Expr, p: Expr) -> tuple[Expr, Expr]:
        """Add the stages that give f and g."""
        calls = enumerate(zip(self._functions, self._given(x, p), strict=True))
        found = [self._call(f"values{k}", function, given) for k, (function, given) in calls]
        return sum(f for f, _ in found), column(g for _, g in found)

    def derivatives(self, x: Expr, p: Expr, multipliers: Expr) -> Derivatives:
        """Add the stages that give them."""
        ends = np.cumsum([0, *(function.numel_out(1) for function in self._functions)]).tolist()
        own, found = ca.vertsplit(multipliers, ends), []
        for k, (function, given) in enumerate(zip(self._functions, self._given(x, p), strict=True)):
            found.append(self._call(f"term{k}", self._derivatives[id(function)], [*given, own[k]]))
        return self._assembled(found)

    def typical(self, x: Array) -> Array:
        """The Jacobian at x and the typical p, as numbers."""
        given = self._split(self._arguments.call([x, np.ravel(self._problem.typical)]))
        functions = (self._derivatives[id(function)] for function in self._functions)
        found = self._assembled([f.call([*a, 0]) for f, a in zip(functions, given, strict=True)])
        return np.asarray(found.jacobian.full())

    def _given(self, x: Expr, p: Expr) -> list[list[Expr]]:
        return self._split(self._arguments.call([x, p]))

    def _split(self, arguments: list[Expr]) -> list[list[Expr]]:
        pairs = zip(arguments, self._places, strict=True)
        return [ca.vertsplit(both, [0, len(x), both.numel()]) for both, x in pairs]

    def _call(self, name: str, function: ca.Function, given: list[Expr]) -> list[Expr]:
        """The results, in slots. A short function that serves once needs no stage of its own."""
        program, name = self._program, f"{self._name}.{name}"
        if len(self._functions) == 1 and function.n_instructions() < _LONG:
            return list(function.call(given))
        slots = [program.vector(f"{name}.in{i}", a.numel()) for i, a in enumerate(given)]
        program.assign(zip(slots, given, strict=True))
        results = function.call(slots)
        kept = [program.vector(f"{name}.out{i}", r.nnz()) for i, r in enumerate(results)]
        values = (column(result.nonzeros()) for result in results)
        program.assign(zip(kept, values, strict=True), shared=True)
        return [ca.SX(result.sparsity(), own) for result, own in zip(results, kept, strict=True)]

    def _assembled(self, found: list[list[Expr]]) -> Derivatives:
        n, parts = self._problem.x.numel(), []
        for (f, g, jacobian, gradient, lower), places in zip(found, self._places, strict=True):
            known = np.flatnonzero(places >= 0)
            pattern = ca.Sparsity.triplet(len(places), n, known.tolist(), places[known].tolist())
            picks = ca.DM(pattern, 1.0)
            hessian = ca.tril(picks.T @ ca.tril2symm(lower) @ picks)
            parts.append(Derivatives(f, g, jacobian @ picks, picks.T @ gradient, hessian))
        f, g, jacobians, gradients, hessians = zip(*parts, strict=True)
        gradient, hessian = (sum(each[1:], each[0]) for each in (gradients, hessians))
        return Derivatives(sum(f), column(g), ca.vcat(jacobians), ca.densify(gradient), hessian)


def _differentiated(function: ca.Function) -> ca.Function:
    """From x, p and λ to the `Derivatives` of one term."""
    x, p = (ca.SX.sym("a", function.numel_in(i)) for i in range(2))
    f, g = map(ca.densify, function(x, p))
    multipliers = ca.SX.sym("multipliers", g.numel())
    hessian, gradient = ca.hessian(f + ca.dot(multipliers, g), x)
    results = [f, g, ca.jacobian(g, x), gradient, ca.tril(hessian)]
    return ca.Function("derivatives", [x, p, multipliers], results, {"cse": True})
