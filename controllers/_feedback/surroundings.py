"""The plant as an optimizing block sees it: linear, sampled, and with the other loops closed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.responses import reduced
from plantwide.controllers._feedback.setpoints import on_closed_plant, with_loops
from plantwide.controllers._keys import gradient_function
from plantwide.controllers._large_plants import is_large, slow_samples
from plantwide.controllers._uncertainty import expected_moves, noise_variances


class Beneath(NamedTuple):
    """A block's keys that name the loops beneath it."""

    inventories: Mapping[str, str]
    setpoints: Mapping[str, str]


class SampledPlant(NamedTuple):
    """z ← A z + B v and y = C z + D v near `point`, with the other loops closed.

    v is the block's inputs, and then the disturbances in units of their expected moves. y is the
    block's reads, which have the `values` and the `noise`, and then its true constraints.
    `sensed` marks the entries of y that are sensors.
    """

    point: LocalProblem
    A: tk.Array
    B: tk.Array
    C: tk.Array
    D: tk.Array
    values: tk.Array
    noise: tk.Array
    sensed: tk.Array

    def amplified(self, factor: float) -> "SampledPlant":
        """With more gain to the sensors."""
        gains = np.where(self.sensed, factor, 1.0)[:, None]
        return self._replace(C=gains * self.C, D=gains * self.D)

    def lagged(self, rows: tk.Array, samples: float) -> "SampledPlant":
        """With a first-order lag on the entries of y that `rows` marks."""
        n, m, share = len(self.A), int(rows.sum()), 1 / (1 + samples)
        a = np.block([[self.A, np.zeros((n, m))], [share * self.C[rows], (1 - share) * np.eye(m)]])
        b = np.r_[self.B, share * self.D[rows]]
        c, d = np.pad(self.C, ((0, 0), (0, m))), self.D.copy()
        c[rows], d[rows] = a[n:], b[n:]
        return self._replace(A=a, B=b, C=c, D=d)


class Surroundings:
    """From a block's inputs to its `reads`, if the estimates of states and disturbances are exact.

    If `settled`, the gradients among them are those at the steady state of the applied inputs.
    They are so on a large plant in any case, and late by the `period` in which they are computed.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        loops: pw.Loops,
        beneath: Beneath,
        reads: Sequence[str],
        dt: float,
        *,
        settled: bool,
    ) -> None:
        self._problem, self._loops = problem, loops
        self._late = slow_samples(problem.on_open_plant, None, dt)
        self._settled = settled or is_large(problem.on_open_plant.plant)
        self._levels, self._setpoints = beneath
        plant = problem.on_open_plant.plant
        self._moves = expected_moves(plant, range(len(plant.disturbances)))
        self._exact = _exact_outputs(problem, beneath, reads)
        # Sensors and the block's own applied inputs come as they are from `Loops.sampled`.
        rows, sensors = [*reads, *[""] * len(problem.rows)], [s.name for s in plant.sensors]
        passed = [*(tk.APPLIED + name for name in problem.inputs), *sensors]
        self._passed = np.equal.outer(rows, passed)
        self._sensed, self._gradients = (
            np.isin(rows, n) for n in (sensors, problem.gradient_signals)
        )
        self._noise = np.equal.outer(list(reads), sensors) @ np.sqrt(noise_variances(plant, dt))

    def at(self, point: LocalProblem, samples: float) -> SampledPlant:
        """The model near `point`, reduced if it is large to one that holds for `samples`."""
        problem, n_own = self._problem, len(self._problem.inputs)
        optima = tk.design_points(problem.on_open_plant)
        optimum = next(o for o in optima if np.array_equal(o.d, point.optimum.d))
        a, b, c, d = self._loops.sampled(problem.inputs, optimum)

        # The columns are x, the applied u, the block's own applied inputs, the sensors, and d.
        modelled, n_w = tk.jacobian(optimum, self._exact, "xud"), len(optimum.x) + len(optimum.u)
        modelled[self._passed.any(axis=1)] = 0.0
        outputs = np.c_[modelled[:, :n_w], self._passed, modelled[:, n_w:]]
        if self._settled:
            outputs[self._gradients] = modelled[self._gradients] @ self._steady_state(optimum)
        c, d = (
            outputs[:, : len(c)] @ c,
            outputs[:, : len(c)] @ d + np.pad(outputs[:, len(c) :], ((0, 0), (n_own, 0))),
        )

        a, b, c = reduced(a, b * np.r_[problem.span, self._moves], c, samples)
        b[:, :n_own] /= problem.span
        d[:, n_own:] *= self._moves
        values = self._exact(optimum.x, optimum.u, optimum.d, optimum.p).full().ravel()
        plant = SampledPlant(
            point, a, b, c, d, values[: len(self._noise)], self._noise, self._sensed
        )
        return plant.lagged(self._gradients, self._late) if self._late else plant

    def _steady_state(self, optimum: pw.Optimum) -> tk.Array:
        """How (x, u, d) at steady state follows from the columns in `at`."""
        plant, own, n_d = optimum.plant, self._problem.inputs, len(optimum.d)
        taken = {*self._levels.values(), *self._setpoints.values()}
        free = [*(v.name for v in plant.inputs if v.name not in taken), *self._setpoints]
        model = tk.ReducedModel(optimum, free, list(self._levels))
        led = np.equal.outer([tk.SETPOINT + name for name in free], own)
        now = tk.jacobian(optimum, free, "xud") * ~led.any(axis=1, keepdims=True)
        n_w = now.shape[1] - n_d
        given = np.c_[now[:, :n_w], led, np.zeros((len(free), len(plant.sensors))), now[:, n_w:]]
        d = np.eye(given.shape[1])[given.shape[1] - n_d :]
        to_d = model.disturbance_gains([v.name for v in plant.states + plant.inputs])
        return np.vstack([model.sensitivity @ given + to_d @ d, d])


def _exact_outputs(problem: ReducedProblem, beneath: Beneath, reads: Sequence[str]) -> ca.Function:
    """(x, u, d, p) -> a block's reads, if they are exact, and then its constraints."""
    plant = problem.on_open_plant.plant
    signals = tk.exact_signals(plant, *(symbols := plant.symbols()))
    signals |= {tk.APPLIED + tk.SETPOINT + name: signals[name] for name in beneath.setpoints}
    (closed,) = with_loops([problem.on_open_plant], beneath.setpoints)
    x, u = on_closed_plant(plant, beneath.setpoints, *symbols)
    gradients = gradient_function(closed, beneath.inventories)(x, u, *symbols[2:])
    names = [name for row in tk.gradient_signals(closed.plant).values() for name in row]
    signals |= zip(names, tk.entries(gradients.T), strict=True)
    constraints = [tk.TRUE + plant.constraints[row].signal for row in problem.rows]
    for constraint, reading in zip(constraints, problem.readings, strict=True):
        for name in reading.signals:  # another block's output stands for the constraint itself
            signals.setdefault(name, signals[constraint])
    return ca.Function("outputs", symbols, [tk.stacked(signals, [*reads, *constraints])])
