"""One trial step of each integration method, as expressions."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine.dynamics import Dynamics
from plantwide.model.sparse import SparseLU
from plantwide.model.symbolic import Array, Expr


class Trial(NamedTuple):
    """The states at the end of a step, their mean over it, and an estimate of the error.

    `rise` is how much the straight line that fits the states best rises over the step.
    Halving the step divides that estimate by 2 to the power of `order`.
    """

    end: Expr
    mean: Expr
    rise: Expr
    error: Expr
    order: int


def runge_kutta(dynamics: Dynamics, s: Expr, share: Expr, h: Expr) -> Trial:
    """The classical fourth-order method, over `share` of the tick from s, which is the time h.

    The error estimate is its distance from a method on the same slopes, which is of third order
    where the plant is linear and of second order where it is not.
    Algebraic states stay as they are.
    """

    def slope(x: Expr, part: float) -> Expr:
        return dynamics.at(x, s + part * share).rates * dynamics.mass

    x, half, sixth = dynamics.x, 0.5 * h, h * (1 / 6)
    k1 = slope(x, 0.0)
    k2 = slope(x + half * k1, 0.5)
    k3 = slope(x + half * k2, 0.5)
    k4 = slope(x + h * k3, 1.0)
    outer, inner = k1 + k4, k2 + k3
    total = outer + 2 * inner
    error = (h * (1 / 18)) * (outer - 2 * k3)
    return Trial(x + sixth * total, x + sixth * (k1 + inner), sixth * total, error, order=4)


# RODAS (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4), in the form
# without matrix products.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_CARRY = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_TIME = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_SLOPE = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_WEIGHT = (*_FIFTH, 1.0, 1.0)


def rosenbrock(dynamics: Dynamics, s: Expr, share: Expr, h: Expr) -> Trial:
    """RODAS: fourth order, L-stable and stiffly accurate, so that it also suits index-1 DAEs."""
    x, mass = dynamics.x, dynamics.mass
    rates = dynamics.at(x, s).rates
    jacobian, trend = ca.jacobian(rates, x), share * ca.jacobian(rates, s)
    diagonal = ca.sparsify(ca.diag(ca.DM(mass)))
    typical = np.diag(mass) / (_GAMMA * dynamics.timeline.sample_time) - dynamics.typical(jacobian)
    per_step = 1 / h
    # Small steps make the diagonal dominant, so step control mends a poor differential pivot.
    lu = SparseLU(diagonal * (per_step / _GAMMA) - jacobian, typical, dynamics.n_differential)
    k: list[Expr] = []
    for state, carry, time, slope in zip(_STATE, _CARRY, _TIME, _TIME_SLOPE, strict=True):
        right = dynamics.at(x + _combined(state, k), s + time * share).rates + slope * trend
        k.append(lu.solve(right + mass * _combined([c * per_step for c in carry], k)))
    once = _integrated(list(np.eye(len(k))))
    mean, moment = (_combined(_WEIGHT, stages) for stages in (once, _integrated(once)))
    rise = _combined((6 * (mean - 2 * moment)).tolist(), k)
    return Trial(x + _combined(_WEIGHT, k), x + _combined(mean.tolist(), k), rise, k[-1], order=4)


def _integrated(stages: list[Array]) -> list[Array]:
    """The stages of q in dq/dt = y over a unit step, given those of y as weights of those of x."""
    found: list[Array] = []
    for own, state, carry in zip(stages, _STATE, _CARRY, strict=True):
        found.append(_GAMMA * (own + _combined(state, stages) + _combined(carry, found)))
    return found


def _combined(weights: Expr, vectors: Expr) -> Expr:
    return sum(weight * vector for weight, vector in zip(weights, vectors, strict=False))
