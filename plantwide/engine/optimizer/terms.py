"""The stages that evaluate an NLP and its derivatives, term by term."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine.callee import Callee
from plantwide.engine.program import Program, dense
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.inlining.expressions import inlined
from plantwide.model.inlining.inline import callees
from plantwide.model.nlp import NLP

_LONG = 5000  # operations; problems that differ only in their bounds share such code
_REMEMBERED = 4  # functions; the problems of one structure have about so many


class Derivatives(NamedTuple):
    """f and g, the Jacobian of g, and the gradient and the Hessian's lower triangle of f + λᵀg."""

    f: Expr
    g: Expr
    jacobian: Expr
    gradient: Expr
    hessian: Expr


class _Function:
    """A term's function or its derivatives, and the same in the form that a stage calls."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function

    @cached_property
    def staged(self) -> tuple[Callee, list[int]]:
        """From some entries of all the arguments to all the nonzeros; and which entries."""
        function = self.function
        arguments = [ca.SX.sym("s", function.numel_in(i)) for i in range(function.n_in())]
        values = column(entry for result in function.call(arguments) for entry in result.nonzeros())
        values = inlined(values) if callees(function) else values
        places = {s.element_hash(): i for i, s in enumerate(entries(column(arguments)))}
        used = ca.symvar(values)
        stage = ca.Function("stage", [column(used)], [values])
        return Callee(stage), [places[symbol.element_hash()] for symbol in used]


class Terms:
    """Each term has a stage with slots for all its arguments, so that equal terms share code."""

    def __init__(self, program: Program, name: str, problem: NLP) -> None:
        self._program, self._name, self._problem = program, name, problem
        places = {symbol.element_hash(): i for i, symbol in enumerate(entries(problem.x))}
        distinct = {id(term.function): term.function for term in problem.all_terms}
        pairs = {key: _with_derivatives(Callee(function)) for key, function in distinct.items()}
        self._functions = [pairs[id(term.function)][0] for term in problem.all_terms]
        self._derivatives = [pairs[id(term.function)][1] for term in problem.all_terms]
        self._places = [
            np.array([places.get(entry.element_hash(), -1) for entry in entries(term.x)], int)
            for term in problem.all_terms
        ]
        """For each of a term's x, its place in the problem's, or -1."""
        arguments = [column([term.x, term.p]) for term in problem.all_terms]
        self._arguments = ca.Function("arguments", [problem.x, problem.p], arguments)

    def values(self, x: Expr, p: Expr) -> tuple[Expr, Expr]:
        """Add the stages that give f and g."""
        calls = enumerate(zip(self._functions, self._given(x, p), strict=True))
        found = [self._call(f"values{k}", function, given) for k, (function, given) in calls]
        return sum(f for f, _ in found), column(g for _, g in found)

    def derivatives(self, x: Expr, p: Expr, multipliers: Expr) -> Derivatives:
        """Add the stages that give them."""
        ends = np.cumsum([0, *(f.function.numel_out(1) for f in self._functions)]).tolist()
        own, found = ca.vertsplit(multipliers, ends), []
        for k, (function, given) in enumerate(
            zip(self._derivatives, self._given(x, p), strict=True)
        ):
            found.append(self._call(f"term{k}", function, [*given, own[k]]))
        return self._assembled(found)

    def typical(self, x: Array) -> Array:
        """The Jacobian at x and the typical p, as numbers."""
        given = self._split(self._arguments.call([x, np.ravel(self._problem.typical)]))
        functions = (derivatives.function for derivatives in self._derivatives)
        found = self._assembled([f.call([*a, 0]) for f, a in zip(functions, given, strict=True)])
        return dense(found.jacobian)

    def _given(self, x: Expr, p: Expr) -> list[list[Expr]]:
        return self._split(self._arguments.call([x, p]))

    def _split(self, arguments: list[Expr]) -> list[list[Expr]]:
        pairs = zip(arguments, self._places, strict=True)
        return [ca.vertsplit(both, [0, len(x), both.numel()]) for both, x in pairs]

    def _call(self, name: str, called: _Function, given: list[Expr]) -> list[Expr]:
        """The results, in slots. A short function that serves once needs no stage of its own."""
        program, name, function = self._program, f"{self._name}.{name}", called.function
        if len(self._functions) == 1 and function.n_instructions() < _LONG:
            return list(function.call(given))
        slots = [program.vector(f"{name}.in{i}", a.numel()) for i, a in enumerate(given)]
        program.assign(zip(slots, given, strict=True))
        patterns = [function.sparsity_out(i) for i in range(function.n_out())]
        kept = [program.vector(f"{name}.out{i}", p.nnz()) for i, p in enumerate(patterns)]
        callee, used = called.staged
        program.call(callee, column(slots)[used, :], column(kept))
        return [ca.SX(pattern, own) for pattern, own in zip(patterns, kept, strict=True)]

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


@lru_cache(maxsize=_REMEMBERED)
def _with_derivatives(term: Callee) -> tuple[_Function, _Function]:
    """The blocks on one plant have the same steady problem, whatever the true plant is."""
    return _Function(term.function), _Function(_differentiated(term.function))


def _differentiated(function: ca.Function) -> ca.Function:
    """From x, p and λ to the `Derivatives` of one term."""
    x, p = (ca.SX.sym("a", function.numel_in(i)) for i in range(2))
    f, g = map(ca.densify, function(x, p))
    multipliers = ca.SX.sym("multipliers", g.numel())
    hessian, gradient = ca.hessian(f + ca.dot(multipliers, g), x)
    results = [f, g, ca.jacobian(g, x), gradient, ca.tril(hessian)]
    return ca.Function("derivatives", [x, p, multipliers], results, {"cse": True})
