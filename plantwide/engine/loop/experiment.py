"""All of a closed loop but the controllers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from plantwide.engine.loop.history import DelayLine
from plantwide.engine.loop.timeline import Sticking, Timeline
from plantwide.engine.program import Program
from plantwide.model.algebra import Array, Expr
from plantwide.model.plant import Plant, names
from plantwide.model.point import SteadyState
from plantwide.model.schedule import Schedule


class Conditions(NamedTuple):
    """The disturbances at one instant, and the steady-state optimum that belongs to them."""

    d: Expr
    optimal_cost: Expr
    multipliers: Expr
    optimal_inputs: Expr
    least_charge: Expr
    """|λ|ᵀ max(g, 0) at the optimum, which is zero unless no steady state is feasible."""


class DisturbanceProfile(Protocol):
    """What drives a plant from outside."""

    @property
    def jumps(self) -> Array:
        """For each tick, whether a disturbance may jump at its start."""

    def attach(self, program: Program, p: Expr) -> Callable[[Expr], Conditions]:
        """Add what is needed to `program`, and give the conditions along a tick."""


class Setpoints(Protocol):
    """What drives the scheduled setpoints."""

    def completed(self, schedule: Schedule, default: float) -> Schedule:
        """A schedule whose events start from `default`."""

    def attach(self, program: Program, schedule: Schedule) -> Expr:
        """Add what is needed to `program`, and give the setpoint at the start of a tick."""


@dataclass(frozen=True)
class Actuator:
    """An input moves at most `rate` per time unit, and follows with the time constant `lag`.

    `noise` is the standard deviation of an error, new each sample, that no controller sees.
    A valve with a `deadband` sticks until its command is further than that from the last one taken.
    """

    rate: float = math.inf
    lag: float = 0.0
    noise: float = 0.0
    deadband: float = 0.0


@dataclass(frozen=True)
class Experiment:
    """What all structures of a study meet. `start` is a typical start of the plant."""

    start: SteadyState
    timeline: Timeline
    profile: DisturbanceProfile
    setpoints: Setpoints
    actuators: Mapping[str, Actuator]
    sticking: Mapping[str, Sticking]
    tolerances: list[float]
    kappa: float
    settles: bool
    """Whether the plant reaches steady state within each sample."""
    delay_lines: Sequence[DelayLine] = ()
    """A dead time that has none runs as its Padé approximant."""
    resting: Mapping[str, float] = field(default_factory=dict)
    """Disturbances as the controllers find them when they start, if not as the script begins."""

    @property
    def plant(self) -> Plant:
        """The true plant."""
        return self.start.plant

    @property
    def lags(self) -> Array:
        """Each input's lag, or zero."""
        return lags_of(self.plant, self.actuators, self.settles)


def lags_of(plant: Plant, actuators: Mapping[str, Actuator], settles: bool) -> Array:
    """Each input's lag, or zero. A plant that `settles` has none."""
    lags = [actuators.get(name, Actuator()).lag for name in names(plant.inputs)]
    return np.zeros(len(lags)) if settles else np.array(lags)
