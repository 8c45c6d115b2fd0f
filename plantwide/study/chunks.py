"""A study cut into chunks of runs, and what is kept of each."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plantwide.engine.failure import Failure
from plantwide.engine.simulator import Simulator, Watch
from plantwide.errors import located
from plantwide.model.plant import names
from plantwide.model.symbolic import Array
from plantwide.study.limits import limits_of
from plantwide.study.setup import Setup

WHOLE_RUNS = 3
"""Runs whose whole trajectories are kept."""
BAND_RUNS, BAND_ROWS = 200, 400
"""The percentile bands come from this many runs, at this many times."""

_CHUNK_SECONDS = 0.5
_FEWEST_CHUNKS = 8
_MOST_PLOTTED_SENSORS = 8


@dataclass(frozen=True)
class Tally:
    """One structure over one chunk. Sums leave out the runs that failed."""

    columns: dict[str, Array]
    """A number for each run, NaN if it failed."""
    failures: dict[int, Failure]
    segment_loss: Array
    """Summed over runs; shape (2, segments), for the loss and the raw loss."""
    settled_excess: Array
    """Summed over runs; shape (segments, constraints)."""
    band: Array
    """Shape (runs, band rows, band signals), for those of the first runs that held."""
    whole: Array
    """Shape (runs, rows, all signals), for the very first runs."""


def plan_chunks(runs: range, simulators: list[Simulator], n_ticks: int) -> list[range]:
    """The chunks of `runs`. They do not depend on the threads, and so neither does any sum."""
    lanes = max(simulator.machine.lanes for simulator in simulators)
    seconds = n_ticks * sum(s.machine.seconds_per_tick / s.machine.lanes for s in simulators)
    size = min(_CHUNK_SECONDS / seconds, len(runs) / _FEWEST_CHUNKS)
    size = lanes * math.ceil(size / lanes)
    first = min(WHOLE_RUNS, size)
    return [runs[:first], *(runs[start : start + size] for start in range(first, len(runs), size))]


def band_rows(setup: Setup) -> Array:
    """The ticks at which bands are taken: evenly spread, and on both sides of each event."""
    rows = setup.rig.timeline.rows
    spread = np.linspace(0, len(rows) - 1, BAND_ROWS).round().astype(int)
    edges = np.searchsorted(rows, setup.segments.edges[:BAND_ROWS])
    return np.asarray(rows[np.unique(np.r_[spread, edges, np.maximum(edges - 1, 0)])])


def plotted_signals(setup: Setup, simulators: list[Simulator]) -> list[str]:
    """The signals that get bands: what moves the plant, what limits it, and what it earns."""
    plant = setup.plant
    moved = [name for name in names(plant.disturbances) if name in setup.document.disturbances]
    limited = [limit.signal for limit in limits_of(plant).values()]
    read = list(dict.fromkeys(name for s in simulators for name in s.loop.structure.sensors))
    read = (read or names(plant.sensors))[:_MOST_PLOTTED_SENSORS]
    chosen = [*moved, *names(plant.inputs), *limited, *read, "cost", "optimal_cost", "total.loss"]
    return list(dict.fromkeys(chosen))


class Runner:
    """Runs chunks for all the structures of a study."""

    def __init__(self, setup: Setup, simulators: dict[str, Simulator], seed: int, runs: range):
        self.setup, self.simulators, self.seed, self.runs = setup, simulators, seed, runs
        self.band_rows = band_rows(setup)
        self.band_signals = plotted_signals(setup, list(simulators.values()))

    def __call__(self, chunk: range, on_progress: Callable[[int], None]) -> dict[str, Tally]:
        """The tally of each structure. All meet the same noise and the same disturbances."""
        own = self.setup.own_values(self.seed, np.array(chunk))
        tallies = {}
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
        plant, rig, segments = self.setup.plant, self.setup.rig, self.setup.segments
        constraints, loop = names(plant.constraints), simulator.loop
        totals = ("integral", "violation", "peak", "time_violated")
        events = [name for name in loop.program.index if name.startswith("event.")]
        slots = ["raw_loss", "charge", *(f"{t}.{c}" for t in totals for c in constraints), *events]
        # The last tick is empty, so its start is the end of the run.
        watch = Watch([*segments.edges, *segments.tails], slots)
        banded, keeps_whole = (
            BAND_RUNS - (chunk.start - self.runs.start),
            chunk.start == self.runs.start,
        )
        if keeps_whole:
            watch = Watch(watch.marks, slots, rig.timeline.rows, loop.recorded)
        elif banded > 0:
            watch = Watch(watch.marks, slots, self.band_rows, self.band_signals, banded)
        outcome = simulator.simulate(self.seed, np.array(chunk), own, watch, on_progress)

        held = np.ones(len(chunk), dtype=bool)
        held[list(outcome.failures)] = False
        at_edges, at_tails = np.split(outcome.marked, [len(segments) + 1], axis=1)
        raw = plant.cost_scale * at_edges[..., 0]
        loss = raw + plant.cost_scale * rig.kappa * at_edges[..., 1]
        final = dict(zip(slots, at_edges[:, -1].T, strict=True))
        columns = {"loss": loss[:, -1], "raw_loss": raw[:, -1]}
        for name in constraints:
            columns[f"violation.{name}"] = final[f"violation.{name}"]
            columns[f"peak.{name}"] = final[f"peak.{name}"]
            columns[f"share.{name}"] = final[f"time_violated.{name}"] / rig.timeline.duration
        columns |= {name: final[name] for name in events}
        integrals = (at_edges[:, 1:] - at_tails)[held][..., 2 : 2 + len(constraints)]
        means = integrals / segments.tail_lengths[:, None]
        equality = [constraint.equality for constraint in plant.constraints]

        band = outcome.recorded[held[: len(outcome.recorded)]] if banded > 0 else np.zeros(0)
        if keeps_whole:
            rows = np.searchsorted(rig.timeline.rows, self.band_rows)
            band = band[:, rows][..., [loop.recorded.index(name) for name in self.band_signals]]
        return Tally(
            columns={name: np.where(held, values, np.nan) for name, values in columns.items()},
            failures={chunk[position]: failure for position, failure in outcome.failures.items()},
            segment_loss=np.diff([loss[held], raw[held]], axis=2).sum(axis=1),
            settled_excess=np.where(equality, np.abs(means), np.maximum(means, 0)).sum(axis=0),
            band=band,
            whole=outcome.recorded if keeps_whole else np.zeros(0),
        )
