"""Saying why a run failed."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.engine.loop.totals import Fault
from plantwide.model.algebra import Array, column

NOT_FINITE = "a block's output is not finite"


@dataclass(frozen=True)
class Failure:
    """When a run failed, in the plant's time unit, and in which signal."""

    time: float
    signal: str
    reason: str


class Examiner:
    """Finds the signal at fault from the slots of a failed run, which keep its last good state."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._table = loop, loop.program.table()
        dynamics, program = loop.dynamics, loop.program
        self._x, self._origin = program.positions(dynamics.x), program.positions(dynamics.origin)
        self._names = [*loop.state_names, *loop.truth]
        rates = dynamics.at(dynamics.x, 0).rates
        self._probe: ca.Function = program.function(column([rates, *loop.truth.values()]))

    def failure(self, slots: Array) -> Failure:
        """What happened to the run with these slots."""
        loop, dynamics = self._loop, self._loop.dynamics
        time, fault = (slots[loop.program.index[name]] for name in ("failed_at", "fault"))
        if fault >= 0:
            return Failure(time, loop.control.checked[int(fault)], NOT_FINITE)
        x, origin = slots[self._x], slots[self._origin]
        moved = np.abs(x - origin) / np.maximum(np.abs(origin), dynamics.size)
        if fault == Fault.DIVERGED or moved.max(initial=0.0) > 1e3:
            return Failure(time, self._names[int(moved.argmax())], "it grows without limit")
        tick = int(np.searchsorted(loop.experiment.timeline.times, time, side="right")) - 1
        (row,) = self._table[tick : tick + 1]
        rates = self._probe(slots, row).full().ravel()[: len(x)]
        if fault == Fault.NO_SOLUTION:
            n = dynamics.n_differential
            worst = n + int(np.nan_to_num(np.abs(rates[n:]), nan=np.inf).argmax())
            return Failure(time, self._names[worst], "its algebraic equation has no solution")
        # Looking a little ahead shows which equation is about to leave its domain.
        ahead = slots.copy()
        for step in np.r_[0.0, np.geomspace(1e-12, 1, 13)] * loop.experiment.timeline.sample_time:
            ahead[self._x] = x + step * np.nan_to_num(rates) * dynamics.mass
            undefined = ~np.isfinite(self._probe(ahead, row).full().ravel())
            if undefined.any():
                return Failure(time, self._names[int(undefined.argmax())], "its equation gives NaN")
        if not len(x):
            return Failure(time, "cost", "its equation gives NaN")
        fastest = int((np.abs(rates) / np.maximum(np.abs(x), dynamics.size)).argmax())
        return Failure(time, self._names[fastest], "it moves too fast to integrate")
