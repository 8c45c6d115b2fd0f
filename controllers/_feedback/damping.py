"""Choosing an optimizing block's speed from its linearised closed loop."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column, entries
from plantwide.controllers._feedback.problem import Local, ReducedProblem

if TYPE_CHECKING:
    from plantwide.controllers._feedback.base import FeedbackOptimizer

_B = TypeVar("_B", bound="FeedbackOptimizer")

_RUNGS = 1.5 ** np.arange(16)
_DAMPING = 0.4
_SHARE_OF_OWN = 0.7  # of the damping of a plant that oscillates by itself
_GONE = 0.3  # a mode that shrinks to this in one sample may swing as it likes
_NEUTRAL = 1e-9


def shortest_damped(
    tuned: Callable[[float], _B], first: float, problem: ReducedProblem, dt: float
) -> _B:
    """The block for the least time constant from `first` up that damps the loop at every optimum.

    An optimum of the survey at which no time constant does so is left out, unless it is the
    design point.
    """
    plants = [_SampledPlant(local, problem, dt) for local in problem.locals]
    loops: dict[int, _Loop[_B]] = {}

    def damps(rung: int, plant: _SampledPlant) -> bool:
        if rung not in loops:
            loops[rung] = _Loop(tuned(float(f"{first * _RUNGS[rung]:.3g}")), problem, dt)
        return _damping(loops[rung].matrix(plant)) >= plant.wanted

    rung = 0
    for plant in plants:
        found = next((r for r in range(rung, len(_RUNGS)) if damps(r, plant)), None)
        if found is None and plant is plants[0]:
            raise pw.InputError(
                "no tau gives a well-damped loop at the optimum; raise separation or pair "
                "otherwise, or give tau if other loops stabilise the plant"
            )
        rung = rung if found is None else found
    return loops[rung].block


class _SampledPlant:
    """The plant at one optimum, from the block's inputs. Loops that hold constraints are ideal."""

    def __init__(self, local: Local, problem: ReducedProblem, dt: float) -> None:
        self.local = local
        self.phi, gamma = local.site.linear.sampled(dt, range(len(problem.optimum.u)))
        self.gamma = gamma @ local.follow
        own = _damping(self.phi)
        self.wanted = min(_DAMPING, _SHARE_OF_OWN * own) if own > 0 else _DAMPING


class _Loop(Generic[_B]):
    """A block's own step, to be linearised together with the plant."""

    def __init__(self, block: _B, problem: ReducedProblem, dt: float) -> None:
        self.block, self._reads = block, list(block.reads())
        self._sources = [problem.stand_ins.get(name, name) for name in self._reads]
        y = ca.SX.sym("y", len(self._reads))
        signals = dict(zip(self._reads, entries(y), strict=True))
        state = {k: ca.SX.sym(k, ca.SX(v).numel()) for k, v in block.initial(signals).items()}
        after, outputs = block.step(state, signals, dt)
        memory = column(state.values())
        rows = column([*(outputs[name] for name in problem.inputs), *(after[k] for k in state)])
        slopes = ca.jacobian(rows, column([y, memory]))
        self._step = ca.Function("step", [y, memory], [rows[len(problem.inputs) :], slopes])

    def matrix(self, plant: _SampledPlant) -> Array:
        """The transition matrix of the applied inputs, the block's state and the plant's."""
        site, (n, n_u) = plant.local.site, plant.gamma.shape
        y = site.values[[site.names[name] for name in self._sources]]
        resting = self.block.resting(plant.local, dict(zip(self._reads, y, strict=True)))
        memory, _ = self._step(y, ca.evalf(column(resting.values())))
        to_y, to_memory = np.split(self._step(y, memory)[1].full(), [len(y)], axis=1)
        seen = site.response(self._sources)
        block = np.c_[to_y @ seen.D @ plant.local.follow, to_memory, to_y @ seen.C]
        drift = np.c_[np.zeros((n, len(block))), plant.phi]
        return np.vstack([block, drift + plant.gamma @ block[:n_u]])


def _damping(transition: Array) -> float:
    """The least damping ratio of any mode; below zero if one grows."""
    if not np.isfinite(transition).all():
        return -1.0
    z = np.linalg.eigvals(transition).astype(complex)
    s = np.log(z[(np.abs(z) > _GONE) & (np.abs(z - 1) > _NEUTRAL)])
    return float(np.min(-s.real / np.abs(s), initial=1.0))
