"""Advancing a run over one tick inside the kernel, with error control in each lane."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from plantwide.engine.integrators.choice import (
    Kind,
    Scheme,
    for_tolerance,
    schemes,
    suits_single_steps,
)
from plantwide.engine.integrators.crossing import crossing
from plantwide.engine.integrators.error_scales import error_weights
from plantwide.engine.integrators.methods import GAUSS, Span, Trial
from plantwide.engine.integrators.rosenbrock import Rosenbrock
from plantwide.engine.integrators.single_step import add_single_step
from plantwide.engine.loop.dynamics import Dynamics
from plantwide.engine.loop.totals import Fault
from plantwide.model.algebra import Expr, finite

TOLERANCE, BUDGET = "tolerance", "step_budget"
"""The names of two slots."""

_SMALLEST_SHARE = 2.0**-40
_STEPS_PER_TICK, _SPARE_STEPS = 300, 100_000  # what a run may spend before it counts as stuck
_BEFORE_THE_END = 1 - 1e-6  # of a step, so that rounding does not put a trip in the next tick


@dataclass(frozen=True)
class Integrator:
    """`tolerance` bounds each step's error as a share of how far the state has moved in the run.

    The states' errors add as squares. Without `choose`, the method follows from the tolerance.
    """

    method: Kind = "auto"
    tolerance: float = 1e-4
    choose: Callable[[Dynamics], Scheme] | None = None

    def wants_opening(self, dynamics: Dynamics) -> bool:
        """Whether it tries a single step first, and so has a use for `Dynamics.opening`."""
        return suits_single_steps(dynamics, self.method, self.tolerance)

    def __call__(self, dynamics: Dynamics) -> None:
        """Add the stages that integrate over each tick.

        A run keeps its own step, and waits unchanged while its neighbours finish.
        """
        program, timeline, totals = dynamics.program, dynamics.timeline, dynamics.totals
        scheme = (self.choose or self._usual)(dynamics)
        method, step_size = scheme.method, scheme.controller(program, len(dynamics.size))
        s, pending = program.slot("tick_done"), program.slot("tick_pending")
        budget = program.slot(BUDGET, _SPARE_STEPS)
        tolerance = program.slot(TOLERANCE, self.tolerance)
        # Single steps bound the error of the whole run, so there the states' mean square will do.
        allowed = tolerance * (1.0 if dynamics.opening is None else len(dynamics.size) ** 0.5)
        weights = error_weights(dynamics, allowed, isinstance(method, Rosenbrock))
        program.assign([(s, 0), (pending, totals.alive), (budget, budget + _STEPS_PER_TICK)])
        if dynamics.opening is not None:
            add_single_step(dynamics, dynamics.opening, weights, tolerance, pending)

        (share, end), length = step_size.step(s), program.column(timeline.lengths)
        span = Span(s, share, share * length)
        trial = method(dynamics, span)
        sums, integrands = _totals(dynamics, trial, span)
        error = ca.sumsqr(trial.error * weights) * trial.error_factor**2
        good = ca.logic_and(error <= 1, finite(integrands))
        next_share = step_size.following(share, error, good, trial.order)
        trip = crossing(dynamics, trial, span) if dynamics.n_trips else None
        if trip is not None:
            next_share = ca.if_else(trip.unclear, ca.fmin(share / 2, next_share), next_share)
            good = ca.logic_and(good, ca.logic_not(trip.unclear))
        accepted = ca.logic_and(pending, good)
        reached = ca.if_else(accepted, end, s)
        ends = ca.logic_and(pending, ca.logic_or(next_share < _SMALLEST_SHARE, budget < 1))
        time, fault = program.column(timeline.times) + s * length, Fault.STEP_TOO_SMALL
        if trip is not None:
            trips = ca.logic_and(accepted, trip.part < math.inf)
            time += ca.if_else(trips, ca.fmin(trip.part, _BEFORE_THE_END) * span.h, 0)
            ends, fault = ca.logic_or(ends, trips), ca.if_else(trips, trip.fault, fault)
        kept = [(dynamics.x, trial.end), *sums]
        program.assign(
            [
                *((slots, ca.if_else(accepted, new, slots)) for slots, new in kept),
                *totals.fail(ends, time, fault),
                (s, reached),
                (step_size.wanted, ca.if_else(pending, next_share, step_size.wanted)),
                *step_size.remembered(ca.logic_and(pending, s == 0), next_share),
                (budget, budget - pending),
                (pending, ca.logic_and(pending, ca.logic_and(reached < 1, ca.logic_not(ends)))),
            ],
            timeline.lengths > 0,
            while_slot=pending,
            seldom=dynamics.opening is not None,
        )

    def _usual(self, dynamics: Dynamics) -> Scheme:
        return for_tolerance(schemes(dynamics, self.method, self.tolerance), self.tolerance)


def steps_taken(budget: float, ticks: int) -> float:
    """The trial steps of a run, from what is left in its slot `BUDGET` after so many ticks."""
    return _SPARE_STEPS + ticks * _STEPS_PER_TICK - budget


def _totals(dynamics: Dynamics, trial: Trial, span: Span) -> tuple[list[tuple[Expr, Expr]], Expr]:
    """The totals after a step, and a number that is finite only if all its terms are.

    The rule is Gauss's of two points, on the straight line that fits the states best.
    """
    totals, h = dynamics.totals, span.h
    early, middle, late = (
        dynamics.at(trial.line(part), span.at(part)) for part in (0.5 - GAUSS, 0.5, 0.5 + GAUSS)
    )
    costs = early.excess_cost + late.excess_cost
    g = 0.5 * (early.constraints + late.constraints)
    excess, violated = totals.along_line(g, (late.constraints - early.constraints) * (0.5 / GAUSS))
    first, last = dynamics.at(dynamics.x, span.s), dynamics.at(trial.end, span.at(1.0))
    peak = totals.peak_with(first.constraints, last.constraints)
    if dynamics.depends_only_on(first.constraints, dynamics.x[: dynamics.n_differential, :]):
        # They cannot jump, so only the run's first step begins where none has ended.
        at_start = [(totals.peak, totals.peak_with(first.constraints))]
        dynamics.program.assign(at_start, dynamics.timeline.is_first)
        peak = totals.peak_with(last.constraints)
    optimal = []
    if (optimum := dynamics.optimal_cost) is not None:
        both = optimum.at(span.at(0.5 - GAUSS)) + optimum.at(span.at(0.5 + GAUSS))
        optimal = [(optimum.slot, optimum.slot + (0.5 * h) * both)]
    return [
        *optimal,
        (totals.raw_loss, totals.raw_loss + (0.5 * h) * costs),
        (totals.charge, totals.charge + h * middle.charge(excess)),
        (totals.integral, totals.integral + h * g),
        (totals.violation, totals.violation + h * excess),
        (totals.time_violated, totals.time_violated + h * violated),
        (totals.peak, peak),
    ], costs + ca.sum1(g) + ca.sum1(last.trips)
