"""Where a structure is heading when each segment of the script ends, and whether it oscillates.

Noise hides both, and a segment may end too soon to show them. So a run is made without noise, and
where it has not come to rest, a copy of it goes on with the disturbances held.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plantwide.engine.excursion import Excursion
from plantwide.engine.simulator import Simulator
from plantwide.errors import PlantwideError
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import TRIP, excess_of, hidden_signals, names, sizes
from plantwide.study.setup.setup import Setup

_WINDOWS = (0.5, 1.0, 3.5)  # of a segment; each is run twice, and the second held against the first
PATIENCE = 2 * sum(_WINDOWS)
"""How many times its own length a segment is prolonged at most."""

_NUDGE = 0.01  # of the noise, early in each segment, so that an unstable steady state is left
_FEWEST_SAMPLES = 40  # that a segment counts as, when it is prolonged
_STILL, _ROUNDING = 5e-3, 1e-5  # of a signal's range in the run, and of its size
_TURNING = 3.0  # times its range, the path of a signal over one and a half cycles
_SUSTAINED = 0.7, 0.9  # of the swing in the window before: for long windows, and for short ones
_GROWING = 1.5  # times the swing in the window before
_MOST_STATES = 30  # that are watched
_LEG_VALUES, _ROUGH_ROWS = 2**20, 40


class _Window(NamedTuple):
    """Some samples. Shapes are (runs, signals), and (runs, constraints) for the means."""

    samples: int
    low: Array
    high: Array
    path: Array
    reversals: Array
    end: Array
    mean: Array
    mean_excess: Array

    @property
    def swing(self) -> Array:
        return np.asarray(self.high - self.low)


@dataclass(frozen=True)
class Settling:
    """Arrays of shape (runs, segments, constraints), or (runs, segments) for an oscillation.

    An excess is max(g, 0), or |g| for an equality. Segments that are not judged hold zeros.
    """

    signals: list[str]
    failed: Array
    """For each run, whether it failed or tripped within the script. It then holds zeros."""
    offset: Array
    """The excess of the mean of g over the segment's tail."""
    excess: Array
    """The mean of the excess over that tail, which is more if g swings across its limit."""
    final: Array
    """The excess once the segment has been prolonged."""
    moving: Array
    """Whether g had not come to rest even then."""
    peak: Array
    """The excess that a sustained oscillation reaches."""
    oscillating: Array
    """The number among `signals` of the one that shows a sustained oscillation best, or -1."""
    swing: Array
    period: Array
    cut_short: Array
    """Whether the run failed, or a host block could not go on, when the segment was prolonged."""
    trips: Array
    """The name of the trip that ended the prolonged segment, or an empty text."""


def settling(
    setup: Setup,
    simulator: Simulator,
    seed: int,
    runs: Array,
    own: Mapping[str, Array],
    *,
    rough: bool = False,
) -> Settling:
    """Follow runs, given as for `Simulator.simulate`, without their noise and their biases.

    A `rough` look is much quicker: it takes an oscillation in a segment's tail for a lasting one.
    """
    unbiased = {name: values for name, values in own.items() if not name.startswith("bias.")}
    return _Follower(setup, simulator, Excursion(simulator, seed, runs, unbiased), rough).follow()


