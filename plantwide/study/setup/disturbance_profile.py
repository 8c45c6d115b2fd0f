"""The disturbances of a study tick by tick, and the optimum that the loss is measured from."""

from collections.abc import Callable, Sequence
from itertools import compress

import casadi as ca
import numpy as np

from plantwide.analysis.steady.least_violation import LeastViolation
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.engine.loop.experiment import Conditions
from plantwide.engine.loop.timeline import Ticks, Timeline
from plantwide.engine.program import Profile, Program
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, Expr, clip, column
from plantwide.model.plant import Plant, values
from plantwide.model.point import Optimum
from plantwide.study.scenario.script import Draw, Script, Signal
from plantwide.study.setup import surrogate
from plantwide.study.setup.optimum_notes import optimum_notes
from plantwide.study.setup.stretches import Stretches
from plantwide.study.setup.traced_signals import computed_levels, traced

_SOLVED_OUTRIGHT = 300  # distinct points of a script; past this, they are interpolated
_INTERPOLATION_ERROR = 1e-6  # of each quantity's spread
_MOST_HELD = 3_000_000  # values, each of which takes some 50 bytes
_POINTS_PER_VARIABLE = 250
_POINTS_IF_LARGE, _LARGE = 80, 40  # states, past which solving takes longer than the runs
_RARE = 3.0  # standard deviations past which a fit can do without an optimum
_WIDEST = 4.5  # standard deviations that a fit covers


