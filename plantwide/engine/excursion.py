"""Runs that go on sample by sample, and can branch off with the disturbances held."""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from plantwide.engine.columns import Table
from plantwide.engine.failure import Failure
from plantwide.engine.hosts import Host
from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.engine.program import Delay, Role
from plantwide.engine.simulator import Batch, Simulator
from plantwide.model.algebra import Array

_LEG_TICKS, _LEG_SECONDS = 20_000, 0.2


class Excursion:
    """Some runs of a structure, which stand before sample number `sample`. See `Batch`."""

    def __init__(self, simulator: Simulator, seed: int, runs: Array, own: dict[str, Array]):
        self._simulator = simulator
        assert isinstance(simulator.machine.table, Table)
        self._loop, self._table = simulator.loop, simulator.machine.table
        self._batch, self.count = Batch(simulator, seed, runs, own), len(runs)
        self._hosts = [Host(self._loop, index) for index in self._loop.control.hosts]
        self._ticks = np.flatnonzero(self._loop.experiment.timeline.is_sample)
        self._replay: _Replay | None = None
        self.sample = 0
        machine, ticks = simulator.machine, self._table.shape[0] / len(self._ticks)
        seconds = machine.seconds_per_tick * math.ceil(self.count / machine.lanes)
        self.leg = math.ceil(min(_LEG_TICKS, _LEG_SECONDS / seconds) / ticks)
        """The most samples to advance at once, so that memory is bounded and Ctrl-C is heard."""

    @property
    def failed(self) -> Array:
        """For each run, whether it has failed."""
        return np.asarray(np.isfinite(self._batch.failed_at()))

    def failure(self, run: int) -> Failure | None:
        """What happened to a run, by its position, if it has failed."""
        asked = np.arange(self.count) == run
        return self._simulator.failures(self._batch, self.failed & asked).get(run)

    def read(self, slots: Sequence[str]) -> Array:
        """The values of slots, shape (runs, slots)."""
        return self._batch.read([self._loop.program.index[name] for name in slots])

    def scale_noise(self, factor: float) -> None:
        """From here on, sensors and actuators have this share of their noise."""
        for name, level in self._simulator.noise_levels.items():
            self._batch.write(self._loop.program.index[name], np.full(self.count, factor * level))

    def held(self, sample: int | None = None) -> "Excursion":
        """A copy that goes on without end, while the disturbances and `time` stand still.

        They keep the values that they had just before `sample`, by default the present one.
        """
        other = copy.copy(self)
        other._batch = self._batch.on(self._table)
        other._hosts = [host.branched() for host in self._hosts]
        other._replay = copy.copy(self._replay) or _Replay(
            self._loop, self._table, self._ticks, self.sample
        )
        other.hold_at(self.sample if sample is None else sample)
        for name, slot in self._loop.program.index.items():
            if name.startswith("drift.") and name.endswith((".kept", ".added")):
                other._batch.write(slot, np.full(self.count, float(name.endswith(".kept"))))
        return other

    def hold_at(self, sample: int, share: float = 1.0) -> None:
        """Move what is held by a share of the way to its values just before `sample`."""
        assert self._replay is not None
        (target,) = self._table.at(np.array([max(self._ticks[sample] - 1, 0)]))
        self._replay.levels = (1 - share) * self._replay.levels + share * target

    def advance(self, samples: int, signals: Sequence[str], rows: Array | None = None) -> Array:
        """Run on, and return `signals` at each sample or at `rows`; shape (runs, rows, signals)."""
        rows = np.arange(samples) if rows is None else rows
        picks = self._loop.picks(signals)
        if self._replay is None:
            ticks = self._ticks[self.sample : self.sample + samples + 1]
        else:
            table, ticks = self._replay.table(self.sample, samples)
            self._batch = self._batch.on(table)
        due = [np.arange(-self.sample % host.every, samples, host.every) for host in self._hosts]
        stops = np.unique(np.concatenate([[0, samples], *due]))
        parts = [np.zeros((self.count, 0, len(picks)))]
        for first, last in pairwise(stops):
            for host in (h for h in self._hosts if (self.sample + first) % h.every == 0):
                self._batch.call(host, ticks[first])
            wanted = ticks[rows[slice(*np.searchsorted(rows, [first, last]))]]
            parts.append(self._batch.advance(ticks[first], ticks[last], wanted, picks))
        self.sample += samples
        return np.concatenate(parts, axis=1)


class _Ring(NamedTuple):
    columns: list[int]
    depth: float
    writes_a_lap: int


class _Replay:
    """Ticks without end for the same kernel: a stretch of the script's own, lap after lap."""

    def __init__(self, loop: ClosedLoop, table: Table, ticks: Array, sample: int) -> None:
        self._program, self._table, self._ticks = loop.program, table, ticks
        self._first, self._last = _typical_stretch(loop, ticks, sample)
        places = {(s.write, s.read) for s in loop.program.stages if isinstance(s, Delay)}
        self._rings = [self._ring(*columns) for columns in places]
        self.levels = table[:1][0]

    def table(self, sample: int, count: int) -> tuple[Array, Array]:
        """The rows for `count` samples from `sample` on, and the row at which each begins."""
        laps, place = np.divmod(sample + np.arange(count) - self._first, self._last - self._first)
        starts, ends = self._ticks[self._first + place], self._ticks[self._first + place + 1]
        lengths = ends - starts
        begins = np.r_[0, np.cumsum(lengths)]
        table = self._table.at(np.repeat(starts - begins[:-1], lengths) + np.arange(begins[-1]))
        levels = self._program.columns_of(Role.LEVEL)
        table[:, levels] = self.levels[levels]
        table[:, self._program.columns_of(Role.SLOPE)] = 0.0
        # Each lap goes on round a ring buffer from where the last one left it.
        for ring, places in [(ring, table[:, ring.columns]) for ring in self._rings]:
            turned = (places + np.repeat(laps, lengths)[:, None] * ring.writes_a_lap) % ring.depth
            table[:, ring.columns] = np.where(places < 0, places, turned)
        # A tick numbered 0 would start the host blocks anew.
        return np.vstack([table[:1], table]), begins + 1

    def _ring(self, write: int, read: int) -> _Ring:
        writes, reads = self._table.column(write), self._table.column(read)
        in_a_lap = writes[self._ticks[self._first] : self._ticks[self._last]] >= 0
        return _Ring([write, read], max(writes.max(), reads.max()) + 1, in_a_lap.sum())


def _typical_stretch(loop: ClosedLoop, ticks: Array, sample: int) -> tuple[int, int]:
    """Samples in which the sensors work as they do at `sample`, for whole periods of each."""
    experiment, dt = loop.experiment, loop.experiment.timeline.sample_time
    sensors = [s for s in experiment.plant.sensors if s.name in loop.structure.sensors]
    changes = [t / dt for stuck in experiment.sticking.values() for t in (stuck.start, stuck.end)]
    margin = 1 + max((sensor.delay / dt for sensor in sensors), default=0.0)
    first = math.ceil(max([0, *(t for t in changes if t < sample)]) + margin)
    last = math.floor(min([len(ticks), *(t for t in changes if t >= sample)]) - margin)
    period = math.lcm(*(max(round((sensor.period or dt) / dt), 1) for sensor in sensors))
    if last - first >= period:
        return first, last - (last - first) % period
    if last > first:
        return first, last
    return min(1, len(ticks) - 2), len(ticks) - 1
