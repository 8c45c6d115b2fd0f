"""Primal-dual feedback-optimizing control: the constraints are kept through their multipliers.

Source: Dirza and Skogestad, "Handling interactive systems in primal-dual feedback-optimizing
control". For min J(u) subject to g(u) <= 0, with L = J + λᵀg and G = dg/du at steady state:

    upper layer, slow    λ ← max(0, λ − Δt K⁻¹ g / τ_λ)     `dual_rates`, `dual_step`
                         K = ∂g/∂λ = −G H⁻¹ Gᵀ              `dual_hessian`
    lower layer, fast    ∇L = ∇J + Gᵀλ                      `lagrangian_gradient`
      either (Fig. 1)    u* = u − H⁻¹ ∇L                    `primal_step`, in `PrimalDual`
                         u ← u + (Δt / τ) (u* − u)          `FeedbackOptimizer._input_change`
      or (Fig. 2)        u* solves ∇L = 0, problem (5)      `EquationSolver`, in `PrimalDualSolver`
                         u ← u + (u* − u) / (1 + τ / Δt)    `input_filter`, equation (6)

Where we depart from the paper:

- Its loops are single, with the diagonals of K and H; ours are decoupled by default. H is the
  Hessian of L, made positive definite and averaged over the design points.
- The augmented form puts max(0, λ + ρ g) for λ in ∇L: the method of multipliers, run as feedback.
- Problem (5) holds the estimated states fixed. We solve at the steady state that belongs to u*,
  because the former diverges on the paper's reactor.
- Far from the optimum, H gets Levenberg and Marquardt's damping.
- u* − u is at most half an input's range, or τ times its largest rate.
- Under an override the integrators track the input.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.base import LONGEST_MOVE, FeedbackOptimizer, Move
from plantwide.controllers._feedback.constraint_loops import paired
from plantwide.controllers._feedback.default_tuning import TimeScales
from plantwide.controllers._feedback.equation_solver import Estimate, RootSearch
from plantwide.controllers._feedback.linear_loop import Form, Tuning
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.newton import Newton, lagrangian_gradient
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.real_time_iteration import root_search
from plantwide.controllers._keys import UNSET, check_table, positions
from plantwide.controllers._large_plants import slow_samples

_LEAST_DUAL_GAIN = 0.02  # of that with all inputs free: bounds a multiplier's speed


def dual_rates(dual: pw.Expr, g: pw.Expr, single: pw.Expr, tau: pw.Expr) -> pw.Expr:
    """dλ/dt = −K⁻¹ g / τ_λ, with K = −`dual`. The loops marked `single` use only its diagonal."""
    return Newton(dual, single).solve(g) / tau


def dual_step(multipliers: pw.Expr, rates: pw.Expr, dt: float, equality: tk.Array) -> pw.Expr:
    """λ ← max(0, λ + Δt dλ/dt): I-controllers, with a max selector on each inequality."""
    change = ca.if_else(tk.finite(rates), dt * rates, 0 * multipliers)
    return ca.fmax(multipliers + change, np.where(equality, -np.inf, 0.0))


def dual_hessian(hessian: pw.Expr, gains: pw.Expr, blocked: pw.Expr) -> pw.Expr:
    """G H⁻¹ Gᵀ over the inputs that no limit has `blocked`: minus the gain K from λ to g."""
    free = ca.mtimes(gains, ca.diag(1 - blocked))
    return ca.mtimes(free, Newton(hessian, blocked).solve(free.T))


def saturated(problem: ReducedProblem, u: pw.Expr, gains: pw.Expr, errors: pw.Expr) -> pw.Expr:
    """For each constraint, whether every input that could reduce its error is at a limit."""
    return tk.column(
        ca.dot(1 - problem.blocked(u, -error * row.T), ca.fabs(row.T)) == 0
        for error, row in zip(tk.entries(errors), ca.vertsplit(gains), strict=True)
    )


def primal_step(hessian: pw.Expr, gradient: pw.Expr, single: pw.Expr) -> pw.Expr:
    """u* − u = −H⁻¹ ∇L. The loops marked `single` use only the diagonal of H."""
    return -Newton(hessian, single).solve(gradient)


def input_filter(change: pw.Expr, tau: pw.Expr, rates: tk.Array, dt: float) -> pw.Expr:
    """Equation (6): K_u Δu with K_u = 1/(1 + τ/Δt), within the inputs' largest `rates`."""
    return tk.clip(change / (1 + tau / dt), -rates * dt, rates * dt)


