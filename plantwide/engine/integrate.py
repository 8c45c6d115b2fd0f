"""Advancing a run over one tick inside the kernel, with error control in each lane."""

from dataclasses import dataclass

import casadi as ca

from plantwide.engine.choice import Kind, chosen
from plantwide.engine.dynamics import Dynamics, is_finite
from plantwide.engine.ledger import Fault
from plantwide.engine.methods import Span, Trial
from plantwide.engine.rosenbrock import Rosenbrock
from plantwide.engine.weights import error_weights
from plantwide.model.symbolic import Expr

_SMALLEST_SHARE = 2.0**-40
_STEPS_PER_TICK, _SPARE_STEPS = 300, 100_000  # what a run may spend before it counts as stuck
_GAUSS = 12**-0.5  # from the middle of a unit step


@dataclass(frozen=True)
class Integrator:
    """`tolerance` bounds each step's error as a share of how far the state has moved in the run.

    A plant of more than eight states is allowed more; see `weights`.
    """

    method: Kind = "auto"
    tolerance: float = 1e-4

    def __call__(self, dynamics: Dynamics) -> None:
        """Add the stages that integrate over each tick.

        A run keeps its own step, and waits unchanged while its neighbours finish.
        """
        program, timeline, ledger = dynamics.program, dynamics.timeline, dynamics.ledger
        method, pacing = chosen(dynamics, self.method, self.tolerance)
        s, pending = program.slot("tick_done"), program.slot("tick_pending")
        budget = program.slot("step_budget", _SPARE_STEPS)
        tolerance = program.slot("tolerance", self.tolerance)
        weights = error_weights(dynamics, tolerance, isinstance(method, Rosenbrock))
        program.assign([(s, 0), (pending, ledger.alive), (budget, budget + _STEPS_PER_TICK)])

        (share, end), length = pacing.step(s), program.column(timeline.lengths)
        span = Span(s, share, share * length)
        trial = method(dynamics, span)
        totals, integrands = _totals(dynamics, trial, span)
        error = ca.sumsqr(trial.error * weights) * trial.error_factor**2
        good = ca.logic_and(error <= 1, is_finite(integrands))
        next_share = pacing.following(share, error, good, trial.order)
        accepted = ca.logic_and(pending, good)
        reached = ca.if_else(accepted, end, s)
        stuck = ca.logic_and(pending, ca.logic_or(next_share < _SMALLEST_SHARE, budget < 1))
        kept = [(dynamics.x, trial.end), *totals]
        program.assign(
            [
                *((slots, ca.if_else(accepted, new, slots)) for slots, new in kept),
                *ledger.fail(
                    stuck, program.column(timeline.times) + s * length, Fault.STEP_TOO_SMALL
                ),
                (s, reached),
                (pacing.wanted, ca.if_else(pending, next_share, pacing.wanted)),
                *pacing.remembered(ca.logic_and(pending, s == 0), next_share),
                (budget, budget - pending),
                (pending, ca.logic_and(pending, ca.logic_and(reached < 1, ca.logic_not(stuck)))),
            ],
            timeline.lengths > 0,
            while_slot=pending,
        )


def _totals(dynamics: Dynamics, trial: Trial, span: Span) -> tuple[list[tuple[Expr, Expr]], Expr]:
    """The ledger after a step, and a number that is finite only if all its terms are.

    The rule is Gauss's of two points, on the straight line that fits the states best.
    """
    ledger, h = dynamics.ledger, span.h
    early, middle, late = (
        dynamics.at(trial.line(part), span.at(part)) for part in (0.5 - _GAUSS, 0.5, 0.5 + _GAUSS)
    )
    costs = early.excess_cost + late.excess_cost
    g = 0.5 * (early.constraints + late.constraints)
    excess, violated = ledger.along_line(g, (late.constraints - early.constraints) * (0.5 / _GAUSS))
    first, last = dynamics.at(dynamics.x, span.at(0.0)), dynamics.at(trial.end, span.at(1.0))
    return [
        (ledger.raw_loss, ledger.raw_loss + (0.5 * h) * costs),
        (ledger.charge, ledger.charge + h * ca.dot(middle.prices, excess)),
        (ledger.integral, ledger.integral + h * g),
        (ledger.violation, ledger.violation + h * excess),
        (ledger.time_violated, ledger.time_violated + h * violated),
        (ledger.peak, ledger.peak_with(first.constraints, last.constraints)),
    ], costs + ca.sum1(g)
