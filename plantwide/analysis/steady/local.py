"""The local model of self-optimizing control, by exact derivatives through the steady state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import scipy.linalg

from plantwide.analysis.derivatives import active_signals, balance_jacobian, jacobian
from plantwide.analysis.steady.flat_directions import held_at_guesses
from plantwide.analysis.steady.inventories import integrating_states
from plantwide.analysis.steady.sensitivity import ReducedModel
from plantwide.errors import InputError, SolveError, check_known
from plantwide.model.algebra import Array, divisor, scaled_rows
from plantwide.model.plant import names, sizes
from plantwide.model.point import Optimum, check_point

_DEPENDENT = 1e-10  # smallest singular value of H Gy, each row relative to its terms


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Deviations from an optimum: y = Gy u + Gyd d, and J has the second derivatives Juu and Jud.

    u are the free `inputs`, d the `disturbances` and y the `measurements`. The vectors Wd and Wn
    hold the sizes of the disturbances and of the static measurement errors. The symbols are those
    of Yelchuru's thesis (NTNU, 2012), chapter 3.
    """

    Gy: Array
    Gyd: Array
    Juu: Array
    Jud: Array
    Wd: Array
    Wn: Array
    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]

    @property
    def F(self) -> Array:
        """The optimal sensitivity dy_opt/dd = Gyd − Gy Juu⁻¹ Jud, shape (n_y, n_d)."""
        root = np.linalg.cholesky(self.Juu)
        return np.asarray(self.Gyd - self.Gy @ scipy.linalg.cho_solve((root, True), self.Jud))

    def only(self, measurements: Sequence[str]) -> "LocalModel":
        """The model of the named measurements alone, in that order."""
        check_known("measurement", measurements, self.measurements)
        rows = [self.measurements.index(name) for name in measurements]
        kept = {"Gy": self.Gy[rows], "Gyd": self.Gyd[rows], "Wn": self.Wn[rows]}
        return replace(self, **kept, measurements=tuple(measurements))  # type: ignore[arg-type]

    def loss(self, H: pd.DataFrame, *, worst_case: bool = False) -> float:
        """The loss, in the cost's unit, of holding c = H y constant: the exact local method.

        H has a row for each input, and a named column for each measurement that it uses. With
        M = Juu^½ (H Gy)⁻¹ H [F Wd, Wn], the average over standard normal disturbances and errors is
        ½ ‖M‖_F², and the worst case within their unit ball is ½ σ_max(M)².
        """
        used, weights = self.only(list(H.columns)), H.to_numpy(float)
        if len(weights) != len(self.inputs) or not np.isfinite(weights).all():
            raise InputError(f"H: give {len(self.inputs)} row(s) of finite numbers, one an input")
        gains = used.scaled_gains
        if not independent(weights, gains):
            raise InputError(
                f"H Gy is singular: these combinations of {', '.join(used.measurements)} "
                "do not fix the inputs"
            )
        errors = np.hstack([used.F * used.Wd, np.diag(used.Wn)])
        M = np.linalg.solve(weights @ gains, weights @ errors)
        return float(np.linalg.norm(M, 2 if worst_case else "fro") ** 2 / 2)

    @property
    def scaled_gains(self) -> Array:
        """Gy for inputs that are scaled and turned so that Juu is the identity."""
        root = np.linalg.cholesky(self.Juu)
        return np.asarray(scipy.linalg.solve_triangular(root, self.Gy.T, lower=True).T)


def independent(H: Array, gains: Array) -> bool:
    """Whether the combinations H of measurements with these `scaled_gains` fix every input."""
    terms = np.abs(H) @ np.linalg.norm(gains, axis=1)
    rows = H @ gains / divisor(terms)[:, None]
    return bool(np.linalg.matrix_rank(rows, tol=_DEPENDENT) == gains.shape[1])


def local_model(
    optimum: Optimum,
    *,
    inputs: Sequence[str] | None = None,
    measurements: Sequence[str] | None = None,
) -> LocalModel:
    """The local model at an optimum, with its active constraints and its inventories held.

    `inputs` are those left free; by default the ones that best span the remaining freedom. No
    loss depends on that choice. `measurements` are any true signals, by default all sensors.
    Wd is half of each disturbance's range, infinite if it has none. Wn is each sensor's bias, or
    its noise if it has no bias, and zero for a signal without a sensor.
    """
    check_point(optimum, Optimum)
    plant, held = optimum.plant, held_signals(optimum)
    measurements = names(plant.sensors) if measurements is None else measurements
    check_known("signal", measurements, plant.units)
    free = _free_inputs(optimum, held, inputs)
    reduced = ReducedModel(optimum, free, held)
    if not np.isfinite(reduced.cross_hessian).all():
        raise SolveError(
            "the plant's derivatives are not finite at the optimum; move it off any root of zero"
        )
    errors = {sensor.name: sensor.bias or sensor.noise for sensor in plant.sensors}
    return LocalModel(
        Gy=reduced.gains(measurements),
        Gyd=reduced.disturbance_gains(measurements),
        Juu=reduced.hessian,
        Jud=reduced.cross_hessian,
        Wd=np.array([(variable.upper - variable.lower) / 2 for variable in plant.disturbances]),
        Wn=np.array([errors.get(name, 0.0) for name in measurements]),
        measurements=tuple(measurements),
        inputs=tuple(free),
        disturbances=tuple(names(plant.disturbances)),
    )


def held_signals(optimum: Optimum) -> list[str]:
    """What loops must hold near an optimum: active limits, flat signals and inventories."""
    held = list(dict.fromkeys([*active_signals(optimum), *held_at_guesses(optimum)]))
    return [*held, *compress(names(optimum.plant.states), integrating_states(optimum, held))]


def _free_inputs(optimum: Optimum, held: Sequence[str], given: Sequence[str] | None) -> list[str]:
    """The inputs that serve as coordinates of the steady states at which `held` is constant."""
    plant, known = optimum.plant, names(optimum.plant.inputs)
    rows = np.vstack([balance_jacobian(optimum, "xu"), jacobian(optimum, held, "xu")])
    rows, count = scaled_rows(rows * sizes(plant.states + plant.inputs)), len(known) - len(held)
    freedom = scipy.linalg.null_space(rows, rcond=1e-13) if len(rows) else np.eye(count)
    active = ", ".join(optimum.active) or "none"
    if freedom.shape[1] != count:
        raise SolveError(f"the active constraints ({active}) and the balances are dependent")
    if given is None:
        order = scipy.linalg.qr(freedom[len(optimum.x) :].T, pivoting=True)[2] if count else []
        return [known[i] for i in sorted(order[:count])]
    check_known("input", given, known)
    if len(given) != count:
        raise InputError(
            f"inputs: the active constraints ({active}) leave {count} free, not {len(given)}"
        )
    return list(given)
