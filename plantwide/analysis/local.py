"""The local model of self-optimizing control, by exact derivatives through the steady state."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.linalg

from plantwide.errors import InputError, SolveError, unknown
from plantwide.model.plant import names, sizes
from plantwide.model.point import Optimum
from plantwide.model.symbolic import Array, column

_NEGLIGIBLE = 1e-9  # in the scaled equations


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
    plant, n_x = optimum.plant, len(optimum.x)
    x, u, d, p = plant.symbols()
    at, signals = plant.equations(x, u, d, p), plant.signals(x, u, d, p)
    measurements = names(plant.sensors) if measurements is None else measurements
    for name in (name for name in measurements if name not in signals):
        raise unknown("signal", name, signals)
    v, n_w = column([x, u, d]), n_x + len(optimum.u)
    size = sizes(plant.states + plant.inputs + plant.disturbances)

    def evaluated(expression: ca.SX, *more: ca.SX) -> ca.Function:
        return ca.Function("local", [v, p, *more], [expression])

    point = (np.r_[optimum.x, optimum.u, optimum.d], optimum.p)
    active = [signals[c.signal] for c in plant.constraints if c.name in optimum.active]
    rows = column([at.rates, *active, *(v[int(i)] for i in np.flatnonzero(optimum.bound_prices))])
    outputs = column([at.cost, *(signals[name] for name in measurements)])
    held, slopes = (evaluated(ca.jacobian(e, v))(*point).full() * size for e in (rows, outputs))
    row_size = np.maximum(np.abs(held).max(axis=1, initial=0.0), 1e-300)
    held = held / row_size[:, None]

    # An inventory has no steady-state effect, so some loop must hold it.
    idle = np.flatnonzero(np.abs(held[:, :n_x]).max(axis=0, initial=0.0) < _NEGLIGIBLE)
    fixed = np.vstack([held, np.eye(len(size))[idle]])
    free = _free_inputs(optimum, fixed[:, :n_w], inputs)
    independent = np.eye(len(size))[[*(n_x + i for i in free), *range(n_w, len(size))]]
    square = np.vstack([fixed, independent])
    if np.linalg.cond(square) > 1e14:
        chosen = ", ".join(plant.inputs[i].name for i in free)
        raise SolveError(f"the inputs {chosen} do not fix the steady state; choose others")
    moves = np.linalg.solve(square, np.eye(len(size))[:, len(fixed) :]) / (independent @ size)

    prices = -np.linalg.lstsq(held[:, :n_w].T, slopes[0, :n_w])[0] / row_size
    multipliers = ca.SX.sym("multipliers", len(prices))
    hessian = ca.hessian(at.cost + ca.dot(multipliers, rows), v)[0]
    curvature = evaluated(hessian, multipliers)(*point, prices).full() * np.outer(size, size)
    gains, second = slopes[1:] @ moves, moves.T @ curvature @ moves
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
    for name in (name for name in given if name not in known):
        raise unknown("input", name, known)
    if len(given) != count:
        raise InputError(
            f"inputs: the active constraints ({active}) leave {count} free, not {len(given)}"
        )
    return [known.index(name) for name in given]
