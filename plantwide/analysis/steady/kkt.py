"""Newton steps on the optimality conditions of a scaled problem, for a given active set."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr

_REGULARISATION = 1e-11  # keeps a state that has no steady-state effect where it is
_DENSE = 100  # unknowns, up to which a dense solver is the faster


class NewtonStep(NamedTuple):
    """The step, and the constraint rows and the largest residual where it starts."""

    step: Array
    rows: Array
    residual: float


class KKT:
    """The conditions of `problem`, which has the keys x, p, f and g of `casadi.nlpsol`.

    A point is x, the multipliers of g, and those of the bounds on x. What is `fixed` is p, then 1
    for each active row, 1 for each active bound, and the value of each such bound.
    """

    def __init__(self, problem: Mapping[str, Expr]) -> None:
        w, rows = problem["x"], problem["g"]
        n, m = w.numel(), rows.numel()
        multipliers, active = (ca.SX.sym(name, m) for name in ("multipliers", "active"))
        bounds, bounded, limit = (ca.SX.sym(name, n) for name in ("bounds", "bounded", "limit"))
        hessian, gradient = ca.hessian(problem["f"] + ca.dot(multipliers, rows), w)
        jacobian, unit = ca.jacobian(rows, w), ca.SX.eye(n)
        residual = ca.vertcat(
            gradient + bounds,
            active * rows + (1 - active) * multipliers,
            bounded * (w - limit) + (1 - bounded) * bounds,
        )
        released = ca.diag(1 - active - _REGULARISATION * active)
        matrix = ca.blockcat(
            [
                [hessian + _REGULARISATION * unit, jacobian.T, unit],
                [ca.mtimes(ca.diag(active), jacobian), released, ca.SX(m, n)],
                [ca.diag(bounded), ca.SX(n, m), ca.diag(1 - bounded)],
            ]
        )
        self._places = tuple(map(np.array, matrix.sparsity().get_triplet()))
        self._cuts = np.cumsum([matrix.nnz(), residual.numel()])
        self._evaluate = ca.Function(
            "kkt",
            [ca.vertcat(w, multipliers, bounds), ca.vertcat(problem["p"], active, bounded, limit)],
            [ca.densify(ca.vertcat(ca.vec(matrix.nz[:]), residual, rows))],
        )

    def step(self, point: Array, fixed: Array) -> NewtonStep | None:
        """None if the conditions are not finite at `point`, or their matrix is singular."""
        numbers = np.array(self._evaluate(point, fixed).nonzeros())
        if not np.isfinite(numbers).all():
            return None
        nonzeros, residual, rows = np.split(numbers, self._cuts)
        try:
            step = self._solve(nonzeros, -residual)
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        return NewtonStep(step, rows, np.abs(residual).max()) if np.isfinite(step).all() else None

    def _solve(self, nonzeros: Array, right: Array) -> Array:
        shape = (len(right), len(right))
        if len(right) > _DENSE:
            from scipy.sparse import csc_array, linalg  # late, so that a small plant starts sooner

            return np.asarray(linalg.splu(csc_array((nonzeros, self._places), shape)).solve(right))
        dense = np.zeros(shape)
        dense[self._places] = nonzeros
        return np.asarray(np.linalg.solve(dense, right))
