"""A setpoint that follows events, as a block carries it."""

import copy
from collections.abc import Callable
from typing import Any

from plantwide.model.block import Block


class Schedule(str):
    """The name of the signal that holds a scheduled setpoint. To its block, it is just that.

    The engine supplies the signal, as it does `time`.
    """

    cv: str
    given: Any
    """The events as the scenario has them."""
    events: Any
    """The same, checked."""
    default: float = 1.0
    """What the events start from, once the structure is completed."""
    first: float = 1.0
    """Its value at time 0, without chance, once the structure is completed."""


def schedules_of(block: Block) -> list[Schedule]:
    """Those in a block's key `setpoint`."""
    setpoint = getattr(block, "setpoint", None)
    items = setpoint if isinstance(setpoint, list | tuple) else [setpoint]
    return [item for item in items if isinstance(item, Schedule)]


def replaced(setpoint: Any, change: Callable[[Schedule], Any]) -> Any:
    """A setpoint, or several, with `change` made to each schedule."""
    if isinstance(setpoint, list | tuple):
        return type(setpoint)(replaced(item, change) for item in setpoint)
    return change(setpoint) if isinstance(setpoint, Schedule) else setpoint


def with_schedules(block: Block, change: Callable[[Schedule], Schedule]) -> Block:
    """A block with `change` made to each of its schedules."""
    if not schedules_of(block):
        return block
    changed = copy.copy(block)
    object.__setattr__(changed, "setpoint", replaced(getattr(block, "setpoint", None), change))
    return changed
