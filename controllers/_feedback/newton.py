"""The gradient of the Lagrangian, and Newton steps on it that a block can trace."""

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._vectors import ldl_factors


def lagrangian_gradient(cost_gradient: pw.Expr, gains: pw.Expr, multipliers: pw.Expr) -> pw.Expr:
    """∇L = ∇J + Gᵀλ, with G the steady-state gain from the inputs to the constraints."""
    return cost_gradient + ca.mtimes(gains.T, multipliers)


class Newton:
    """Newton steps for a small symmetric `hessian`, by LDLᵀ.

    A variable that is `decoupled` (1, else 0) keeps only its diagonal entry: the others' steps do
    not count on it, and its own only says which way it would go.
    """

    def __init__(self, hessian: pw.Expr, decoupled: pw.Expr) -> None:
        n, coupled = hessian.size1(), 1 - decoupled
        kept = ca.mtimes(coupled, coupled.T) * (1 - np.eye(n)) + np.eye(n)
        self._factors = ldl_factors(hessian * kept)

    @property
    def convex(self) -> pw.Expr:
        """Whether the Hessian is positive definite."""
        return ca.mmin(self._factors[0]) > 0

    def solve(self, right: pw.Expr) -> pw.Expr:
        """H⁻¹ `right`. For a gradient, Newton's step is minus that."""
        return ca.ldl_solve(ca.densify(right), *self._factors)


def damping_for(gradient: pw.Expr, typical: tk.Array, radius: tk.Array) -> pw.Expr:
    """Levenberg and Marquardt's μI, which keeps −(H + μI)⁻¹ ∇L within `radius` if H is `typical`.

    In units of the radius, μ = max(0, ‖∇L‖ − H's least eigenvalue), so it is zero near the optimum.
    Further off, the gradient across a narrow valley leaks into the direction along it, and an
    undamped H⁻¹ would magnify that by the condition number. The result is the diagonal.
    """
    least = float(np.linalg.eigvalsh(typical * np.outer(radius, radius))[0])
    squared = ca.fmax(ca.sumsqr(radius * gradient), least**2)
    return (ca.sqrt(squared) - least) / radius**2
