"""An optimizing block's closed loop, linearised at a design point for any tuning."""

import copy
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.responses import reduced
from plantwide.controllers._keys import gradient_function, inventory_positions
from plantwide.controllers._uncertainty import expected_moves, noise_variances


class Tuning(NamedTuple):
    """The keys of a block that its default tuning sets."""

    tau: float
    separation: float
    tau_c: float


class _Block(Protocol):
    def reads(self) -> Sequence[str]: ...
    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> pw.State: ...
    def step(self, state: pw.State, y: pw.Signals, dt: float, /) -> tuple[pw.State, pw.Signals]: ...


class Form(NamedTuple):
    """A block to linearise. If `settled`, its gradients are those at the inputs' steady state."""

    block: _Block
    settled: bool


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


class Surroundings:
    """The plant as a block sees it, if the estimates of states and disturbances are exact."""

    def __init__(
        self,
        problem: ReducedProblem,
        loops: pw.Loops,
        inventories: Mapping[str, str],
        form: Form,
        dt: float,
    ) -> None:
        self._problem, self._loops, self._settled = problem, loops, form.settled
        plant, reads = problem.plant, form.block.reads()
        self._levels, _ = inventory_positions(plant, inventories)
        self._exact = _exact_outputs(reads, problem)
        sensors = [sensor.name for sensor in plant.sensors]
        rows = [*reads, *[""] * len(problem.rows)]
        self._sensed = np.reshape([[row == name for name in sensors] for row in rows], (len(rows), -1))
        self._gradients = np.isin(rows, problem.gradient_signals)
        self._noise = self._sensed[: len(reads)] @ np.sqrt(noise_variances(plant, dt))
        self._moves = expected_moves(plant, range(len(plant.disturbances)))

    def at(self, point: LocalProblem, samples: float) -> SampledPlant:
        """The model near `point`, reduced if it is large to one that holds for `samples`."""
        problem, optimum = self._problem, point.optimum
        n_x, n_u, n_own = len(optimum.x), len(optimum.u), len(problem.inputs)
        a, b, c, d = self._loops.sampled(problem.inputs, optimum)
        to_x, to_rest = np.hsplit(tk.jacobian(optimum, self._exact, "xud"), [n_x])
        if self._settled:
            rates_to_x, rates_to_rest = np.hsplit(tk.balance_jacobian(optimum, "xud"), [n_x])
            to_rest[self._gradients] -= to_x[self._gradients] @ np.linalg.solve(rates_to_x, rates_to_rest)
            to_x[self._gradients] = 0.0
        to_x[:, self._levels] = 0.0  # there they stand for the loops that `sampled` has already
        modelled = ~self._sensed.any(axis=1, keepdims=True)
        outputs = np.c_[modelled * to_x, modelled * to_rest[:, :n_u], self._sensed]
        c, d = outputs @ c, outputs @ d
        d[:, n_own:] += modelled * to_rest[:, n_u:]
        a, b, c = reduced(a, b * np.r_[problem.span, self._moves], c, samples)
        b[:, :n_own] /= problem.span
        d[:, n_own:] *= self._moves
        values = self._exact(optimum.x, optimum.u, optimum.d, optimum.p).full().ravel()
        return SampledPlant(point, a, b, c, d, values[: len(self._noise)], self._noise, ~modelled.ravel())


def _exact_outputs(reads: Sequence[str], problem: ReducedProblem) -> ca.Function:
    """(x, u, d, p) -> a block's reads, if they are exact, and then its constraints."""
    plant, symbols = problem.plant, problem.plant.symbols()
    signals = tk.exact_signals(plant, *symbols)
    names = [name for row in tk.gradient_signals(plant).values() for name in row]
    signals |= zip(names, tk.entries(gradient_function(problem.optimum)(*symbols).T), strict=True)
    constraints = [tk.TRUE + plant.constraints[row].signal for row in problem.rows]
    for constraint, reading in zip(constraints, problem.readings, strict=True):
        for name in reading.signals:  # another block's output stands for the constraint itself
            signals.setdefault(name, signals[constraint])
    return ca.Function("outputs", symbols, [tk.stacked(signals, [*reads, *constraints])])


class Controller:
    """A block's own step, linearised."""

    def __init__(self, block: _Block, problem: ReducedProblem, dt: float) -> None:
        self._reads, y = block.reads(), ca.SX.sym("y", len(block.reads()))
        tuning, block = ca.SX.sym("tuning", len(Tuning._fields)), copy.copy(block)
        for key, symbol in zip(Tuning._fields, tk.entries(tuning), strict=True):
            object.__setattr__(block, key, symbol)
        signals = dict(zip(self._reads, tk.entries(y), strict=True))

        @cache
        def at_rest(point: LocalProblem) -> ca.Function:
            memory = tk.column(block.steady_state(point, signals).values())
            return ca.Function("rest", [y, tuning], [memory])

        steady = block.steady_state(problem.nominal, signals)
        state = {key: ca.SX.sym(key, ca.SX(value).numel()) for key, value in steady.items()}
        after, outputs = block.step(state, signals, dt)
        memory, next_memory = tk.column(state.values()), tk.column(after[key] for key in state)
        # Flags and constants depend on no other signal, and need no place in a linear model.
        others = ca.DM(ca.jacobian_sparsity(next_memory, tk.column([memory, y])), 1).full()
        np.fill_diagonal(others, 0.0)
        moving = np.flatnonzero(others.any(axis=1)).tolist()
        results = tk.column([tk.stacked(outputs, problem.inputs), next_memory[moving]])
        jacobian = ca.jacobian(results, tk.column([y, memory[moving]]))
        self._at_rest, self._step = at_rest, ca.Function("step", [y, memory, tuning], [next_memory])
        self._jacobian = ca.Function("jacobian", [y, memory, tuning], [jacobian])

    def linearised(self, plant: SampledPlant, tunings: tk.Array) -> tk.Array:
        """For each row of `tunings`: from the reads and the memory, to the inputs and the memory."""
        y, columns = ca.DM(plant.values), ca.DM(tunings.T)
        memory = self._step(y, self._at_rest(plant.point)(y, columns), columns)
        side_by_side = self._jacobian(y, memory, columns).full()
        return np.stack(np.hsplit(side_by_side, len(tunings)))


def closed_loop(plant: SampledPlant, controllers: tk.Array) -> tuple[tk.Array, tk.Array]:
    """The transition matrices with each of the linearised `controllers`, and the inputs' rows.

    The state is the plant's, the controller's, and then the disturbances, which stay.
    """
    count, n_rows, n_columns = controllers.shape
    n_y, n, n_v = len(plant.values), *plant.B.shape
    n_memory = n_columns - n_y
    n_u = n_rows - n_memory
    to_y, to_memory = controllers[..., :n_y], controllers[..., n_y:]
    block = np.concatenate([to_y @ plant.C[:n_y], to_memory, to_y @ plant.D[:n_y, n_u:]], axis=2)
    size = n + n_memory + n_v - n_u
    transitions = np.tile(np.eye(size), (count, 1, 1))
    drift = np.c_[plant.A, np.zeros((n, n_memory)), plant.B[:, n_u:]]
    transitions[:, :n] = drift + plant.B[:, :n_u] @ block[:, :n_u]
    transitions[:, n : n + n_memory] = block[:, n_u:]
    return transitions, block[:, :n_u]
