"""The matrices of a python-control system that is to be part of a plant."""

from typing import Any

import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array

_RANK = 1e-10


def matrices(system: Any) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D. A state-space system keeps its states; a transfer matrix gets the fewest."""
    import control  # takes a second to import

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            f"got a {type(system).__name__}; give a system made by control.ss or control.tf"
        )
    if system.isdtime(strict=True):
        raise InputError("the system is sampled; give one in continuous time")
    if isinstance(system, control.StateSpace):
        found = system.A, system.B, system.C, system.D
    else:
        found = _of_transfer_matrix(system)
    if not all(np.isfinite(matrix).all() for matrix in found):
        raise InputError("the system has a coefficient that is not finite; give numbers")
    return found


def state_guesses(a: Array, b: Array, inputs: Array, sizes: Array) -> tuple[Array, Array]:
    """The steady state at the `inputs`, and the states' least sizes, given those of the inputs."""
    poles = np.abs(np.linalg.eigvals(a))
    rates = poles[poles > 1e-7 * poles.max(initial=0.0)]
    # Beside the imaginary axis, so that neither an integrator nor a resonance is infinite.
    frequencies = (rates if rates.size else np.ones(1)) * np.exp(1.2j)
    responses = [np.linalg.solve(s * np.eye(len(a)) - a, b) for s in frequencies]
    least = 0.01 * np.abs(responses).max(axis=0) @ np.maximum(sizes, np.abs(inputs))
    steady = np.linalg.lstsq(a, -b @ inputs)[0]
    return np.where(np.abs(steady) > 1e-9 * least, steady, 0.0), least


def _of_transfer_matrix(system: Any) -> tuple[Array, Array, Array, Array]:
    """Element by element, as python-control converts a whole matrix only with Slycot."""
    import control
    from scipy.linalg import block_diag, matrix_balance

    try:
        rows = [
            [control.ss(system[i, j]) for j in range(system.ninputs)]
            for i in range(system.noutputs)
        ]
    except ValueError:
        raise InputError(
            "a numerator has a higher order than its denominator; add a lag to the denominator"
        ) from None
    a = block_diag(*(part.A for row in rows for part in row))
    b = np.vstack([block_diag(*(part.B for part in row)) for row in rows])
    c = block_diag(*(np.hstack([part.C for part in row]) for row in rows))
    d = np.block([[part.D for part in row] for row in rows])
    if a.size:
        a, (scale, _) = matrix_balance(a, permute=False, separate=True)
        b, c = b / scale[:, None], c * scale
    # An integrator that two elements share must be one state, or there would be no steady state.
    if a.size and np.linalg.matrix_rank(a) < len(a):
        a, b, c = _controllable(a, b, c)
        a, c, b = (matrix.T for matrix in _controllable(a.T, c.T, b.T))
    return a, b, c, d


def _controllable(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """The part of a system that its inputs reach, by Arnoldi's iteration."""
    basis, waiting = np.zeros((len(a), 0)), list(b.T)
    while waiting:
        vector = new = waiting.pop(0)
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        if np.linalg.norm(new) > _RANK * np.linalg.norm(vector):
            basis = np.c_[basis, new / np.linalg.norm(new)]
            following = a @ basis[:, -1]
            if np.linalg.norm(following) > _RANK * np.linalg.norm(a):
                waiting.append(following)
    if basis.shape[1] == len(a):
        return a, b, c
    reduced = basis.T @ a @ basis
    reduced[np.abs(reduced) < 1e-14 * np.abs(a).max()] = 0.0
    return reduced, basis.T @ b, c @ basis
