"""How much error each state is allowed."""

import casadi as ca
import numpy as np

from plantwide.engine.loop.dynamics import DIVERGED, Dynamics, largest
from plantwide.engine.loop.totals import Fault
from plantwide.model.algebra import Array, Expr

_TICKS_PER_UPKEEP = 8
_FEW_STATES = 8
_MOST_LENIENT_EXPLICIT, _MOST_LENIENT_IMPLICIT = 100.0, 1000.0  # only the latter damps its errors


def error_weights(dynamics: Dynamics, tolerance: Expr, implicit: bool) -> Expr:
    """Slots with one over each state's allowed error. Their upkeep also watches for divergence."""
    program, timeline, origin = dynamics.program, dynamics.timeline, dynamics.origin
    zeros = {str(i): 0.0 for i in range(origin.numel())}
    farthest, weights, limits = (program.slots(n, zeros) for n in ("farthest", "weight", "limit"))
    program.never_nan(farthest)
    least = 1e-3 * ca.fmax(ca.fabs(origin), 1e-3 * dynamics.size)
    most = DIVERGED * ca.fmax(ca.fabs(origin), dynamics.size)
    program.assign([(farthest, least), (limits, most)], timeline.is_first)

    moved = ca.fmax(ca.fabs(dynamics.x - origin), farthest)
    diverged = largest(moved - limits, -1) > 0
    period = 1 if implicit else _TICKS_PER_UPKEEP
    program.assign(
        [
            (farthest, moved),
            (weights, 1 / (tolerance * leniency(dynamics, implicit)) / moved),
            *dynamics.totals.fail(diverged, program.column(timeline.times), Fault.DIVERGED),
        ],
        (np.arange(len(timeline)) % period == 0) | (timeline.lengths == 0),
    )
    return weights


def leniency(dynamics: Dynamics, implicit: bool) -> Array:
    """How many times the tolerance each state may be off.

    In a plant of many states the errors of neighbours are waves that cancel and die out long
    before they reach the loss. States in the cost, a constraint or a trip get only its root.
    """
    now = dynamics.at(dynamics.x, 0)
    results = ca.vertcat(now.excess_cost, now.constraints, now.trips)
    judged = ca.which_depends(results, dynamics.x, 1, False)
    most = _MOST_LENIENT_IMPLICIT if implicit else _MOST_LENIENT_EXPLICIT
    hidden = np.clip((len(dynamics.size) / _FEW_STATES) ** 2, 1.0, most)
    return np.asarray(np.where(judged, np.sqrt(hidden), hidden))
