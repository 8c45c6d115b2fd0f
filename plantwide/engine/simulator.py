"""Running a batch of runs from start to end, on either engine."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from plantwide.engine import noise
from plantwide.engine.columns import Table
from plantwide.engine.compiler.compiled import CompiledMachine
from plantwide.engine.failure import Examiner, Failure
from plantwide.engine.hosts import Host
from plantwide.engine.integrators.integrate import TOLERANCE, Integrator
from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.engine.loop.experiment import Experiment
from plantwide.engine.machine import Machine, Sink, aligned, with_table
from plantwide.engine.program import Role
from plantwide.engine.reference import ReferenceMachine, integrate_with_sundials
from plantwide.model.algebra import Array
from plantwide.model.block import Block

Engine: TypeAlias = Literal["compiled", "reference"]

_LEG_SECONDS = 0.1  # how long the engine runs before progress is told and Ctrl-C is heard
_HOST_SECONDS = 1e-4  # a guess at one call of a host block
_LEG_TICKS = 2**15  # rows of a long table that are laid out at once
_TRIP_LEGS, _FEWEST_TICKS = 32, 500  # between which it looks whether all runs have tripped
_LEG_VALUES = 2**21  # recorded numbers that one leg may hold


@dataclass(frozen=True)
class Watch:
    """What to keep of a batch: `slots` at the ticks `marks`, and `signals` at the ticks `rows`."""

    marks: Sequence[int] = ()
    slots: Sequence[str] = ()
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    signals: Sequence[str] = ()
    recorded_runs: int | None = None
    """How many of the batch's runs keep their signals, if not all."""
    measured_runs: int = 0
    """How many of them add up the performance of their loops and inputs."""


@dataclass(frozen=True)
class Outcome:
    """`marked` has shape (runs, marks, slots) and `recorded` (runs, rows, signals).

    `beyond_bounds` has a row of `StateBounds.excess` for each run.
    `failures` is keyed by position in the batch, and holds the trips too. A run's records are NaN
    after it has ended.
    """

    marked: Array
    recorded: Array
    beyond_bounds: Array
    failures: dict[int, Failure]
    performance: Array
    """For each of the measured runs, the values of `Performance.slots`."""


