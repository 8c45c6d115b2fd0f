"""A call of `casadi.rootfinder` as algebraic states, which the plant's solvers then find."""

from collections.abc import Iterable
from itertools import chain, count
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.inlining.domain import undefined_where, with_nan
from plantwide.model.inlining.fields import Fields
from plantwide.model.inlining.inline import Inliner
from plantwide.model.plant import RESERVED, Variable

_MOST_GUARDED = 4  # unknowns; the determinant of more costs too much
_NEGLIGIBLE = 1e-9  # of the guess; such a root is zero, and would be a bad measure of size


class Root(NamedTuple):
    """An unknown of a rootfinder, whose name the `symbol` has. 0 = `residual` fixes it."""

    symbol: Expr
    guess: float
    residual: Expr


def states_for(roots: Iterable[Root], taken: Iterable[str]) -> tuple[Variable, ...]:
    """An algebraic state for each root. A name that is `taken` gets a number."""
    used, states = {*taken, *RESERVED}, []
    for root in roots:
        own = root.symbol.name()
        name = next(n for n in chain([own], (f"{own}_{k}" for k in count(2))) if n not in used)
        used.add(name)
        states.append(Variable(name, root.guess))
    return tuple(states)


class Roots:
    """An `Inliner`'s solver, which collects the unknowns in `found`.

    Their guesses are the roots where the column of `symbols` has the `values`.
    """

    def __init__(self, symbols: Expr, values: Array) -> None:
        self._symbols, self._values = entries(symbols), list(values)
        self.found: list[Root] = []

    def __call__(self, inliner: Inliner, solver: ca.Function, arguments: list[Expr]) -> list[Expr]:
        """The outputs of a rootfinder, in which the root is a column of new symbols."""
        fields, name = Fields(solver), solver.name()
        unknown, residual = fields.integer("Rootfinder::iin"), fields.integer("Rootfinder::iout")
        n = solver.nnz_in(unknown)
        z = column(ca.SX.sym(name if n == 1 else f"{name}[{i}]") for i in range(n))
        guesses = self._root(solver, arguments, unknown, residual)
        self._symbols += entries(z)
        self._values += list(guesses)
        given = [*arguments[:unknown], z, *arguments[unknown + 1 :]]
        results = inliner.outputs(solver.oracle(), given)
        residuals = entries(results[residual])
        if n <= _MOST_GUARDED:
            crossed = self._on_another_branch(column(residuals), z)
            residuals = [undefined_where(crossed, value) for value in residuals]
        self.found += map(Root, entries(z), map(float, guesses), residuals)
        return [*results[:residual], z, *results[residual + 1 :]]

    def _root(self, solver: ca.Function, arguments: list[Expr], unknown: int, root: int) -> Array:
        """What the rootfinder gives at the guesses, or else where it starts."""
        given = [ca.DM(a.sparsity(), self._at_guesses(column(a.nonzeros()))) for a in arguments]
        start = np.nan_to_num(given[unknown].full().ravel())
        try:
            found = solver.call(given)[root].full().ravel()
        except RuntimeError:
            return np.asarray(start)
        small = np.abs(found) < _NEGLIGIBLE * np.where(start == 0, 1e-3, np.abs(start))
        return np.where(small, 0.0, found) if np.isfinite(found).all() else start

    def _on_another_branch(self, residuals: Expr, z: Expr) -> Expr:
        """The Jacobian's determinant keeps its sign along a branch of roots.

        Without this, a search for the best optimum could answer z² = x with the negative root.
        """
        determinant = ca.det(ca.densify(ca.jacobian(with_nan(residuals), z)))
        (own,) = self._at_guesses(determinant)
        return determinant * float(np.sign(own)) < 0 if np.isfinite(own) else ca.SX(0)

    def _at_guesses(self, values: Expr) -> Array:
        function = ca.Function("guesses", [column(self._symbols)], [with_nan(values)])
        return np.array(function(self._values).nonzeros())
