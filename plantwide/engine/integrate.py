"""Advancing a run over one tick inside the kernel, with error control in each lane."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from plantwide.engine.dynamics import DIVERGED, Dynamics, is_finite, largest
from plantwide.engine.ledger import Fault
from plantwide.engine.methods import Trial, rosenbrock, runge_kutta
from plantwide.engine.pacing import Halving, Pacing, Proportioning
from plantwide.errors import InputError, SolveError
from plantwide.model.sparse import SparseLU
from plantwide.model.symbolic import Array, Expr

_STIFF = 20.0  # fastest rate × sample time, past which the implicit method is the cheaper one
_SMALLEST_SHARE = 2.0**-40
_STEPS_PER_TICK, _SPARE_STEPS = 300, 100_000  # what a run may spend before it counts as stuck
_TICKS_PER_UPKEEP = 8
_GAUSS = 12**-0.5  # from the middle of a unit step
_FEW_STATES, _MANY_STATES = 8, 50
_MOST_LENIENT_EXPLICIT, _MOST_LENIENT_IMPLICIT = 100.0, 1000.0  # only the latter damps its errors
_NEWTON_STEPS, _NEWTON_TOLERANCE = 50, 1e-10


@dataclass(frozen=True)
class Integrator:
    """`tolerance` bounds each step's error as a share of how far the state has moved in the run.

    A plant of more than eight states is allowed more; see `_leniency`.
    """

    method: Literal["auto", "explicit", "implicit"] = "auto"
    tolerance: float = 1e-4

    def __call__(self, dynamics: Dynamics) -> None:
        """Add the stages that integrate over each tick.

        A run keeps its own step, and waits unchanged while its neighbours finish.
        """
        program, timeline, ledger = dynamics.program, dynamics.timeline, dynamics.ledger
        poles = _poles(dynamics)
        implicit = self._implicit(dynamics, poles)
        widest = _widest_share(poles, timeline.sample_time, timeline.duration, self.tolerance)
        costly = implicit or len(dynamics.size) > _MANY_STATES
        pacing: Pacing = (Proportioning if costly else Halving)(program, widest)
        s, pending = program.slot("tick_done"), program.slot("tick_pending")
        budget = program.slot("step_budget", _SPARE_STEPS)
        tolerance = program.slot("tolerance", self.tolerance)
        weights = _error_weights(dynamics, tolerance, implicit)
        program.assign([(s, 0), (pending, ledger.alive), (budget, budget + _STEPS_PER_TICK)])

        (share, end), length = pacing.step(s), program.column(timeline.lengths)
        h = share * length
        trial = (rosenbrock if implicit else runge_kutta)(dynamics, s, share, h)
        totals, integrands = _totals(dynamics, trial, s, share, h)
        error = ca.sumsqr(trial.error * weights)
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

    def _implicit(self, dynamics: Dynamics, poles: Array) -> bool:
        s, n = ca.SX.sym("s"), dynamics.n_differential
        residuals = dynamics.at(dynamics.x, s).rates[n:, :]
        if dynamics.depends_on(residuals, ca.vertcat(dynamics.x[:n, :], s)):
            if self.method == "explicit":
                raise InputError('a plant with algebraic states needs the method "implicit"')
            return True
        if self.method == "auto":
            return bool(np.any(np.abs(poles) * dynamics.timeline.sample_time > _STIFF))
        return self.method == "implicit"


def settle(dynamics: Dynamics, name: str, when: Array) -> None:
    """Add the stages that solve the algebraic equations anew, by Newton's method, after a jump."""
    program, ledger, n = dynamics.program, dynamics.ledger, dynamics.n_differential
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
    program.assign([(left, ledger.alive * _NEWTON_STEPS)], when)
    # Stopping short of a bound keeps Newton's method away from roots that are not physical.
    bounded = ca.fmin(ca.fmax(step, 0.9 * (dynamics.lower[n:] - z)), 0.9 * (dynamics.upper[n:] - z))
    finite = is_finite(ca.sum1(step))
    size = ca.fabs(z) + 1e-3 * dynamics.size[n:]
    done = ca.logic_and(finite, largest(ca.fabs(step) - _NEWTON_TOLERANCE * size, -1) <= 0)
    going = ca.logic_and(left > 0, ca.logic_not(done))
    failed = ca.logic_and(going, ca.logic_or(left <= 1, ca.logic_not(finite)))
    program.assign(
        [
            (z, ca.if_else(ca.logic_and(left > 0, finite), z + bounded, z)),
            (left, ca.if_else(ca.logic_and(going, finite), left - 1, 0)),
            *ledger.fail(failed, program.column(dynamics.timeline.times), Fault.NO_SOLUTION),
        ],
        when,
        while_slot=left,
    )


