"""The search for the periods of the blocks that solve in the kernel, such as RTO and MPC.

What such a block derives depends on its period, so each value takes a kernel of its own. So the
periods are searched last, one at a time, with the other tunings as they were found.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from plantwide.design.tuning.jobs import Trials, on_threads
from plantwide.design.tuning.judge import Judge
from plantwide.design.tuning.parameters import TuningParameter
from plantwide.engine.simulator import Simulator
from plantwide.errors import PlantwideError
from plantwide.model.algebra import Array
from plantwide.model.block import Block, HostBlock

_FACTOR = 2.5
_WORTH_IT = 0.01  # of the loss


def periods_of(simulator: Simulator) -> list[TuningParameter]:
    """Those that a search may move; none if a block runs in Python."""
    dt = simulator.loop.experiment.timeline.sample_time
    return [
        TuningParameter(index, "period", block.period or dt, None)
        for index, block in enumerate(simulator.loop.blocks)
        if isinstance(block, HostBlock) and not simulator.calls_python
    ]


class PeriodSearch:
    """For the blocks `given`, which `judge` has completed, with the tunings at `position`.

    See `Evolution.best` for `safe_on`. The `trials` of `judge` may have met that position already.
    """

    def __init__(
        self,
        judge: Judge,
        given: Sequence[Block],
        position: Array,
        safe_on: Mapping[int, int],
        threads: int | None,
        trials: Trials | None = None,
    ) -> None:
        self._judge, self._given, self._position = judge, list(given), position
        self._safe_on, self._threads = safe_on, threads
        self._trials = trials or Trials(judge, on_threads(judge, threads))
        self.candidates = 0
        """How many have been tried."""

    @property
    def simulator(self) -> Simulator:
        """That of the best periods so far, whose other tunings are not yet those found."""
        return self._judge.simulator

    def best(self, period: TuningParameter, tries: int) -> float:
        """Shorten a period while that pays, or else lengthen it, with at most so many kernels."""
        dt = self._judge.setup.document.sample_time
        first = samples = round(period.value / dt)
        for factor in (1 / _FACTOR, _FACTOR):
            while tries and (tried := max(round(samples * factor), 1)) != samples:
                tries -= 1
                if not self._moved_to(period.index, tried * dt):
                    break
                samples = tried
            if samples != first:
                return float(f"{samples * dt:.12g}")
        return period.value

    def _moved_to(self, index: int, period: float) -> bool:
        setup, blocks = self._judge.setup, self.simulator.loop.blocks
        hosts = [i for i, block in enumerate(blocks) if isinstance(block, HostBlock)]
        places = [i for i, block in enumerate(self._given) if isinstance(block, HostBlock)]
        if len(places) != len(hosts):  # Another block has derived it, and has the say.
            return False
        given, place = list(self._given), places[hosts.index(index)]
        self.candidates += 1
        try:
            given[place] = replace(given[place], period=period)  # type: ignore[call-arg]
            judge = self._judge.on(setup.compiled(setup.completed(given)))
        except PlantwideError:  # such as a horizon that is too short for it
            return False
        if judge.simulator.calls_python or not self._is_better(judge):
            return False
        self._judge, self._given = judge, given
        return True

    def _is_better(self, judge: Judge) -> bool:
        new = Trials(judge, on_threads(judge, self._threads))
        ((old_loss, old_excess),) = self._trials.judged(self._position[None], rough=False)
        ((loss, excess),) = new.judged(self._position[None], rough=False)
        saves = excess == 0 and loss < old_loss - _WORTH_IT * abs(old_loss)
        if not (saves or excess < (1 - _WORTH_IT) * old_excess):
            return False
        if any(new.trips(self._position, *runs) for runs in self._safe_on.items()):
            return False
        self._trials = new
        return True
