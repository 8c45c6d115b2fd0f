"""A study cut into chunks of runs, and what is kept of each."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plantwide.engine.columns import Table
from plantwide.engine.failure import Failure
from plantwide.engine.simulator import Simulator, Watch
from plantwide.errors import located
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.study.execution import kept_rows
from plantwide.study.execution.scores import score
from plantwide.study.results.limits import limits_of
from plantwide.study.setup.setup import Setup

WHOLE_RUNS = 3
"""Runs whose whole trajectories are kept."""
BAND_RUNS, BAND_ROWS = 200, 400
"""The percentile bands come from this many runs, at this many times. The IAE and the inputs'
movement come from the same runs."""

_CHUNK_SECONDS = 0.5
_FEWEST_CHUNKS = 8
_SHARING_RUNS = 16  # that share the work of laying out a long table
_MOST_PLOTTED_SENSORS = 8


@dataclass(frozen=True)
class Tally:
    """One structure over one chunk. Sums leave out the runs that failed or tripped."""

    columns: dict[str, Array]
    """A number for each run, NaN if it failed or tripped."""
    failures: dict[int, Failure]
    segment_loss: Array
    """Summed over runs; shape (2, segments), for the loss and the raw loss."""
    settled_excess: Array
    """That of `Scores`, summed over runs."""
    beyond_bounds: Array
    """That of `Outcome`, as the worst of the runs."""
    band: Array
    """Shape (runs, band rows, band signals), for those of the first runs that did not fail."""
    whole: Array
    """Shape (runs, kept rows, all signals), for the very first runs."""
    performance: Array
    """That of `Outcome`, for those of the first runs that held."""
    seconds: float
    """Processor time."""


def _band_rows(setup: Setup) -> Array:
    """The ticks at which bands are taken: evenly spread, and on both sides of each event."""
    rows = setup.experiment.timeline.rows
    spread = np.linspace(0, len(rows) - 1, BAND_ROWS).round().astype(int)
    edges = np.searchsorted(rows, setup.segments.edges[:BAND_ROWS])
    return np.asarray(rows[np.unique(np.r_[spread, edges, np.maximum(edges - 1, 0)])])


def _plotted_signals(setup: Setup, simulators: list[Simulator]) -> list[str]:
    """The signals that get bands: what moves the plant, what limits it, and what it earns."""
    plant = setup.plant
    moved = [name for name in names(plant.disturbances) if name in setup.document.disturbances]
    limited = [limit.signal for limit in limits_of(plant).values()]
    read = list(dict.fromkeys(name for s in simulators for name in s.loop.structure.sensors))
    read = (read or names(plant.sensors))[:_MOST_PLOTTED_SENSORS]
    chosen = [*moved, *names(plant.inputs), *limited, *read, "cost", "optimal_cost", "total.loss"]
    # A sensor on a variable would repeat that variable's panel.
    signals = plant.signals(*plant.symbols())
    shown: dict[object, str] = {}
    for name in chosen:
        quantity = signals[name].element_hash() if name in signals and name != "cost" else name
        shown.setdefault(quantity, name)
    return list(shown.values())


class Runner:
    """Runs chunks for all the structures of a study.

    Trajectories hold the ticks `kept_rows`: one row in `stride`, which is 1 with `every_row`.
    With `totals_only`, there are no trajectories, bands or measures of the loops.
    """

    def __init__(
        self,
        setup: Setup,
        simulators: dict[str, Simulator],
        seed: int,
        runs: range,
        every_row: bool = False,
        totals_only: bool = False,
    ):
        self.setup, self.simulators, self.seed, self.runs = setup, simulators, seed, runs
        self._totals_only = totals_only
        self.band_rows = _band_rows(setup)
        self.band_signals = _plotted_signals(setup, list(simulators.values()))
        rows = setup.experiment.timeline.rows
        signals = len({name for s in simulators.values() for name in s.loop.recorded})
        if every_row:
            kept_rows.check_fits(len(rows), signals)
            self.stride = 1
        else:
            whole_runs = len(simulators) * min(WHOLE_RUNS, len(runs))
            bands = len(simulators) * len(self.band_signals) * len(self.band_rows)
            self.stride = kept_rows.stride(len(rows), signals, whole_runs, bands)
        self.kept_rows = kept_rows.thinned(rows, self.stride)

    @property
    def notes(self) -> list[str]:
        """What a reader of the trajectories has to know."""
        if self.stride == 1:
            return []
        return [
            f"the trajectories are thinned to one sample in {self.stride:,}, to limit their size; "
            "losses, peaks and verdicts use every sample, and run gives every row of one run"
        ]

    @property
    def steps(self) -> int:
        """Samples, summed over the runs of one structure."""
        return int(self.setup.experiment.timeline.is_sample[:-1].sum()) * len(self.runs)

    @property
    def chunks(self) -> list[range]:
        """They do not depend on the threads or workers, and so neither does any sum."""
        lanes = max(simulator.machine.lanes for simulator in self.simulators.values())
        seconds = sum(simulator.seconds_per_run for simulator in self.simulators.values())
        wanted = _CHUNK_SECONDS / seconds
        tables = (simulator.machine.table for simulator in self.simulators.values())
        if lanes > 1 and any(isinstance(table, Table) and table.is_long for table in tables):
            wanted = max(wanted, _SHARING_RUNS)
        wanted = min(wanted, len(self.runs) / _FEWEST_CHUNKS)
        size = lanes * math.ceil(wanted / lanes)
        first, runs = size if self._totals_only else min(WHOLE_RUNS, size), self.runs
        return [runs[:first], *(runs[at : at + size] for at in range(first, len(runs), size))]

    def __call__(self, chunk: range, on_progress: Callable[[int], None]) -> dict[str, Tally]:
        """The tally of each structure. All meet the same noise and the same disturbances."""
        own, tallies = self.setup.own_values(self.seed, np.array(chunk)), {}
        for name, simulator in self.simulators.items():
            with located(f"structures.{name}"):
                tallies[name] = self._tally(simulator, chunk, own, on_progress)
        return tallies

    def _tally(
        self,
        simulator: Simulator,
        chunk: range,
        own: dict[str, Array],
        on_progress: Callable[[int], None],
    ) -> Tally:
        started = time.thread_time()
        signals = simulator.loop.recorded
        banded = 0 if self._totals_only else BAND_RUNS - (chunk.start - self.runs.start)
        if keeps_whole := chunk.start == self.runs.start and not self._totals_only:
            rows = np.union1d(self.kept_rows, self.band_rows)
            keep = Watch(rows=rows, signals=signals)
        elif banded > 0:
            keep = Watch(rows=self.band_rows, signals=self.band_signals, recorded_runs=banded)
        else:
            keep = Watch()
        keep = replace(keep, measured_runs=max(banded, 0))
        scores = score(self.setup, simulator, self.seed, np.array(chunk), own, keep, on_progress)
        recorded, held = scores.outcome.recorded, scores.held
        band = recorded[(held | np.isfinite(scores.tripped_at))[: len(recorded)]]
        if keeps_whole:
            picks = [signals.index(name) for name in self.band_signals]
            band = band[:, np.searchsorted(rows, self.band_rows)][..., picks]
            if len(rows) > len(self.kept_rows):
                recorded = recorded[:, np.searchsorted(rows, self.kept_rows)]
        return Tally(
            columns=scores.columns,
            failures={chunk[place]: failure for place, failure in scores.outcome.failures.items()},
            segment_loss=scores.segment_loss[held].sum(axis=0),
            settled_excess=scores.settled_excess[held].sum(axis=0),
            beyond_bounds=scores.outcome.beyond_bounds[held].max(axis=0, initial=0.0),
            band=band,
            whole=recorded if keeps_whole else np.zeros(0),
            performance=scores.outcome.performance[held[: keep.measured_runs]],
            seconds=time.thread_time() - started,
        )