class Simulator:
    """One structure on one experiment, ready to run. Several threads may use it at once."""

    def __init__(
        self,
        experiment: Experiment,
        blocks: Sequence[Block],
        integrator: Integrator,
        engine: Engine = "compiled",
        lanes: int | None = None,
    ) -> None:
        self._integrator = integrator
        compiled, started = engine == "compiled", time.perf_counter()
        if compiled:
            self.loop = ClosedLoop(
                experiment, blocks, integrator, integrator.wants_opening, solves=True
            )
        else:
            self.loop = ClosedLoop(experiment, blocks, integrate_with_sundials)
        program = self.loop.program
        self.machine: Machine = (
            CompiledMachine(program, lanes) if compiled else ReferenceMachine(program)
        )
        self._host_calls = sum(int(host.due.sum()) for host in self._hosts())
        self.compile_seconds = time.perf_counter() - started

    @property
    def seconds_per_run(self) -> float:
        """A rough cost, by which a study is cut into chunks."""
        ticks, machine = len(self.loop.experiment.timeline), self.machine
        return ticks * machine.seconds_per_tick / machine.lanes + self._host_calls * _HOST_SECONDS

    @property
    def calls_python(self) -> bool:
        """Whether a block runs outside the kernel, which makes a run many times slower."""
        return self._host_calls > 0

    def with_defaults(self, values: Mapping[str, float]) -> "Simulator":
        """The same kernel, whose runs start with other values in some slots, such as tunings."""
        other, program = copy.copy(self), copy.copy(self.loop.program)
        program.defaults = list(program.defaults)
        for name, value in values.items():
            program.defaults[program.index[name]] = value
        other.loop = copy.copy(self.loop)
        other.loop.program = program
        return other

    def on(self, experiment: Experiment) -> "Simulator":
        """The same blocks, method and tolerance, compiled for a plant that is much the same."""
        program = self.loop.program
        other = Simulator(experiment, self.loop.blocks, self._integrator)
        return other.with_defaults({TOLERANCE: program.defaults[program.index[TOLERANCE]]})

    def simulate(
        self,
        seed: int,
        runs: Array,
        own: Mapping[str, Array],
        watch: Watch,
        on_progress: Callable[[int], None] = lambda ticks: None,
    ) -> Outcome:
        """Run the runs with these numbers. `own` gives them their own values of slots, by name.

        `on_progress` is told the ticks done, summed over runs. It may raise to stop the batch.
        """
        loop, timeline = self.loop, self.loop.experiment.timeline
        batch = Batch(self, seed, runs, own)
        picks = loop.picks(watch.signals)
        slots = [loop.program.index[name] for name in watch.slots]
        hosts = self._hosts()
        if not set(loop.control.unread).isdisjoint(watch.signals):
            batch.switch_on(self._whole_table, len(runs))
        elif watch.measured_runs:
            batch.switch_on(self._measuring_table, watch.measured_runs)
        recorded = np.empty((len(runs[: watch.recorded_runs]), len(watch.rows), len(picks)))
        marked = np.empty((len(runs), len(watch.marks), len(slots)))

        leg = _LEG_SECONDS / (self.machine.seconds_per_tick * batch.groups)
        if loop.experiment.plant.trips:
            leg = min(leg, max(len(timeline) / _TRIP_LEGS, _FEWEST_TICKS))
        per_tick = len(picks) * batch.groups * self.machine.lanes * len(watch.rows) / len(timeline)
        leg = max(1, int(min(leg, _LEG_TICKS, _LEG_VALUES / max(per_tick, 1))))
        due = (tick for host in hosts for tick in np.flatnonzero(host.due).tolist())
        stops = sorted({*due, *map(int, watch.marks), *range(0, len(timeline), leg), len(timeline)})
        for first, last in pairwise(stops):
            if first in watch.marks:
                marked[:, np.equal(watch.marks, first)] = batch.read(slots)[:, None]
            for host in (host for host in hosts if host.due[first]):
                batch.call(host, first)
            rows = slice(*np.searchsorted(watch.rows, [first, last]))
            recorded[:, rows] = batch.advance(first, last, watch.rows[rows], picks)[: len(recorded)]
            on_progress((last - first) * len(runs))
            if batch.all_ended():
                marked[:, np.greater_equal(watch.marks, last)] = batch.read(slots)[:, None]
                recorded[:, rows.stop :] = np.nan
                on_progress((len(timeline) - last) * len(runs))
                break

        failed_at = batch.failed_at()
        recorded[timeline.times[watch.rows] > failed_at[: len(recorded), None]] = np.nan
        failures = self.failures(batch, np.isfinite(failed_at))
        beyond_bounds = loop.bounds.excess(batch.read(loop.bounds.slots))
        performance = batch.read(loop.control.performance.slots)[: watch.measured_runs]
        return Outcome(marked, recorded, beyond_bounds, failures, performance)

    def failures(self, batch: "Batch", ended: Array) -> dict[int, Failure]:
        """Why the runs in the mask `ended` failed or tripped, by their position in the batch."""
        if not ended.any():
            return {}
        slots = batch.read(range(len(self.loop.program.defaults)))
        return {int(i): self._examiner.failure(slots[i]) for i in np.flatnonzero(ended)}

    @property
    def noise_levels(self) -> dict[str, float]:
        """The standard deviation of each sensor's and actuator's noise, by the name of its slot."""
        program = self.loop.program
        slots = (name for name in program.index if name.startswith("noise."))
        return {name: program.defaults[program.index[name]] for name in slots}

    def _hosts(self) -> list[Host]:
        return [Host(self.loop, index) for index in self.loop.control.hosts]

    @cached_property
    def _whole_table(self) -> Table:
        return self.loop.program.table()

    @cached_property
    def _measuring_table(self) -> Table:
        return self.loop.program.table([Role.PERFORMANCE])

    @cached_property
    def _examiner(self) -> Examiner:
        return Examiner(self.loop)


