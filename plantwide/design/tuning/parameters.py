"""The numbers of a structure that a search may move, and how far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import casadi as ca
import numpy as np

from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.engine.program import Assign
from plantwide.errors import InputError, check_known
from plantwide.model.algebra import Array, column
from plantwide.model.signals import MEASURED

_FACTOR = 10.0  # a gain or a time may grow or shrink this much
_OFFSETS = ("setpoint", "back_off")


@dataclass(frozen=True)
class TuningParameter:
    """The field `key` of block number `index`. Position 0 is `value`, and ±1 are its ends."""

    index: int
    key: str
    value: float
    half_range: float | None
    """How far it moves either way, or None if it is scaled."""

    @property
    def name(self) -> str:
        """As users write it, with blocks counted from 1."""
        return f"{self.index + 1}.{self.key}"

    @property
    def slot(self) -> str:
        """Where the kernel holds it."""
        return f"tuning.{self.index}.{self.key}"

    def at(self, position: Array) -> Array:
        """Its values at positions from -1 to 1."""
        if self.half_range is None:
            return np.asarray(self.value * _FACTOR**position)
        # The best setpoint is mostly close by, so small moves get most of the range.
        return np.asarray(self.value + self.half_range * position**3)

    def rounded_at(self, position: float) -> float:
        """Its value at a position, to four digits of itself or of its half range."""
        if position == 0:
            return self.value
        value = float(self.at(np.asarray(position)))
        return round(value, 4 - math.ceil(math.log10(self.half_range or abs(value))))


def tunable(
    loop: ClosedLoop, trajectory: Array, only: Sequence[str] | None
) -> list[TuningParameter]:
    """The tunable numbers that the kernel uses. `trajectory` is one run, (rows, signals).

    A setpoint may move by the largest deviation of its controlled variable in that run.
    """
    program, found = loop.program, []
    values = column(stage.values for stage in program.stages if isinstance(stage, Assign))
    used = {symbol.element_hash() for symbol in ca.symvar(values)}
    for slot in (name for name in program.index if name.startswith("tuning.")):
        _, number, key = slot.split(".")
        index, value = int(number), program.defaults[program.index[slot]]
        fixed = {field.name for field in fields(loop.blocks[index]) if field.metadata.get("fixed")}
        if key.startswith("_") or key in fixed or program.slot(slot).element_hash() not in used:
            continue
        if key in _OFFSETS:
            cv = getattr(loop.blocks[index], "cv", "")
            shown = [name for name in (MEASURED + cv, cv) if name in loop.recorded]
            path = trajectory[:, loop.recorded.index(shown[0])] if shown else [value]
            largest = float(np.fmax.reduce(np.abs(np.subtract(path, value))))
            found.append(TuningParameter(index, key, value, largest or 0.1 * abs(value)))
        elif value:
            found.append(TuningParameter(index, key, value, None))
    choices = [*(p.name for p in found), *(p.key for p in found)]
    check_known("tunable number", only or (), choices)
    chosen = [p for p in found if p.half_range != 0 and (not only or {p.name, p.key} & {*only})]
    if not chosen:
        raise InputError("it has no number to tune; choose a structure with a controller in it")
    return chosen