@dataclass(frozen=True, kw_only=True)
class _UpperLayer(FeedbackOptimizer):
    """The constraint controllers, which both forms share."""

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

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        (u, g), multipliers = self._measurements(signals), state["multipliers"]
        augmented = multipliers + ca.DM(self._penalties) * g  # λ + ρ g; in the plain form, λ
        # The lower layer goes first, because the upper one needs the gains G that it finds.
        move, gains = self._lower_layer(state, signals, u, augmented)
        after = multipliers
        if self._problem.rows:
            rates = self._multiplier_rates(multipliers, augmented, g, u, move, gains)
            after = dual_step(multipliers, rates, dt, self._problem.equality)
        move = move._replace(state={**move.state, "multipliers": after})
        return self._move_inputs(move, multipliers, state, u, g, dt)

    def _multiplier_rates(
        self,
        multipliers: pw.Expr,
        augmented: pw.Expr,
        g: pw.Expr,
        u: pw.Expr,
        move: Move,
        gains: pw.Expr,
    ) -> pw.Expr:
        """dλ/dt = −K⁻¹ g / τ_λ, with anti-windup."""
        problem, errors = self._problem, ca.SX(g)
        for loop in self._loops:
            # An override hides the error, so use the one that the lower layer would cause.
            i, j = loop.constraint, loop.input
            errors[i] += move.valid * gains[i, j] * move.newton_step[j]
        hessian = self._hessian(gains, augmented)
        dual = dual_hessian(hessian, gains, problem.blocked(u, move.newton_step))
        # The added diagonal keeps it regular at limits, and where constraints are dependent.
        dual += _LEAST_DUAL_GAIN * ca.diag(ca.diag(dual_hessian(hessian, gains, 0 * u)))
        winding_up = ca.logic_and(saturated(problem, u, gains, errors), errors * multipliers >= 0)
        inactive = ca.logic_and(ca.logic_not(problem.active(multipliers)), errors < 0)
        single = ca.logic_or(inactive, winding_up) if self.decouple else ca.SX.ones(g.numel())
        taus = tk.column(
            self.dual_tau.get(n) or self.separation * self._tau for n in problem.constraints
        )
        rates = dual_rates(dual, errors, single, taus)
        for i, name in enumerate(problem.constraints):
            if name in self.dual_gains:
                rates[i] = -errors[i] / self.dual_gains[name] / taus[i]
        return ca.if_else(winding_up, 0.0, rates)

    def _hessian(self, gains: pw.Expr, augmented: pw.Expr) -> pw.Expr:
        """H + Gᵀ ρ G: the model's over the design points, and the active constraints' penalties."""
        penalties = ca.diag(self._problem.active(augmented) * ca.DM(self._penalties))
        return ca.DM(self._problem.preconditioner) + ca.mtimes([gains.T, penalties, gains])

    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> dict[str, pw.Expr]:
        multipliers = tk.column(point.multipliers.tolist())
        return super().steady_state(point, signals) | {"multipliers": multipliers}

    def settings(self) -> dict[str, Any]:
        given = {key: value for key, value in super().settings().items() if value != ()}
        penalties = dict(zip(self._problem.constraints, self._penalties.tolist(), strict=True))
        return given | ({"penalties": penalties} if self.augmented else {})

    @abstractmethod
    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, augmented: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        """The move from u to ∇L = 0 at the multipliers λ + ρ g, and the gains G."""

    @property
    def _by_hand(self) -> bool:
        return bool(self.dual_gains)

    @property
    def _penalties(self) -> tk.Array:
        return self._problem.penalties if self.augmented else np.zeros(len(self._problem.rows))

    def _with_defaults(self) -> Self:
        problem = self._problem
        positions("constraint", self.dual_gains, problem.constraints, "dual_gains")
        positions("constraint", self.dual_tau, problem.constraints, "dual_tau")
        augmented = self.augmented
        if augmented is None and not self._open_to_search():
            augmented = problem.needs_penalties
        elif augmented is None and self._needs_penalties(problem):
            augmented = True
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

    def _needs_penalties(self, problem: ReducedProblem) -> bool:
        return problem.needs_penalties

    def _open_to_search(self) -> bool:
        """Whether the closed loop is to decide on the form: not under a tuning made by hand."""
        return bool(self._problem.rows) and not (self.tau or self._by_hand or self.dual_tau)

    def _forms(self) -> Sequence[Self]:
        if self.augmented is not None:
            return [self]
        return [replace(self, augmented=augmented) for augmented in (False, True)]

    def _linearised(self) -> Form:
        return Form(self, settled=False, overrides=self._loops)

    def _separates_multipliers(self) -> bool:
        return len(self.dual_tau) < len(self._problem.rows)

    def _pairs(self) -> Mapping[str, str]:
        return self.override if isinstance(self.override, dict) else {}

    def _recorded(self) -> Sequence[str]:
        return [tk.MULTIPLIER + name for name in self._problem.constraints]


