"""What a linear closed loop is judged on: its economic loss, and how near it comes to limits."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg

from plantwide.analysis.derivatives import (
    active_signals,
    balance_jacobian,
    jacobian,
    lagrangian_hessian,
)
from plantwide.analysis.steady.inventories import integrating_states
from plantwide.design.synthesis.loops import Limit
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.systems import Contour
from plantwide.model.algebra import Array, divisor, row_sizes
from plantwide.model.plant import TRIP, names, sizes
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED, TRUE

NOISE_SHARE = 0.1
"""Of an input's expected move: how far noise may move it, as a standard deviation."""

_FLAT = 1e-7  # of the largest curvature
_NEGLIGIBLE = 3e-4  # of the loss without control
_LEAST_PRICE = 0.02  # of that loss, for a limit that is to be held
_SATURATION, _NOISE = 0.2, 0.3  # the weights of these, where that of a trip is 1


class Criterion:
    """The score of the responses of some `outputs`; `direct` is what the disturbances add to them.

    The outputs are, in order: the distance from the moving optimum, whose half square is the loss;
    each limit that is `held` and each active bound, times its multiplier, whose IAE is the loss;
    and each trip, other constraint, inventory and input, divided by the room that it has. By
    Parseval's theorem, `weights` turn each squared response into the squared size that matters.
    """

    def __init__(
        self, window: OperatingWindow, point: Optimum, held: Mapping[str, Limit], contour: Contour
    ) -> None:
        plant, system = window.plant, window.system(point)
        variables = [TRUE + n for n in names(plant.states)] + [
            APPLIED + n for n in names(plant.inputs)
        ]
        to_variables, direct = _distance_from_optimum(point)
        distance = to_variables @ system.rows(variables)
        moves = np.array([window.expected_move[name] for name in names(plant.disturbances)])
        pushed, uncontrolled = np.hsplit(system.response(1j / window.lag), [len(plant.inputs)])
        pushed = 0.01 * pushed * [window.expected_move[name] for name in names(plant.inputs)]
        uncontrolled = uncontrolled * moves

        limits, prices, signals = [], [], {c.name: c.signal for c in plant.constraints}
        for name, limit in held.items():
            true = {TRUE + signals[name]: 1.0} if name in signals else limit.reading.weights(point)
            limits.append(system.row(true))
            prices.append(abs(point.multipliers.get(name, 0.0)))
        for variable, price in zip(plant.inputs, point.bound_prices[len(point.x) :], strict=True):
            if price:
                limits.append(system.row({APPLIED + variable.name: 1.0}))
                prices.append(abs(price))
        rows = np.reshape(limits, (-1, len(system.outputs)))
        errors = divisor(np.linalg.norm(rows @ np.c_[uncontrolled, pushed], axis=1))
        loss = np.linalg.norm(distance @ uncontrolled + direct * moves) ** 2 / 2 + errors @ prices
        loss = max(loss, 1e-6 * abs(point.cost)) or 1.0
        rows *= np.maximum(prices, _LEAST_PRICE * loss / errors)[:, None]

        room = _room(window, point)
        risks = system.rows(room) / np.array(list(room.values()))[:, None]
        self.outputs, self.floor = np.vstack([distance, rows, risks]), _NEGLIGIBLE * loss
        self.direct = np.vstack([direct, np.zeros((len(rows) + len(risks), len(moves)))])
        self._ends = [len(distance), len(distance) + len(rows)]
        self.economic = slice(len(distance))
        self._inputs = np.array([name.startswith(APPLIED) for name in room])
        turns, widths = math.pi * contour.stay * contour.omega, contour.widths
        spectra = [widths / turns, 2 * widths / turns**2, widths / 3]
        self.weights = np.repeat(spectra, [len(distance), len(rows), len(risks)], axis=0).T

    def loss(self, steps: Array, noise: Array) -> Array:
        """The loss rate, from the squared sizes that steps and noise give the outputs."""
        first, second = self._ends
        distance = (steps[..., :first] + noise[..., :first]).sum(axis=-1)
        errors = np.sqrt(steps[..., first:second]) + 0.8 * np.sqrt(noise[..., first:second])
        return np.asarray(distance / 2 + errors.sum(axis=-1))

    def score(self, steps: Array, noise: Array) -> Array:
        """The logarithm of the loss, with penalties on the same scale. Less is better."""
        first = self._ends[1]
        near = (steps[..., first:] + 9 * noise[..., first:]) ** 2
        shaken = (noise[..., first:][..., self._inputs] / NOISE_SHARE**2) ** 2
        penalty = np.log1p(near) @ np.where(self._inputs, _SATURATION, 1.0)
        penalty += _NOISE * np.log1p(shaken).sum(axis=-1)
        return np.asarray(np.log1p(self.loss(steps, noise) / self.floor) + penalty)


def _distance_from_optimum(point: Optimum) -> tuple[Array, Array]:
    """Matrices to (x, u) and to d, of a vector whose half square is the second-order loss."""
    size = sizes(point.plant.states + point.plant.inputs)
    rows = np.vstack(
        [balance_jacobian(point, "xud"), jacobian(point, active_signals(point), "xud")]
    )
    to_w, to_d = np.hsplit(np.nan_to_num(rows, posinf=0, neginf=0), [len(size)])
    scale = row_sizes(to_w * size)
    free = scipy.linalg.null_space(to_w * size / scale, rcond=1e-11)
    forced = -np.linalg.lstsq(to_w * size / scale, to_d / scale, rcond=1e-11)[0]
    hessian = (
        np.nan_to_num(lagrangian_hessian(point), posinf=0, neginf=0)[: len(size)] * size[:, None]
    )
    h_ww, h_wd = hessian[:, : len(size)] * size, hessian[:, len(size) :]
    curvatures, directions = np.linalg.eigh(free.T @ h_ww @ free)
    curved = curvatures > max(_FLAT * curvatures.max(initial=0.0), 1e-13 * np.abs(h_ww).max())
    roots, free = np.sqrt(curvatures[curved])[:, None], (free @ directions[:, curved]).T
    return roots * free / size, free @ (h_ww @ forced + h_wd) / roots


def _room(window: OperatingWindow, point: Optimum) -> dict[str, float]:
    """How far each output that has a limit may move, unless an override is to keep it."""
    plant, signals = window.plant, point.signals
    limited = [c.signal for c in plant.constraints if c.name not in window.active]
    room = {TRUE + n: -signals[n] for n in (*limited, *(TRIP + name for name in plant.trips))}
    for state, value, integrates in zip(
        plant.states, point.x, integrating_states(point), strict=True
    ):
        if integrates:
            room[TRUE + state.name] = min(value - state.lower, state.upper - value, state.size)
    room |= {APPLIED + name: window.expected_move[name] for name in names(plant.inputs)}
    return {name: float(distance) for name, distance in room.items() if distance > 0}
