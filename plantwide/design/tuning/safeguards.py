"""What keeps the search from tunings that oscillate or are fragile, however little they lose."""

from collections.abc import Mapping, Sequence

import numpy as np

from plantwide.analysis.linear.simc import ROBUST_PEAK
from plantwide.design.tuning.parameters import TuningParameter
from plantwide.design.tuning.robustness import Peaks, with_values
from plantwide.engine.simulator import Simulator, Watch
from plantwide.model.algebra import Array, divisor
from plantwide.study.execution.settling import settling
from plantwide.study.setup.setup import Setup

_MARGIN = 0.998  # of the limit on Ms, for rounding and for what the other loops change
_UNSTABLE = 100.0  # stands for an infinite Ms


class Safeguards:
    """A candidate must settle, and keep each Ms at 2 or less, or at no more than it began.

    If `lenient`, it need only not break a constraint again and again. Candidates are given by their
    positions, shape (candidates, parameters).
    """

    def __init__(
        self,
        setup: Setup,
        simulator: Simulator,
        parameters: Sequence[TuningParameter],
        seed: int,
        *,
        lenient: bool,
    ) -> None:
        self._setup, self._simulator, self._parameters = setup, simulator, parameters
        self._seed, self._own = seed, setup.own_values(seed, np.arange(1))
        self._lenient = lenient
        self._peaks = self._linearised(np.zeros(len(parameters)))
        given = self._peaks()
        self._limits = np.fmax(given, ROBUST_PEAK)
        self._aims = np.fmax(np.nan_to_num(given, posinf=0.0), _MARGIN * ROBUST_PEAK)

    @property
    def loops_interact(self) -> bool:
        """Whether a loop's Ms can depend on other tunings than its own."""
        return len(self._limits) > 0 and len(self._simulator.loop.blocks) > 1

    def centre_on(self, position: Array) -> None:
        """From here on, `fragility` closes the other loops with the tunings at `position`."""
        self._peaks = self._linearised(position)

    def fragility(self, positions: Array) -> Array:
        """About how far each candidate is past the limits on Ms."""
        peaks = np.array([self._peaks(self._values(position)) for position in positions])
        past = np.fmax(np.minimum(peaks, _UNSTABLE) / self._aims - 1, 0)
        return np.asarray(np.log1p(past).sum(axis=1))

    def is_robust(self, position: Array, *, strictly: bool) -> bool:
        """Whether a candidate keeps the limits on Ms, with all loops closed as it has them.

        Only `strictly` is there a limit for a loop that began unstable.
        """
        limits = np.nan_to_num(self._limits, posinf=ROBUST_PEAK) if strictly else self._limits
        return not np.any(self._linearised(position)() > limits)

    def unrest(self, positions: Array, *, rough: bool) -> Array:
        """For each candidate, zero if it settles without noise, and more the worse it swings."""
        count = len(positions)
        own = {name: np.repeat(values, count) for name, values in self._own.items()}
        own |= {k.slot: k.at(at) for k, at in zip(self._parameters, positions.T, strict=True)}
        runs = np.zeros(count, dtype=int)
        found = settling(self._setup, self._simulator, self._seed, runs, own, rough=rough)
        tolerances = divisor(self._setup.experiment.tolerances)
        restless = self._setup.segments.restless[:, None]
        excess = np.maximum(np.where(restless, 0.0, found.excess), found.peak)
        repeated = np.fmax(excess / tolerances - 1, 0)
        oscillating = 0.0 if self._lenient else (found.oscillating >= 0).mean(axis=1)
        ends = found.failed | (found.trips != "").any(axis=1)
        return np.asarray(oscillating + np.log1p(repeated).sum(axis=(1, 2)) + ends)

    def trips(self, position: Array, seed: int, runs: int) -> bool:
        """Whether a candidate, rounded as it would be written, trips in any of so many runs."""
        if not self._setup.plant.trips:
            return False
        numbers = np.arange(runs if self._setup.is_random([self._simulator]) else 1)
        own = self._setup.own_values(seed, numbers)
        own |= {k.slot: np.full(len(numbers), v) for k, v in self._values(position).items()}
        outcome = self._simulator.simulate(seed, numbers, own, Watch())
        return any(failure.tripped for failure in outcome.failures.values())

    def _values(self, position: Array) -> Mapping[TuningParameter, float]:
        return {k: k.rounded_at(at) for k, at in zip(self._parameters, position, strict=True)}

    def _linearised(self, position: Array) -> Peaks:
        blocks = with_values(self._simulator.loop.blocks, self._values(position))
        return Peaks(self._setup, [] if self._lenient else blocks)