def _error_weights(dynamics: Dynamics, tolerance: Expr, implicit: bool) -> Expr:
    """Slots with one over each state's allowed error. Their upkeep also watches for divergence."""
    program, timeline, origin = dynamics.program, dynamics.timeline, dynamics.origin
    zeros = {str(i): 0.0 for i in range(origin.numel())}
    farthest, weights = program.slots("farthest", zeros), program.slots("weight", zeros)
    period = 1 if implicit else _TICKS_PER_UPKEEP
    allowed = tolerance * _leniency(dynamics, implicit)
    moved = ca.fmax(ca.fabs(dynamics.x - origin), farthest)
    least = 1e-3 * ca.fmax(ca.fabs(origin), 1e-3 * dynamics.size)
    diverged = largest(moved - DIVERGED * ca.fmax(ca.fabs(origin), dynamics.size), -1) > 0
    program.assign(
        [
            (farthest, moved),
            (weights, 1 / (allowed * ca.fmax(moved, least))),
            *dynamics.ledger.fail(diverged, program.column(timeline.times), Fault.DIVERGED),
        ],
        (np.arange(len(timeline)) % period == 0) | (timeline.lengths == 0),
    )
    return weights


def _leniency(dynamics: Dynamics, implicit: bool) -> Array:
    """How many times the tolerance each state may be off.

    In a plant of many states the errors of neighbours are waves that cancel and die out long
    before they reach the loss. States in the cost or a constraint get only the root of this.
    """
    now = dynamics.at(dynamics.x, 0)
    judged = ca.which_depends(ca.vertcat(now.excess_cost, now.constraints), dynamics.x, 1, False)
    most = _MOST_LENIENT_IMPLICIT if implicit else _MOST_LENIENT_EXPLICIT
    hidden = np.clip((len(dynamics.size) / _FEW_STATES) ** 2, 1.0, most)
    return np.asarray(np.where(judged, np.sqrt(hidden), hidden))


def _totals(
    dynamics: Dynamics, trial: Trial, s: Expr, share: Expr, h: Expr
) -> tuple[list[tuple[Expr, Expr]], Expr]:
    """The ledger after a step, and a number that is finite only if all its terms are.

    The rule is Gauss's of two points, on the straight line that fits the states best.
    """
    ledger = dynamics.ledger
    early, late = (
        dynamics.at(trial.mean + offset * trial.rise, s + (0.5 + offset) * share)
        for offset in (-_GAUSS, _GAUSS)
    )
    cost = 0.5 * (early.excess_cost + late.excess_cost)
    g = 0.5 * (early.constraints + late.constraints)
    excess, violated = ledger.along_line(g, g + (late.constraints - g) * (0.5 / _GAUSS))
    first, last = dynamics.at(dynamics.x, s), dynamics.at(trial.end, s + share)
    peak = ca.fmax(ledger.excess(first.constraints), ledger.excess(last.constraints))
    prices = dynamics.at(trial.mean, s + 0.5 * share).prices
    return [
        (ledger.raw_loss, ledger.raw_loss + h * cost),
        (ledger.charge, ledger.charge + h * ca.dot(prices, excess)),
        (ledger.integral, ledger.integral + h * g),
        (ledger.violation, ledger.violation + h * excess),
        (ledger.time_violated, ledger.time_violated + h * violated),
        (ledger.peak, ca.fmax(peak, ledger.peak)),
    ], cost + ca.sum1(g)


def _poles(dynamics: Dynamics) -> Array:
    n = dynamics.n_differential
    a = dynamics.typical(ca.jacobian(dynamics.at(dynamics.x, 0).rates, dynamics.x))
    a = np.nan_to_num(a, posinf=0.0, neginf=0.0)
    return np.linalg.eigvals(a[:n, :n] - a[:n, n:] @ np.linalg.lstsq(a[n:, n:], a[n:, :n])[0])


def _widest_share(poles: Array, dt: float, duration: float, tolerance: float) -> float:
    """The longest step for a lightly damped mode, whose small errors add up over many swings."""
    swinging = poles[np.abs(poles.imag) > 3 * np.abs(poles.real)]
    radians = np.abs(swinging) / np.maximum(np.abs(swinging.real), 1 / duration)
    steps = np.abs(swinging) * dt * (radians / (120 * tolerance)) ** 0.25
    return float(2.0 ** -np.ceil(np.log2(steps.max(initial=1.0))))