class Batch:
    """The slots of some runs, laid out in groups of lanes."""

    def __init__(self, simulator: Simulator, seed: int, runs: Array, own: Mapping[str, Array]):
        self._machine, self._program = simulator.machine, simulator.loop.program
        program, lanes = self._program, self._machine.lanes
        self._detailed, self._detailed_groups = self._machine, 0
        self._may_trip = bool(simulator.loop.experiment.plant.trips)
        self._count, self.groups = len(runs), -(-len(runs) // lanes)
        self._slots = aligned(self.groups, len(program.defaults), lanes)
        self._slots[:] = np.array(program.defaults)[:, None]
        # Spare lanes repeat the last run, so that they never ask for more steps than it does.
        places = np.arange(self.groups * lanes).reshape(-1, lanes)
        self._run_in_lane = np.minimum(places, len(runs) - 1)
        given = [name for name in own if name in program.index]
        slots = [*(program.index[name] for name in given), *program.streams.values()]
        keys = noise.keys_of_all(seed, runs, program.streams).view(float)
        values = np.concatenate([np.reshape([own[n] for n in given], (-1, len(runs))), keys])
        self._slots[:, slots] = values[:, self._run_in_lane].swapaxes(0, 1)

    def on(self, table: Table | Array) -> "Batch":
        """A copy of the runs as they stand, whose ticks are the rows of another table."""
        other = copy.copy(self)
        other._machine, other._slots = with_table(self._machine, table), aligned(*self._slots.shape)
        other._slots[:] = self._slots
        return other

    def switch_on(self, table: Table, runs: int) -> None:
        """Let so many runs, from the first, follow a table with optional stages."""
        self._detailed = with_table(self._machine, table)
        self._detailed_groups = min(-(-runs // self._machine.lanes), self.groups)

    def write(self, slot: int, values: Array) -> None:
        """Set one slot, to a value for each run."""
        self._slots[:, slot] = values[self._run_in_lane]

    def read(self, slots: Sequence[int]) -> Array:
        """The values of slots, shape (runs, slots)."""
        return self._by_run(self._slots[:, slots])

    def failed_at(self) -> Array:
        """When each run failed or tripped; infinite for those that have not."""
        return self.read([self._program.index["failed_at"]])[:, 0]

    def all_ended(self) -> bool:
        """Whether no run goes on. Only a plant with trips pays for finding that out."""
        return self._may_trip and not self._going().any()

    def advance(self, first: int, last: int, rows: Array, picks: Array) -> Array:
        """Run the ticks, and return the picked signals at `rows`, shape (runs, rows, picks)."""
        sink = self._sink(first, last, rows, picks)
        spans = [[0, self.groups]]
        if self._may_trip and not (going := self._going()).all():
            sink.out[~going] = np.nan
            spans = np.flatnonzero(np.diff(np.r_[False, going, False])).reshape(-1, 2).tolist()
        for begin, end in spans:
            middle = min(max(self._detailed_groups, begin), end)
            for machine, a, b in ((self._detailed, begin, middle), (self._machine, middle, end)):
                if a < b:
                    part = Sink(sink.positions, sink.picks, sink.out[a:b])
                    machine.run(self._slots[a:b], int(first), int(last), part)
        return self._by_run(sink.out)

    def call(self, host: Host, tick: int) -> None:
        """Let a host block act on what it would read at `tick`. At the first, it starts."""
        alive = np.isinf(self.failed_at())
        if tick == 0:
            host.start(self.peek(host, tick, noisy=False), alive)
        outputs = host.step(self.peek(host, tick), alive)
        for slot, values in zip(host.writes, outputs.T, strict=True):
            self.write(slot, values)

    def peek(self, host: Host, tick: int, noisy: bool = True) -> Array:
        """What a host block would read at `tick`, found by trying the tick on a copy."""
        trial, nothing = aligned(*self._slots.shape), np.zeros(0, dtype=np.int64)
        trial[:] = self._slots
        if not noisy:
            slots = self._program.index
            trial[:, [slots[name] for name in slots if name.startswith(("noise.", "bias."))]] = 0.0
        sink = self._sink(tick, tick + 1, nothing, nothing)
        self._machine.run(trial, int(tick), int(tick) + 1, sink, peek=True)
        return self._by_run(trial[:, host.reads])

    def _going(self) -> Array:
        """For each group, whether any of its runs goes on."""
        return np.asarray(np.isinf(self._slots[:, self._program.index["failed_at"]]).any(axis=1))

    def _sink(self, first: int, last: int, rows: Array, picks: Array) -> Sink:
        positions = np.full(last - first, -1, dtype=np.int64)
        positions[rows - first] = np.arange(len(rows))
        out = aligned(self.groups, len(rows), len(picks), self._machine.lanes)
        return Sink(positions, picks, out)

    def _by_run(self, grouped: Array) -> Array:
        by_lane = grouped.transpose(0, -1, *range(1, grouped.ndim - 1))
        return by_lane.reshape(self._run_in_lane.size, *by_lane.shape[2:])[: self._count]
