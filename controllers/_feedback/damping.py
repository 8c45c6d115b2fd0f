"""Whether an optimizing block's linearised closed loop is well damped, and robust."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide import toolkit as tk
from plantwide.controllers._feedback.linear_loop import closed_loop
from plantwide.controllers._feedback.newton import lagrangian_gradient
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.surroundings import SampledPlant

_SHARE_OF_OWN = 0.7  # of the damping of a plant that oscillates by itself
_GONE = 0.3  # a mode that shrinks to this in one sample may swing as it likes
_NEUTRAL = 1e-9
_MOST_GROWTH = 3.0  # e-foldings in a time constant of the plant
_DAMPING, _LEAST_DAMPING = 0.15, 0.02  # the loss already counts against swinging
_GAIN_MARGIN = 1.5
_LAG_MARGIN = 0.03  # of the plant's time constant


@dataclass(frozen=True, eq=False)
class Requirement:
    """A damping `ratio` with the `plant`, and stability with each of the `perturbed` ones."""

    plant: SampledPlant
    ratio: float
    perturbed: Sequence[SampledPlant] = ()

    @staticmethod
    def full(plant: SampledPlant, samples: float) -> "Requirement":
        """With margins of gain and lag, on a plant whose time constant is so many `samples`."""
        own, lag = damping(plant.A), max(_LAG_MARGIN * samples, 0.5)
        ratio = min(_DAMPING, _SHARE_OF_OWN * own) if own > 0 else _DAMPING
        return Requirement(
            plant, ratio, [plant.amplified(_GAIN_MARGIN), plant.lagged(plant.sensed, lag)]
        )

    @staticmethod
    def least(plant: SampledPlant) -> "Requirement":
        """Little more than stability."""
        return Requirement(plant, _LEAST_DAMPING)

    def met_by(self, controller: tk.Array) -> bool:
        """For a stack of one linearised controller."""
        wanted = [(self.plant, self.ratio), *((plant, 0.0) for plant in self.perturbed)]
        return all(damping(closed_loop(p, controller)[0][0]) >= ratio for p, ratio in wanted)


def least_tau_when_released(
    problem: ReducedProblem,
    plants: Sequence[SampledPlant],
    reads: Sequence[str],
    taus: Sequence[float],
    dt: float,
    samples: float,
) -> float:
    """The least of `taus` with which the gradient loops do not run away between two regions.

    In a transient, an input can leave its limit, and a constraint that is not always active can
    be let go. No design point shows that. The gradient at a state that has not settled may then
    point away from the optimum, and the loops must be slow enough for the plant to catch up.
    Its time constant is so many `samples`.
    """
    import scipy.linalg

    kept = np.all([plant.point.active for plant in plants], axis=0)
    pinned = ~np.any([plant.point.free for plant in plants], axis=0)
    y, prices = ca.SX.sym("y", len(reads)), ca.SX.sym("prices", len(kept))
    signals = dict(zip(reads, tk.entries(y), strict=True))
    gradient = lagrangian_gradient(*problem.gradients(signals), prices)
    applied = tk.stacked(signals, [tk.APPLIED + name for name in problem.inputs])
    jacobians = ca.Function("f", [y, prices], [ca.jacobian(v, y) for v in (applied, gradient)])
    for plant in plants:
        point = plant.point
        if np.array_equal(point.active, kept) and np.array_equal(point.free, ~pinned):
            continue
        rows = np.r_[point.G[kept] * problem.span, np.eye(len(pinned))[pinned]]
        free = problem.span[:, None] * scipy.linalg.null_space(rows / tk.row_sizes(rows))
        inverse = free @ np.linalg.solve(free.T @ problem.preconditioner @ free, free.T)
        to_u, to_gradient = (m.full() for m in jacobians(plant.values, kept * point.multipliers))
        while len(taus) > 1:
            controller = to_u - dt / taus[0] * inverse @ to_gradient
            radius = np.abs(np.linalg.eigvals(closed_loop(plant, controller[None])[0])).max()
            if np.log(radius) * samples < _MOST_GROWTH:
                break
            taus = taus[1:]
    return taus[0]


def damping(transition: tk.Array) -> float:
    """The least damping ratio of any mode; below zero if one grows."""
    if not np.isfinite(transition).all():
        return -1.0
    z = np.linalg.eigvals(transition).astype(complex)
    s = np.log(z[(np.abs(z) > _GONE) & (np.abs(z - 1) > _NEUTRAL)])
    return float(np.min(-s.real / np.abs(s), initial=1.0))
