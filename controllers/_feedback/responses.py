"""The responses of sampled linear systems over many decades of time, and a model that has them."""

from collections.abc import Iterator

import numpy as np

from plantwide import toolkit as tk

_STEPS = 4  # between doublings of the stride
_NEGLIGIBLE = 1e-7  # of the largest Hankel singular value
_MOST_STATES = 30


def free_response(
    transition: tk.Array, start: tk.Array, samples: float
) -> Iterator[tuple[int, tk.Array]]:
    """Φᵏ `start` at ever longer strides in k, each with its stride. Both may be stacks."""
    stride, time, state = 1, 0, start
    while time < samples:
        for _ in range(_STEPS if time else 2 * _STEPS):
            yield stride, state
            state, time = transition @ state, time + stride
        transition, stride = transition @ transition, 2 * stride


def reduced(
    a: tk.Array, b: tk.Array, c: tk.Array, samples: float
) -> tuple[tk.Array, tk.Array, tk.Array]:
    """A large system's balanced truncation, from snapshots of its responses over `samples`.

    Source: Rowley, Int. J. Bifurcation and Chaos 15, 2005. The inputs should be scaled alike.
    """
    if len(a) <= _MOST_STATES:
        return a, b, c
    # Discounting keeps the snapshots of an unstable system finite.
    stable = a / max(1.0, np.abs(np.linalg.eigvals(a)).max())

    def snapshots(transition: tk.Array, start: tk.Array) -> tk.Array:
        response = free_response(transition, start, samples)
        all_of_them = np.hstack([np.sqrt(stride) * state for stride, state in response])
        return np.asarray(np.linalg.qr(all_of_them.T, mode="r")).T

    reached = snapshots(stable, b)
    seen = snapshots(stable.T, (c / tk.row_sizes(c @ reached)).T)
    left, strengths, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    n = min(np.sum(strengths > _NEGLIGIBLE * strengths[0]), _MOST_STATES)
    roots = np.sqrt(strengths[:n])
    basis, projection = reached @ right[:n].T / roots, (seen @ left[:, :n] / roots).T
    return projection @ a @ basis, projection @ b, c @ basis
