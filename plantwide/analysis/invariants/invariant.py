"""Measurement invariants: functions of known signals that are zero at the optimum.

Source: Jäschke, Narasimhan and Skogestad, "Explicit Real-Time Optimization" (slides, NTNU).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from plantwide import errors
from plantwide.analysis.invariants.polynomial_problem import eliminated
from plantwide.analysis.steady.local import LocalModel, local_model
from plantwide.errors import InputError, SolveError
from plantwide.model.algebra import Array, Expr, entries, equilibrated, numeric
from plantwide.model.plant import names
from plantwide.model.point import Optimum, check_point

_SINGULAR = 1e-9  # smallest singular value of a matrix whose rows and columns are scaled to one
_LEAST_ERROR = 1e-6  # of a signal's size; stands in for the error of an exact signal


@dataclass(frozen=True, eq=False, repr=False)
class Invariant:
    """c = `scale` × a polynomial in `signals`, zero at every optimum of the region `active`.

    `terms` maps the powers of `signals` to a coefficient. Near the optimum that it was made at,
    c changes with `input` as dJ/d`input` does, the active constraints being held. So where c is
    above zero, `input` is too large.
    """

    signals: tuple[str, ...]
    terms: Mapping[tuple[int, ...], float]
    scale: float
    input: str
    active: tuple[str, ...]

    def __call__(self, signals: Mapping[str, Expr] | Any) -> Expr:
        """c from numbers, arrays or CasADi symbols by name, such as `SteadyState.signals`."""
        return self.scale * _horner(self.terms, [signals[name] for name in self.signals])

    def __repr__(self) -> str:
        return f"{self.scale:.6g} * ({self.polynomial})"

    @property
    def polynomial(self) -> Any:
        """The polynomial as a SymPy expression, without `scale`."""
        import sympy

        symbols = [sympy.Symbol(name) for name in self.signals]
        return sympy.Add(
            *(c * sympy.prod(map(pow, symbols, powers)) for powers, c in self.terms.items())
        )


def invariants(
    optimum: Optimum,
    *,
    measurements: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    unknown: Sequence[str] = (),
    time_limit: float = 30.0,
) -> tuple[Invariant, ...]:
    """The exact invariants of an optimum's region, one for each input that it leaves free.

    The disturbances and the unmeasured states are eliminated from the reduced gradient. The optimum
    is a simple root of what remains, but there may be others. Raises `InputError` if the plant's
    equations are not polynomial or rational, or the measurements too few.

    Parameters
    ----------
    measurements, inputs
        The sensors that it may use, by default all. For `inputs`, see `local_model`.
    unknown
        Parameters of the plant to eliminate too.
    time_limit
        Seconds after which it raises `SolveError`.
    """
    if not 0 < time_limit < 1e6:
        raise InputError(f"time_limit is {time_limit:g}; give seconds, above 0 and below 1e6")
    local = _local_model(optimum, measurements, inputs)
    if not local.inputs:
        return ()
    polynomials = eliminated(optimum, local, unknown, time_limit)
    return _scaled(optimum, local, polynomials)


def linear_invariants(
    optimum: Optimum,
    *,
    measurements: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
) -> tuple[Invariant, ...]:
    """The null-space theorem with active constraints: c = H (y − y*), one for each free input.

    y holds the plant's inputs and the `measurements` (by default all sensors). H solves
    H [Gy Gyd] = [Juu Jud], so c is the reduced gradient to first order, and exactly so for a
    quadratic cost and linear equations. Of several such H, it is the one least upset by the
    sensors' errors. `inputs` are as in `local_model`.
    """
    local = _local_model(optimum, measurements, inputs)
    if not local.inputs:
        return ()
    size = {v.name: v.size for v in optimum.plant.inputs + optimum.plant.disturbances}
    sizes = [size[name] for name in local.inputs + local.disturbances]
    gains, wanted = np.c_[local.Gy, local.Gyd] * sizes, np.c_[local.Juu, local.Jud] * sizes
    optimal = optimum.signals[list(local.measurements)].to_numpy()
    magnitudes = np.maximum(np.abs(optimal), np.abs(gains).max(axis=1))
    magnitudes[magnitudes == 0] = 1.0

    # The rank is judged before weighting, which spreads the singular values.
    _, strengths, directions = np.linalg.svd(gains / magnitudes[:, None], full_matrices=False)
    seen = directions[strengths > _SINGULAR * strengths[0]].T
    missed = np.abs(wanted - wanted @ seen @ seen.T) > 1e-7 * np.abs(wanted).max(axis=1)[:, None]
    if missed.any():
        hidden = np.array(local.disturbances)[missed[:, len(local.inputs) :].any(axis=0)]
        raise InputError(
            f"too few measurements: {', '.join(local.measurements)} do not tell how "
            f"{', '.join(hidden)} move the optimum; add a measurement"
        )
    noise = np.maximum(local.Wn, _LEAST_ERROR * magnitudes)
    h = wanted @ seen @ np.linalg.pinv(gains @ seen / noise[:, None], rcond=0.0) / noise
    powers = [tuple(row) for row in np.eye(len(optimal) + 1, len(optimal), dtype=int).tolist()]
    rows = np.c_[h, -h @ optimal].tolist()
    return tuple(
        Invariant(local.measurements, dict(zip(powers, row, strict=True)), 1, name, optimum.active)
        for row, name in zip(rows, local.inputs, strict=True)
    )


def _local_model(
    optimum: Optimum, measurements: Sequence[str] | None, inputs: Sequence[str] | None
) -> LocalModel:
    """The local model whose measurements are all that a controller knows."""
    check_point(optimum, Optimum)
    sensors, known = names(optimum.plant.sensors), names(optimum.plant.inputs)
    for name in measurements or ():
        if name not in sensors + known:
            raise errors.unknown("sensor", name, sensors)
    known += sensors if measurements is None else measurements
    local = local_model(optimum, inputs=inputs, measurements=list(dict.fromkeys(known)))
    if _singular(local.Juu):
        raise InputError(
            f"the Hessian of the cost in {', '.join(local.inputs)} is singular, so the optimum "
            "is not unique; give each input a cost or a constraint"
        )
    return local


def _scaled(
    optimum: Optimum, local: LocalModel, polynomials: Sequence[Mapping[tuple[int, ...], float]]
) -> tuple[Invariant, ...]:
    """The polynomials in `local.measurements`, each scaled to match its entry of the gradient."""
    found = []
    for terms, name in zip(polynomials, local.inputs, strict=True):
        used = np.flatnonzero(np.any(list(terms), axis=0))
        signals = tuple(local.measurements[i] for i in used)
        short = {tuple(powers[i] for i in used): c for powers, c in terms.items()}
        found.append(Invariant(signals, short, 1.0, name, optimum.active))
    y = ca.SX.sym("y", len(local.measurements))
    c = ca.vcat([one(dict(zip(local.measurements, entries(y), strict=True))) for one in found])
    optimal = ca.DM(optimum.signals[list(local.measurements)].to_numpy())
    gains = numeric(ca.substitute(ca.jacobian(c, y), y, optimal)) @ local.Gy
    if _singular(gains) or not np.diag(gains).all():
        raise SolveError(
            f"the invariants do not fix {', '.join(local.inputs)} at this optimum; "
            "choose other measurements, or another point of the region"
        )
    scales = np.diag(local.Juu) / np.diag(gains)
    return tuple(replace(one, scale=float(s)) for one, s in zip(found, scales, strict=True))


def _singular(matrix: Array) -> bool:
    rank = np.linalg.matrix_rank(equilibrated(matrix), tol=_SINGULAR) if matrix.size else 0
    return bool(rank < len(matrix))


def _horner(terms: Mapping[tuple[int, ...], float], values: Sequence[Expr]) -> Expr:
    """A polynomial's value by Horner's rule, in one variable after another."""
    if not values or not terms:
        return math.fsum(terms.values())
    total: Expr = 0.0
    for power in range(max(powers[0] for powers in terms), -1, -1):
        inner = {powers[1:]: c for powers, c in terms.items() if powers[0] == power}
        total = total * values[0] + _horner(inner, values[1:])
    return total
