"""The plant's regions with their linear models, and what loops do across them."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.linear_loops import ClosedLoops, RegionModel
from plantwide.design.synthesis.loops import (
    Layout,
    Limit,
    Loop,
    Loops,
    Region,
    acting,
    direct,
    inner_loop,
    rounded,
    without,
)
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.search import FAR, NEAR, Search, other_tunings
from plantwide.model.signals import APPLIED

_APART = 6.0  # standard deviations of the noise, between two setpoints for one variable
_SLIGHT = 0.05  # of the largest loss of a region
_LEAST_SHARE = 0.05  # that a region counts for


class RegionModels:
    """A linear model for each of the `regions`, the `nominal` one first, for stays of `stay`."""

    def __init__(
        self, window: OperatingWindow, limits: Mapping[str, Limit], stay: float, clock: Clock
    ) -> None:
        self.window, self.limits, self._stay, self._clock = window, limits, stay, clock
        self._anchors = {anchor.active: anchor for anchor in window.anchors}
        self.regions, self.nominal = list(self._anchors), window.nominal.active
        self._searches: dict[Region, Search] = {}

    def search(self, region: Region) -> Search:
        """That of a region."""
        if region not in self._searches:
            model = RegionModel(self.window, self.limits, self._anchors[region], region, self._stay)
            self._searches[region] = Search(model, self._clock)
        return self._searches[region]

    def within(self, regions: Sequence[Region]) -> Self:
        """The same, as if the plant had only these regions."""
        other = copy.copy(self)
        other.regions = list(regions)
        return other

    def closed(self, loops: Loops, region: Region) -> ClosedLoops:
        """The linear model of a region, with the loops that act there."""
        return ClosedLoops(self.search(region).model, acting(loops, region))

    def free(self, loops: Loops, region: Region) -> list[str]:
        """The MVs that no loop and no limit has in a region."""
        model, own = self.search(region).model, [k for k in acting(loops, region) if k.feedback]
        held = {limit.reading.signal for limit in model.held.values()}
        ports = [k.port for k in own if k.cv not in held and not k.handed_from]
        inputs = [name for name in model.inputs if name not in model.fixed]
        return [mv for mv in inputs + ports if all(loop.mv != mv for loop in own)]

    def limit_of(self, loop: Loop) -> Limit | None:
        """The limit that a loop holds, if it holds one wherever it acts."""
        held = [
            [k for k in self.search(region).model.held.values() if k.reading.signal == loop.cv]
            for region in sorted(loop.regions)
        ]
        return held[0][0] if held and all(each[:1] == held[0][:1] != [] for each in held) else None

    def score(self, loops: Loops) -> float:
        """The mean of the regions' scores."""
        scores = [self.search(r).scored(acting(loops, r)).score for r in self.regions]
        return float(np.average(scores, weights=list(map(self._share, self.regions))))

    def retuned(self, loops: Loops) -> Loops:
        """Each loop tuned for all the regions in which it acts."""
        for powers in (FAR, FAR, NEAR):
            for index, loop in enumerate(loops):
                if loop.kept or loop.ratio or not loop.regions:
                    continue
                gains, times = other_tunings(loop, powers, self.search(self.nominal).model.contour)
                closed = {region: self.closed(loops, region) for region in sorted(loop.regions)}
                most = max(each.loss for each in closed.values()) or 1.0
                scores = np.zeros(len(gains))
                for region, each in closed.items():
                    # Scores are logarithms, so one of next to no loss would count for too much.
                    weight = self._share(region) * np.clip(each.loss / most / _SLIGHT, _SLIGHT, 1)
                    scores += weight * each.with_tunings(each.loops.index(loop), gains, times)
                best = (scores + 1e-3 * np.abs(powers).sum(axis=0)).round(7).argmin()
                loop = replace(loop, gain=gains[best], integral_time=times[best])
                loops = (*loops[:index], loop, *loops[index + 1 :])
        return loops

    def needed(self, loops: Loops) -> Loops:
        """Only the loops that stability and the limits need."""
        regions = sorted({region for loop in loops for region in loop.regions})
        return _pruned(loops, lambda some: [self.closed(some, r).faults for r in regions])

    def regulatory(self, loops: Loops) -> Loops:
        """Only those that stability needs in the nominal region."""
        nominal = frozenset({self.nominal})
        own = tuple(replace(k, regions=nominal, overrides=0.0) for k in acting(loops, self.nominal))
        return _pruned(own, lambda some: [self.closed(some, self.nominal).unsettled.max()])

    def laid_out(self, loops: Loops) -> Layout:
        """The loops with their setpoints and their selectors."""
        loops = self._staggered(tuple(k if k.handed_from else self._placed(k) for k in loops))
        usual, constants = {k.mv for k in loops if k.feedback and not k.side}, {}
        for mv in dict.fromkeys(loop.mv for loop in loops if loop.mv not in usual):
            if not (regions := [r for r in self.regions if mv in self.free(loops, r)]):
                continue
            if inner := inner_loop(loops, mv):
                constants[mv] = inner.setpoint
            else:
                overridden = any(loop.mv == mv and loop.side for loop in loops)
                mean = self.window.mean(direct(APPLIED + mv), regions if overridden else ())
                constants[mv] = rounded(mean, 6)
        return Layout(loops, constants, tuple(self.regions))

    def _placed(self, loop: Loop) -> Loop:
        """It overrides if it only ever holds a limit. A new one gets its setpoint."""
        limit = self.limit_of(loop) if loop.feedback else None
        overrides = limit.sign if limit and not (limit.equality or loop.kept) else 0.0
        loop = replace(loop, overrides=overrides)
        if not math.isnan(loop.setpoint):
            return loop
        if limit:
            return replace(loop, setpoint=limit.setpoint)
        if not loop.feedback:
            return replace(loop, setpoint=self.window.mean(loop.reading, ()))
        mean = self.window.mean(loop.reading, loop.regions)
        return replace(loop, setpoint=self._within_limits(loop.cv, mean))

    def _staggered(self, loops: Loops) -> Loops:
        """Loops that take a variable over get setpoints beyond those of the loops before them."""
        changed = {}
        for cv in dict.fromkeys(k.cv for k in loops if math.isnan(k.setpoint)):
            own = [k for k in loops if k.cv == cv and k.feedback]
            sensors = self.window.plant.sensors
            weights, first = own[0].reading.weights(self.window.nominal), own[0].setpoint
            noise = math.hypot(*(weights.get(s.name, 0.0) * s.noise for s in sensors))
            step = _APART * noise or 1e-3 * (abs(first) or 1.0)
            setpoints = np.array([first + step * k.overrides * self._turn(own, k) for k in own])
            setpoints += [
                self._offset(own[0], loop.overrides) * bool(loop.handed_from) for loop in own
            ]
            shifts = [
                self._within_limits(cv, end) - end for end in (setpoints.min(), setpoints.max())
            ]
            for loop, setpoint in zip(own, setpoints + sum(shifts), strict=True):
                changed[loop.key] = loop if loop.kept else replace(loop, setpoint=setpoint)
        return tuple(changed.get(loop.key, loop) for loop in loops)

    def _offset(self, loop: Loop, way: float) -> float:
        """How far a P controller lets its variable go one way, before its input saturates."""
        window = self.window
        for variable, value in zip(window.plant.inputs, window.nominal.u, strict=True):
            if variable.name == loop.mv and math.isinf(loop.integral_time):
                limit = variable.lower if way * loop.gain > 0 else variable.upper
                return float((value - limit) / loop.gain) if math.isfinite(limit) else 0.0
        return 0.0

    def _turn(self, loops: Sequence[Loop], loop: Loop) -> int:
        """How many loops on its variable have run out of input when this one acts."""
        if not loop.handed_from:
            return 0
        fixed = self.search(min(loop.regions, default=self.nominal)).model.fixed
        before = [k for k in loops if k.handed_from and k.overrides == loop.overrides]
        return 1 + sum(k.mv == loop.handed_from or fixed.get(k.mv) == -k.side for k in before)

    def _within_limits(self, cv: str, value: float) -> float:
        for limit in self.limits.values():
            if limit.reading.signal == cv and not limit.equality:
                value = limit.sign * min(limit.sign * value, limit.sign * limit.setpoint)
        return value

    def _share(self, region: Region) -> float:
        return max(self.window.shares.get(region, 0.0), _LEAST_SHARE)


def _pruned(loops: Loops, faults: Callable[[Loops], Sequence[int]]) -> Loops:
    """The loops, from the last to the first, without each that mends no fault."""
    least = faults(loops)
    for loop in loops[::-1]:
        fewer = without(loops, [loop])
        if loop.regions and not loop.kept and np.all(np.less_equal(faults(fewer), least)):
            # One that only assists another goes with it.
            loops = tuple(k for k in fewer if k.regions or k.handed_from != loop.mv)
    return loops
