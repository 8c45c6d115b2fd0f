"""The matrices behind the block `linear`."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import plantwide as pw
from plantwide import toolkit as tk

_ROUNDING = 1e-11
_STABLE = 1 - 1e-8


class Sampled(NamedTuple):
    """x ← A x + B e + correction (applied − u), with u = C x + D e.

    `steady` e is the state in which a constant e moves only the integrators. `method` names the
    anti-windup, and `inverse` is D⁻¹ if the controller has a stable inverse.
    """

    A: tk.Array
    B: tk.Array
    C: tk.Array
    D: tk.Array
    steady: tk.Array
    correction: tk.Array
    method: str
    inverse: tk.Array | None

    @property
    def integrated(self) -> tk.Array:
        """For each error, whether it reaches an integrator: no state is then at rest under it."""
        drift = self.B - (np.eye(len(self.A)) - self.A) @ self.steady
        sizes = np.abs(self.B).max(axis=0, initial=0.0)
        return np.asarray(np.abs(drift).max(axis=0, initial=0.0) > 1e-9 * sizes)


class StateSpace(NamedTuple):
    """A linear system, in continuous or in discrete time."""

    A: tk.Array
    B: tk.Array
    C: tk.Array
    D: tk.Array

    @classmethod
    def of_matrices(cls, *given: Any) -> "StateSpace":
        """From A, B, C and D. Either D or all the others may be None."""
        a, b, c, d = (
            None if m is None else _matrix(n, m) for n, m in zip("ABCD", given, strict=True)
        )
        if a is None or b is None or c is None:
            assert d is not None
            return cls(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)
        system = cls(a, b, c, np.zeros((len(c), b.shape[1])) if d is None else d)
        n, m, p = len(a), b.shape[1], len(c)
        shapes = [(n, n), (n, m), (p, n), (p, m)]
        for name, matrix, shape in zip("ABCD", system, shapes, strict=True):
            if matrix.shape != shape:
                raise pw.InputError(f"{name}: give {shape[0]} row(s) of {shape[1]} number(s)")
        return system

    @classmethod
    def of_fractions(cls, nums: Any, dens: Any) -> "StateSpace":
        """From a numerator and a denominator for each output and input."""
        rows = [list(map(_fraction, *row)) for row in zip(nums, dens, strict=True)]
        return cls(
            scipy.linalg.block_diag(*(part.A for row in rows for part in row)),
            np.vstack([scipy.linalg.block_diag(*(part.B for part in row)) for row in rows]),
            scipy.linalg.block_diag(*(np.hstack([part.C for part in row]) for row in rows)),
            np.block([[part.D for part in row] for row in rows]),
        )

    def by_tustin(self, dt: float) -> "StateSpace":
        """This continuous system, sampled by the trapezoidal rule."""
        from scipy.signal import cont2discrete  # slow to import

        try:
            return StateSpace(*cont2discrete(tuple(self), dt, "bilinear")[:4])
        except np.linalg.LinAlgError:
            raise pw.InputError(f"a pole at {2 / dt:g} cannot be sampled; sample faster") from None

    def for_control(self) -> Sampled:
        """This discrete system, with what a bumpless start and anti-windup need."""
        a, b, c, d = self._without_hidden_integrators()
        change = np.eye(len(a)) - a
        integrators = _null_space(change)
        steady = np.linalg.lstsq(np.hstack([change, integrators]), b)[0][: len(a)]
        if d.shape[0] == d.shape[1] == np.linalg.matrix_rank(d):
            inverse = np.linalg.inv(d)
            if _is_stable(a - b @ inverse @ c):  # Hanus, Kinnaert and Henrotte, Automatica 23, 1987
                return Sampled(a, b, c, d, steady, b @ inverse, "conditioning", inverse)
        gain = _observer_gain(a, b, c, d)
        if gain is None:
            return Sampled(a, b, c, d, steady, np.zeros(c.T.shape), "none", None)
        return Sampled(a, b, c, d, steady, gain, "observer", None)

    def _without_hidden_integrators(self) -> "StateSpace":
        """Integrators that feed one output act as one, and only their sum can be corrected."""
        a, b, c, d = self
        hidden = _null_space(np.vstack([a - np.eye(len(a)), c / tk.row_sizes(c)]))
        if not hidden.size:
            return self
        kept = scipy.linalg.null_space(hidden.T)
        return StateSpace(kept.T @ a @ kept, kept.T @ b, c @ kept, d)


def _fraction(numerator: Any, denominator: Any) -> StateSpace:
    """The companion form, with time scaled so that its coefficients are near one."""
    num = np.trim_zeros(_matrix("num", [numerator])[0], "f")
    den = np.trim_zeros(_matrix("den", [denominator])[0], "f")
    if not len(den):
        raise pw.InputError("den: give a coefficient that is not zero")
    if len(num) > len(den):
        raise pw.InputError("num has a higher order than den; add a filter to den")
    n = len(den) - 1
    num, den = np.pad(num, (n + 1 - len(num), 0)) / den[0], den / den[0]
    powers = np.arange(1, n + 1)
    speed = np.max(np.abs(den[1:]) ** (1 / powers), initial=0.0) or 1.0
    a = np.eye(n, k=-1)
    a[:1] = -den[1:] / speed**powers
    c = (num[1:] - num[0] * den[1:]) / speed**powers
    return StateSpace(speed * a, speed * np.eye(n, 1), c[None], num[None, :1])


def _observer_gain(a: tk.Array, b: tk.Array, c: tk.Array, d: tk.Array) -> tk.Array | None:
    """The gain of a Kalman predictor of the state from the applied output, for a white error."""
    if not (b.any() and c.any()):
        return None
    variances = np.sum(d**2, axis=1) + np.sum((c @ b) ** 2, axis=1)
    fallback = np.sum(c**2, axis=1) * np.sum(b**2)
    noise = d @ d.T + np.diag(np.where(variances > 0, variances, fallback))
    drive = b @ b.T + 1e-8 * np.sum(b**2) * np.eye(len(a))
    try:
        covariance = scipy.linalg.solve_discrete_are(a.T, c.T, drive, noise, s=b @ d.T)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = np.linalg.solve(c @ covariance @ c.T + noise, (a @ covariance @ c.T + b @ d.T).T).T
    return np.asarray(gain) if _is_stable(a - gain @ c) else None


def _null_space(matrix: tk.Array) -> tk.Array:
    if not matrix.size:
        return np.zeros((0, 0))
    _, sizes, directions = np.linalg.svd(matrix)
    return np.asarray(directions[sizes < _ROUNDING].T)


def _is_stable(a: tk.Array) -> bool:
    return bool(np.all(np.abs(np.linalg.eigvals(a)) < _STABLE))


def _matrix(name: str, rows: Any) -> tk.Array:
    if len({len(row) for row in rows}) > 1:
        raise pw.InputError(f"{name}: give rows of one length")
    matrix = np.array(rows, dtype=float, ndmin=2)
    if not np.isfinite(matrix).all():
        raise pw.InputError(f"{name}: give finite numbers")
    return matrix
