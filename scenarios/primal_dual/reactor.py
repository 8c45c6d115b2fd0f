"""The reactor's optima, and the steady-state gains that the paper's controllers are tuned on."""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

import plantwide as pw

POINTS = {"low": (0.28, 0.0253), "nominal": (0.35, 0.0373), "high": (0.42, 0.0493)}
"""CAin and CBin in mol/L. The ends are printed."""

_PLANT = pw.load_plant("cstr-economou")
LIMITS = np.array([v.value for v in _PLANT.parameters if v.name in ("Tmax", "CBmin")])
"""Tmax and CBmin, by which the constraints are normalised."""


class Gains(NamedTuple):
    """G = ∇g, and the Hessian H of the Lagrangian, in the order (Tin, F)."""

    G: NDArray[np.float64]
    H: NDArray[np.float64]

    @property
    def dual(self) -> NDArray[np.float64]:
        """∂g/∂λ of each normalised constraint, while ∇L stays zero."""
        return np.asarray(np.diag(-self.G @ np.linalg.solve(self.H, self.G.T)))

    @property
    def relative_gain(self) -> float:
        """The diagonal element of the RGA of H."""
        return float(self.H[0, 0] * np.linalg.inv(self.H)[0, 0])


@cache
def optimum_at(c_a_in: float, c_b_in: float) -> pw.Optimum:
    """The optimum for one feed."""
    return pw.optimize(_PLANT.with_values({"CAin": c_a_in, "CBin": c_b_in}))


def gains(optimum: pw.Optimum) -> Gains:
    """The exact derivatives through the steady state."""
    x, u, d, p = optimum.plant.symbols()
    gradients = pw.steady_gains(optimum, ["cost", "g(T)", "g(CB)"])(x, u, d, p)
    response = pw.steady_gains(optimum, list(optimum.states.index))(x, u, d, p)
    gradient = ca.mtimes(gradients.T, ca.DM(np.r_[1.0, optimum.prices]))
    hessian = ca.jacobian(gradient, u) + ca.mtimes(ca.jacobian(gradient, x), response)
    both = ca.Function("gains", [x, u, d, p], [gradients[1:, :], hessian])
    return Gains(*(m.full() for m in both(optimum.x, optimum.u, optimum.d, optimum.p)))


def boundary(c_b_in: float) -> float:
    """The CAin above which the limit on T is active. There multiplier and slack are zero."""

    def margin(c_a_in: float) -> float:
        optimum = optimum_at(c_a_in, c_b_in)
        return float(optimum.multipliers["T"] + optimum.states["T"] - LIMITS[0])

    return float(brentq(margin, 0.27, 0.33, xtol=1e-5))
