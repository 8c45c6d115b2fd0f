"""`Block`: the one interface of every controller, selector, filter and estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Annotated, Any, Protocol, TypeAlias, get_args, get_type_hints

import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED

Tunable: TypeAlias = Annotated[float, "tunable"]
"""A field that reaches the kernel as data, so that changing it compiles nothing.

`initial` and `step` see it as a symbol. `tune` searches it, unless its `dataclasses.field` has
`metadata={"fixed": True}`.
"""

Time: TypeAlias = Annotated[float, "tunable", "time"]
"""A `Tunable` above zero in the plant's time unit. A scenario may write it as "2 min".

Zero is allowed too in a `dataclasses.field` with `metadata={"may_be_zero": True}`.
"""

Signals: TypeAlias = Mapping[str, Expr]
"""Scalars by signal name: what a block reads, or what it writes."""

State: TypeAlias = Mapping[str, Expr]
"""What a block carries from one step to the next: scalars or matrices, under names of its own."""


@dataclass(frozen=True)
class Process:
    """What a loop has to control: dx/dt = A x + B u(t − delay), y = C x + D u(t − delay).

    A is (n, n), and B and C have n entries, so the matrices of a python-control system with one
    input and one output will do. `delay` leaves out the half sample that sampling adds.
    """

    A: Array
    B: Array
    C: Array
    D: float
    delay: float
    sample_time: float

    def __post_init__(self) -> None:
        a, b, c, d = (np.asarray(m, dtype=float) for m in (self.A, self.B, self.C, self.D))
        n = b.size
        if (a.size, c.size, d.size) != (n * n, n, 1):
            raise InputError(
                f"A, B, C and D have the shapes {a.shape}, {b.shape}, {c.shape} and {d.shape}; "
                "give a process with one input and one output"
            )
        shaped = {"A": a.reshape(n, n), "B": b.reshape(n), "C": c.reshape(n), "D": d.item()}
        for name, value in shaped.items():
            object.__setattr__(self, name, value)


class Loops(Protocol):
    """The structure around a block that is being tuned, at the design point."""

    def value(self, signal: str) -> float:
        """The noise-free value of a signal."""

    def process(self, mv: str, cv: str) -> Process:
        """The linear response of `cv` to `mv`, with the loops that are already tuned closed."""

    def sampled(self, mvs: Sequence[str], point: Optimum) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) of z ← A z + B v and y = C z + D v, over one sample near any optimum.

        v is the deviations of the block's outputs `mvs` and then of the disturbances. y is those
        of the plant's states, of `applied.NAME` for its inputs and for `mvs`, and of the sensors.
        The loops that are already
        tuned are closed, and the actuators' lags and the sensors' dead times are included.
        """


@dataclass(frozen=True)
class Block(ABC):
    """A piece of a control structure. Subclass it as a frozen dataclass.

    Its fields are its keys in a scenario file, except those that start with an underscore.
    `initial` and `step` are traced with CasADi symbols before the run, so they branch with
    `casadi.if_else`. A block that cannot be traced is a `HostBlock`.

    A block may read sensors, other blocks' outputs, `time`, and these:

    - `applied.NAME`: what took effect of an input or output at the last sample, after selectors
      and limits; at the start, the value that keeps the plant where it is;
    - `previous.NAME`: a signal one sample ago, which breaks a cycle;
    - `fresh.NAME`: 1 if a sensor has just delivered a new sample, else 0;
    - `true.NAME` and `optimal.INPUT`: what no real controller knows. Reading one marks the
      structure as an ideal reference.

    An output named `event.NAME` is summed over each run and reported as a count.
    """

    @abstractmethod
    def reads(self) -> Sequence[str]:
        """The signals that `initial` and `step` are given."""

    @abstractmethod
    def writes(self) -> Sequence[str]:
        """The signals that `step` returns: plant inputs, or new names for other blocks to read."""

    def initial(self, signals: Signals) -> State:
        """The state before the first step, from noise-free signals: named scalars or matrices."""
        return {}

    @abstractmethod
    def step(self, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
        """The next state and the outputs. `dt` is the time between calls."""

    def slow_samples(self) -> int:
        """Every how many samples `slow_step` is called, from the first on; 0 if there is none."""
        return 0

    def slow_step(self, state: State, signals: Signals, dt: float) -> State:
        """The costly part of a traced block, which runs just before `step` when it is due.

        It returns the parts of the state that it changes. `dt` is the time between its calls.
        """
        return {}

    def derive(self, optimum: Optimum, dt: float) -> "Block | Sequence[Block]":
        """A copy completed from the controllers' model, `optimum.plant`, before wiring.

        It may also return several blocks, which then take its place.
        """
        return self

    def needs_tuning(self) -> bool:
        """Whether `tune` has something to fill in."""
        return False

    def tune(self, loops: Loops) -> "Block":
        """A copy completed from the wired structure."""
        return self

    def relays(self) -> Sequence[str]:
        """The reads that this block passes on toward the plant, such as a cascade's setpoint.

        Declare them, with `track`, only where the Jacobian of `step` would mislead, as a
        selector's does. Otherwise anti-windup finds its own way back through a traced block.
        """
        return ()

    def follows(self) -> str | None:
        """The read that the output equals at steady state, as a filter's does."""
        return None

    def track(self, name: str, signals: Signals) -> Expr:
        """The value of the relayed read `name` that would have given what was applied.

        `signals` holds this sample's reads, outputs, `applied.NAME` of each output, and the new
        state as `state.KEY`. The result is the next `applied.name`, which is how anti-windup
        reaches the blocks upstream.
        """
        return signals[APPLIED + self.writes()[0]]

    def at_rest(self, name: str, signals: Signals) -> Expr:
        """As `track`, at the start, when `signals` does not yet hold the relayed reads."""
        return self.track(name, signals)

    def following(self, name: str) -> "Block":
        """This block as it acts while its relayed read `name` is in control."""
        return self

    def averaged(self) -> "Block":
        """This block as other loops are tuned with it: acting at every sample, with no hold."""
        return self

    def is_static(self) -> bool:
        """Whether it is a function with one output and no state, which declares no relays.

        The start and anti-windup then solve for its reads, also where such blocks share some.
        """
        return False

    def dithers(self) -> bool:
        """Whether it keeps perturbing the plant on purpose, which is then no limit cycle."""
        return False

    def settings(self) -> dict[str, Any]:
        """What results report about this block: its keys, unless None or an empty table."""
        given = {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
        return {name: value for name, value in given.items() if not _left_out(value)}


@dataclass(frozen=True)
class HostBlock(Block):
    """A block in plain Python: it gets floats, and its state may be any object.

    It is called for each run once a `period` (by default every sample), and its outputs are held
    in between. Calls may come from several threads at once.
    """

    period: Time | None = field(default=None, kw_only=True)


def _left_out(value: object) -> bool:
    return value is None or (isinstance(value, Mapping) and not value)


@lru_cache(maxsize=256)
def marked_fields(kind: type[Block], mark: str) -> list[str]:
    """The fields of a block class that are annotated as "tunable" or as "time"."""

    def marked(hint: object) -> bool:
        return mark in getattr(hint, "__metadata__", ()) or any(map(marked, get_args(hint)))

    try:
        hints = get_type_hints(kind, include_extras=True)
    except (NameError, AttributeError) as error:
        raise InputError(
            f"the types of the fields of {kind.__name__} cannot be read: {error}; "
            "import each type at the top of the file"
        ) from None
    return [f.name for f in fields(kind) if marked(hints[f.name])]
