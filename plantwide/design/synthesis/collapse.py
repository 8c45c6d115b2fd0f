"""Stops at which a plant collapses, as by wash-out or extinction, and what follows them."""

from collections.abc import Sequence

import numpy as np

from plantwide.engine.excursion import Excursion
from plantwide.engine.failure import Failure
from plantwide.model.algebra import Array
from plantwide.model.plant import TRIP, names, sizes
from plantwide.model.point import Optimum

_FAR = 0.3  # of a state's own size: nearer than this to its optimum, a plant works
_VANISHED = 0.02  # of a state's value at the optimum
_RAMP_STEPS = 20


def washed_out(stop: Optimum, x: Array) -> str:
    """The state, if any, that has all but vanished and that nothing feeds once it is gone."""
    plant = stop.plant
    for index in np.flatnonzero(np.abs(x) < _VANISHED * np.abs(stop.x)):
        if (
            index < plant.n_differential
            and abs(stop.x[index]) > _VANISHED * plant.states[index].size
        ):
            without = np.where(np.arange(len(x)) == index, 0.0, stop.x)
            if plant.equations(without, stop.u, stop.d).rates.full()[index, 0] == 0:
                return plant.states[index].name
    return ""


class Tour:
    """One run through the stops, in which each is reached from a working plant.

    The script stays at the nominal point until sample `lead_in`, and then for `stay` samples at
    each stop, of which it ramps for `ramp`. After a collapse or a trip, the script would go on
    with a dead plant, so each later stop is reached from the nominal point instead.
    """

    def __init__(
        self,
        run: Excursion,
        stops: Sequence[Optimum],
        lead_in: int,
        stay: int,
        ramp: int,
        dt: float,
    ) -> None:
        plant = stops[0].plant
        self._signals = [*names(plant.inputs + plant.states), "cost"]
        width = len(self._signals)
        self._signals += [TRIP + name for name in plant.trips]
        self._x, self._sizes = slice(len(plant.inputs), width - 1), sizes(plant.states)
        self._lead_in, self._stay, self._ramp = lead_in, stay, ramp
        self.collapses: dict[int, str] = {}
        """What happens, by the number of the stop."""
        self.failures: dict[int, Failure] = {}
        parts = [run.advance(lead_in, self._signals)[0]]
        nominal, self._working = run.held(), parts[0][-1, self._x]
        for number, stop in enumerate(stops):
            end = lead_in + (number + 1) * stay
            if self.collapses or self.failures:
                run = nominal.held(lead_in)
                parts.append(self._taken_to(run, end))
            else:
                parts.append(run.advance(stay, self._signals)[0])
            if failure := run.failure(0):
                done = 0 if self.collapses or self.failures else failure.time / dt - (end - stay)
                parts[-1][np.clip(int(done), 0, stay - 1) :] = np.nan
                self.failures[number] = failure
            elif what := self._collapse(run, stop, parts[-1][-1, self._x], end):
                self.collapses[number] = what
        self.rows, trips = np.hsplit(np.concatenate(parts), [width])
        """The inputs, the states and the cost at each sample; NaN where a run has ended."""
        self.nearest_trips = np.fmax.reduce(trips, axis=0)

    def _collapse(self, run: Excursion, stop: Optimum, x: Array, end: int) -> str:
        """What has collapsed at a stop: the plant is far from it, and does not come back."""
        if name := washed_out(stop, x):
            return f"{name} washes out"
        scale = np.maximum(np.abs(stop.x), self._sizes)
        if np.abs((x - stop.x) / scale).max(initial=0.0) < _FAR:
            return ""
        back = run.held(end)
        after = self._taken_to(back, self._lead_in)[-1, self._x]
        left = np.abs(after - self._working) / scale
        if back.failed[0] or left.max() < max(
            _FAR, 0.7 * np.abs((x - self._working) / scale).max()
        ):
            return ""
        return f"{stop.plant.states[left.argmax()].name} collapses, and does not recover,"

    def _taken_to(self, run: Excursion, sample: int) -> Array:
        """The rows of one stay at the disturbances that the script has just before `sample`."""
        steps = min(_RAMP_STEPS, self._ramp)
        parts = []
        for step in range(steps):
            run.hold_at(sample, 1 / (steps - step))
            parts.append(run.advance(self._ramp // steps, self._signals)[0])
        run.hold_at(sample)
        parts.append(run.advance(self._stay - sum(map(len, parts)), self._signals)[0])
        return np.concatenate(parts)