class FixedProfile:
    """A script that is the same in all runs. Its optimum is solved once and becomes columns."""

    def __init__(
        self, script: Script, timeline: Timeline, stretches: Stretches, optimizer: Optimizer
    ) -> None:
        self.stretches = stretches
        self._d = mean_disturbances(script, stretches.ticks)
        self.jumps, count = stretches.jumps, len(stretches)
        n_d, p = len(self._d), values(optimizer.plant.parameters)
        in_time = self._d.transpose(2, 1, 0).reshape(3 * count, n_d)
        _, first, inverse = np.unique(in_time, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        points = np.hstack([in_time[first[order]], np.tile(p, (len(first), 1))])
        self._n_constraints = len(optimizer.plant.constraints)
        optimizer.explore(points)
        self.optima, solved = self._solved(optimizer, points)
        self.notes = optimum_notes(optimizer, self.optima)
        by_tick = solved[np.argsort(order)[inverse.ravel()]].reshape(count, 3, -1)
        self._targets = by_tick.transpose(2, 1, 0)

    def attach(self, program: Program, p: Expr) -> Callable[[Expr], Conditions]:
        """See `DisturbanceProfile`."""
        repeats, parts = self.stretches.repeats, (self._d, self._targets)
        d, targets = ([program.profile(row, repeats) for row in rows] for rows in parts)

        def conditions(s: Expr) -> Conditions:
            now, optimum = (column(profile(s) for profile in part) for part in (d, targets))
            return _conditions(now, optimum, self.optima)

        return conditions

    def _solved(self, optimizer: Optimizer, points: Array) -> tuple[list[Optimum], Array]:
        """Some optima, and their `targets` at all points: interpolated where that proves exact."""
        if len(points) > _SOLVED_OUTRIGHT:
            spaced = np.linspace(0, len(points) - 1, _SOLVED_OUTRIGHT).round().astype(int)
            optima = follow(optimizer, points[spaced])
            fitted = surrogate.fit(optima, optimizer.branch_of).map(len(points))(points.T).full().T
            between = (spaced[:-1:3] + spaced[1::3]) // 2
            tried = np.r_[between, fitted.argmin(axis=0), fitted.argmax(axis=0)]
            exact = self._rows(follow(optimizer, points[tried]))
            spread = np.ptp(exact, axis=0) + 1e-3 * np.abs(exact).max(axis=0)
            if np.all(np.abs(fitted[tried] - exact) <= _INTERPOLATION_ERROR * spread + 1e-12):
                return optima, fitted
        optima = follow(optimizer, points)
        # A short stretch beyond what is feasible must stay among those that are kept.
        first_beyond = next((o for o in optima if isinstance(o, LeastViolation)), None)
        every = 1 + len(optima) // _SOLVED_OUTRIGHT
        kept = [o for index, o in enumerate(optima) if index % every == 0 or o is first_beyond]
        return kept, self._rows(optima)

    def _rows(self, optima: Sequence[Optimum]) -> Array:
        rows = np.array([surrogate.targets(optimum) for optimum in optima])
        rows[:, 1 : 1 + self._n_constraints] = np.abs(rows[:, 1 : 1 + self._n_constraints])
        return rows


class FittedProfile:
    """A script that differs between runs, or moves for very long. The optimum is a fit."""

    def __init__(
        self, script: Script, timeline: Timeline, stretches: Stretches, optimizer: Optimizer
    ) -> None:
        self._script, self._timeline, self._plant = script, timeline, optimizer.plant
        self.stretches = stretches
        drifting = any(signal.drifts for signal in script.signals)
        self.jumps = self.stretches.jumps | (timeline.is_sample & drifting)
        self.notes: list[str] = []
        points, rare = self._likely_points()
        optimizer.explore(points[~rare])
        self.optima = follow(optimizer, points, rare)
        self.notes += optimum_notes(optimizer, self.optima)
        self.fitted = surrogate.fit(self.optima, optimizer.branch_of)

    def attach(self, program: Program, p: Expr) -> Callable[[Expr], Conditions]:
        """See `DisturbanceProfile`."""
        signals = [self._traced(program, signal) for signal in self._script.signals]

        def conditions(s: Expr) -> Conditions:
            d = column(signal(s) for signal in signals)
            return _conditions(d, self.fitted(column([d, p])), self.optima)

        return conditions

    def _traced(self, program: Program, signal: Signal) -> Callable[[Expr], Expr]:
        value = traced(program, self._timeline, signal, self._levels(program, signal))
        lower, upper = self.stretches.limits(signal)
        return (lambda s: clip(value(s), lower, upper)) if signal.random else value

    def _levels(self, program: Program, signal: Signal) -> list[Profile]:
        """The signal's mean, and the weight of each of its draws."""
        if too_long_to_hold(self.stretches, self._plant):
            return computed_levels(program, self._timeline, signal)
        levels = signal.on(self.stretches.ticks)
        return [program.profile(level, self.stretches.repeats) for level in levels]

    def _likely_points(self) -> tuple[Array, Array]:
        """Points (d, p) such as the runs will meet, and which of them are far out in a tail.

        Every other point is drawn twice as wide.
        """
        script, timeline, rng = self._script, self._timeline, np.random.default_rng(0)
        moved = sum(bool(signal.events) or len(signal.times) > 1 for signal in script.signals)
        each = _POINTS_IF_LARGE if len(self._plant.states) > _LARGE else _POINTS_PER_VARIABLE
        count = each * (1 + len(script.parameter_draws) + moved)
        ticks = self._random_ticks(rng, count)
        rare = np.zeros(count, dtype=bool)

        def deviations(draw: Draw) -> Array:
            if not draw.normal:
                return draw.spread * np.cos(np.pi * rng.random(count))
            widened = rng.standard_normal(count) * (1 + np.arange(count) % 2)
            rare[np.abs(widened) > _RARE] = True
            return draw.spread * np.asarray(np.clip(widened, -_WIDEST, _WIDEST))

        columns = []
        for signal in script.signals:
            levels = signal.on(timeline.ticks(ticks))
            mean, *weights = levels[:, rng.integers(3, size=count), np.arange(count)]
            drawn = (w * deviations(draw) for w, draw in zip(weights, signal.draws, strict=True))
            level = mean + sum(drawn)
            for event in signal.drifts:
                begun = timeline.times[ticks] >= event.at
                level = level + begun * deviations(Draw("", 0.0, event.drift or 0.0, normal=True))
            for wave in signal.waves:
                begun, (low, high) = timeline.times[ticks] >= wave.event.at, wave.reach
                spread = deviations(Draw("", 0.0, (high - low) / 2, normal=False))
                level = level + begun * ((low + high) / 2 + spread)
            limits = self.stretches.limits(signal) if signal.random else (-np.inf, np.inf)
            columns.append(np.clip(level, *limits))
            if (cut := np.mean((columns[-1] != level)[::2])) > 0.01:
                self.notes.append(
                    f"{signal.variable.name} is cut off at its declared range "
                    f"about {cut:.0%} of the time"
                )
        for parameter in self._plant.parameters:
            draw = script.parameter_draws.get(parameter.name)
            columns.append(parameter.value + (deviations(draw) if draw else np.zeros(count)))
        return np.column_stack(columns), rare

    def _random_ticks(self, rng: np.random.Generator, count: int) -> Array:
        """Half of them are spread over the segments, so that a short one is not missed."""
        timeline = self._timeline
        edges = timeline.tick_at(np.r_[self._script.segment_starts(), timeline.duration])
        segment = rng.integers(len(edges) - 1, size=count)
        first = edges[segment]
        in_segment = rng.integers(first, np.maximum(edges[segment + 1], first + 1))
        by_segment = rng.random(count) < 0.5
        return np.where(by_segment, in_segment, rng.integers(len(timeline), size=count))


def too_long_to_hold(stretches: Stretches, plant: Plant) -> bool:
    """Whether the disturbances and the optimum of all stretches would take too much memory."""
    width = 2 + len(plant.disturbances + plant.inputs) + len(plant.constraints)
    return len(stretches) * width > _MOST_HELD


def mean_disturbances(script: Script, ticks: Ticks) -> Array:
    """Without chance; shape (disturbances, 3, ticks)."""
    means = [signal.on(ticks)[0] for signal in script.signals]
    return np.reshape(means, (-1, 3, len(ticks.times)))


def follow(optimizer: Optimizer, points: Array, optional: Array | None = None) -> list[Optimum]:
    """The optimum at each row (d, p), continued from the nearest of those just solved.

    Rows that are marked as `optional` are left out if only they have none.
    """
    n_d, optima, solved = len(optimizer.plant.disturbances), list[Optimum](), list[int]()
    scaled = points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    for index, point in enumerate(points):
        first = max(0, len(solved) - _SOLVED_OUTRIGHT)
        distances = np.abs(scaled[solved[first:]] - scaled[index]).sum(axis=1)
        near = optima[first + int(distances.argmin())] if optima else None
        try:
            optima.append(optimizer.solve(point[:n_d], point[n_d:], near))
            solved.append(index)
        except SolveError as error:
            if optional is None or not optional[index]:
                raise SolveError(
                    f"{error}. The loss needs the optimum wherever the scenario goes"
                ) from None
    beyond = np.array([isinstance(optimum, LeastViolation) for optimum in optima])
    if optional is not None and optional[solved][beyond].all():
        return list(compress(optima, ~beyond))
    return optima


def _conditions(d: Expr, targets: Expr, optima: Sequence[Optimum]) -> Conditions:
    ends = np.cumsum([0, 1, len(optima[0].prices), len(optima[0].u), 1]).tolist()
    cost, multipliers, inputs, charge = ca.vertsplit(targets, ends)
    feasible = not any(isinstance(optimum, LeastViolation) for optimum in optima)
    return Conditions(d, cost, multipliers, inputs, 0.0 if feasible else charge)
