"""How much error each state is allowed."""

import casadi as ca
import numpy as np

from plantwide.engine.loop.dynamics import DIVERGED, Dynamics
from plantwide.engine.loop.totals import Fault
from plantwide.model.algebra import Expr

_TICKS_PER_UPKEEP = 8


def error_weights(dynamics: Dynamics, tolerance: Expr, implicit: bool) -> Expr:
    """Slots with one over each state's allowed error. Their upkeep also watches for divergence."""
    program, timeline, origin = dynamics.program, dynamics.timeline, dynamics.origin
    zeros = {str(i): 0.0 for i in range(origin.numel())}
    farthest, weights = (program.slots(name, zeros) for name in ("farthest", "weight"))
    program.never_nan(farthest)
    least = 1e-3 * ca.fmax(ca.fabs(origin), 1e-3 * dynamics.size)
    per_size = program.slots("per_size", zeros)
    sizes = ca.fmax(ca.fabs(origin), dynamics.size)
    program.assign([(farthest, least), (per_size, 1 / sizes)], timeline.is_first)

    moved = ca.fmax(farthest, ca.fabs(dynamics.x - origin))
    diverged = ca.dot(moved, per_size) > DIVERGED
    period = 1 if implicit else _TICKS_PER_UPKEEP
    program.assign(
        [
            (farthest, moved),
            (weights, 1 / (tolerance * moved)),
            *dynamics.totals.fail(diverged, program.column(timeline.times), Fault.DIVERGED),
        ],
        (np.arange(len(timeline)) % period == 0) | (timeline.lengths == 0),
    )
    return weights