@dataclass(frozen=True, kw_only=True)
class PrimalDual(_UpperLayer):
    """Multipliers keep the measured constraints, and I-controllers drive ∇L = ∇J + Gᵀλ to zero.

    It needs gradients from a block such as `model-gradient`, and writes `multiplier.CONSTRAINT`.
    `tau` is the time constant of the gradient loops, and the multipliers are `separation` times
    slower. `augmented` adds a penalty on the constraints. Those left out are the robust ones of
    least loss in the linearised closed loop. The table `rates` limits the inputs' change per time
    unit; if `tau` is left out, to 1.5 ranges in the plant's time constant, unless the plant is
    large and the block has no constraints.

    The loops are decoupled through the model's Hessian, unless `decouple = false`. `override`
    lists critical constraints, or pairs them with inputs in a table: each gets a selector and a
    PI loop with the closed-loop time constant `tau_c`, or `tau`/`separation` if that is given.

    Tables tune single loops by hand: `gains` (∂∇L/∂u by input, with `pairing` naming the input
    whose gradient it controls), `dual_gains` (∂g/∂λ) and `dual_tau` (by constraint).

    `inputs` and `constraints` default to all. `held` names the constraints that other loops keep,
    each with its input, and `inventories` the levels. `setpoints` names loops as SENSOR = "INPUT",
    and puts `setpoint.SENSOR` in the place of each one's input. `measured` names a signal for a
    constraint, which is otherwise read from the sensors, or else from the estimate. A sample
    without a finite move is skipped, and counted as `inputs_held`.
    """

    gains: dict[str, float] = field(default_factory=dict)
    pairing: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_table("gains", self.gains, signed=True)

    @property
    def _by_hand(self) -> bool:
        return bool(self.gains or self.dual_gains)

    def _with_defaults(self) -> Self:
        block, inputs = super()._with_defaults(), self._problem.inputs
        positions("input", self.gains, inputs, "gains")
        positions("input", self.pairing, inputs, "pairing")
        positions("input", [self.pairing.get(name, name) for name in inputs], inputs, "pairing")
        by_hand = self.gains or self.pairing or not (block.augmented or self._problem.convex)
        if by_hand and len(self.gains) < len(inputs):
            raise pw.InputError(f"gains: give one with its sign for each of {', '.join(inputs)}")
        return block

    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, augmented: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        problem = self._problem
        cost_gradient, gains = problem.gradients(signals)
        multipliers = problem.active(augmented) * augmented  # max(0, λ + ρ g) on an inequality
        gradient = lagrangian_gradient(cost_gradient, gains, multipliers)
        if self.gains:
            of = dict(zip(problem.inputs, tk.entries(gradient), strict=True))
            step = tk.column(-of[self.pairing.get(n, n)] / self.gains[n] for n in problem.inputs)
        else:
            single = problem.blocked(u, -gradient) if self.decouple else ca.SX.ones(u.numel())
            hessian = problem.damped(self._hessian(gains, augmented), gradient, single)
            step = primal_step(hessian, gradient, single)
        return Move(step, valid=1.0, state={}), gains


