"""The offset from a constraint that noise causes at the selector of its override.

At an optimum, the multiplier has made the gradient loop ask for the same input as the override.
The selector passes whichever is safer at each sample, and so rectifies the noise in the override's
request. No linear model shows that.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from plantwide import toolkit as tk
from plantwide.controllers._feedback.constraint_loops import ConstraintLoop
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.surroundings import SampledPlant

_MEANS = np.linspace(-4.0, 4.0, 81)  # of the two requests' difference, in standard deviations


def override_offsets(
    problem: ReducedProblem,
    plant: SampledPlant,
    reads: Sequence[str],
    overrides: Sequence[ConstraintLoop],
    tau_cs: tk.Array,
) -> tk.Array:
    """Shape (tau_cs, constraints): the mean of |g| by which each stays on its safe side.

    With the loop's gain K and the noise σ, the requests differ by K σ (m + n), where n is standard
    normal. On average the override then asks for K |g| = K σ ψ(m) more than it gets, where
    ψ(m) = E max(0, m + n), and the gradient loop for K σ ψ(−m). The multiplier rests where the
    latter is |g| / G, so ψ(m) / ψ(−m) = K G.
    """
    from scipy.special import ndtr

    point, offsets = plant.point, np.zeros((len(tau_cs), len(problem.rows)))
    psi = np.exp(-(_MEANS**2) / 2) / np.sqrt(2 * np.pi) + _MEANS * ndtr(_MEANS)
    for loop in overrides:
        i, j = loop.constraint, loop.input
        if point.active[i] and point.free[j] and not loop.equality:
            gains = {tau_c: loop.gain(tau_c) for tau_c in set(tau_cs)}
            loop_gains = np.abs([gains[tau_c] * point.G[i, j] for tau_c in tau_cs])
            sigma = _deviation(problem, plant, reads, i)
            offsets[:, i] = sigma * np.interp(loop_gains, psi / psi[::-1], psi)
    return offsets


def _deviation(problem: ReducedProblem, plant: SampledPlant, reads: Sequence[str], i: int) -> float:
    """The standard deviation of the noise on the measured value of constraint `i`."""
    y = ca.SX.sym("y", len(reads))
    g = problem.readings[i](dict(zip(reads, tk.entries(y), strict=True)))
    weights = ca.Function("weights", [y], [ca.jacobian(g, y)])(plant.values).full()
    return float(np.linalg.norm(weights * plant.noise))
