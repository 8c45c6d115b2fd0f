"""Shutdown trips: a run ends at the instant when the g of one passes zero."""

import casadi as ca
import numpy as np

from plantwide.engine.loop.dynamics import Dynamics
from plantwide.engine.loop.totals import Fault
from plantwide.model.algebra import Array, Expr, column, entries

_ROUNDING = 1e-10  # of the size of the terms of g


def check_trips(dynamics: Dynamics, jumps: Array, *, at_start: bool = False) -> None:
    """Add the stage that ends a run whose g has jumped past zero at the start of a tick."""
    program, timeline, g = dynamics.program, dynamics.timeline, dynamics.at(dynamics.x, 0).trips
    if not g.numel():
        return
    if dynamics.depends_only_on(g, dynamics.x[: dynamics.n_differential, :]):
        jumps = np.zeros(len(timeline), dtype=bool)
    share, fault = first_trip(g, g)
    ending = dynamics.totals.fail(share < np.inf, program.column(timeline.times), fault)
    program.assign(ending, jumps | (timeline.is_first & at_start))


def first_trip(before: Expr, after: Expr) -> tuple[Expr, Expr]:
    """The share of the straight way from `before` to `after` at which a g first passes zero.

    It is infinite if none does. With it comes the fault; of equals, that of the first declared.
    """
    first, fault = ca.SX(np.inf), ca.SX(Fault.TRIPPED)
    for number, (start, end) in enumerate(zip(entries(before), entries(after), strict=True)):
        share = ca.if_else(start > 0, 0, ca.if_else(end > 0, start / (start - end), np.inf))
        sooner = share < first
        first = ca.if_else(sooner, share, first)
        fault = ca.if_else(sooner, Fault.TRIPPED - number, fault)
    return first, fault


def trip_rounding(dynamics: Dynamics) -> Expr:
    """Slots with the change in each g that may be mere rounding."""
    slopes = dynamics.typical(ca.jacobian(dynamics.at(dynamics.x, 0).trips, dynamics.x))
    terms = np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)) @ dynamics.size
    slot = dynamics.program.slot
    return column(slot(f"trip_rounding.{i}", _ROUNDING * size) for i, size in enumerate(terms))
