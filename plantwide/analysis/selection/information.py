"""Measurement selection as A-optimal design.

With the rows a_j = [F Wd, Gy Juu^-½]_j / Wn_j and M(S) = diag(I, 0) + Σ a_j a_jᵀ over a subset S,
the least average loss of S is half the trace of the input block of M⁻¹. M itself is never formed:
a QR factor of the rows keeps sensors of very different accuracy apart.
"""

from typing import TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from plantwide.analysis.steady.local import LocalModel, independent
from plantwide.model.algebra import Array

Indices: TypeAlias = NDArray[np.intp]
"""Positions of measurements. In a batch of subsets, one a row, −1 stands for none."""

_LEAST_ERROR = 1e-7  # of a sensor's signal: what a sensor without error is searched with
_ZERO = 1e-5
_CHUNK = 200  # subsets, whose matrices stay in the processor's cache


class Information:
    """What each measurement tells about the disturbances and the inputs' distance from optimal."""

    def __init__(self, local: LocalModel, gains: Array | None = None) -> None:
        """`gains` replaces `local.scaled_gains` where the inputs must be turned a certain way."""
        self.gains = local.scaled_gains if gains is None else gains
        self.n_u, self.n_d = self.gains.shape[1], len(local.Wd)
        drifts = local.F * local.Wd
        spans = np.hypot(np.linalg.norm(drifts, axis=1), local.Wn)
        gain_norms = np.linalg.norm(self.gains, axis=1)
        both = (spans > 0) & (gain_norms > 0)
        moves = spans[both] / gain_norms[both]
        self.typical_move = float(np.median(moves)) if both.any() else 1.0
        signals = np.hypot(spans, gain_norms * self.typical_move)
        self.errors = np.maximum(local.Wn, _LEAST_ERROR * np.where(signals > 0, signals, 1.0))
        # With such sensors, a loss far below that of the best single one is zero.
        exact = (self.errors > local.Wn)[gain_norms > 0].any() and both.any()
        self.negligible = float((_ZERO * moves).min() ** 2) if exact else 0.0
        rows = np.hstack([drifts, self.gains]) / self.errors[:, None]
        self.rows = np.vstack([rows, np.zeros(rows.shape[1])])
        self.prior = np.eye(self.n_d + self.n_u) * (np.arange(rows.shape[1]) < self.n_d)

    def factors(self, subsets: Indices, base: Array | None = None) -> Array:
        """The triangular R with Rᵀ R = M of each subset, added to the factor `base` if given."""
        return np.asarray(np.linalg.qr(self._stacked(subsets, base), mode="r"))

    def losses(self, subsets: Indices, base: Array | None = None) -> Array:
        """The least average loss of each subset: huge or infinite if it is not `admissible`."""
        corner = np.empty((len(subsets), self.n_u, self.n_u))
        inputs = slice(self.n_d, self.n_d + self.n_u)
        for first in range(0, len(subsets), _CHUNK):
            # The raw factor is transposed, and what lies below its diagonal is never read.
            raw = np.linalg.qr(self._stacked(subsets[first : first + _CHUNK], base), mode="raw")[0]
            corner[first : first + _CHUNK] = raw[:, inputs, inputs].swapaxes(1, 2)
        inverse = np.zeros_like(corner)
        with np.errstate(all="ignore"):
            for i in reversed(range(self.n_u)):
                known = np.einsum("bk,bkj->bj", corner[:, i, i + 1 :], inverse[:, i + 1 :])
                inverse[:, i] = (np.eye(self.n_u)[i] - known) / corner[:, i, i, None]
            losses = (inverse**2).sum(axis=(1, 2)) / 2
        return np.where(np.isnan(losses), np.inf, losses)

    def bounds(self, subsets: Indices, base: Array, additions: int) -> Array:
        """Below the loss of each subset with any `additions` more measurements, fewer than n_u.

        Each addition can remove at most the largest eigenvalue that is left of the input block of
        M⁻¹, because eigenvalues interlace under an update of rank one.
        """
        corner = self.factors(subsets, base)[:, self.n_d :, self.n_d :]
        strengths = np.linalg.svd(corner, compute_uv=False)[:, : self.n_u - additions]
        return np.asarray((np.maximum(strengths, 1e-150) ** -2).sum(axis=1) / 2)

    def admissible(self, subset: Indices) -> bool:
        """Whether some combinations of these measurements fix every input."""
        return len(subset) >= self.n_u and independent(np.eye(len(subset)), self.gains[subset])

    def combination(self, subset: Indices) -> Array:
        """The H of least loss, shape (n_u, len(subset)), with H `gains` = I."""
        basis, factor = np.linalg.qr(np.vstack([self.rows[subset], self.prior]))
        corner, weights = factor[self.n_d :, self.n_d :], basis[: len(subset), self.n_d :]
        return np.asarray(scipy.linalg.solve_triangular(corner, weights.T) / self.errors[subset])

    def _stacked(self, subsets: Indices, base: Array | None) -> Array:
        base = self.prior if base is None else base
        bases = np.broadcast_to(base, (*subsets.shape[:-1], *base.shape))
        return np.concatenate([self.rows[subsets], bases], axis=-2)
