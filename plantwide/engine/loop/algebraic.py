"""Keeping a run's algebraic states consistent across jumps."""

import casadi as ca

from plantwide.engine.loop.dynamics import Dynamics, largest
from plantwide.engine.loop.totals import Fault
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, clip, finite
from plantwide.model.sparse import SparseLU

_NEWTON_STEPS, _NEWTON_TOLERANCE = 50, 1e-10


def solve_algebraic(dynamics: Dynamics, name: str, when: Array) -> None:
    """Add the stages that solve the algebraic equations anew, by Newton's method, after a jump."""
    program, totals, n = dynamics.program, dynamics.totals, dynamics.n_differential
    z, residuals = dynamics.x[n:, :], dynamics.at(dynamics.x, 0).rates[n:, :]
    if not (z.numel() and when.any()):
        return
    jacobian = ca.jacobian(residuals, z)
    try:
        step = SparseLU(jacobian, dynamics.typical(jacobian)).solve(-residuals)
    except SolveError:
        raise SolveError(
            "the algebraic equations have no unique solution at the start; "
            "a plant that settles within each sample cannot have an integrating state"
        ) from None
    left = program.slot(f"newton.{name}")
    program.assign([(left, totals.alive * _NEWTON_STEPS)], when)
    # Stopping short of a bound keeps Newton's method away from roots that are not physical.
    bounded = clip(step, 0.9 * (dynamics.lower[n:] - z), 0.9 * (dynamics.upper[n:] - z))
    defined = finite(step)
    size = ca.fabs(z) + 1e-3 * dynamics.size[n:]
    done = ca.logic_and(defined, largest(ca.fabs(step) - _NEWTON_TOLERANCE * size, -1) <= 0)
    going = ca.logic_and(left > 0, ca.logic_not(done))
    failed = ca.logic_and(going, ca.logic_or(left <= 1, ca.logic_not(defined)))
    program.assign(
        [
            (z, ca.if_else(ca.logic_and(left > 0, defined), z + bounded, z)),
            (left, ca.if_else(ca.logic_and(going, defined), left - 1, 0)),
            *totals.fail(failed, program.column(dynamics.timeline.times), Fault.NO_SOLUTION),
        ],
        when,
        while_slot=left,
    )
