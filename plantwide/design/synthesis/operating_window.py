"""What a design starts from: optima over the disturbance ranges, and linear models at some."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantwide.analysis.regions.design_points import DesignPoints
from plantwide.analysis.steady.binding_bounds import with_binding_bounds
from plantwide.design.synthesis.systems import System, linear_system
from plantwide.model.plant import Plant, names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED
from plantwide.model.times import seconds_in

Region = tuple[str, ...]
"""An active set."""

_RECORDED_VALUES = 2e6  # signals times samples in one run
_NEUTRAL = 1e-6  # of the fastest mode: one that grows more slowly counts as integrating


@dataclass(frozen=True, eq=False)
class Point:
    """An optimum, with the plant's linear model there, as it is and as controllers sample it."""

    optimum: Optimum
    region: Region
    system: System
    sampled: System


class OperatingWindow:
    """The regions of a plant, the corners of its disturbance ranges, and its scales.

    `anchors` has a point in each region, the nominal one first. `points` adds the corners of a
    small plant. `lag` is the plant's dominant time constant, and `dt` the sample time to use.
    `gaps` says how much of the range has no optimum.
    """

    def __init__(self, model: Plant) -> None:
        found = _design_points(model)
        self.sets = sets = found.sets
        self.plant, self.box = sets.plant, sets.box
        self.notes, self.large = found.notes, found.large
        self.nominal, self.corners, anchors = found.nominal, found.corners, found.regions
        self.shares = {k: v for k, v in sets.shares().items() if not isinstance(k, str)}
        gaps = {label: share for label, share in sets.shares().items() if isinstance(label, str)}
        self.gaps = [f"{v:.0%} of the range is {k}" for k, v in gaps.items() if v > 0.005]
        self.gaps = self.gaps or [f"a small part of the range is {label}" for label in gaps]
        optima = [*anchors, *(() if self.large else (c for c in self.corners if c not in anchors))]
        systems = [linear_system(optimum) for optimum in optima]
        self.lag, self.growth, self.dt = self._time_scales(systems)
        self.points = [
            Point(optimum, optimum.active, system, system.sampled(self.dt))
            for optimum, system in zip(optima, systems, strict=True)
        ]
        self.anchors = self.points[: len(anchors)]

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

    def measured(self, optimum: Optimum) -> dict[str, float]:
        """What controllers can read at an optimum: the sensors, and the applied inputs."""
        y = self.plant.equations(optimum.x, optimum.u, optimum.d, optimum.p).measurements
        return dict(zip(self.readable, np.r_[y.full().ravel(), optimum.u].tolist(), strict=True))

    @cached_property
    def readable(self) -> list[str]:
        """The names of `measured`."""
        return [*names(self.plant.sensors), *(APPLIED + n for n in names(self.plant.inputs))]

    @property
    def most_samples(self) -> int:
        """How long a run may be, for its record to stay small."""
        return round(min(_RECORDED_VALUES / len(self.plant.units), 100_000))

    def _time_scales(self, systems: list[System]) -> tuple[float, float, float]:
        """The dominant time constant, the fastest growth of a mode, and the sample time."""
        plant, nominal = self.plant, systems[0]
        growth, lags = max(system.growth for system in systems), list(nominal.time_constants)
        if growth <= _NEUTRAL * np.abs(nominal.poles).max(initial=0.0):
            growth = 0.0
        drift = np.abs(nominal.B[:, len(plant.inputs) :])[:, self.box.indices] @ self.box.spans
        if len(lags) < len(nominal.poles) and drift.any():
            # Something integrates: the time in which the disturbances would change it by half.
            lags.append(min(1 / drift.max(), max(lags, default=math.inf)))
        dead_times = [*nominal.sensor_delays(0.0).values(), *(d.time for d in nominal.dead_times)]
        lags = lags or [0.0 if any(dead_times) else 40.0]
        lag = max([*lags, *dead_times])
        dt = float(np.clip(min(lags) / 5, lag / 200, lag / 40))
        dt = max(dt, min(12 * lag * len(self.corners) / self.most_samples, lag / 20))
        if growth:
            dt = min(dt, 0.02 / growth)
        return float(lag), float(growth), _round_time(dt, seconds_in(plant.time_unit))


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
