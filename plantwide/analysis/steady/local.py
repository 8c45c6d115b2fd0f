"""The local model of self-optimizing control, by exact derivatives through the steady state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pandas as pd
import scipy.linalg

from plantwide.errors import InputError, SolveError, check_known
from plantwide.model.algebra import Array, Expr, column
from plantwide.model.plant import names, sizes
from plantwide.model.point import Optimum, check_point

_NEGLIGIBLE = 1e-9  # in the scaled equations
_ROUNDING = 1e-13  # of the largest term that a gain could hold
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
    rows = H @ gains / np.maximum(terms, 1e-300)[:, None]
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
    plant = optimum.plant
    x, u, d, p = plant.symbols()
    at, signals = plant.equations(x, u, d, p), plant.signals(x, u, d, p)
    measurements = names(plant.sensors) if measurements is None else measurements
    check_known("signal", measurements, signals)
    v, n_w = column([x, u, d]), len(optimum.x) + len(optimum.u)
    size = sizes(plant.states + plant.inputs + plant.disturbances)

    def evaluated(expression: ca.SX, *more: ca.SX) -> ca.Function:
        return ca.Function("local", [v, p, *more], [expression])

    point = (np.r_[optimum.x, optimum.u, optimum.d], optimum.p)
    rows = held_rows(optimum, x, u, d, p)
    outputs = column([at.cost, *(signals[name] for name in measurements)])
    held, slopes = (evaluated(ca.jacobian(e, v))(*point).full() * size for e in (rows, outputs))
    row_size = np.maximum(np.abs(held).max(axis=1, initial=0.0), 1e-300)
    held = held / row_size[:, None]

    free, moves = _moves_at_rest(optimum, held, size, inputs)

    prices = -np.linalg.lstsq(held[:, :n_w].T, slopes[0, :n_w])[0] / row_size
    multipliers = ca.SX.sym("multipliers", len(prices))
    hessian = ca.hessian(at.cost + ca.dot(multipliers, rows), v)[0]
    curvature = evaluated(hessian, multipliers)(*point, prices).full() * np.outer(size, size)
    gains, second = slopes[1:] @ moves, moves.T @ curvature @ moves
    # A held variable's gain is rounding error, which a sensor without noise would seem to resolve.
    reach = np.outer(np.abs(slopes[1:]).sum(axis=1), np.abs(moves).max(axis=0, initial=0.0))
    gains[np.abs(gains) < _ROUNDING * reach] = 0.0
    errors, n = {sensor.name: sensor.bias or sensor.noise for sensor in plant.sensors}, len(free)
    return LocalModel(
        Gy=gains[:, :n],
        Gyd=gains[:, n:],
        Juu=(second[:n, :n] + second[:n, :n].T) / 2,
        Jud=second[:n, n:],
        Wd=np.array([(variable.upper - variable.lower) / 2 for variable in plant.disturbances]),
        Wn=np.array([errors.get(name, 0.0) for name in measurements]),
        measurements=tuple(measurements),
        inputs=tuple(plant.inputs[i].name for i in free),
        disturbances=tuple(names(plant.disturbances)),
    )


def held_rows(optimum: Optimum, x: Expr, u: Expr, d: Expr, p: Expr) -> Expr:
    """What keeps its value near an optimum: the balances, active constraints and active bounds."""
    plant, w = optimum.plant, column([x, u])
    at, active = plant.equations(x, u, d, p), optimum.active
    limits = (at.constraints[i] for i, c in enumerate(plant.constraints) if c.name in active)
    return column([at.rates, *limits, *(w[int(i)] for i in np.flatnonzero(optimum.bound_prices))])


def inventories(slopes: Array) -> Array:
    """The states without steady-state effect, which some loop must hold.

    `slopes` are those of `held_rows` to the states, scaled to be near one.
    """
    return np.flatnonzero(np.abs(slopes).max(axis=0, initial=0.0) < _NEGLIGIBLE)


def _moves_at_rest(
    optimum: Optimum, held: Array, size: Array, inputs: Sequence[str] | None
) -> tuple[list[int], Array]:
    """The free inputs, and how (x, u, d) over `size` moves with each, then with each disturbance.

    `held` are the slopes of `held_rows`, scaled to be near one.
    """
    n_x, n_w, unit = len(optimum.x), len(optimum.x) + len(optimum.u), np.eye(len(size))
    fixed = np.vstack([held, unit[inventories(held[:, :n_x])]])
    free = _free_inputs(optimum, fixed[:, :n_w], inputs)
    given = unit[[*(n_x + i for i in free), *range(n_w, len(size))]]
    square = np.vstack([fixed, given])
    if np.linalg.cond(square) > 1e14:
        chosen = ", ".join(optimum.plant.inputs[i].name for i in free)
        raise SolveError(f"the inputs {chosen} do not fix the steady state; choose others")
    return free, np.linalg.solve(square, unit[:, len(fixed) :]) / (given @ size)


def _free_inputs(optimum: Optimum, fixed: Array, given: Sequence[str] | None) -> list[int]:
    """The positions of the inputs that serve as coordinates of the null space of `fixed`."""
    known, count = names(optimum.plant.inputs), fixed.shape[1] - len(fixed)
    freedom = scipy.linalg.null_space(fixed, rcond=1e-13) if len(fixed) else np.eye(count)
    active = ", ".join(optimum.active) or "none"
    if freedom.shape[1] != count:
        raise SolveError(f"the active constraints ({active}) and the balances are dependent")
    if given is None:
        order = scipy.linalg.qr(freedom[len(optimum.x) :].T, pivoting=True)[2] if count else []
        return sorted(int(i) for i in order[:count])
    check_known("input", given, known)
    if len(given) != count:
        raise InputError(
            f"inputs: the active constraints ({active}) leave {count} free, not {len(given)}"
        )
    return [known.index(name) for name in given]
