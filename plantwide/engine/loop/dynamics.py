"""What an integrator is asked to advance over one tick."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine.loop.optimal_cost import OptimalCost
from plantwide.engine.loop.timeline import Timeline
from plantwide.engine.loop.totals import RunTotals
from plantwide.engine.program import Program
from plantwide.model.algebra import Array, Expr, column, entries

DIVERGED = 1e6
"""A state that has moved this many times its typical size has diverged."""


class Instant(NamedTuple):
    """The plant's equations and the loss's integrands at one instant."""

    rates: Expr
    excess_cost: Expr
    """J − J*."""
    constraints: Expr
    multipliers: Expr
    """|λ*|."""
    least_charge: Expr
    trips: Expr
    """The g of each trip."""

    def charge(self, excess: Expr) -> Expr:
        """|λ*|ᵀ `excess`, less the part of it that no steady state can avoid."""
        return ca.dot(self.multipliers, excess) - self.least_charge


@dataclass(frozen=True)
class Dynamics:
    """The states `x`, slots of `program`, of which the first `n_differential` are differential.

    `at(x, s)` gives the equations when the share s of the tick has passed. `origin` holds the
    states at the start, and `p` the parameters; `size`, `lower` and `upper` are for each state.
    """

    program: Program
    timeline: Timeline
    totals: RunTotals
    x: Expr
    origin: Expr
    p: Expr
    n_differential: int
    size: Array
    lower: Array
    upper: Array
    at: Callable[[Expr, Expr], Instant]
    optimal_cost: OptimalCost | None = None
    """Given if J* has to be integrated along with the loss."""
    opening: Instant | None = None
    """The equations at the start of the tick, from the evaluation that the sensors share."""

    @property
    def mass(self) -> Array:
        """1 for each differential state and 0 for each algebraic one."""
        return np.where(np.arange(len(self.size)) < self.n_differential, 1.0, 0.0)

    @property
    def n_trips(self) -> int:
        """How many trips the plant has."""
        return int(self.at(self.x, 0).trips.numel())

    def typical(self, expression: Expr) -> Array:
        """The value of an expression in the slots and columns at the nominal start."""
        return self.program.at_the_start(expression)

    def depends_on(self, expression: Expr, symbols: Expr) -> bool:
        """Whether any of `symbols` appears in `expression`."""
        return bool(symbols.numel() and expression.numel() and ca.depends_on(expression, symbols))

    def depends_only_on(self, expression: Expr, states: Expr) -> bool:
        """Whether nothing but these states and the parameters appears in `expression`."""
        allowed = {symbol.element_hash() for symbol in entries(column([states, self.p]))}
        return all(symbol.element_hash() in allowed for symbol in ca.symvar(expression))


def largest(values: Expr, least: Expr) -> Expr:
    """The largest entry or `least`, compared in pairs so that the comparisons can overlap."""
    items = entries(values) or [least]
    while len(items) > 1:
        items = [*map(ca.fmax, items[::2], items[1::2]), *items[len(items) & ~1 :]]
    return items[0]
