"""Newton steps on the optimality conditions of a scaled problem, for a given active set."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr
from plantwide.model.buffered import Buffered

_REGULARISATION = 1e-11  # keeps a state that has no steady-state effect where it is
_DAMPING = 1e-5  # keeps rounding from moving a point along a direction in which the cost is flat
_ROUNDING = 1e-6
_DENSE = 200  # unknowns, up to which a dense solver is the faster


class NewtonStep(NamedTuple):
    """Where a step ends; and the rows, the largest residual and the matrix where it starts."""

    point: Array
    rows: Array
    residual: float
    nonzeros: Array
    damping: float


class KKT:
    """The conditions of `problem`, which has the keys x, p, f and g of `casadi.nlpsol`.

    A point is x, the multipliers of g, and those of the bounds on x. What is `fixed` is p, then 1
    for each active row, 1 for each active bound, and the value of each such bound. Threads must
    take turns.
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
        damping = ca.SX.sym("damping")
        released = ca.diag(1 - active - _REGULARISATION * active)
        matrix = ca.blockcat(
            [
                [hessian + damping * unit, jacobian.T, unit],
                [ca.mtimes(ca.diag(active), jacobian), released, ca.SX(m, n)],
                [ca.diag(bounded), ca.SX(n, m), ca.diag(1 - bounded)],
            ]
        )
        self._n, self._size = n, residual.numel()
        self._places = tuple(map(np.array, matrix.sparsity().get_triplet()))
        rows_at, columns_at = self._places
        self._compressed = rows_at.astype(np.int32), np.array(matrix.sparsity().colind(), np.int32)
        self._damped = (rows_at == columns_at) & (rows_at < n)
        self._evaluate = Buffered(
            ca.Function(
                "buffered",
                [
                    ca.vertcat(w, multipliers, bounds),
                    ca.vertcat(problem["p"], active, bounded, limit, damping),
                ],
                [matrix, ca.densify(residual), ca.densify(rows)],
            )
        )

    def step(self, point: Array, fixed: Array, *, damped: bool = False) -> NewtonStep | None:
        """None if the conditions are not finite at `point`, or their matrix is singular."""
        damping = _DAMPING if damped else _REGULARISATION
        nonzeros, residual, rows = numbers = self._evaluate(point, np.append(fixed, damping))
        if not all(np.isfinite(part).all() for part in numbers):
            return None
        try:
            step = self._solve(nonzeros, -residual)
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        if not np.isfinite(step).all():
            return None
        return NewtonStep(point + step, rows, np.abs(residual).max(), nonzeros, damping)

    def first_released(self, at: NewtonStep, entering: Array, active: Array) -> int | None:
        """The ratio test: which multiplier reaches zero first, as those `entering` rise from it.

        Both have an entry for each multiplier: its sign where it is meant, and else zero. `active`
        are the inequalities and bounds of the step `at`.
        """
        rates = self._solve(at.nonzeros, np.r_[np.zeros(self._n), entering])[self._n :]
        falling = np.flatnonzero(active * rates < -_ROUNDING)
        ratios = -at.point[self._n :][falling] / rates[falling]
        return int(falling[ratios.argmin()]) if falling.size else None

    def least_curvature(self, at: NewtonStep, among: Array) -> tuple[float, Array]:
        """The least eigenvalue of the reduced Hessian in the unknowns `among`, and its direction.

        With Z a basis of the moves that the active set leaves, the leading block of the inverse
        of the KKT matrix is Z (ZᵀHZ)⁻¹ Zᵀ. So the flattest direction has its largest eigenvalue.
        """
        nonzeros = at.nonzeros - (at.damping - _REGULARISATION) * self._damped
        if not len(among):
            return 1.0, np.zeros(self._n)
        units = np.zeros((self._size, len(among)))
        units[among, range(len(among))] = 1.0
        try:
            moves = self._solve(nonzeros, units)[: self._n]
            inverses, directions = np.linalg.eigh((moves[among] + moves[among].T) / 2)
        except (RuntimeError, np.linalg.LinAlgError):
            return 0.0, np.zeros(self._n)
        # Each active row leaves an eigenvalue that is zero but for rounding.
        falling = inverses < -_ROUNDING - 1e-13 * np.abs(inverses).max()
        least = int(np.flatnonzero(falling)[-1]) if falling.any() else -1
        curvature = 1 / inverses[least] if falling.any() else 1 / max(inverses[-1], _ROUNDING)
        return float(curvature), moves @ directions[:, least]

    def _solve(self, nonzeros: Array, right: Array) -> Array:
        shape = (len(right), len(right))
        if len(right) > _DENSE:
            from scipy.sparse import csc_array, linalg  # late, so that a small plant starts sooner

            matrix = csc_array((nonzeros, *self._compressed), shape)
            return np.asarray(linalg.splu(matrix).solve(right))
        dense = np.zeros(shape)
        dense[self._places] = nonzeros
        return np.asarray(np.linalg.solve(dense, right))
