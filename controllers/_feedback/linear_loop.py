"""An optimizing block's closed loop, linearised at a design point for any tuning."""

import copy
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.constraint_loops import ConstraintLoop
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.surroundings import SampledPlant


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
    """A block to linearise. If `settled`, its gradients are those at the inputs' steady state.

    `overrides` are its constraint loops whose selectors have two equal requests at an optimum.
    """

    block: _Block
    settled: bool
    overrides: Sequence[ConstraintLoop] = ()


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
        """For each row of `tunings`: from the reads and memory, to the inputs and memory."""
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
