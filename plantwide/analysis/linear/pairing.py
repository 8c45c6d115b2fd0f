"""Which input should control which variable: the RGA, and the inputs that are eligible."""

import numpy as np

from plantwide.errors import SolveError
from plantwide.model.algebra import Array, equilibrated, row_sizes

_DEPENDENT = 1e9  # condition number of the scaled gains
_NO_EFFECT = 1e-6  # of the strongest input's gain
_RULED_OUT = 100.0  # outweighs any logarithm of a relative gain


def relative_gain_array(gains: Array) -> Array:
    """Bristol's RGA of a square gain matrix, G ∘ G⁻ᵀ; all zero if G is singular."""
    gains = equilibrated(gains.T).T
    if gains.size and np.linalg.cond(gains) > _DEPENDENT:
        return np.zeros(gains.shape)
    return np.asarray(gains * np.linalg.inv(gains).T)


def interaction(relative_gains: Array, negative: float = _RULED_OUT) -> Array:
    """A penalty for pairing on each relative gain λ: |ln λ|, or `negative` if λ < 0.

    A loop on a negative one is unstable whenever another loop saturates.
    """
    logarithms = np.abs(np.log(np.where(relative_gains > 0, relative_gains, 1.0)))
    return np.select([relative_gains > 0, relative_gains < 0], [logarithms, negative], _RULED_OUT)


def pair_by_rga(gains: Array) -> Array:
    """For each column of the square `gains`, its row in the pairing of least interaction."""
    from scipy.optimize import linear_sum_assignment  # late, as it is slow to import

    if not (rga := relative_gain_array(np.asarray(gains, dtype=float))).any():
        raise SolveError("the gain matrix is singular, so no pairing works; choose other variables")
    penalties = interaction(rga).round(6)  # so that ties are exact
    return np.asarray(linear_sum_assignment(penalties.T)[1])


def has_effect(gains: Array) -> Array:
    """Whether each input moves a variable at all. The last axis has the inputs, scaled alike."""
    return np.abs(gains) > _NO_EFFECT * row_sizes(gains)


def changes_sign(gains: Array) -> Array:
    """Whether each gain takes both signs along the first axis, which has the operating points."""
    return np.asarray((gains > 0).any(axis=0) & (gains < 0).any(axis=0))
