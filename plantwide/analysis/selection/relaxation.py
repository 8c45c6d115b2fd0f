"""A lower bound on the loss: the convex problem in which each σ_j is a weight from 0 to 1.

A primal-dual interior-point method minimises the logarithm of the loss f. As 1/f is concave, any
weights and any multipliers give a valid bound, so no proof depends on that method's convergence.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from plantwide.model.algebra import Array

_MOST_STEPS = 30
_CENTRING = 0.15
_TO_BOUNDARY = 0.97
_CLOSE_ENOUGH = 0.25  # of the distance to the cutoff, for a node that has to be split anyway
_LARGEST_GAP = 0.02


class Relaxed(NamedTuple):
    """The weights, and bounds on the loss: of every subset, and of those with or without each."""

    weights: Array
    bound: float
    bound_with: Array
    bound_without: Array


def relax(
    base: Array,
    rows: Array,
    n_u: int,
    limits: tuple[Array, Array, Array],
    guess: Array,
    cutoff: float,
) -> Relaxed:
    """Weigh `rows` beside the triangular factor `base`; stop once the bound passes `cutoff`.

    `limits` are A, lower and upper of lower ≤ A weights ≤ upper. `guess` lies inside (0, 1).
    """
    matrix, lower, upper = limits
    n, ranged = len(rows), upper > lower
    equations = np.hstack([matrix, -np.diag(upper - lower)[:, ranged]])
    x = np.concatenate([guess, np.full(ranged.sum(), 0.5)])
    size = len(x)
    system = np.zeros((size + len(lower),) * 2)
    system[size:, :size], system[:size, size:] = equations, equations.T
    system[size:, size:] = -1e-10 * np.eye(len(lower))  # groups may add up to the size
    diagonal, gradient = np.arange(size), np.zeros(size)
    mu = 0.1 / size
    low, high = mu / x, mu / (1 - x)
    best = (0.0, 1.0, 0.0, gradient)
    for _ in range(_MOST_STEPS):
        loss, gradient[:n], hessian = _log_loss(base, rows, x[:n], n_u)
        if not math.isfinite(loss):
            break
        slack, residual = 1 - x, lower - equations @ x
        system[:size, :size] = 0.0
        system[:n, :n] = hessian
        system[diagonal, diagonal] += low / x + high / slack
        right = np.concatenate([mu / x - mu / slack - gradient, residual])
        solution, failed = lapack.dgesv(system, right)[2:]
        if failed:
            break
        step, multipliers = solution[:size], solution[size:]

        reduced = gradient + multipliers @ equations
        gap = gradient @ x + multipliers @ lower - np.minimum(reduced, 0).sum()
        bound = loss / max(1 + gap, 1e-100)
        if bound > best[0]:
            best = (bound, loss, gap, reduced)
        wanted = min(_CLOSE_ENOUGH * (cutoff / loss - 1), _LARGEST_GAP)
        if bound >= cutoff or (gap < max(wanted, 1e-7) and np.abs(residual).sum() < 1e-6):
            break

        d_low, d_high = (mu - low * step) / x - low, (mu + high * step) / slack - high
        x = x + step * _length(np.maximum(-step / x, step / slack))
        length = _length(np.maximum(-d_low / low, -d_high / high))
        low, high = low + length * d_low, high + length * d_high
        mu = max(_CENTRING * (low @ x + high @ (1 - x)) / (2 * size), 1e-12)
        x = np.clip(x, 1e-14, 1 - 1e-14)
    bound, loss, gap, reduced = best
    forced = (
        loss / np.maximum(1 + gap - np.maximum(side * reduced[:n], 0), 1e-100) * (bound > 0)
        for side in (1, -1)
    )
    return Relaxed(x[:n], bound, *forced)


def _log_loss(base: Array, rows: Array, weights: Array, n_u: int) -> tuple[float, Array, Array]:
    """The loss, and the gradient and the Hessian of its logarithm."""
    stacked = np.concatenate([rows * np.sqrt(weights)[:, None], base])
    inverse, singular = lapack.dtrtri(np.triu(lapack.dgeqrf(stacked)[0][: len(base)]))
    corner = inverse[-n_u:, -n_u:]
    trace = math.inf if singular else float(np.vdot(corner, corner))
    whitened = rows @ inverse
    effects = whitened[:, -n_u:] @ corner.T / math.sqrt(trace)
    shared = effects @ effects.T
    gradient = -shared.diagonal()
    return trace / 2, gradient, 2 * (whitened @ whitened.T) * shared - gradient[:, None] * gradient


def _length(shares: Array) -> float:
    """The step that stops short of the nearest boundary, of which a full one covers `shares`."""
    return _TO_BOUNDARY / max(float(shares.max()), _TO_BOUNDARY)
