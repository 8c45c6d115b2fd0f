"""Two simpler rules, which score subsets by a measure of their own."""

from typing import Protocol

import numpy as np

from plantwide.analysis.selection.information import Indices, Information
from plantwide.model.algebra import Array, divisor

_RANK = 1e-8  # singular values of F below this share of the signals are rounding error
_EXACT = 1e-5  # of the largest disturbance effect or gain: what is left of it counts as zero


class Rule(Protocol):
    """A way to make H from a subset, and to judge subsets."""

    most_enumerated: int
    """Above this many subsets times their size, an exchange search takes over."""

    def scores(self, subsets: Indices) -> Array:
        """Lower is better, and infinite where the rule gives no H."""

    def combination(self, subset: Indices) -> Array:
        """H, shape (n_u, len(subset))."""


class NullSpace:
    """H F = 0, and among such H the one that lets least noise through (Alstad et al., 2009).

    A subset needs as many measurements as there are inputs, plus the rank of its F.
    """

    most_enumerated = 500_000

    def __init__(self, information: Information) -> None:
        self._n_u, self._errors = information.n_u, information.errors
        drifts, gains = np.hsplit(information.rows[:-1], [information.n_d])
        gains = gains * information.typical_move
        signals = divisor(np.linalg.norm(np.hstack([drifts, gains]), axis=1))
        _, strengths, directions = np.linalg.svd(drifts / signals[:, None], full_matrices=False)
        self._rows = np.hstack([gains, drifts @ directions[strengths > _RANK].T])
        self._move = information.typical_move

    def scores(self, subsets: Indices) -> Array:
        """The average loss, which is all due to noise."""
        weights = self._weights(subsets)
        target = np.eye(self._n_u, self._rows.shape[1])
        exact = np.abs(weights @ self._rows[subsets] - target).max(axis=(1, 2)) < _EXACT
        return np.where(exact, ((self._move * weights) ** 2).sum(axis=(1, 2)) / 2, np.inf)

    def combination(self, subset: Indices) -> Array:
        """See `Rule`."""
        return np.asarray(self._weights(subset[None])[0] / self._errors[subset])

    def _weights(self, subsets: Indices) -> Array:
        return np.asarray(np.linalg.pinv(self._rows[subsets], rcond=1e-13)[:, : self._n_u])


class SingularValue:
    """Single measurements with the largest σ_min of Gy Juu^-½, each row divided by its span.

    A span is the 2-norm of the measurement's row of [F Wd, Wn].
    """

    most_enumerated = 4_000_000

    def __init__(self, information: Information) -> None:
        drifts, gains = np.hsplit(information.rows[:-1], [information.n_d])
        self._gains = gains / np.hypot(np.linalg.norm(drifts, axis=1), 1)[:, None]

    def scores(self, subsets: Indices) -> Array:
        """Minus σ_min."""
        return np.asarray(-np.linalg.svd(self._gains[subsets], compute_uv=False)[:, -1])

    def combination(self, subset: Indices) -> Array:
        """See `Rule`."""
        return np.eye(len(subset))
