"""Finding a trip within a step, by shortening the steps in which one may lie."""

from typing import NamedTuple

import casadi as ca

from plantwide.engine.integrators.methods import GAUSS, Span, Trial
from plantwide.engine.loop.dynamics import Dynamics, largest
from plantwide.engine.loop.trips import first_trip, trip_rounding
from plantwide.model.algebra import Expr

_LONGEST, _SHORTEST = 2.0**-8, 2.0**-30  # shares of a tick, for the step in which a run trips
_STRAIGHT = 1e-3  # of the change in g over a step
_REACH = 3.0  # a parabola peaks at 1.5 times its distance from the chord at Gauss's points


class Crossing(NamedTuple):
    """What a trial step shows of the trips. Unless it is `unclear`, g is straight near zero."""

    unclear: Expr
    part: Expr
    """How much of the step passes before the first trip; infinite if there is none."""
    fault: Expr


def crossing(dynamics: Dynamics, trial: Trial, span: Span) -> Crossing:
    """From g at both ends of the step, and from how far it bends away from the chord."""
    first, last = dynamics.at(dynamics.x, span.s).trips, dynamics.at(trial.end, span.at(1.0)).trips
    rise, bend = last - first, 0
    for part in (0.5 - GAUSS, 0.5 + GAUSS):
        within = dynamics.at(trial.line(part), span.at(part)).trips
        bend = ca.fmax(ca.fabs(within - first - part * rise), bend)
    near = ca.fmax(first, last) + _REACH * bend > 0
    curved = bend > _STRAIGHT * ca.fabs(rise) + trip_rounding(dynamics)
    coarse = ca.logic_and(last > 0, span.share > _LONGEST)
    unclear = largest(ca.logic_or(ca.logic_and(near, curved), coarse), 0)
    return Crossing(ca.logic_and(unclear, span.share > _SHORTEST), *first_trip(first, last))
