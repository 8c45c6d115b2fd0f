"""Judging layouts on the nonlinear plant with noise, and tuning them there on loss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from operator import methodcaller

import numpy as np

from plantwide.analysis.linear.simc import ROBUST_PEAK
from plantwide.design.synthesis.assembly import Assembly
from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.linear_loops import Wiring
from plantwide.design.synthesis.loops import Layout, Loop, Rejected, acting
from plantwide.design.synthesis.switching import Switching
from plantwide.design.tuning.descent import descended
from plantwide.design.tuning.jobs import on_threads
from plantwide.design.tuning.judge import Judge, JudgeSpec
from plantwide.design.tuning.parameters import REACH, TuningParameter, tunable
from plantwide.errors import PlantwideError
from plantwide.model.algebra import Array
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.spec import StudySpec
from plantwide.study.setup.setup import Setup

_SEED = 2**32 + 1  # not one that a user is likely to compare on
_RUNS, _RUNS_IF_BIASED = 1, 8
_DECADES = 1.0  # by which a gain or an integral time may move
_SETTLING = 6  # integral times that must fit in a stay
_RUNS_A_SECOND, _AT_ONCE = 600, 32
_PAST_A_LIMIT, _FRAGILE = 5.0, 100.0  # weights, against the logarithm of the loss
_MARGIN = 0.96  # of the limit on Ms, from which the penalty grows


class Contender:
    """A layout on the script of `setup`. `merit` is its excess over limits, then its loss."""

    def __init__(
        self, switching: Switching, layout: Layout, setup: Setup, *, pilots: bool = False
    ) -> None:
        self._switching, self.layout, self._setup = switching, layout, setup
        self.assembly = Assembly(switching.window.plant, switching.limits, layout)
        try:
            self._simulator = setup.compiled(setup.completed(self.assembly.tables), pilots=pilots)
        except PlantwideError as error:
            raise Rejected.by(error) from None
        self._runs = _RUNS_IF_BIASED if any(s.bias for s in setup.plant.sensors) else _RUNS
        self._runner = Runner(setup, {"": self._simulator}, _SEED, range(self._runs))

    @cached_property
    def merit(self) -> tuple[float, float]:
        """Less is better."""
        judge = self._judge([])
        ((loss, excess),) = judge.scored(np.zeros((1, 0)), judge.runs)
        return float(f"{excess:.2g}"), float(f"{np.nan_to_num(loss, nan=math.inf):.5g}")

    def tuned(self, seconds: float, threads: int | None, clock: Clock) -> Layout:
        """The layout tuned on loss, as `tune` judges it, for about so many seconds of one core.

        No clock is asked for that, but a count of the kernel's operations, so a design repeats.
        """
        parameters = [k for found in tunable(self._runner, "") if (k := self._confined(found))]
        if not parameters:
            return self.layout
        judge, owners = self._judge(parameters), list(map(self._owners, parameters))
        fragility = _Fragility(self._switching, self.layout, parameters, owners)
        scale = abs(self.merit[1]) or math.inf

        def merits(positions: Array) -> Array:
            parts = np.split(positions, range(_AT_ONCE, len(positions), _AT_ONCE))
            jobs = [methodcaller("scored", part, judge.runs) for part in parts]
            loss, excess = np.concatenate(on_threads(judge, threads)(jobs)).T
            share = np.nan_to_num(loss / scale, nan=0.0)  # a run that ends counts in the excess
            merit = np.arcsinh(share) + _PAST_A_LIMIT * excess + fragility(positions)
            return np.asarray(merit.round(6))

        # A gain moves with its integral time, so that the integral gain has a direction of its own.
        keys = [(k.index, k.key) for k in parameters]
        directions = [
            [other in (own, (own[0], own[1].replace("gain", "integral_time"))) for other in keys]
            for own in keys
        ]
        most = min(
            seconds / (self._simulator.seconds_per_run * self._runs), seconds * _RUNS_A_SECOND
        )
        best = descended(
            merits,
            np.array(directions, float),
            np.transpose([parameter.limits for parameter in parameters]),
            lambda count: count + len(parameters) < most and not clock.is_over(0.8),
        )
        loops = {loop.key: loop for loop in self.layout.loops}
        for parameter, position in zip(parameters, best, strict=True):
            value = parameter.rounded_at(position)
            for loop in (loops[owner.key] for owner in self._owners(parameter)):
                old, given = getattr(loop, parameter.key), parameter.value
                new = old + value - given if parameter.half_range else old * value / given
                loops[loop.key] = replace(loop, **{parameter.key: new})
        return replace(self.layout, loops=tuple(loops.values()))

    def _judge(self, parameters: Sequence[TuningParameter]) -> Judge:
        study = StudySpec(self._setup.scenario, seed=_SEED)
        return Judge(JudgeSpec(study, parameters, {}, self._runs, False), self._runner)

    def _owners(self, parameter: TuningParameter) -> Sequence[Loop]:
        block = self._simulator.loop.blocks[parameter.index]
        return self.assembly.owners.get(getattr(block, "mv", ""), ())

    def _confined(self, parameter: TuningParameter) -> TuningParameter | None:
        """A setpoint stays within its limits, and is left alone if no optimum moves it."""
        if not (owners := self._owners(parameter)):
            return None
        if parameter.key == "gain":
            return replace(parameter, limits=(-_DECADES, _DECADES))
        if parameter.half_range is None:
            stay = np.diff(self._setup.segments.times).max()
            longest = np.clip(math.log10(stay / _SETTLING / parameter.value), 0, _DECADES)
            return replace(parameter, limits=(-_DECADES, longest))
        loop, ends = owners[0], [-REACH, REACH]
        limits = [k for k in self._switching.limits.values() if k.reading.signal == loop.cv]
        shared = sum(k.cv == loop.cv for k in self.layout.loops if k.feedback) > len(owners)
        if not shared and (any(k.equality for k in limits) or not self._is_priced(loop)):
            return None
        for limit in (limit for limit in limits if not limit.equality):
            room = max(limit.sign * (limit.setpoint - parameter.value), 0) / parameter.half_range
            side = int(limit.sign > 0)
            ends[side] = limit.sign * min(abs(ends[side]), np.cbrt(room))
        return replace(parameter, limits=(ends[0], ends[1]))

    def _is_priced(self, loop: Loop) -> bool:
        """Whether it holds a limit, or a variable whose optimal value moves."""
        window = self._switching.window
        if self._switching.limit_of(loop):
            return True
        if any(name not in window.readable for name in loop.reading.weights(window.nominal)):
            return False
        return bool(np.ptp(window.values(loop.reading, window.corners)) > 1e-6 * abs(loop.setpoint))


class _Fragility:
    """The penalty for an Ms near 2 in any region, and for noise in an input, past the first."""

    def __init__(
        self,
        switching: Switching,
        layout: Layout,
        parameters: Sequence[TuningParameter],
        owners: Sequence[Sequence[Loop]],
    ) -> None:
        regions = sorted({region for loop in layout.loops for region in loop.regions})
        self._wirings = [
            Wiring(switching.search(r).model, acting(layout.loops, r)) for r in regions
        ]
        self._moves: dict[tuple[str, object], int] = {
            (parameter.key, loop.key): column
            for column, (parameter, loops) in enumerate(zip(parameters, owners, strict=True))
            for loop in loops
        }
        self._limits = np.maximum(self._measures(np.zeros((1, len(parameters)))), 1.0)

    def __call__(self, positions: Array) -> Array:
        past = np.log(np.maximum(self._measures(positions) / self._limits, 1))
        return np.asarray(_FRAGILE * (past**2).sum(axis=1))

    def _measures(self, positions: Array) -> Array:
        factors, found = 10.0 ** np.c_[positions, np.zeros(len(positions))], []
        for wiring in self._wirings:
            gains, times = (
                factors[:, [self._moves.get((key, k.key), -1) for k in wiring.loops]]
                * [getattr(k, key) for k in wiring.loops]
                for key in ("gain", "integral_time")
            )
            peaks, noise = wiring.robustness(gains, times)
            found += [peaks / (_MARGIN * ROBUST_PEAK), noise]
        return np.hstack(found)


def peaks(switching: Switching, layout: Layout) -> Mapping[object, float]:
    """The Ms of each loop by its key: the largest in the regions where it acts."""
    found: dict[object, float] = {}
    for region in {region for loop in layout.loops for region in loop.regions}:
        closed = switching.closed(layout.loops, region)
        for loop, peak in zip(closed.loops, closed.peaks.max(axis=0), strict=True):
            found[loop.key] = max(found.get(loop.key, 0.0), float(peak))
    return found