@dataclass(frozen=True, kw_only=True)
class PrimalDualSolver(_UpperLayer):
    """Multipliers keep the measured constraints, and Newton's method solves the model for ∇L = 0.

    It needs an estimate from a block such as `ekf`, but no gradients and no pairing, and writes
    `multiplier.CONSTRAINT`. The inputs follow the solution through a filter with the time constant
    `tau`, and the table `rates` limits their change per time unit. The multipliers are `separation`
    times slower. The defaults come from the closed loop, as in `primal-dual`.
    Until the solver converges the inputs stay where they are, which is counted as `inputs_held`.
    If it does not converge after a mild disturbance, that is an error before the run. With a
    `period`, which a large plant gets as in `ekf`, it takes one cheaper step that often.

    `augmented`, `decouple`, `override`, `tau_c`, `dual_gains`, `dual_tau`, `inputs`, `constraints`,
    `held`, `inventories`, `setpoints` and `measured` are as in `primal-dual`.
    """

    period: pw.Time | None = field(default=None, metadata={"fixed": True})
    _solver: RootSearch = field(default=UNSET, repr=False, compare=False)

    def slow_samples(self) -> int:
        return 0 if self._solver is UNSET else self._solver.samples

    def slow_step(self, state: pw.State, signals: pw.Signals, dt: float) -> pw.State:
        augmented = state["multipliers"] + ca.DM(self._penalties) * self._measurements(signals)[1]
        return self._solver.iterate(state, self._estimate(signals), augmented)

    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> dict[str, pw.Expr]:
        return super().steady_state(point, signals) | self._solver.initial(self._estimate(signals))

    def _with_tuning(self, tuning: Tuning, times: TimeScales) -> Self:
        block, problem = super()._with_tuning(tuning, times), self._problem
        convex = block.augmented or problem.convex
        solver = root_search(problem, block._penalties, convex, self.period)
        solver.check_converges()
        return replace(block, _solver=solver)

    def _needs_penalties(self, problem: ReducedProblem) -> bool:
        # No linear model shows a multiplier that has to rise from zero. Unlike the gradient loops,
        # the solver need not be slowed down for the penalty.
        return problem.needs_penalties or problem.changes_active_set

    def _taus(self, times: TimeScales) -> list[float]:
        iterates = slow_samples(self._problem.on_open_plant, self.period, self._dt)
        return times.taus if iterates else times.filter_taus

    def _linearised(self) -> Form:
        return Form(_SolverNearOptimum(**vars(self)), settled=True, overrides=self._loops)

    def _model_signals(self) -> Sequence[str]:
        return self._problem.estimate_signals

    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, augmented: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        return self._solver.solve(state, self._estimate(signals), augmented)

    def _input_change(self, error: pw.Expr, dt: float) -> pw.Expr:
        return input_filter(error, self._tau, self._rates, dt)

    def _longest_step(self) -> pw.Expr:
        return LONGEST_MOVE * self._problem.span  # the rates are the filter's

    def _default_rates(self, time_constant: float) -> dict[str, float]:
        return {}  # the solver's target is right however far it is

    def _estimate(self, signals: pw.Signals) -> Estimate:
        return Estimate(*self._problem.estimate(signals))


@dataclass(frozen=True, kw_only=True)
class _SolverNearOptimum(PrimalDualSolver):
    """What the solver does there: one exact Newton step, on the gradients at steady state.

    The solver itself would take third derivatives of the plant to linearise.
    """

    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> dict[str, pw.Expr]:
        hessian = ca.vec(ca.DM(point.augmented_hessian(self._penalties)))
        return _UpperLayer.steady_state(self, point, signals) | {"hessian": hessian}

    def _model_signals(self) -> Sequence[str]:
        return self._problem.gradient_signals

    def _lower_layer(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, augmented: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        problem, hessian = self._problem, ca.reshape(state["hessian"], u.numel(), u.numel())
        cost_gradient, gains = problem.gradients(signals)
        gradient = lagrangian_gradient(cost_gradient, gains, problem.active(augmented) * augmented)
        blocked = problem.blocked(u, -gradient)
        step = (1 - blocked) * primal_step(hessian, (1 - blocked) * gradient, blocked)
        return Move(step, valid=1.0, state={"hessian": state["hessian"]}), gains


BLOCKS = {"primal-dual": PrimalDual, "primal-dual-solver": PrimalDualSolver}
