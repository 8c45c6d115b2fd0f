"""Linearly implicit methods for stiff plants, with their sparse LU written into the tape."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.engine.integrators.methods import Span, Trial
from plantwide.engine.loop.dynamics import Dynamics
from plantwide.engine.loop.roots import with_finite_jacobian
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.sparse import SparseLU


@dataclass(frozen=True)
class Rosenbrock:
    """A fourth-order `Method` without matrix products. With the mass matrix M, stage i solves

        (M/(γh) − ∂f/∂x) kᵢ = f(x + Σ stateᵢⱼ kⱼ, t + timeᵢ h) + M Σ carryᵢⱼ kⱼ/h + trendᵢ h ∂f/∂t

    The step is Σ weightᵢ kᵢ, and its error about Σ errorᵢ kᵢ. The source is Hairer and Wanner,
    Solving Ordinary Differential Equations II, section IV.7.
    """

    gamma: float
    state: tuple[tuple[float, ...], ...]
    carry: tuple[tuple[float, ...], ...]
    time: tuple[float, ...]
    trend: tuple[float, ...]
    weight: tuple[float, ...]
    error: tuple[float, ...]

    def __call__(self, dynamics: Dynamics, span: Span) -> Trial:
        """One trial step."""
        x, per_step = dynamics.x, 1 / span.h
        rates = with_finite_jacobian(dynamics.at(x, span.s).rates)
        lu = self._factorised(dynamics, ca.jacobian(rates, x), per_step)
        drift = span.share * ca.jacobian(rates, span.s)
        k: list[Expr] = []
        stages = zip(self.state, self.carry, self.time, self.trend, strict=True)
        for state, carry, time, trend in stages:
            right = dynamics.at(x + _combined(state, k), span.at(time)).rates + trend * drift
            k.append(lu.solve(right + dynamics.mass * _combined([c * per_step for c in carry], k)))
        once = self._integrated(list(np.eye(len(k))))
        mean, moment = (_combined(self.weight, q) for q in (once, self._integrated(once)))
        middle = x + _combined(mean.tolist(), k)
        rise = _combined((6 * (mean - 2 * moment)).tolist(), k)
        return Trial(
            end=x + _combined(self.weight, k),
            line=lambda part: middle + (part - 0.5) * rise,
            error=_combined(self.error, k),
            error_factor=1.0,
            order=4,
        )

    def _factorised(self, dynamics: Dynamics, jacobian: Expr, per_step: Expr) -> SparseLU:
        mass = np.diag(dynamics.mass)
        typical = mass / (self.gamma * dynamics.timeline.sample_time) - dynamics.typical(jacobian)
        matrix = ca.sparsify(ca.DM(mass)) * (per_step / self.gamma) - jacobian
        # Small steps make the diagonal dominant, so step control mends a poor differential pivot.
        return _SignedLU(matrix, typical, dynamics.n_differential)

    def _integrated(self, stages: list[Array]) -> list[Array]:
        """The stages of q in dq/dt = y over a unit step, given those of y as weights of x's."""
        found: list[Array] = []
        for own, state, carry in zip(stages, self.state, self.carry, strict=True):
            found.append(self.gamma * (own + _combined(state, stages) + _combined(carry, found)))
        return found


class _SignedLU(SparseLU):
    """CasADi would move the sign of a factor into each sum that it serves in.

    The rows of a solve would then differ in shape, which slows a routine down; see `schedule`.
    """

    def __init__(self, matrix: Expr, typical: Array, trusted: int) -> None:
        super().__init__(matrix, typical, trusted)
        factors = entries(self._factors)
        self._factors = column(ca.copysign(f, f) if f.is_op(ca.OP_NEG) else f for f in factors)


def _combined(weights: Expr, vectors: Expr) -> Expr:
    return sum(weight * vector for weight, vector in zip(weights, vectors, strict=False))


_THIRD = (4.812234362695436, 4.578146956747842)
VELDHUIZEN = Rosenbrock(
    gamma=0.2257081148225682,
    state=((), (2.0,), _THIRD, _THIRD),
    carry=(
        (),
        (-5.333333333333331,),
        (6.100529678848254, 1.804736797378427),
        (-2.540515456634749, -9.443746328915205, -1.988471753215993),
    ),
    time=(0.0, 0.4514162296451364, 0.8755928946018455, 0.8755928946018455),
    trend=(0.2257081148225682, -0.04599403502680582, 0.5177590504944076, -0.03805623938054428),
    weight=(4.289339254654537, 5.036098482851414, 0.6085736420673917, 1.355958941201148),
    error=(2.175672787531755, 2.950911222575741, -0.7859744544887430, -1.355958941201148),
)
"""Van Veldhuizen's D-stable method. With three evaluations of f and four solves, it is two thirds
the work of `RODAS`."""

_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS = Rosenbrock(
    gamma=0.25,
    state=(
        (),
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _FIFTH,
        (*_FIFTH, 1.0),
    ),
    carry=(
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
    ),
    time=(0.0, 0.386, 0.21, 0.63, 1.0, 1.0),
    trend=(0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0),
    weight=(*_FIFTH, 1.0, 1.0),
    error=(0.0, 0.0, 0.0, 0.0, 0.0, 1.0),
)
"""L-stable and stiffly accurate, so that it also suits index-1 DAEs (section VI.4)."""
