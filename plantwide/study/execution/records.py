"""The tallies of a study's chunks, gathered for each structure."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from plantwide.engine.failure import Failure
from plantwide.errors import located
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.model.signals import EVENT
from plantwide.study.execution.chunks import Runner, Tally
from plantwide.study.execution.scores import score
from plantwide.study.execution.settling import settling
from plantwide.study.execution.verdict import Verdict, offsets, verdict
from plantwide.study.results.feasibility import BOUND_TOLERANCE

_PERCENTILES = {"p5": 0.05, "p50": 0.5, "p95": 0.95}
_QUIET_RUNS = 8  # that are followed without noise, where each run draws its own plant or script
_PAIRED_RUNS = 256  # that are run with and without noise, to tell what it adds to a violation


class Violation(NamedTuple):
    """A row of `Comparison.violations`."""

    structure: str
    constraint: str
    integral: float
    peak: float
    share: float
    settled: float
    tolerance: float


class Records:
    """A `Record` for each structure, filled chunk by chunk in any order.

    The numbers of all runs lie in one table from the start, so that they are held only once.
    """

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self._columns: dict[str, Array] = {}
        self._tallies: dict[int, dict[str, Tally]] = {}

    def __iter__(self) -> Iterator["Record"]:
        for index, name in enumerate(self.runner.simulators):
            tallies = [self._tallies[start][name] for start in sorted(self._tallies)]
            columns = {key: self._columns[key][index] for key in tallies[0].columns}
            yield Record(name, columns, tallies, self.runner)

    def missing(self) -> list[range]:
        """The chunks that have not been added yet."""
        return [chunk for chunk in self.runner.chunks if chunk.start not in self._tallies]

    def add(self, chunk: range, tallies: dict[str, Tally]) -> None:
        """Take in one chunk."""
        runs, kept = self.runner.runs, {}
        places = slice(chunk.start - runs.start, chunk.stop - runs.start)
        for index, (name, tally) in enumerate(tallies.items()):
            for key, values in tally.columns.items():
                if key not in self._columns:
                    self._columns[key] = np.zeros((len(tallies), len(runs)))
                self._columns[key][index, places] = values
            kept[name] = replace(tally, columns=dict.fromkeys(tally.columns, np.zeros(0)))
        self._tallies[chunk.start] = kept

    def runs(self) -> pd.DataFrame:
        """A row for each structure and run."""
        runs, structures = self.runner.runs, np.array(list(self.runner.simulators), dtype=object)
        failed_at, signal = self._endings([record.failures for record in self])
        tripped_at, trip = self._endings([record.trips for record in self])
        columns = {
            "structure": np.repeat(structures, len(runs)),
            "run": np.tile(np.arange(runs.start, runs.stop), len(structures)),
            **self._columns,
            "failed": np.isfinite(failed_at),
            "failed_at": failed_at,
            "failed_signal": signal,
            "tripped": np.isfinite(tripped_at),
            "tripped_at": tripped_at,
            "trip": trip,
        }
        return pd.DataFrame({key: values.ravel() for key, values in columns.items()}, copy=False)

    def _endings(self, structures: list[dict[int, Failure]]) -> tuple[Array, Array]:
        """The time and the signal of each, shape (structures, runs)."""
        runs = self.runner.runs
        times = np.full((len(structures), len(runs)), np.nan)
        signals = np.full(times.shape, "", dtype=object)
        for index, endings in enumerate(structures):
            for run, ending in endings.items():
                times[index, run - runs.start] = ending.time
                signals[index, run - runs.start] = ending.signal
        return times, signals


class Record:
    """One structure over all its runs.

    One that trips has no means, as those of the other runs would leave out its worst.
    """

    def __init__(
        self, name: str, columns: dict[str, Array], tallies: Sequence[Tally], runner: Runner
    ) -> None:
        self.name, self._tallies, self._runner, self._setup = name, tallies, runner, runner.setup
        self.columns, self.seconds = columns, sum(tally.seconds for tally in tallies)
        ended = {run: why for tally in tallies for run, why in tally.failures.items()}
        self.failures = {run: why for run, why in ended.items() if not why.tripped}
        self.trips = {run: why for run, why in ended.items() if why.tripped}
        self._held = math.nan if self.trips else (len(runner.runs) - len(ended)) or math.nan
        self._moments = np.sum([tally.settled_excess for tally in tallies], axis=0) / self._held

    def mean(self, column: str) -> float:
        """The mean over the runs that held."""
        return float(np.nansum(self.columns[column]) / self._held)

    def events(self) -> dict[str, float]:
        """How often each event happens in a run."""
        counts = (column for column in self.columns if column.startswith(EVENT))
        return {column.removeprefix(EVENT): self.mean(column) for column in counts}

    def violations(self) -> list[Violation]:
        """A row for each constraint."""
        return [
            Violation(
                structure=self.name,
                constraint=name,
                integral=self.mean(f"violation.{name}"),
                peak=self._peak(name),
                share=self.mean(f"share.{name}"),
                settled=self._moments[0, :, index].max(),
                tolerance=self._setup.experiment.tolerances[index],
            )
            for index, name in enumerate(names(self._setup.plant.constraints))
        ]

    def iae(self) -> list[tuple[str, str, str, str, float]]:
        """The rows of `Comparison.iae`."""
        loops = self._runner.simulators[self.name].loop.control.performance.loops
        pairs = zip(loops, self._performance, strict=False)
        return [(self.name, loop.name, loop.cv, loop.mv, iae) for loop, iae in pairs]

    def movement(self) -> list[tuple[str, str, float, float]]:
        """The rows of `Comparison.movement`."""
        inputs, duration = names(self._setup.plant.inputs), self._setup.document.duration
        moved, at_limit = self._performance[len(self.iae()) :].reshape(2, len(inputs))
        rows = zip(inputs, moved, np.minimum(at_limit / duration, 1.0), strict=True)
        return [(self.name, *row) for row in rows]

    @cached_property
    def _performance(self) -> Array:
        runs = np.concatenate([tally.performance for tally in self._tallies])
        if self.trips or not len(runs):
            return np.full(runs.shape[1], np.nan)
        return np.asarray(runs.mean(axis=0))

    def segments(self) -> pd.DataFrame:
        """A row for each segment of the script."""
        loss, raw = np.sum([tally.segment_loss for tally in self._tallies], axis=0) / self._held
        times = self._setup.segments.times
        spans = {"start": times[:-1], "end": times[1:]}
        return pd.DataFrame({"structure": self.name, **spans, "loss": loss, "raw_loss": raw})

    def bands(self) -> pd.DataFrame:
        """A row for each plotted signal and time. If all runs failed, the first one stands in.

        A run that trips counts until it does.
        """
        runner, signals = self._runner, self._runner.band_signals
        times = self._setup.experiment.timeline.times[runner.band_rows]
        if parts := [tally.band for tally in self._tallies if tally.band.size]:
            ordered = np.ascontiguousarray(np.concatenate(parts).T)
            ordered.sort()
        else:
            rows = np.unique(np.searchsorted(runner.kept_rows, runner.band_rows))
            times = self._setup.experiment.timeline.times[runner.kept_rows[rows]]
            picks = [runner.simulators[self.name].loop.recorded.index(name) for name in signals]
            ordered = self._tallies[0].whole[0, rows][:, picks].T[..., None]
        columns = {key: _percentile(ordered, share).ravel() for key, share in _PERCENTILES.items()}
        index = {"signal": np.repeat(signals, len(times)), "time": np.tile(times, len(signals))}
        return pd.DataFrame({"structure": self.name, **index, **columns})

    def trajectories(self) -> pd.DataFrame:
        """A row for each kept run and kept sample."""
        whole, timeline = self._tallies[0].whole, self._setup.experiment.timeline
        signals = self._runner.simulators[self.name].loop.recorded
        table = pd.DataFrame(whole.reshape(-1, len(signals)), columns=signals, copy=False)
        table.insert(0, "time", np.tile(timeline.times[self._runner.kept_rows], len(whole)))
        table.insert(0, "run", np.repeat(self._runner.runs[: len(whole)], whole.shape[1]))
        table.insert(0, "structure", self.name)
        if not self.trips:
            return table
        ends = table["run"].map({run: trip.time for run, trip in self.trips.items()})
        return table[~(table["time"] > ends)]

    @property
    def first_trip(self) -> int | None:
        """The run that trips soonest."""
        return min(self.trips, key=lambda run: self.trips[run].time, default=None)

    def shutdown(self) -> str:
        """Which trips ended runs, if any did, and when the soonest came."""
        if (run := self.first_trip) is None:
            return ""
        trip, counts = self.trips[run], Counter(trip.signal for trip in self.trips.values())
        text = (
            f"{len(self.trips)} of {len(self._runner.runs)} runs tripped; run {run} at "
            f"{trip.time:.6g} {self._setup.plant.time_unit} on {trip.signal}"
        )
        each = ", ".join(f"{count} on {name}" for name, count in counts.most_common())
        return f"{text} ({each})" if len(counts) > 1 else text

    def failure(self) -> str:
        """What happened to the first run that failed, if any did."""
        for run, failure in self.failures.items():
            return (
                f"{len(self.failures)} of {len(self._runner.runs)} runs failed; run {run} at "
                f"{failure.time:.6g} {self._setup.plant.time_unit} in {failure.signal}: "
                f"{failure.reason}"
            )
        return ""

    @cached_property
    def verdict(self) -> Verdict:
        """How the structure ends the script's segments. Nothing is said if it has no means."""
        if math.isnan(self._held):
            return Verdict()
        runner, setup = self._runner, self._setup
        simulator, drawn = runner.simulators[self.name], setup.scenario.script.random
        typical = runner.runs[:_QUIET_RUNS] if drawn else range(1)
        runs = np.array(list(dict.fromkeys([*typical, *(self._worst_runs() if drawn else [])])))
        read = simulator.loop.structure.sensors
        biased = any(sensor.bias for sensor in setup.plant.sensors if sensor.name in read)
        with located(f"structures.{self.name}"):
            own = setup.own_values(runner.seed, runs)
            quiet = settling(setup, simulator, runner.seed, runs, own)
            same_plant = not (drawn or biased or quiet.failed[0]) and setup.is_random([simulator])
            without_noise = quiet.offset[0] if same_plant else self._excess_without_noise()
        offset = offsets(setup, self._moments, int(self._held), without_noise, same_plant)
        peaks = [self._peak(name) for name in names(setup.plant.constraints)]
        return verdict(setup, offset, peaks, quiet, len(typical))

    def infeasibility(self) -> str:
        """The constraints that are broken for good or too far, if any are."""
        setup, reasons = self._setup, []
        for name in names(setup.plant.constraints):
            limit = setup.document.loss.peak.get(name, math.inf)
            if name in self.verdict.reasons:
                reasons.append(self.verdict.reasons[name])
            elif (peak := self._peak(name)) > limit:
                reasons.append(f"{name} peaks {peak:.3g} past its limit (allowed {limit:g})")
        beyond = np.max([tally.beyond_bounds for tally in self._tallies], axis=0)
        if np.any(beyond > BOUND_TOLERANCE):
            state = self._runner.simulators[self.name].loop.bounds.states[beyond.argmax()]
            reasons.append(f"{state.name} leaves its bounds by {beyond.max() * state.size:.3g}")
        return "; ".join(reasons)

    def _worst_runs(self) -> list[int]:
        """Those that lose the most and break each constraint the most, where a rare cycle shows."""
        keys = ["loss", *(f"violation.{name}" for name in names(self._setup.plant.constraints))]
        broken = (self.columns[key] for key in keys if np.any(self.columns[key] > 0))
        return [self._runner.runs[int(np.nanargmax(column))] for column in broken]

    def _excess_without_noise(self) -> Array:
        """The runs' mean settled excess, less what noise adds to it in the first of them."""
        runner, setup, excess = self._runner, self._setup, self._moments[0]
        simulator = runner.simulators[self.name]
        noises = [name for name, level in simulator.noise_levels.items() if level]
        too_far = (excess > setup.experiment.tolerances) & ~setup.segments.restless[:, None]
        if not (noises and too_far.any()):
            return np.asarray(excess)
        runs = np.array(runner.runs[:_PAIRED_RUNS])
        own = setup.own_values(runner.seed, runs)
        silent = own | {name: np.zeros(len(runs)) for name in noises}
        noisy, quiet = (
            score(setup, simulator, runner.seed, runs, given) for given in (own, silent)
        )
        added = (noisy.settled_excess - quiet.settled_excess)[noisy.held & quiet.held, 0]
        return np.asarray(excess - added.sum(axis=0) / max(len(added), 1))

    def _peak(self, constraint: str) -> float:
        return float(np.fmax.reduce(self.columns[f"peak.{constraint}"]))


def _percentile(ordered: Array, share: float) -> Array:
    """Along the last axis, which is sorted: sorting once is far faster than NumPy's percentiles."""
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)  # NaN sorts last
    position = share * np.maximum(counts - 1, 0)
    low, high = (
        np.take_along_axis(ordered, whole(position).astype(int), axis=-1)
        for whole in (np.floor, np.ceil)
    )
    return np.asarray(low + (high - low) * (position % 1))[..., 0]
