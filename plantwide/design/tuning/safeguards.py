"""What keeps the search from tunings that are fragile, however little they lose."""

from collections.abc import Mapping, Sequence

import numpy as np

from plantwide.analysis.linear.simc import ROBUST_PEAK
from plantwide.design.tuning.judge import Judge
from plantwide.design.tuning.parameters import TuningParameter
from plantwide.design.tuning.robustness import Peaks, with_values
from plantwide.model.algebra import Array

_MARGIN = 0.998  # of the limit on Ms, for rounding and for what the other loops change
_UNSTABLE = 100.0  # stands for an infinite Ms


class Safeguards:
    """The PI loops with the indices `loops` must keep Ms at 2 or less, or no more than it began.

    Candidates are given by their positions, shape (candidates, parameters).
    """

    def __init__(self, judge: Judge, loops: Sequence[int]) -> None:
        self._setup, self._blocks = judge.setup, judge.simulator.loop.blocks
        self._parameters, self._loops = judge.parameters, loops
        self._known: dict[bytes, Peaks] = {}
        self._peaks = self._linearised(np.zeros(len(self._parameters)))
        given = self._peaks()
        self._limits = np.fmax(given, ROBUST_PEAK)
        self._aims = np.fmax(np.nan_to_num(given, posinf=0.0), _MARGIN * ROBUST_PEAK)

    @property
    def loops_interact(self) -> bool:
        """Whether a loop's Ms can depend on other tunings than its own."""
        return len(self._limits) > 0 and len(self._blocks) > 1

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

    def _values(self, position: Array) -> Mapping[TuningParameter, float]:
        return {k: k.rounded_at(at) for k, at in zip(self._parameters, position, strict=True)}

    def _linearised(self, position: Array) -> Peaks:
        if (key := position.tobytes()) not in self._known:
            blocks = with_values(self._blocks, self._values(position))
            self._known[key] = Peaks(self._setup, blocks, self._loops)
        return self._known[key]
