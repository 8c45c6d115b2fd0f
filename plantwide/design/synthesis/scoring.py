"""How much of the baseline's steady-state loss a candidate removes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from plantwide.design.synthesis.loops import Layout, Table
from plantwide.design.synthesis.trial import Trial, Trouble, Verdict
from plantwide.model.algebra import Array

TARGET = 0.9
_NEGLIGIBLE = 1e-3  # of hold's loss


@dataclass(frozen=True, eq=False)
class Candidate:
    """A structure. `reason` says what is wrong with it, and `note` what else was tried."""

    name: str
    tables: Sequence[Table] = ()
    layout: Layout = field(default_factory=Layout)
    verdict: Verdict | None = None
    reason: str = ""
    note: str = ""
    merit: tuple[float, float] = (math.inf, math.inf)
    """With noise: how far it is past the limits, and its loss."""

    @property
    def verified(self) -> bool:
        """Whether it settles within the constraints at every stop, and keeps the states' bounds."""
        return not self.reason

    @property
    def plain(self) -> bool:
        """Whether a control system can hold it: no block of it estimates or optimises."""
        return all(table["block"] != "ekf" for table in self.tables)

    @property
    def trouble(self) -> Trouble:
        """What went wrong in its run, if it had one."""
        return self.verdict.trouble if self.verdict else Trouble.NONE

    @property
    def settles(self) -> bool:
        """Whether it neither runs away, trips, collapses nor oscillates."""
        lost = (Trouble.FAILS, Trouble.TRIPS, Trouble.COLLAPSES, Trouble.OSCILLATES)
        return self.verdict is not None and self.trouble not in lost

    @property
    def stay(self) -> int:
        """The samples at each stop that it was given to settle."""
        return self.verdict.stay if self.verdict else 0

    @property
    def losses(self) -> Array:
        """The loss rate at the end of each stay."""
        return self.verdict.losses if self.verdict else np.full(1, np.nan)


class Yardstick:
    """The `baseline` is hold or, if that is not verified, hold with the constraint loops."""

    def __init__(self, trial: Trial, baselines: Sequence[Candidate]) -> None:
        self._corners, hold, closed = trial.corners, baselines[0], baselines[-1]
        usable = closed.verified or math.isfinite(self.loss(closed))
        self.baseline = closed if usable and not hold.verified else hold
        # What is left of a transient, and rounding in the cost, are no loss worth removing.
        costs = [abs(stop.cost) for stop in trial.stops]
        self._floor = (
            _NEGLIGIBLE * np.nan_to_num(self.loss(hold), posinf=0.0) + 1e-7 * max(costs) + 1e-14
        )

    def loss(self, candidate: Candidate) -> float:
        """The mean loss rate over the corners. A gain from breaking a constraint counts as none."""
        if candidate.verdict is None:
            return math.nan
        return float(np.maximum(candidate.losses[self._corners], 0).mean())

    def share(self, candidate: Candidate) -> float:
        """1 if no loss is left, 0 if as much as the baseline's, and less if more."""
        own, baseline = self.loss(candidate), self.loss(self.baseline)
        if not math.isfinite(baseline):  # it has no steady state to compare with
            return 1.0 if candidate.verified else math.nan
        if baseline <= self._floor:
            return 1.0 if own <= 2 * self._floor else 1 - own / self._floor
        return 1 - own / baseline

    def removed(self, candidate: Candidate) -> float:
        """The share as it is reported: NaN unless the baseline has a loss to remove."""
        has_loss = self._floor < self.loss(self.baseline) < math.inf
        return self.share(candidate) if has_loss and candidate.verified else math.nan

    def suffices(self, candidate: Candidate) -> bool:
        """Whether a verified candidate reaches the target."""
        return candidate.verified and self.share(candidate) >= TARGET
