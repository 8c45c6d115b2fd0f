"""Starts for a large plant with levels, which has no steady state at most values of its inputs.

IPOPT soon forgets a start that is far from feasible. So these are steady states, which are found
by pulling the inputs of a known optimum elsewhere.
"""

import casadi as ca
import numpy as np

from plantwide.analysis.steady.ipopt import ImpatientSolver, Solution
from plantwide.analysis.steady.local_optimum import KKTPoint
from plantwide.analysis.steady.scaled_problem import ScaledProblem
from plantwide.model.algebra import Array

_PULL = 100.0  # the weight of an input's squared distance from a bound, beside the scaled cost
_ON_BOUND = 1e-4  # of the input's range


class FeasibleStarts:
    """`bounds` has a row (index in w, value) for each finite bound of an input."""

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem, nlp, n_x = problem, problem.nlp, problem.n_x
        span = (problem.upper - problem.lower)[n_x:]
        self._span = np.where((span > 0) & (span < np.inf), span, 1.0)
        ends = [(i, end[i]) for end in (problem.lower, problem.upper) for i in range(n_x, len(end))]
        self.bounds = np.array([end for end in ends if np.isfinite(end[1])]).reshape(-1, 2)
        targets, pulls = (ca.SX.sym(name, len(span)) for name in ("targets", "pulls"))
        priced = ca.SX.sym("priced")
        cost = priced * nlp["f"] + ca.dot(pulls, ((nlp["x"][n_x:] - targets) / self._span) ** 2)
        cost += ca.sumsqr(problem.offsets)
        data = ca.vertcat(nlp["p"], targets, pulls, priced)
        self._ipopt = ImpatientSolver(nlp | {"p": data, "f": cost})

    def nearest(self, start: Array, given: Array, known: Array) -> Array | None:
        """The feasible w with inputs nearest to those of `start`, sought from w = `known`."""
        targets = start[self._problem.n_x :]
        found = self._pulled(known, given, targets, np.ones(len(targets)), priced=False)
        return found.x if found.success else None

    def on_bound(self, row: int, known: KKTPoint) -> Array | None:
        """The cheapest w with an input at that row of `bounds`, if the cost falls towards it.

        An optimum on a bound can have so small a basin that no even spread of starts meets it.
        """
        n_x, index, bound = self._problem.n_x, int(self.bounds[row, 0]), self.bounds[row, 1]
        close = _ON_BOUND * self._span[index - n_x]
        if abs(known.w[index] - bound) < close:
            return None
        pulled = np.arange(n_x, len(known.w)) == index
        found = self._pulled(known.w, known.given, bound * pulled, _PULL * pulled, priced=True)
        return found.x if found.success and abs(found.x[index] - bound) < close else None

    def _pulled(
        self, known: Array, given: Array, targets: Array, pulls: Array, *, priced: bool
    ) -> Solution:
        problem = self._problem
        return self._ipopt.solve(
            Solution(known),
            p=np.r_[given, targets, pulls, priced],
            lbx=np.where(problem.idle, known, problem.lower),
            ubx=np.where(problem.idle, known, problem.upper),
            lbg=np.where(problem.equality, 0.0, -np.inf),
            ubg=0.0,
        )
