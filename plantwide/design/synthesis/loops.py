"""The parts that a designed structure is made of."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from plantwide.design.synthesis.operating_window import Region
from plantwide.design.synthesis.systems import Weights
from plantwide.model.point import Optimum

Table: TypeAlias = dict[str, Any]
"""A block as a scenario file has it."""


class Rejected(Exception):
    """A candidate cannot be built, or does not work. The message says why, in plain words."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A signal that a loop can hold. `blocks` compute it, unless it is there to be read.

    `weights` gives it near an optimum, as a weighted sum of the outputs of a `System`.
    """

    signal: str
    weights: Callable[[Optimum], Weights]
    blocks: tuple[Table, ...] = ()


def direct(signal: str) -> Reading:
    """A sensor, or an applied input."""
    return Reading(signal, lambda _: {signal: 1.0})


def combined(signal: str, weights: Weights) -> Reading:
    """A weighted sum of sensors and applied inputs."""
    table = {"block": "combination", "inputs": list(weights), "outputs": [signal]}
    return Reading(signal, lambda _: weights, (table | {"H": [list(weights.values())]},))


@dataclass(frozen=True, eq=False)
class Limit:
    """A constraint, or the bound of the input `bounds`: met while sign × (reading − value) <= 0."""

    name: str
    reading: Reading
    value: float
    sign: float
    equality: bool = False
    bounds: str = ""
    back_off: float = 0.0

    @property
    def setpoint(self) -> float:
        """Where the reading is held while the limit is active."""
        return rounded(self.value - self.sign * self.back_off, 10)


@dataclass(frozen=True, eq=False)
class Loop:
    """A PI loop on the `mv` of an input: the input, or the setpoint of the loop that has it.

    It is in control in `regions`. A loop with a `limit` overrides the others on its MV.
    """

    mv: str
    reading: Reading
    setpoint: float
    regions: Collection[Region]
    why: str
    limit: Limit | None = None
    slowest: float = 0.0
    """The closed-loop time constant is no less than this."""
    gain: float = 0.0
    integral_time: float = 0.0
    tau_c: float = 0.0


@dataclass(frozen=True, eq=False)
class LoopSet:
    """The loops above the regulatory layer, in the order in which they are tuned.

    `constants` gives the value at which an MV stays while no loop has it. `clamps` are the limits
    that are met by bounding an MV, and need no loop.
    """

    loops: tuple[Loop, ...] = ()
    constants: Mapping[str, float] = field(default_factory=dict)
    clamps: tuple[tuple[str, Limit], ...] = ()
    keeps_nominal: bool = False
    """Whether the constraints that are active at the nominal optimum are held everywhere."""


def rounded(value: float, digits: int = 4) -> float:
    """A number as short as a person would write it."""
    return float(f"{value:.{digits}g}")


def listed(items: Collection[str]) -> str:
    """Names in a sentence."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last
