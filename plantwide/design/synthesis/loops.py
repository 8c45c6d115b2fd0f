"""The parts that a designed structure is made of."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

from plantwide.model.point import Optimum

Table: TypeAlias = dict[str, Any]
"""A block as a scenario file has it."""
Region: TypeAlias = tuple[str, ...]
"""An active set."""
Key: TypeAlias = tuple[str, str, bool]
"""What a loop is, whatever its tuning: its reading, its MV, and whether it is feedback."""
Weights: TypeAlias = Mapping[str, float]
"""A weighted sum of a system's outputs."""


class Rejected(Exception):
    """A candidate cannot be built, or does not work. The message says why, in plain words."""

    @classmethod
    def by(cls, error: Exception) -> Self:
        """For a block's error, but without its advice on keys, which only the design sets."""
        return cls(re.sub(r"^block \d+ \(\w+\): ", "", str(error)).partition(";")[0])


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
    """A constraint, a state's bound or a trip: it is met while sign × (reading − value) <= 0."""

    name: str
    reading: Reading
    value: float
    sign: float
    equality: bool = False
    back_off: float = 0.0

    @property
    def setpoint(self) -> float:
        """Where the reading is held while the limit is active."""
        return rounded(self.value - self.sign * self.back_off, 10)


@dataclass(frozen=True)
class Loop:
    """A PI loop or, with no integral time, feedforward: `mv` gets gain × (setpoint − reading).

    `mv` is an input, or the `port` of an inner loop. The loop is in control in `regions`.
    """

    reading: Reading
    mv: str
    gain: float
    integral_time: float = math.inf
    setpoint: float = math.nan
    regions: frozenset[Region] = frozenset()
    overrides: float = 0.0
    """+1 if it takes its MV only to keep the reading down, and −1 if only to keep it up."""
    handed_from: str = ""
    """The MV of the loop whose variable it holds, while that one is saturated or overridden."""
    ratio: bool = False
    """Whether feedforward multiplies."""
    kept: Table | None = field(default=None, compare=False)
    """If it is the user's, its other keys, which stay as they are."""

    @property
    def cv(self) -> str:
        """The signal that it reads."""
        return self.reading.signal

    @property
    def feedback(self) -> bool:
        """Whether it is a PI loop."""
        return bool(self.kept) or math.isfinite(self.integral_time)

    @property
    def key(self) -> Key:
        """See `Key`."""
        return self.cv, self.mv, self.feedback

    @property
    def port(self) -> str:
        """Its setpoint, as the MV of an outer loop."""
        return f"{self.cv}.setpoint"

    @property
    def side(self) -> float:
        """+1 if it caps its MV through a min selector, −1 for a max selector, and else 0."""
        return self.overrides * math.copysign(1.0, self.gain)


Loops: TypeAlias = tuple[Loop, ...]
"""An inner loop comes before its outer one, and an override after what it overrides."""


@dataclass(frozen=True, eq=False)
class Layout:
    """All of a structure's loops. `constants` are where MVs stay while no override has them."""

    loops: Loops = ()
    constants: Mapping[str, float] = field(default_factory=dict)
    regions: tuple[Region, ...] = ()
    """Those that it is designed for."""
    split: bool = True
    """Whether loops on one variable that take turns become one, with a split range."""


def inner_loop(loops: Iterable[Loop], mv: str) -> Loop | None:
    """The loop whose setpoint an MV is, if it is not an input."""
    return next((k for k in loops if k.feedback and k.port == mv), None)


def input_of(loops: Loops, mv: str) -> str:
    """The input that an MV moves in the end."""
    while inner := inner_loop(loops, mv):
        mv = inner.mv
    return mv


def without(loops: Loops, removed: Iterable[Loop]) -> Loops:
    """The loops but for some, and for all that act on the setpoints of those."""
    keys, ports, left = {loop.key for loop in removed}, set[str](), []
    for loop in loops:
        if loop.key in keys or loop.mv in ports:
            ports |= {loop.port} if loop.feedback and not loop.handed_from else set()
        else:
            left.append(loop)
    return tuple(left)


def keys_of(loops: Iterable[Loop]) -> frozenset[Key]:
    """The pairs of some loops."""
    return frozenset(loop.key for loop in loops)


def acting(loops: Loops, region: Region) -> Loops:
    """Those that are in control in a region."""
    return tuple(loop for loop in loops if region in loop.regions)


def rounded(value: float, digits: int = 4) -> float:
    """A number as short as a person would write it."""
    return float(f"{value:.{digits}g}")


def listed(items: Collection[str]) -> str:
    """Names in a sentence."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last
