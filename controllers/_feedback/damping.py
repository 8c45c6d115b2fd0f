"""An optimizing block's default `tau`, from the damping of its linearised closed loop."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Protocol

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._keys import gradient_function

_FACTORS = 1.5 ** np.arange(16)
_DAMPING, _DAMPING_ELSEWHERE = 0.4, 0.35  # at the nominal point, and at the worst of the others
_MOST_STEPS, _LEAST_DAMPING = 3, 0.1
_SHARE_OF_OWN = 0.7  # of the damping of a plant that oscillates by itself
_GONE = 0.3  # a mode that shrinks to this in one sample may swing as it likes
_NEUTRAL = 1e-9


class _Block(Protocol):
    def reads(self) -> Sequence[str]: ...
    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> pw.State: ...
    def step(self, state: pw.State, y: pw.Signals, dt: float, /) -> tuple[pw.State, pw.Signals]: ...


def shortest_damped(
    tuned: Callable[[float], _Block], first: float, problem: ReducedProblem, dt: float
) -> float:
    """The least tau from `first` up at which `tuned(tau)` is well damped at every design point.

    The other points may slow it about threefold; one that needs more only has to be
    lightly damped. A point at which no tau will do is left out, unless it is the nominal one.
    """
    taus = [float(f"{first * factor:.3g}") for factor in _FACTORS]
    controller = cache(lambda tau: _Controller(tuned(tau), problem, dt))
    reads = _exact_reads(controller(taus[0]).block.reads(), problem)

    def first_damped(point: LocalProblem, wanted: float, among: Sequence[float]) -> float | None:
        plant = _SampledPlant(point, reads, dt)
        if (own := _damping(plant.phi)) > 0:
            wanted = min(wanted, _SHARE_OF_OWN * own)
        return next(
            (t for t in among if _damping(controller(t).closed_loop(plant)) >= wanted), None
        )

    if (tau := first_damped(problem.nominal, _DAMPING, taus)) is None:
        raise pw.InputError(
            "no tau gives a well-damped loop at the optimum; raise separation or choose "
            "another pairing, or give tau if other loops stabilise the plant"
        )
    slowest = taus[min(taus.index(tau) + _MOST_STEPS, len(taus) - 1)]
    for point in problem.points[1:]:
        with suppress(pw.SolveError):  # it has no linear model
            slower = taus[taus.index(tau) :]
            damped = first_damped(point, _DAMPING_ELSEWHERE, [t for t in slower if t <= slowest])
            tau = damped or first_damped(point, _LEAST_DAMPING, slower) or tau
    return tau


def _exact_reads(reads: Sequence[str], problem: ReducedProblem) -> ca.Function:
    """(x, u, d, p) -> what a block reads, if sensors, estimates and gradients are exact."""
    plant, symbols = problem.plant, problem.plant.symbols()
    signals = problem.exact_signals(*symbols)
    if set(reads) & set(problem.gradient_signals):
        names = [name for row in tk.gradient_signals(plant).values() for name in row]
        signals |= zip(
            names, tk.entries(gradient_function(problem.optimum)(*symbols).T), strict=True
        )
    for row, reading in zip(problem.rows, problem.readings, strict=True):
        for name in reading.signals:  # another block's output stands for the constraint itself
            signals.setdefault(name, signals[tk.TRUE + plant.constraints[row].signal])
    return ca.Function("reads", symbols, [tk.stacked(signals, reads)])


class _SampledPlant:
    """The plant at one point, from the block's inputs to its `reads`, which have the `values`.

    Loops that hold constraints are taken to be ideal.
    """

    def __init__(self, point: LocalProblem, reads: ca.Function, dt: float) -> None:
        at, linear = point.optimum, tk.linear_model(point.optimum, reads)
        self.point, self.values = point, reads(at.x, at.u, at.d, at.p).full().ravel()
        self.phi, gamma = linear.discretised(dt)
        self.gamma = gamma @ point.input_sensitivity
        self.C, self.D = linear.C, linear.D @ point.input_sensitivity


class _Controller:
    """A block's own step, to be linearised together with the plant."""

    def __init__(self, block: _Block, problem: ReducedProblem, dt: float) -> None:
        self.block, y = block, ca.SX.sym("y", len(block.reads()))
        signals = dict(zip(block.reads(), tk.entries(y), strict=True))
        steady = block.steady_state(problem.nominal, signals)
        state = {key: ca.SX.sym(key, ca.SX(value).numel()) for key, value in steady.items()}
        after, outputs = block.step(state, signals, dt)
        memory, next_memory = tk.column(state.values()), tk.column(after[key] for key in state)
        jacobian = ca.jacobian(
            tk.column([tk.stacked(outputs, problem.inputs), next_memory]), tk.column([y, memory])
        )
        self._step = ca.Function("step", [y, memory], [next_memory, jacobian])

    def closed_loop(self, plant: _SampledPlant) -> tk.Array:
        """The transition matrix of the applied inputs, the block's state and the plant's."""
        y, (n, n_u) = plant.values, plant.gamma.shape
        steady = self.block.steady_state(plant.point, dict(zip(self.block.reads(), y, strict=True)))
        memory, _ = self._step(y, ca.evalf(tk.column(steady.values())))
        to_y, to_memory = np.split(self._step(y, memory)[1].full(), [len(y)], axis=1)
        block = np.c_[to_y @ plant.D, to_memory, to_y @ plant.C]
        drift = np.c_[np.zeros((n, len(block))), plant.phi]
        return np.vstack([block, drift + plant.gamma @ block[:n_u]])


def _damping(transition: tk.Array) -> float:
    """The least damping ratio of any mode; below zero if one grows."""
    if not np.isfinite(transition).all():
        return -1.0
    z = np.linalg.eigvals(transition).astype(complex)
    s = np.log(z[(np.abs(z) > _GONE) & (np.abs(z - 1) > _NEUTRAL)])
    return float(np.min(-s.real / np.abs(s), initial=1.0))
