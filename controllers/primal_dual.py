"""Primal-dual feedback-optimizing control: the constraints are kept through their prices.

Source: Dirza and Skogestad, "Handling interactive systems in primal-dual feedback-optimizing
control". The augmented form is the method of multipliers, run as feedback.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, Newton, clip, column, entries, finite
from plantwide.controllers._feedback.base import FeedbackOptimizer, Move
from plantwide.controllers._feedback.constraint_loops import paired
from plantwide.controllers._feedback.equation_solver import EquationSolver
from plantwide.controllers._feedback.problem import Local
from plantwide.controllers._keys import UNSET, check_table, positions
from plantwide.controllers._model_signals import estimate_signals, estimate_vectors
from plantwide.toolkit import MULTIPLIER

_LEAST_YIELD = 0.02  # of a constraint's yield with all inputs free: bounds its multiplier's speed


class _Lower(NamedTuple):
    """The lower layer's part of a `Move`, and the constraints' gains G that it has used."""

    way: pw.Expr
    found: pw.Expr
    state: pw.State
    gains: pw.Expr


@dataclass(frozen=True, kw_only=True)
class _Multipliers(FeedbackOptimizer):
    """The upper layer: λ ← max(0, λ − dt g / (K τ)), with K the gain from λ to g."""

    augmented: bool | None = None
    decouple: bool | None = None
    override: tuple[str, ...] | dict[str, str] = ()
    dual_gains: dict[str, float] = field(default_factory=dict)
    dual_tau: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_table("dual_gains", self.dual_gains, signed=True)
        check_table("dual_tau", self.dual_tau, signed=False)
        if self._by_hand and self.decouple:
            raise pw.InputError("decouple: gains given by hand are for single loops; remove one")

    def resting(self, local: Local, signals: pw.Signals) -> dict[str, pw.Expr]:
        return super().resting(local, signals) | {"prices": column(local.prices.tolist())}

    def settings(self) -> dict[str, Any]:
        given = {key: value for key, value in super().settings().items() if value != ()}
        penalties = dict(zip(self._problem.constraints, self._penalties.tolist(), strict=True))
        return given | ({"penalties": penalties} if self.augmented else {})

    @abstractmethod
    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, prices: pw.Expr
    ) -> _Lower:
        """The way from u to ∇L = 0 at `prices`."""

    @property
    def _by_hand(self) -> bool:
        return bool(self.dual_gains)

    @property
    def _penalties(self) -> Array:
        return np.asarray(self._problem.penalties * bool(self.augmented))

    def _designed(self) -> Self:
        problem = self._problem
        positions("constraint", self.dual_gains, problem.constraints, "dual_gains")
        positions("constraint", self.dual_tau, problem.constraints, "dual_tau")
        augmented = problem.needs_penalties if self.augmented is None else self.augmented
        if not (augmented or problem.convex) and len(self.dual_gains) < len(problem.rows):
            raise pw.InputError(
                "augmented: the Hessian of the Lagrangian is singular or indefinite, so the plain "
                "form runs away; leave augmented out, or give all dual_gains with their signs"
            )
        given = self.override if isinstance(self.override, dict) else {}
        override = paired(problem, list(self.override), given, "override")
        if self.tau_c is not None and not override:
            raise pw.InputError("tau_c has no effect without override; remove it")
        decouple = self.decouple is not False and not self._by_hand
        return replace(self, augmented=augmented, override=override, decouple=decouple)

    def _pairs(self) -> Mapping[str, str]:
        return self.override if isinstance(self.override, dict) else {}

    def _shown(self) -> Sequence[str]:
        return [MULTIPLIER + name for name in self._problem.constraints]

    def _move(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, g: pw.Expr, dt: float
    ) -> Move:
        problem = self._problem
        prices = state["prices"] + ca.DM(self._penalties) * g
        lower, own = self._lower_layer(state, signals, u, prices), state["prices"]
        if not problem.rows:
            return Move(lower.way, lower.found, {**lower.state, "prices": own}, shown=own)
        errors = entries(g)
        for loop in self._loops:
            # An override hides the error, so use the one that the lower layer would cause.
            i, j = loop.constraint, loop.input
            errors[i] = errors[i] + lower.found * lower.gains[i, j] * lower.way[j]
        change = dt * self._price_rates(own, prices, column(errors), u, lower)
        after = own + ca.if_else(finite(change), change, 0 * own)
        after = ca.fmax(after, np.where(problem.equality, -np.inf, 0.0))
        return Move(lower.way, lower.found, {**lower.state, "prices": after}, shown=own)

    def _price_rates(
        self, own: pw.Expr, prices: pw.Expr, errors: pw.Expr, u: pw.Expr, lower: _Lower
    ) -> pw.Expr:
        """dλ/dt, for the multipliers `own`. `prices` are those with the penalties added."""
        problem, gains = self._problem, lower.gains
        curvature = self._curvature(gains, prices)
        # K = −G W⁻¹ Gᵀ. The added diagonal keeps it regular at limits and dependent constraints.
        yields = Newton(curvature, problem.blocked(u, lower.way)).reach(gains)
        yields += _LEAST_YIELD * ca.diag(ca.diag(Newton(curvature, 0 * u).reach(gains)))
        # Anti-windup: a price rises only while some input can still yield to it.
        movable = column(
            ca.dot(1 - problem.blocked(u, -error * row.T), ca.fabs(row.T)) > 0
            for error, row in zip(entries(errors), ca.vertsplit(gains), strict=True)
        )
        slack = (own <= 0) * (errors < 0) * (1.0 * ~problem.equality)
        frozen = (1 - movable) * (errors * own >= 0)
        alone = ca.fmax(ca.fmax(slack, frozen), float(not self.decouple))
        moves = entries(-Newton(yields, alone).step(errors))
        return (1 - frozen) * column(
            (-errors[i] / self.dual_gains[name] if name in self.dual_gains else moves[i])
            / self.dual_tau.get(name, self.separation * self._tau)
            for i, name in enumerate(problem.constraints)
        )

    def _curvature(self, gains: pw.Expr, prices: pw.Expr) -> pw.Expr:
        weights = ca.diag(self._problem.acting(prices) * ca.DM(self._penalties))
        return ca.DM(self._problem.metric) + ca.mtimes([gains.T, weights, gains])


@dataclass(frozen=True, kw_only=True)
class PrimalDual(_Multipliers):
    """Multipliers keep the measured constraints, and I-controllers drive ∇L = ∇J + Gᵀλ to zero.

    It needs gradients from a block such as `model-gradient`, and writes `multiplier.CONSTRAINT`.
    `tau` is the time constant of the gradient loops, by default the shortest that is well damped
    across the disturbances' ranges. The multipliers are `separation` times slower.

    `augmented` adds a penalty on the constraints, by default where L is not convex or barely
    so. The loops are decoupled through the model's Hessian, unless `decouple = false`.
    `override` lists critical constraints, or pairs them with inputs in a table: each gets a
    selector and a PI loop, which is `separation` times faster unless `tau_c` is given.

    Tables tune single loops by hand: `gains` (∂∇L/∂u by input, with `pairing` naming the input
    whose gradient it controls), `dual_gains` (∂g/∂λ) and `dual_tau` (by constraint).

    `inputs` and `constraints` default to all. `held` names the constraints that other loops keep,
    each with its input, and `inventories` the levels. `measured` names a signal for a constraint,
    which is otherwise read from the sensors, or else from the estimate. A sample without a finite
    move is skipped, and counted as `inputs_held`.
    """

    gains: dict[str, float] = field(default_factory=dict)
    pairing: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_table("gains", self.gains, signed=True)

    @property
    def _by_hand(self) -> bool:
        return bool(self.gains or self.dual_gains)

    def _designed(self) -> Self:
        block, inputs = super()._designed(), self._problem.inputs
        positions("input", self.gains, inputs, "gains")
        positions("input", self.pairing, inputs, "pairing")
        positions("input", [self.pairing.get(name, name) for name in inputs], inputs, "pairing")
        by_hand = self.gains or self.pairing or not (block.augmented or self._problem.convex)
        if by_hand and len(self.gains) < len(inputs):
            raise pw.InputError(f"gains: give one with its sign for each of {', '.join(inputs)}")
        return block

    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, prices: pw.Expr
    ) -> _Lower:
        problem = self._problem
        slope, gains = problem.gradients(signals)
        gradient = slope + ca.mtimes(gains.T, problem.acting(prices) * prices)
        if self.gains:
            of = dict(zip(problem.inputs, entries(gradient), strict=True))
            way = column(-of[self.pairing.get(n, n)] / self.gains[n] for n in problem.inputs)
        else:
            alone = problem.blocked(u, -gradient) if self.decouple else ca.SX.ones(u.numel())
            way = Newton(self._curvature(gains, prices), alone).step(gradient)
        return _Lower(way, found=1.0, state={}, gains=gains)


@dataclass(frozen=True, kw_only=True)
class PrimalDualSolver(_Multipliers):
    """Multipliers keep the measured constraints, and Newton's method solves the model for ∇L = 0.

    It needs an estimate from a block such as `ekf`, but no gradients and no pairing, and writes
    `multiplier.CONSTRAINT`. The inputs follow the solution through a filter with the time constant
    `tau`, by default the shortest that is well damped across the disturbances' ranges. The table
    `rates` limits their change per time unit. The multipliers are `separation` times slower.
    Until the solver converges the inputs stay where they are, which is counted as `inputs_held`.
    If it does not converge after a mild disturbance, that is an error before the run.

    `augmented`, `decouple`, `override`, `tau_c`, `dual_gains`, `dual_tau`, `inputs`, `constraints`,
    `held`, `inventories` and `measured` are as in `primal-dual`.
    """

    rates: dict[str, float] = field(default_factory=dict)
    _solver: EquationSolver = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_table("rates", self.rates, signed=False)

    def resting(self, local: Local, signals: pw.Signals) -> dict[str, pw.Expr]:
        estimate = estimate_vectors(self._problem.optimum.plant, signals)
        return super().resting(local, signals) | self._solver.initial(estimate)

    def _designed(self) -> Self:
        block, problem = super()._designed(), self._problem
        positions("input", self.rates, problem.inputs, "rates")
        solver = EquationSolver(problem, block._penalties, block.augmented or problem.convex)
        solver.check_converges()
        return replace(block, _solver=solver)

    def _model_signals(self) -> Sequence[str]:
        return [name for group in estimate_signals(self._problem.optimum.plant) for name in group]

    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, prices: pw.Expr
    ) -> _Lower:
        estimate = estimate_vectors(self._problem.optimum.plant, signals)
        after, found, gains = self._solver.solve(state, estimate, prices)
        return _Lower(after["target"] - u, found, after, gains)

    def _change(self, distance: pw.Expr, dt: float) -> pw.Expr:
        most = dt * np.array([self.rates.get(name, np.inf) for name in self._problem.inputs])
        return clip(distance / (1 + self._tau / dt), -most, most)


BLOCKS = {"primal-dual": PrimalDual, "primal-dual-solver": PrimalDualSolver}
