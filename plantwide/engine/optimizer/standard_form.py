"""An NLP with only equalities and bounds, as an interior-point method takes it."""

import casadi as ca
import numpy as np

from plantwide.engine.optimizer.bounds import Bounds, is_bound
from plantwide.engine.optimizer.terms import Derivatives, Terms
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.nlp import NLP

_RELAXATION = 1e-8  # of each bound, as in IPOPT: a state may rest on one


class StandardForm:
    """min f(v) with c(v) = 0 and v within `bounds`, at the parameters `p`.

    v has the unknowns that are not fixed, and then a slack for each inequality. c has the `rows` of
    g that have a bound. `decisions` marks those of v, and `states` the other unknowns.
    """

    def __init__(self, problem: NLP, terms: Terms, p: Expr) -> None:
        self._problem, self._terms, self._p = problem, terms, p
        lbx, ubx, lbg, ubg, self._guess = problem.data(p)
        self._lbx, self._lbg = lbx, lbg
        self._free = np.flatnonzero(~_equal(problem.lbx, problem.ubx)).tolist()
        bounded = is_bound(lbg) | is_bound(ubg)
        self.rows = np.flatnonzero(bounded).tolist()
        self._ranged = np.flatnonzero(bounded & ~_equal(problem.lbg, problem.ubg)).tolist()
        self.bounds = Bounds(
            self._stacked(lbx, lbg) - _RELAXATION, self._stacked(ubx, ubg) + _RELAXATION
        )
        chosen = {symbol.element_hash() for symbol in entries(problem.decisions)}
        marks = np.array([symbol.element_hash() in chosen for symbol in entries(problem.x)])
        self.decisions = np.pad(marks[self._free], (0, len(self._ranged)))
        self.states = np.pad(~marks[self._free], (0, len(self._ranged)))

    def guess(self) -> Expr:
        """Add the stages that give the guess at v."""
        return self._stacked(self._guess, self._terms.values(self._guess, self._p)[1])

    def unknowns(self, v: Expr) -> Expr:
        """The problem's own x."""
        x = ca.SX(self._lbx)
        x[self._free, :] = v[: len(self._free), :]
        return x

    def multipliers(self, of_c: Expr) -> Expr:
        """Those of the problem's own g."""
        of_g = ca.SX.zeros(self._lbg.numel())
        of_g[self.rows, :] = of_c
        return of_g

    def equations(self, v: Expr) -> tuple[Expr, Expr]:
        """Add the stages that give f and c."""
        f, g = self._terms.values(self.unknowns(v), self._p)
        return f, self._residuals(g, v)

    def derivatives(self, v: Expr, multipliers: Expr) -> Derivatives:
        """Add the stages that give them in v, with c in place of g."""
        own = self._terms.derivatives(self.unknowns(v), self._p, self.multipliers(multipliers))
        slacks, n_slacks = self._by_slacks(), len(self._ranged)
        return Derivatives(
            f=own.f,
            g=self._residuals(own.g, v),
            jacobian=ca.horzcat(own.jacobian[self.rows, self._free], slacks),
            gradient=column([own.gradient[self._free, :], slacks.T @ multipliers]),
            hessian=ca.diagcat(own.hessian[self._free, self._free], ca.SX(n_slacks, n_slacks)),
        )

    def typical_jacobian(self) -> Array:
        """That of c, at the guess for the typical parameters."""
        data = self._problem.data(np.ravel(self._problem.typical))
        lower, upper, _, _, guess = (vector.full().ravel() for vector in data)
        jacobian = self._terms.typical(np.clip(guess, lower, upper))
        return np.hstack([jacobian[np.ix_(self.rows, self._free)], self._by_slacks().full()])

    def _by_slacks(self) -> Expr:
        return -ca.DM.eye(self._lbg.numel())[self.rows, self._ranged]

    def _residuals(self, g: Expr, v: Expr) -> Expr:
        wanted = ca.SX(self._lbg)
        wanted[self._ranged, :] = v[len(self._free) :, :]
        return ca.densify((g - wanted)[self.rows, :])

    def _stacked(self, of_x: Expr, of_g: Expr) -> Expr:
        return column([of_x[self._free, :], of_g[self._ranged, :]])


def _equal(lower: Expr, upper: Expr) -> Array:
    pairs = zip(entries(lower), entries(upper), strict=True)
    return np.fromiter((ca.is_equal(a, b, 3) for a, b in pairs), bool)
