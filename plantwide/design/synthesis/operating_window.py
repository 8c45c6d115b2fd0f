"""What a design starts from: optima over the disturbance ranges, and the plant's time scales."""

import math
from collections.abc import Collection
from functools import cache, cached_property

import numpy as np

from plantwide.analysis.regions.design_points import DesignPoints
from plantwide.analysis.regions.disturbance_box import MANY_DISTURBANCES
from plantwide.analysis.steady.binding_bounds import with_binding_bounds
from plantwide.design.synthesis.loops import Reading, Region
from plantwide.design.synthesis.systems import linear_system
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED
from plantwide.model.times import seconds_in

TIME_CONSTANTS = 12
"""For which a script stays at each stop."""

_RECORDED_VALUES, _MOST_SAMPLES = 2e6, 100_000  # signals times samples, and samples, in one run
_USUAL_SAMPLES, _USUAL_SAMPLES_IF_LARGE = 30_000, 5000
_MOST_STATES = 100  # with more, a run with noise or with an estimator takes minutes
_NEUTRAL = 1e-6  # of the fastest mode: one that grows more slowly counts as integrating
_BISECTED = 0.02  # the weight of an optimum that was solved to find a boundary


class OperatingWindow:
    """The regions of a plant, the corners of its disturbance ranges, and its scales.

    `anchors` has an optimum in each region, the nominal one first. `lag` is the plant's dominant
    time constant. Unless given, the sample time `dt` starts as the shortest that can be afforded.
    `gaps` says how much of the range has no optimum.
    """

    def __init__(self, model: Plant, dt: float | None = None) -> None:
        found = _design_points(model)
        self.sets = sets = found.sets
        self.plant, self.box = sets.plant, sets.box
        self.notes, self.large = found.notes, found.large
        self.very_large = len(self.plant.states) > _MOST_STATES
        self.nominal, self.corners, self.anchors = found.nominal, found.corners, found.regions
        self.shares = {k: v for k, v in sets.shares().items() if not isinstance(k, str)}
        gaps = {label: share for label, share in sets.shares().items() if isinstance(label, str)}
        self.gaps = [f"{v:.0%} of the range is {k}" for k, v in gaps.items() if v > 0.005]
        self.gaps = self.gaps or [f"a small part of the range is {label}" for label in gaps]
        self.too_harsh: dict[Optimum, Optimum] = {}
        """The corners that the script does not reach, by what stands in for each."""
        self.system = cache(linear_system)
        self.measured = cache(self._measured)
        self._many = len(self.box) > MANY_DISTURBANCES
        if self._many:
            self._take_two_at_a_time()
        self.lag, self.growth, self.dt = self._time_scales()
        self.dt = dt or self.dt

    @cached_property
    def expected_move(self) -> dict[str, float]:
        """How far each input and each disturbance may be expected to move."""
        moves = np.ptp([optimum.u for optimum in self.corners], axis=0)
        expected = dict.fromkeys(names(self.plant.disturbances), 0.0)
        expected |= dict(zip(names(self.box.variables), self.box.spans / 2, strict=True))
        for v, value, move in zip(self.plant.inputs, self.nominal.u, moves, strict=True):
            near, far = sorted([value - v.lower, v.upper - value])
            if math.isinf(far):
                far = max(v.size, move)
            expected[v.name] = float(min(max(near, far / 4), far))
        return expected

    @property
    def active(self) -> set[str]:
        """The constraints and the input bounds that are active in some region."""
        return {name for region in self.shares for name in region}

    @cached_property
    def readable(self) -> list[str]:
        """What controllers can read, and `measured` gives: the sensors and the applied inputs."""
        return [*names(self.plant.sensors), *(APPLIED + n for n in names(self.plant.inputs))]

    @cached_property
    def optima(self) -> dict[Optimum, float]:
        """Those that stand for the range, by weight. The corners weigh as much as all between."""
        if self._many:
            return dict.fromkeys(self.corners, 1.0) | {self.nominal: len(self.corners)}
        even = {sample.optimum for sample in self.sets.even}
        return {
            o: (1.0 if o in even else _BISECTED) / len(even)
            + self.corners.count(o) / len(self.corners)
            for o in (sample.optimum for sample in self.sets.samples if sample.optimum)
        }

    def values(self, reading: Reading, optima: Collection[Optimum]) -> Array:
        """Those of a sensor or a weighted sum at some optima."""
        weights = reading.weights(self.nominal).items()
        return np.array([sum(w * self.measured(o)[name] for name, w in weights) for o in optima])

    def mean(self, reading: Reading, regions: Collection[Region]) -> float:
        """The mean of its optimal values in some regions."""
        optima = {o: w for o, w in self.optima.items() if self._active[o] in regions}
        optima = optima or {self.nominal: 1.0}
        return float(np.average(self.values(reading, optima), weights=list(optima.values())))

    @property
    def most_samples(self) -> int:
        """How long a run may be: its record must stay small, but each stop needs some time."""
        affordable = min(_RECORDED_VALUES / len(self.plant.units), _MOST_SAMPLES)
        return round(max(affordable, len(self.corners) * self.lag / self.dt))

    def retreat_from(self, corners: Collection[Optimum]) -> None:
        """Put half the way to some corners in their place, as no structure withstands them."""
        for place, corner in enumerate(self.corners):
            halfway = (self.box.nominal + self.box.position(corner.d)) / 2
            if corner in corners and (nearer := self.sets.at(halfway).optimum):
                self.corners[place] = nearer
                self.too_harsh[nearer] = self.too_harsh.pop(corner, corner)

    def suit_sample_time(self, wanted: float) -> None:
        """Lengthen `dt` towards what the loops need."""
        longest = min(wanted, self.lag / 20, 0.02 / self.growth if self.growth else math.inf)
        self.dt = max(self.dt, _round_time(longest, seconds_in(self.plant.time_unit)))

    @cached_property
    def _active(self) -> dict[Optimum, Region]:
        return {optimum: optimum.active for optimum in self.optima}

    def _measured(self, optimum: Optimum) -> dict[str, float]:
        y = self.plant.equations(optimum.x, optimum.u, optimum.d, optimum.p).measurements
        return dict(zip(self.readable, np.r_[y.full().ravel(), optimum.u].tolist(), strict=True))

    def _take_two_at_a_time(self) -> None:
        """Many disturbances are never all at their worst. A strong and a weak one make a corner."""
        sets, box, moves = self.sets, self.box, self.expected_move
        scale = np.array([moves[name] or 1.0 for name in names(self.plant.inputs)])
        solved = [(end, sets.at(end).optimum) for end in box.axis_ends()]
        moved = [(np.abs((o.u - self.nominal.u) / scale).sum(), end) for end, o in solved if o]
        steps = [end - box.nominal for _, end in sorted(moved, key=lambda pair: -round(pair[0], 6))]
        self.corners = []
        while steps:
            strong = steps.pop(0)
            others = [i for i, weak in enumerate(steps) if not (weak * strong).any()]
            both = sets.at(box.nominal + strong + (steps.pop(others[-1]) if others else 0.0))
            self.corners.append(
                both.optimum or sets.at(box.nominal + strong).optimum or self.nominal
            )
        regions = [optimum.active for optimum in (self.nominal, *self.corners)]
        # Its optima lie too far apart for loops to follow, so runs show which overrides are needed.
        self.anchors = [self.nominal]
        self.shares = {region: regions.count(region) / len(regions) for region in regions}
        self.notes = [*box.notes, f"the script moves the {len(box)} disturbances two at a time"]
        self.gaps = []

    def _time_scales(self) -> tuple[float, float, float]:
        """The dominant time constant, the fastest growth of a mode, and the sample time."""
        plant, nominal = self.plant, self.system(self.nominal)
        points = [*self.anchors, *(() if self.large else self.corners)]
        growth, lags = max(self.system(o).growth for o in points), list(nominal.time_constants)
        if growth <= _NEUTRAL * np.abs(nominal.poles).max(initial=0.0):
            growth = 0.0
        drift = np.abs(nominal.B[:, len(plant.inputs) :])[:, self.box.indices] @ self.box.spans
        if len(lags) < len(nominal.poles) and drift.any():
            # Something integrates: the time in which the disturbances would change it by half.
            lags.append(min(1 / drift.max(), 3 * max(lags, default=math.inf)))
        dead_times = [s.dead_time(0.0) for s in plant.sensors] + [
            d.time for d in nominal.dead_times
        ]
        lags = lags or [0.0 if any(dead_times) else 40.0]
        lag = max([*lags, *dead_times])
        usual = _USUAL_SAMPLES_IF_LARGE if self.large else _USUAL_SAMPLES
        samples = min(_RECORDED_VALUES / len(plant.units), usual)
        dt = np.clip(TIME_CONSTANTS * lag * len(self.corners) / samples, lag / 400, lag / 20)
        if growth:
            dt = min(dt, 0.005 / growth)
        return float(lag), float(growth), _round_time(float(dt), seconds_in(plant.time_unit))


def _design_points(model: Plant) -> DesignPoints:
    """Those of the plant with a constraint in place of each state bound that is ever active."""
    found = DesignPoints(model)
    limited = with_binding_bounds([s.optimum for s in found.sets.samples if s.optimum])
    return found if limited is None else DesignPoints(limited)


def _round_time(time: float, unit: float) -> float:
    """The next round time below, the same whatever the `unit`, which is in seconds."""
    seconds = time * unit * (1 + 1e-6)
    base = next((size for size in (3600.0, 60.0) if seconds >= size), 1.0)
    decade = 10.0 ** math.floor(math.log10(seconds / base))
    return max(k for k in (1, 2, 3, 5) if k * decade * base <= seconds) * decade * base / unit
