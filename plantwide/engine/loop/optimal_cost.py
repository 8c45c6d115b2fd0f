"""The integral of J* over a run, which turns its raw loss into its cost."""

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.engine.loop.timeline import Timeline
from plantwide.engine.program import Program
from plantwide.model.algebra import Expr, numeric

OPTIMAL_COST = "optimal_cost"


class OptimalCost:
    """`at(s)` is J* when the share s of the tick has passed.

    For a fixed script it is a parabola in the program's columns, and is integrated here. Otherwise
    each run has its own integral in `slot`, which the integrator advances.
    """

    def __init__(self, program: Program, timeline: Timeline, at: Callable[[Expr], Expr]) -> None:
        self._program, self._timeline, self.at = program, timeline, at
        self._mean = ca.SX(at(0) + 4 * at(0.5) + at(1)) / 6  # Simpson's rule
        slots, self._columns, self._symbols = program.arguments(self._mean)
        fixed = not slots and (not self._columns or ca.is_linear(self._mean, self._symbols))
        self.slot = None if fixed else program.slot(OPTIMAL_COST)

    @cached_property
    def fixed(self) -> float:
        """The integral, if there is no `slot`."""
        table, lengths = self._program.table(), self._timeline.lengths
        means = [np.sum(table.column(i) * lengths) / lengths.sum() for i in self._columns]
        mean = (
            ca.substitute(self._mean, self._symbols, ca.SX(ca.DM(means))) if means else self._mean
        )
        return float(numeric(mean).item() * lengths.sum())