class _Follower:
    def __init__(self, setup: Setup, simulator: Simulator, runs: Excursion, rough: bool) -> None:
        self._setup, self._runs, self._rough = setup, runs, rough
        plant, loop, self._timeline = setup.plant, simulator.loop, setup.experiment.timeline
        hidden = hidden_signals(plant)
        own = tuple(state for state in plant.states if state.name not in hidden)
        states = own[:: 1 + len(own) // (_MOST_STATES + 1)]
        self._signals = [*(c.signal for c in plant.constraints), *names(plant.inputs + states)]
        self._g, self._trips = slice(len(plant.constraints)), plant.trips
        self._trip_g = slice(len(self._signals), None)
        self._signals += [TRIP + name for name in plant.trips]
        self._tolerances = np.array(setup.experiment.tolerances)
        never = np.full(len(plant.trips), np.inf)  # a swing in a trip's g shows in the states
        self._least = np.r_[0.1 * self._tolerances, _ROUNDING * sizes(plant.inputs + states), never]
        constraints = names(plant.constraints)
        self._totals = [f"{kind}.{c}" for kind in ("integral", "violation") for c in constraints]
        self._dithers = any(block.dithers() for block in loop.blocks)
        self._timed = "time" in loop.structure.reads
        self._costly = bool(loop.structure.hosts) or len(own) > _MOST_STATES
        self._low = np.full((runs.count, len(self._signals)), np.inf)
        self._high = -self._low

        shape = (runs.count, len(setup.segments))
        offset, excess, final, peak = np.zeros((4, *shape, len(constraints)))
        moving, oscillating = np.zeros(peak.shape, dtype=bool), np.full(shape, -1)
        swing, period = np.zeros((2, *shape))
        self._found = Settling(
            self._signals,
            runs.failed,
            offset,
            excess,
            final,
            moving,
            peak,
            oscillating,
            swing,
            period,
            np.zeros(shape, dtype=bool),
            np.full(shape, "", dtype=object),
        )

    def follow(self) -> Settling:
        segments, runs, found = self._setup.segments, self._runs, self._found
        ends = self._timeline.sample_number[segments.edges[1:]]
        for index, end in enumerate(ends):
            length = end - runs.sample
            fifth = max(length // 5, 1)
            if not segments.judged[index] or length < 2:
                self._look(runs, length)
                continue
            runs.scale_noise(_NUDGE)
            self._look(runs, min(fifth, length - 2 * fifth))
            runs.scale_noise(0.0)
            self._look(runs, end - runs.sample - 2 * fifth)
            before, tail = self._look(runs, fifth), self._look(runs, fifth)
            alive = ~runs.failed[:, None]
            found.offset[:, index] = alive * self._excess(tail.mean)
            found.excess[:, index] = found.final[:, index] = alive * tail.mean_excess
            self._prolong(index, length, before, tail)
        found.failed[:] = runs.failed
        return found

    def _prolong(self, index: int, length: int, before: _Window, tail: _Window) -> None:
        """Go on with each run for as long as its outcome is open."""
        segments, found = self._setup.segments, self._found
        forced = bool(segments.restless[index] or segments.ramping[index])
        # A violation that the script or a block's clock keeps up would end if these were held.
        excusable = ~(self._timed & _turns(before, tail)[:, self._g]) & (not forced)
        undecided = ~self._runs.failed
        if not (segments.restless[index] or self._timed):
            self._note_oscillation(index, undecided, before, tail)
            if self._rough:
                return
        if not segments.restless[index] or self._dithers:
            pending = excusable & self._pending(tail, tail.mean_excess, length)
            unsafe = pending.any(axis=1) | self._heads_for_a_trip(tail, length)
            undecided &= unsafe | ~self._calm(before, tail)
        if not undecided.any():
            return
        try:
            branch = self._runs.held()
            for samples in self._window_lengths(length):
                first, second = self._look(branch, samples), self._look(branch, samples)
                found.cut_short[undecided & branch.failed, index] = True
                self._note_trips(index, undecided, branch)
                undecided &= ~branch.failed
                found.final[branch.failed, index] = found.excess[branch.failed, index]
                steady = self._note_oscillation(index, undecided, first, second)
                final = self._final(second)
                updated = undecided[:, None] & excusable
                found.final[:, index][updated] = final[updated]
                moving = second.swing[:, self._g] > 0.02 * final
                found.moving[:, index][updated] = moving[updated]
                pending = excusable & self._pending(second, final, length)
                unsafe = pending.any(axis=1) | self._heads_for_a_trip(second, length)
                undecided &= ~steady & (unsafe | ~self._calm(first, second))
                if not undecided.any():
                    return
            # A cycle may be slow against every segment, and yet show over the whole script.
            last, whole = np.flatnonzero(segments.judged)[-1], self._runs.sample
            if index == last and samples < 2 * whole and not (self._rough or self._costly):
                samples = 2 * whole
                first, second = self._look(branch, samples), self._look(branch, samples)
                self._note_trips(index, undecided, branch)
                self._note_oscillation(index, undecided & ~branch.failed, first, second)
        except PlantwideError:  # a host block cannot go on, so what the script showed stands
            found.final[:, index], found.cut_short[:, index] = found.excess[:, index], True

    def _note_trips(self, index: int, runs: Array, branch: Excursion) -> None:
        for run in np.flatnonzero(runs & branch.failed & bool(self._trips)):
            if (failure := branch.failure(int(run))) and failure.tripped:
                self._found.trips[run, index] = failure.signal

    def _heads_for_a_trip(self, window: _Window, length: int) -> Array:
        """For each run, whether the g of a trip would pass zero at this pace."""
        end, swing = window.end[:, self._trip_g], window.swing[:, self._trip_g]
        rise = end - window.low[:, self._trip_g]
        ahead = end + np.maximum(rise * PATIENCE * length / window.samples, swing)
        return np.asarray((ahead > 0).any(axis=1))

    def _window_lengths(self, length: int) -> list[int]:
        shares = _WINDOWS[:1] if self._rough else _WINDOWS
        return [round(share * max(length, _FEWEST_SAMPLES)) for share in shares]

    def _pending(self, window: _Window, excess: Array, length: int) -> Array:
        """Which constraints are broken and still on their way, or might be broken at this pace."""
        swing, end = window.swing[:, self._g], window.end[:, self._g]
        broken = (excess > self._tolerances / 2) & (swing > 1e-3 * excess)
        ahead = end + (end - window.mean) * 2 * PATIENCE * length / window.samples
        threatened = (excess <= self._tolerances) & (self._excess(ahead) > 2 * self._tolerances)
        return np.asarray(broken | (threatened & (not self._costly) & (not self._dithers)))

    def _calm(self, first: _Window, second: _Window) -> Array:
        """For each run, whether no sustained oscillation can come of it."""
        turns, span = _turns(first, second), self._high - self._low
        grows = turns & (second.swing > np.maximum(1.05 * first.swing, self._least))
        straight = second.path <= 1.5 * second.swing
        dying = straight & (second.swing < np.minimum(0.5 * first.swing, 0.05 * span))
        calm = (~self._stirs(second) & ~grows) | dying | (self._costly & ~turns)
        if 2 * second.samples > 1.5 * self._runs.sample:  # too long one way for half a cycle
            calm |= ~_turns(first, second, 1.001)
        return np.asarray(calm.all(axis=1) | self._dithers)

    def _stirs(self, window: _Window) -> Array:
        still = _STILL * (self._high - self._low)
        return np.asarray(window.swing > np.maximum(still, self._least))

    def _note_oscillation(self, index: int, runs: Array, first: _Window, second: _Window) -> Array:
        """Note what two windows show of the marked `runs`. Returns which repeat themselves."""
        found = self._found
        kept = second.swing / divisor(np.maximum(first.swing, 1e-9 * second.swing))
        of_the_run = 1.0 if self._rough else second.samples / self._timeline.sample_number[-1]
        sustained = kept >= np.clip(_SUSTAINED[0] ** of_the_run, *_SUSTAINED)
        lasting = self._stirs(second) & _turns(first, second) & sustained
        lasting &= not self._dithers
        share = lasting * second.swing / divisor(self._high - self._low)
        share[:, self._g] *= 0.5  # a variable tells a reader more than its constraint does
        clearest = np.arange(len(runs)), share.round(2).argmax(axis=1)
        swing, path = second.swing[clearest], (first.path + second.path)[clearest]
        time = 2 * (second.samples - 1) * self._timeline.sample_time
        found.oscillating[runs, index] = np.where(lasting.any(axis=1), clearest[1], -1)[runs]
        found.swing[runs, index] = swing[runs]
        # Ripple adds reversals, and growth shortens the path: each count errs in its own case.
        reversals = (first.reversals + second.reversals)[clearest]
        swings = path / np.maximum(swing, 1e-9 * divisor(path))
        half_cycles = np.where(kept[clearest] > _GROWING, reversals, swings)
        found.period[runs, index] = 2 * time / np.maximum(half_cycles[runs], 1e-150)
        found.peak[runs, index] = np.where(lasting[:, self._g], self._peak(second), 0.0)[runs]
        repeats = (lasting & (np.abs(kept - 1) < 0.003)) | ~self._stirs(second)
        return np.asarray(lasting.any(axis=1) & repeats.all(axis=1))

    def _final(self, window: _Window) -> Array:
        """The excess that a window ends with. A swing counts in full, and a dither by its mean."""
        swings = window.path[:, self._g] > 1.5 * window.swing[:, self._g]
        swung = window.mean_excess if self._dithers else self._peak(window)
        return np.where(swings, swung, self._excess(window.end[:, self._g]))

    def _peak(self, window: _Window) -> Array:
        low, high = (self._excess(g[:, self._g]) for g in (window.low, window.high))
        return np.asarray(np.maximum(low, high))

    def _excess(self, g: Array) -> Array:
        return excess_of(self._setup.plant, g)

    def _look(self, runs: Excursion, samples: int) -> _Window:
        """Advance the runs, in legs of bounded size."""
        totals, shape = runs.read(self._totals), self._low.shape
        low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
        path, reversals = np.zeros((2, *shape))
        leg = runs.leg if self._rough else min(runs.leg, 1 + _LEG_VALUES // self._low.size)
        end = None
        for done in range(0, samples, leg):
            count = min(leg, samples - done)
            values = runs.advance(count, self._signals, _rough_rows(count) if self._rough else None)
            # Reductions are several times quicker along the axis that is last in memory.
            values = np.nan_to_num(np.ascontiguousarray(values.transpose(0, 2, 1)), copy=False)
            low, high = np.minimum(low, values.min(axis=2)), np.maximum(high, values.max(axis=2))
            moves = np.diff(values)
            path += np.abs(moves).sum(axis=2)
            reversals += np.count_nonzero(np.diff(moves > 0), axis=2)
            path += 0.0 if end is None else np.abs(values[..., 0] - end)
            end = values[..., -1]
        if runs is self._runs:
            self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)
        means = (runs.read(self._totals) - totals) / (max(samples, 1) * self._timeline.sample_time)
        end = low if end is None else end
        return _Window(samples, low, high, path, reversals, end, *np.hsplit(means, 2))


def _turns(first: _Window, second: _Window, times: float = _TURNING) -> Array:
    """Which signals go back and forth over two windows, so many `times` their range."""
    span = np.maximum(first.high, second.high) - np.minimum(first.low, second.low)
    return np.asarray(first.path + second.path > times * span)


def _rough_rows(count: int) -> Array:
    """A few of `count` samples, unevenly spaced, so that no oscillation hides between them."""
    return np.unique(np.round((count - 1) * np.linspace(0, 1, _ROUGH_ROWS) ** 1.5)).astype(int)
