"""One cheap step across a whole tick, which is tried before the steps of the chosen method.

Where samples are dense against the plant's dynamics, the midpoint method is accurate enough. Its
two evaluations of the plant then also serve the sensors, the loss, the constraints and the trips.
"""

import math
from itertools import compress

import casadi as ca
import numpy as np

from plantwide.engine.loop.dynamics import Dynamics, Instant, largest
from plantwide.model.algebra import Expr, column, finite

FASTEST = 1.5
"""The most time constants of any mode in one step."""

_TERMS = 7  # of the series for a lag; at `FASTEST`, they leave 1e-4 of its move
_NOTHING = 1e-200
_TRIP_MARGIN = 2.0  # ticks for which a trip must be out of reach


def add_single_step(
    dynamics: Dynamics, first: Instant, weights: Expr, tolerance: Expr, pending: Expr
) -> None:
    """Add the stage that tries it from `first`, and sets the slot `pending` where it will not do.

    For a mode that is no faster than the step, a third of the distance from Euler's method bounds
    the error that all steps add up to. A lag on an input is exact, as noise keeps it moving.
    """
    program, timeline, totals, x = dynamics.program, dynamics.timeline, dynamics.totals, dynamics.x
    h, poles = program.column(timeline.lengths), _lag_poles(dynamics)
    lags, others = list(poles), [i for i in range(x.numel()) if i not in poles]
    ahead = ca.SX(x.shape[0], 1)
    for i, pole in poles.items():
        ahead[i] = h * _phi2(h * pole) * first.rates[i]
    # The other states meet each lag at its mean. Its gains at the start serve to predict that.
    k1 = first.rates[others, :] + ca.mtimes(_gains(dynamics, others, lags), ahead[lags, :])
    ahead[others, :] = (0.5 * h) * k1
    middle = dynamics.at(x + ahead, 0.5)
    end = x + h * middle.rates
    # A closed valve would decay into subnormal numbers, on which some processors are very slow.
    end[lags, :] = ca.if_else(ca.fabs(end[lags, :]) < _NOTHING, 0, end[lags, :])
    error = (middle.rates[others, :] - k1) * weights[others, :]
    # The totals are taken at one point, which misses a twelfth of the square of a state's move.
    curved = [*_curved(dynamics, lags), *_curved(dynamics, others)]
    moved = ca.sumsqr((middle.rates * weights)[curved, :]) * (tolerance * (x.numel() * 9 / 12))
    fastest = largest(ca.fabs(column(poles.values())), 0)
    accurate = ca.logic_and(
        (ca.sumsqr(error) + moved) * (h * (1 / 3)) ** 2 <= 1, h * fastest <= FASTEST
    )

    g = middle.constraints
    reach = first.trips + (2 * _TRIP_MARGIN) * (middle.trips - first.trips)
    clear = ca.logic_not(largest(column([first.trips, reach]), -1) >= 0)
    sound = finite(middle.excess_cost, g, middle.trips)
    accepted = ca.logic_and(ca.logic_and(totals.alive, accurate), ca.logic_and(clear, sound))
    excess, violated, last = _violations(dynamics, poles, h, first.constraints, g)
    kept = [
        (x, end),
        (totals.raw_loss, totals.raw_loss + h * middle.excess_cost),
        (totals.charge, totals.charge + h * middle.charge(excess)),
        (totals.integral, totals.integral + h * g),
        (totals.violation, totals.violation + h * excess),
        (totals.time_violated, totals.time_violated + h * violated),
        (totals.peak, totals.peak_with(first.constraints, last)),
    ]
    if (optimum := dynamics.optimal_cost) is not None:
        kept.append((optimum.slot, optimum.slot + h * optimum.at(0.5)))
    updates = [(slots, ca.if_else(accepted, new, slots)) for slots, new in kept]
    updates.append((pending, ca.logic_and(totals.alive, ca.logic_not(accepted))))
    program.assign(updates, timeline.lengths > 0)


def _violations(
    dynamics: Dynamics, poles: dict[int, Expr], h: Expr, first: Expr, mean: Expr
) -> tuple[Expr, Expr, Expr]:
    """The mean excess, the share of time violated, and g at the end of the step.

    Only a lag can take a constraint far across its limit within the step.
    """
    totals, g = dynamics.totals, dynamics.at(dynamics.x, 0).constraints
    rise, excess, violated = 2 * (mean - first), totals.excess(mean), totals.violated(mean)
    lagging = []
    for i in range(g.numel()):
        if own := [pole for k, pole in poles.items() if ca.depends_on(g[i], dynamics.x[k])]:
            lagging.append(i)
            rise[i] *= 1 + h * (sum(own) / (6 * len(own)))  # A lag slows down on its way.
    along_line = totals.along_line(mean, rise)
    for i in lagging:
        excess[i], violated[i] = along_line[0][i], along_line[1][i]
    return excess, violated, first + rise


def _lag_poles(dynamics: Dynamics) -> dict[int, Expr]:
    """The pole of each state that is a linear lag on what is constant in a tick, by number."""
    s = ca.SX.sym("s")
    rates, moving = dynamics.at(dynamics.x, s).rates, column([dynamics.x, s])
    links = ca.DM(ca.jacobian_sparsity(rates, moving), 1).full()
    poles = {}
    for i in np.flatnonzero((links.sum(axis=1) == 1) & (np.diag(links) == 1)).tolist():
        pole = ca.jacobian(rates[i], dynamics.x[i])
        if not ca.depends_on(pole, moving):
            poles[i] = pole
    return poles


def _curved(dynamics: Dynamics, states: list[int]) -> list[int]:
    """Those of `states` in which, together, the cost or a constraint is not linear."""
    if not states:
        return []
    now = dynamics.at(dynamics.x, 0)
    judged = column([now.excess_cost, now.constraints])
    return list(compress(states, ca.which_depends(judged, dynamics.x[states, :], 2, False)))


def _gains(dynamics: Dynamics, rows: list[int], columns: list[int]) -> Expr:
    """A part of the Jacobian at the start, as slots."""
    jacobian = ca.jacobian(dynamics.at(dynamics.x, 0).rates[rows, :], dynamics.x[columns, :])
    typical = np.nan_to_num(dynamics.typical(column(jacobian.nonzeros())), posinf=0, neginf=0)
    gains = {str(number): gain for number, gain in enumerate(typical.ravel())}
    slots = dynamics.program.slots("lag_gain", gains)
    return ca.SX(jacobian.sparsity(), slots)


def _phi2(z: Expr) -> Expr:
    """(exp(z) − 1 − z)/z²: a lag's mean move over a step, in units of Euler's whole move."""
    total = 0.0
    for power in reversed(range(_TERMS)):
        total = total * z + 1 / math.factorial(power + 2)
    return total
