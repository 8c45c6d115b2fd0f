"""The reactor's optima, and the steady-state gains that the paper's controllers are tuned on."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import plantwide as pw
from plantwide import toolkit as tk

POINTS = {"low": (0.28, 0.0253), "nominal": (0.35, 0.0373), "high": (0.42, 0.0493)}
"""CAin and CBin in mol/L. The ends are printed."""

PLANT = pw.load_plant("cstr-economou")
LIMITS = np.array([v.value for v in PLANT.parameters if v.name in ("Tmax", "CBmin")])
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
    return pw.optimize(PLANT.with_values({"CAin": c_a_in, "CBin": c_b_in}))


def gains(optimum: pw.Optimum) -> Gains:
    """The exact derivatives through the steady state."""
    reduced = tk.ReducedModel(optimum, ["Tin", "F"])
    return Gains(reduced.gains(["g(T)", "g(CB)"]), reduced.hessian)
