"""The economic loss of an optimizing block's linearised closed loop.

Near an optimum, the loss per time is Σ λ|g| over the active constraints, which is the guarded loss
with κ = 2, plus a quadratic form in the inputs' distance from their optimal values.
"""

import numpy as np

from plantwide import toolkit as tk
from plantwide.controllers._feedback.linear_loop import closed_loop
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.responses import free_response
from plantwide.controllers._feedback.surroundings import SampledPlant

_UNBOUNDED = 1e150


def linear_losses(
    problem: ReducedProblem,
    plant: SampledPlant,
    controllers: tk.Array,
    offsets: tk.Array,
    samples: float,
) -> tk.Array:
    """Shape (2, controllers): the loss from a step in each disturbance, and from noise per sample.

    Both are in cost × samples, over a horizon of `samples`, and infinite if the response is.
    `offsets` has the constraints' mean errors under noise, in a row for each controller.
    """
    point, n_u = plant.point, len(problem.inputs)
    prices = np.abs(point.multipliers[point.active])
    with np.errstate(all="ignore"):
        strides, to_steps, to_noise = _errors(plant, controllers, n_u, samples)

        def quadratic(weights: tk.Array, errors: tk.Array) -> tk.Array:
            return np.asarray(np.einsum("t,tcij->c", strides, errors * (weights @ errors)) / 2)

        # Inputs that overshoot to restore a constraint sooner lose nothing by it, so a step counts
        # them only along the active constraints. Across those, it counts the constraints.
        hessian, gains = problem.preconditioner, point.G[point.active]
        across = _inverse(gains @ np.linalg.solve(hessian, gains.T))
        along = hessian - gains.T @ across @ gains
        u, g = np.split(to_steps, [n_u], axis=2)
        of_steps = quadratic(along, u) + quadratic(across, g)
        of_steps += np.einsum("t,tcij,i->c", strides, np.abs(g), prices)

        u, g = np.split(to_noise, [n_u], axis=2)
        variances = np.einsum("t,tcij->ci", strides, g**2)
        of_noise = quadratic(along + _instant_curvature(problem, point), u) + quadratic(across, g)
        # The mean of |g|: exact for noise or an offset alone, and up to a tenth more for both.
        of_noise += np.sqrt(2 / np.pi * variances + offsets[:, point.active] ** 2) @ prices
    losses = np.array([of_steps, of_noise])
    return np.where((np.abs(losses) < _UNBOUNDED).all(axis=0), np.abs(losses), np.inf)


def _instant_curvature(problem: ReducedProblem, point: LocalProblem) -> tk.Array:
    """The Lagrangian's, made positive, in moves of the inputs that are too quick for the states."""
    own, scale = len(point.optimum.x) + np.array(problem.own), np.outer(problem.span, problem.span)
    hessian = tk.lagrangian_hessian(point.optimum)[np.ix_(own, own)] * scale
    return np.asarray(tk.convexified(hessian, np.finfo(float).tiny) / scale)


def _errors(
    plant: SampledPlant, controllers: tk.Array, n_u: int, samples: float
) -> tuple[tk.Array, tk.Array, tk.Array]:
    """The strides in time, and the responses to the steps and to one sample of each noise.

    A response has the axes time, controller, input or active constraint, and cause. It is taken
    from where it ends.
    """
    transitions, inputs = closed_loop(plant, controllers)
    (count, size, _), n_d = transitions.shape, plant.B.shape[1] - n_u
    rows = len(plant.values) + np.flatnonzero(plant.point.active)
    to_memory = np.zeros((len(rows), size - len(plant.A) - n_d))
    constraints = np.tile(np.c_[plant.C[rows], to_memory, plant.D[rows, n_u:]], (count, 1, 1))
    outputs = np.concatenate([inputs, constraints], axis=1)

    kicks = (controllers[..., : len(plant.noise)] * plant.noise)[..., plant.noise > 0]
    moved = [
        plant.B[:, :n_u] @ kicks[:, :n_u],
        kicks[:, n_u:],
        np.zeros((count, n_d, kicks.shape[2])),
    ]
    steps = np.tile(np.eye(size)[:, size - n_d :], (count, 1, 1))
    starts = np.concatenate([steps, np.concatenate(moved, axis=1)], axis=2)
    response = [(k, outputs @ state) for k, state in free_response(transitions, starts, samples)]
    strides, values = (np.array(part) for part in zip(*response, strict=True))
    to_steps, to_noise = np.split(values - values[-1], [n_d], axis=3)
    return strides, to_steps, to_noise


def _inverse(matrix: tk.Array) -> tk.Array:
    """That of a positive semidefinite matrix, as far as it has one, in any units."""
    sizes = np.sqrt(tk.row_sizes(np.diag(np.diag(matrix)))) if matrix.size else np.ones((0, 1))
    return np.asarray(np.linalg.pinv(matrix / sizes / sizes.T, hermitian=True) / sizes / sizes.T)
