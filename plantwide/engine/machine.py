"""What both engines offer: running a program's ticks on the slots of some runs."""

import copy
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from plantwide.engine.columns import Table
from plantwide.model.algebra import Array

_ALIGNMENT = 256  # bytes; the widest vector that a kernel loads


@dataclass(frozen=True)
class Sink:
    """Where recorded values go: `out` has shape (groups, rows, picks, lanes).

    `positions` gives the row for each tick that is run, or -1. `picks` numbers the values.
    """

    positions: Array
    picks: Array
    out: Array


class Machine(Protocol):
    """Runs one program. Several threads may use it at once, each on its own slots."""

    lanes: int
    """Runs that advance together as a group."""

    seconds_per_tick: float
    """A rough cost for one group, by which work is cut into pieces."""

    table: Table | Array
    """The program's columns, without its optional stages."""

    def run(self, slots: Array, first: int, last: int, sink: Sink, *, peek: bool = False) -> None:
        """Run ticks `first` to `last`, exclusive, on `slots`, shape (groups, slots, lanes).

        With `peek`, a tick ends at the record stage.
        """


def with_table(machine: Machine, table: Table | Array) -> Machine:
    """The same code on other ticks: `table` has the program's columns, and any number of rows."""
    other = copy.copy(machine)
    other.table = table if isinstance(table, Table) else np.ascontiguousarray(table, dtype=float)
    return other


def aligned(*shape: int) -> Array:
    """An array of doubles, not yet filled, that a kernel can load as vectors."""
    count = math.prod(shape)
    raw = np.empty(count + _ALIGNMENT // 8)
    start = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[start : start + count].reshape(shape)
