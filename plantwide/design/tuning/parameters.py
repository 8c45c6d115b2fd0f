"""The numbers of a structure that a search may move, and how far."""

import math
from dataclasses import dataclass, fields, replace

import casadi as ca
import numpy as np

from plantwide.engine.program import Assign
from plantwide.engine.simulator import Watch
from plantwide.errors import PlantwideError
from plantwide.model.algebra import Array, column
from plantwide.model.block import Block
from plantwide.model.signals import MEASURED
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.scores import score

REACH = 4.0
"""How far a position may go either way: four decades of a gain or a time."""

_BISECTIONS = 14
_OFFSETS = ("setpoint", "back_off")


@dataclass(frozen=True)
class TuningParameter:
    """The field `key` of block number `index`. Position 0 is `value`; a search begins within ±1."""

    index: int
    key: str
    value: float
    half_range: float | None
    """How far it is moved at position 1, or None if it is tenfold there."""
    limits: tuple[float, float] = (-REACH, REACH)
    """The positions between which its block accepts it."""

    @property
    def name(self) -> str:
        """As users write it, with blocks counted from 1."""
        return f"{self.index + 1}.{self.key}"

    @property
    def slot(self) -> str:
        """Where the kernel holds it."""
        return f"tuning.{self.index}.{self.key}"

    def at(self, position: Array) -> Array:
        """Its values at some positions."""
        if self.half_range is None:
            return np.asarray(self.value * 10.0**position)
        # The best setpoint is mostly close by, so small moves get most of the range.
        return np.asarray(self.value + self.half_range * position**3)

    def rounded_at(self, position: float) -> float:
        """Its value at a position, to four digits of itself or of its half range."""
        if position == 0:
            return self.value
        value = float(self.at(np.asarray(position)))
        return round(value, 4 - math.ceil(math.log10(self.half_range or abs(value))))


def tunable(runner: Runner, structure: str) -> list[TuningParameter]:
    """The tunable numbers that a structure's kernel uses."""
    loop, found = runner.simulators[structure].loop, []
    program = loop.program
    values = column(stage.values for stage in program.stages if isinstance(stage, Assign))
    used = {symbol.element_hash() for symbol in ca.symvar(values)}
    for slot in (name for name in program.index if name.startswith("tuning.")):
        _, number, key = slot.split(".")
        index, value = int(number), program.defaults[program.index[slot]]
        fixed = {field.name for field in fields(loop.blocks[index]) if field.metadata.get("fixed")}
        if key.startswith("_") or key in fixed or program.slot(slot).element_hash() not in used:
            continue
        if math.isfinite(value) and (value or key in _OFFSETS):
            found.append(TuningParameter(index, key, value, None))
    offsets = [parameter for parameter in found if parameter.key in _OFFSETS]
    ranges = _half_ranges(runner, structure, offsets) if offsets else {}
    sized = [replace(k, half_range=ranges.get(k)) for k in found if ranges.get(k) != 0]
    limited = [replace(k, limits=_limits(loop.blocks[k.index], k)) for k in sized]
    return [parameter for parameter in limited if parameter.limits != (0, 0)]


def _half_ranges(
    runner: Runner, structure: str, offsets: list[TuningParameter]
) -> dict[TuningParameter, float]:
    """For each setpoint, the largest deviation of its controlled variable in a first run."""
    setup, simulator, first = runner.setup, runner.simulators[structure], np.arange(1)
    loop, ranges = simulator.loop, {}
    watch = Watch(rows=runner.band_rows, signals=loop.recorded)
    tried = score(setup, simulator, runner.seed, first, setup.own_values(runner.seed, first), watch)
    for offset in offsets:
        cv = getattr(loop.blocks[offset.index], "cv", "")
        shown = [loop.recorded.index(name) for name in (MEASURED + cv, cv) if name in loop.recorded]
        path = tried.outcome.recorded[0, :, shown[0]] if shown else [offset.value]
        largest = np.fmax.reduce(np.abs(np.subtract(path, offset.value)), initial=0.0)
        ranges[offset] = float(largest) or 0.1 * abs(offset.value)
    return ranges


def _limits(block: Block, parameter: TuningParameter) -> tuple[float, float]:
    """A block checks its keys when it is made, and a tuned scenario has to pass that check."""

    def accepted(position: float) -> bool:
        try:
            replace(block, **{parameter.key: parameter.rounded_at(position)})
        except (PlantwideError, ValueError, AssertionError):
            return False
        return True

    def furthest(outside: float) -> float:
        if accepted(outside) or not accepted(0.0):  # then the check says nothing of this key
            return outside
        inside = 0.0
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
        return inside

    return furthest(-REACH), furthest(REACH)
