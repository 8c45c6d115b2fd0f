"""Saying why a run ended early: by a numerical failure, or by a trip."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.engine.loop.totals import Fault
from plantwide.model.algebra import Array, column, entries
from plantwide.model.plant import TRIP

NOT_FINITE = "a block's output is not finite"
TRIPPED = "it shuts the plant down"
_AN_INSTANT = 1e-6  # of a sample


@dataclass(frozen=True)
class Failure:
    """When a run ended, in the plant's time unit, and in which signal or by which trip."""

    time: float
    signal: str
    reason: str

    @property
    def tripped(self) -> bool:
        """Whether a trip ended the run. `signal` is then its name."""
        return self.reason == TRIPPED


class Examiner:
    """Finds the signal at fault from the slots of a failed run, which keep its last good state."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._table = loop, loop.program.table()
        dynamics, program = loop.dynamics, loop.program
        self._x, self._origin = program.positions(dynamics.x), program.positions(dynamics.origin)
        self._names = [*loop.state_names, *loop.truth]
        now, self._trips = dynamics.at(dynamics.x, 0), loop.experiment.plant.trips
        self._probe: ca.Function = program.function(column([now.rates, *loop.truth.values()]))
        z = dynamics.x[dynamics.n_differential :, :]
        self._algebraic = np.array([dynamics.depends_on(g, z) for g in entries(now.trips)], bool)

    def failure(self, slots: Array) -> Failure:
        """What happened to the run with these slots."""
        loop, dynamics = self._loop, self._loop.dynamics
        time, fault = (slots[loop.program.index[name]] for name in ("failed_at", "fault"))
        if fault >= 0:
            return Failure(time, loop.control.checked[int(fault)], NOT_FINITE)
        if fault <= Fault.TRIPPED:
            return Failure(time, self._trips[int(Fault.TRIPPED - fault)], TRIPPED)
        x, origin = slots[self._x], slots[self._origin]
        tick = int(np.searchsorted(loop.experiment.timeline.times, time, side="right")) - 1
        (row,) = self._table[tick : tick + 1]
        rates = self._probe(slots, row).full().ravel()[: len(x)]
        if trip := self._imminent_trip(slots, row, rates, solved=fault != Fault.NO_SOLUTION):
            return Failure(time, trip, TRIPPED)
        moved = np.abs(x - origin) / np.maximum(np.abs(origin), dynamics.size)
        if fault == Fault.DIVERGED or moved.max(initial=0.0) > 1e3:
            return Failure(time, self._names[int(moved.argmax())], "it grows without limit")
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

    def _imminent_trip(self, slots: Array, row: Array, rates: Array, *, solved: bool) -> str:
        """A trip that lies just where the equations end, so that no step can pass it."""
        dynamics, ahead = self._loop.dynamics, slots.copy()
        step = _AN_INSTANT * dynamics.timeline.sample_time
        ahead[self._x] += step * np.nan_to_num(rates, posinf=0.0, neginf=0.0) * dynamics.mass
        values = dict(zip(self._names, self._probe(ahead, row).full().ravel(), strict=True))
        known = (
            name for name, z in zip(self._trips, self._algebraic, strict=True) if solved or not z
        )
        return next((name for name in known if values[TRIP + name] > 0), "")
