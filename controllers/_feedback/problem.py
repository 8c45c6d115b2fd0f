"""The part of a plant's steady-state problem that one optimizing block solves."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.local_problem import FLAT, LocalProblem, with_level_loops
from plantwide.controllers._feedback.newton import damping_for
from plantwide.controllers._feedback.setpoints import input_spans, on_closed_plant, with_loops
from plantwide.controllers._keys import gradient_function, positions, readings

_AT_LIMIT = 1e-9  # of an input's span
_LEAST_CURVATURE = 1e-3  # of the largest: bounds the steps along a flat direction
_TYPICAL_MOVE = 0.1  # of the inputs' spans: the error at which ρ g matches the multiplier
_TRUSTED_MOVE = 0.2  # of the inputs' spans: the radius of the trust region
_PENALTY_MARGIN = 3.0
_PENALTY_SHARES = 2.0 ** np.arange(-8, 21)


class ReducedProblem:
    """A block's own `inputs` and `constraints`, while other loops keep the rest.

    `own` and `rows` are their positions in the plant. `points` has the problem at each design
    point, the `nominal` one first, and `readings` gives the constraints' measured values.
    """

    def __init__(
        self,
        optimum: pw.Optimum,
        inputs: Sequence[str] | None,
        constraints: Sequence[str] | None,
        held: Mapping[str, str],
        inventories: Mapping[str, str],
        measured: Mapping[str, str],
        setpoints: Mapping[str, str],
        dt: float,
    ) -> None:
        self.on_open_plant, self._open, self._setpoints = optimum, optimum.plant, setpoints
        optima = with_level_loops(tk.design_points(optimum), inventories, dt)
        optima = with_loops(optima, setpoints, dt)
        self.optimum = optima[0]
        self.plant = plant = self.optimum.plant
        if bounded := next(compress(self._open.states, optimum.bound_prices), None):
            raise pw.InputError(
                f"a bound of {bounded.name!r} is active at the optimum, and has no "
                "gradient; declare it with m.constrain in the plant"
            )
        all_inputs, known = [v.name for v in plant.inputs], [c.name for c in plant.constraints]
        self._holders = positions("input", held.values(), all_inputs, "held")
        self._held = positions("constraint", held, known, "held")
        left = [name for name in all_inputs if name not in (*held.values(), *inventories.values())]
        self.inputs = list(left if inputs is None else inputs)
        if not positions("input", self.inputs, left, "inputs"):
            raise pw.InputError("inputs: there is none to optimize; name one or more")
        self.own = [all_inputs.index(name) for name in self.inputs]
        self.dt = dt
        variables = [plant.inputs[index] for index in self.own]
        self.lower, self.upper = np.array([(v.lower, v.upper) for v in variables]).T
        self.span = input_spans(plant)[self.own]

        models, left = self._reduced_models(optima), [name for name in known if name not in held]
        if constraints is None:
            signals = [c.signal for c in plant.constraints]
            moved = np.any([m.gains(signals, moves=self.span) for m in models.values()], (0, 2))
            constraints = [name for name in left if moved[known.index(name)]]
        positions("constraint", constraints, left, "constraints")
        self.constraints = list(constraints)
        self.rows = [known.index(name) for name in constraints]
        self.equality = np.array([plant.constraints[i].equality for i in self.rows], bool)
        self.readings = readings(optimum, self.constraints, measured)
        self.points = [LocalProblem.at(*pair, self.own, self.rows) for pair in models.items()]
        self.nominal = self.points[0]
        self._check_independent()

    @cached_property
    def gradient_signals(self) -> list[str]:
        """The signals that `gradients` needs."""
        of_cost, *of_constraints = tk.gradient_signals(self.plant).values()
        rows = [of_cost, *(of_constraints[i] for i in (*self.rows, *self._held))]
        return [row[j] for row in rows for j in self.own + self._holders]

    def gradients(self, signals: pw.Signals) -> tuple[pw.Expr, pw.Expr]:
        """∇J as a column and G with a row for each constraint, from another block's signals."""
        table, used = tk.gradient_signals(self.plant).values(), set(self.gradient_signals)
        rows = (tk.column(signals[n] if n in used else 0.0 for n in row).T for row in table)
        return self.reduced(ca.vertcat(*rows))

    @property
    def estimate_signals(self) -> list[str]:
        """The signals that `estimate` needs, beside the block's own applied inputs."""
        return tk.estimate_signals(self._open).all

    def estimate(self, signals: pw.Signals) -> tuple[pw.Expr, pw.Expr, pw.Expr, pw.Expr]:
        """x, u, d and p of `plant`. A setpoint that the block leaves alone is taken to be met."""
        x, u, d, p = (tk.stacked(signals, names) for names in tk.estimate_signals(self._open))
        x, u = on_closed_plant(self._open, self._setpoints, x, u, d, p)
        u[self.own] = tk.stacked(signals, [tk.APPLIED + name for name in self.inputs])
        return x, u, d, p

    def reduced(self, gradients: pw.Expr) -> tuple[pw.Expr, pw.Expr]:
        """∇J and G, from the gradients of the cost and of all constraints in all inputs."""
        own = ca.mtimes(gradients, self.input_sensitivity(gradients))
        return own[0, :].T, own[[i + 1 for i in self.rows], :]

    def input_sensitivity(self, gradients: pw.Expr) -> pw.Expr:
        """How all inputs move with the block's own, if the held constraints stay where they are."""
        return tk.input_sensitivity(
            gradients[[i + 1 for i in self._held], :], self._holders, self.own
        )

    def blocked(self, u: pw.Expr, direction: pw.Expr) -> pw.Expr:
        """For each input, whether a limit keeps it from moving in `direction`."""
        margin = _AT_LIMIT * self.span
        upward = ca.logic_and(u >= self.upper - margin, direction > 0)
        return ca.logic_or(upward, ca.logic_and(u <= self.lower + margin, direction < 0))

    def active(self, multipliers: pw.Expr) -> pw.Expr:
        """For each constraint, whether it is an equality or has a multiplier above zero."""
        return ca.logic_or(multipliers > 0, ca.DM(self.equality.astype(float)))

    def dead_time(self, constraint: int, dt: float) -> float:
        """The longest of the sensors from which a constraint is read."""
        read = self.readings[constraint].signals
        return max((s.dead_time(dt) for s in self.plant.sensors if s.name in read), default=0.0)

    @property
    def convex(self) -> bool:
        """Whether the plain Lagrangian is strictly convex at every design point."""
        return all(point.convex(np.zeros(len(self.rows))) for point in self.points)

    @property
    def changes_active_set(self) -> bool:
        """Whether some constraint is active at one design point, and not at another."""
        return any(np.any(point.active != self.nominal.active) for point in self.points)

    @property
    def needs_penalties(self) -> bool:
        """Whether it is not, or so flat that without multipliers an input would leave its span."""
        if not self.convex:
            return True
        moves = (np.linalg.solve(self._positive(p, p.H), p.multipliers @ p.G) for p in self.points)
        return any(np.any(np.abs(move) > self.span) for move in moves)

    @cached_property
    def penalties(self) -> tk.Array:
        """ρ of each constraint: enough, with a margin, to make the Lagrangian convex everywhere."""
        each = []
        for point in self.points:
            hessian = self._positive(point, point.H)
            dual_gains = np.diag(point.G @ np.linalg.solve(hessian, point.G.T))
            errors = _TYPICAL_MOVE * np.abs(point.G) @ self.span
            with np.errstate(divide="ignore", invalid="ignore"):
                matching = np.abs(point.multipliers) / errors / _PENALTY_MARGIN
                each.append(np.where(dual_gains > 0, np.maximum(1 / dual_gains, matching), 0.0))
        base = np.max(each, axis=0)
        shares = [self._convexifying(point, base) for point in self.points]
        return np.asarray(_PENALTY_MARGIN * max(1.0, *shares) * base)

    @cached_property
    def preconditioner(self) -> tk.Array:
        """A positive definite Hessian, right along the active constraints, to scale steps by."""
        hessians = []
        for point in self.points:
            penalties = 2 * self._convexifying(point, self.penalties) * self.penalties
            hessians.append(self._positive(point, point.augmented_hessian(penalties)))
        return np.asarray(np.mean(hessians, axis=0))

    def damped(self, hessian: pw.Expr, gradient: pw.Expr, single: pw.Expr) -> pw.Expr:
        """A `hessian` like the `preconditioner`, damped in the loops that are not `single`."""
        if any(name.startswith(tk.SETPOINT) for name in self.inputs):
            return hessian  # a setpoint's span is too rough a guess to steer a step by
        coupled, radius = 1 - single, _TRUSTED_MOVE * self.span
        damping = damping_for(coupled * gradient, self.preconditioner, radius)
        return hessian + ca.diag(coupled * damping)

    def _convexifying(self, point: LocalProblem, penalties: tk.Array) -> float:
        """The least share of `penalties` that makes the Lagrangian convex there."""
        share = next((s for s in (0.0, *_PENALTY_SHARES) if point.convex(s * penalties)), None)
        if share is None and point is self.nominal:
            raise pw.InputError(
                f"the Hessian is singular: at the optimum, some move of {', '.join(self.inputs)} "
                "changes neither the cost nor an active constraint; leave an input out of inputs, "
                "or name the constraints that other loops keep in held"
            )
        return float(share or 0.0)

    def _positive(self, point: LocalProblem, hessian: tk.Array) -> tk.Array:
        """`hessian` made positive definite, with no direction too flat to divide by."""
        scale, steepest = np.outer(self.span, self.span), np.abs(point.gradient * self.span).max()
        against_limits = np.abs((point.gradient + point.multipliers @ point.G) * self.span)
        scaled = hessian * scale + np.diag(np.where(point.free, 0.0, against_limits))
        curvatures, least = np.linalg.eigvalsh(scaled), 0.0
        # A convex problem keeps its own curvature, however ill-conditioned.
        if curvatures.min() <= FLAT * steepest:
            least = _LEAST_CURVATURE * max(np.abs(curvatures).max(), steepest)
        return np.asarray(tk.convexified(scaled, least) / scale)

    def _reduced_models(self, optima: Sequence[pw.Optimum]) -> dict[pw.Optimum, tk.ReducedModel]:
        """The model at each optimum where it exists, which it must at the first."""
        inputs, constraints = self.plant.inputs, self.plant.constraints
        held = [constraints[i].signal for i in self._held]
        held += [v.name for j, v in enumerate(inputs) if j not in self.own + self._holders]
        models = {}
        for optimum in optima:
            with suppress(pw.SolveError, np.linalg.LinAlgError):
                if np.isfinite(
                    (model := tk.ReducedModel(optimum, self.inputs, held)).hessian
                ).all():
                    models[optimum] = model
        if self.optimum not in models:
            gradient_function(self.optimum)  # raises if a state integrates
            if not self._held:
                raise pw.InputError(
                    "the Hessian is not finite at the optimum; smooth the plant there"
                )
            raise pw.InputError(
                "held: the gain matrix of these pairs is singular; choose another pairing"
            )
        return models

    def _check_independent(self) -> None:
        point = self.nominal
        rows = (point.G * self.span)[point.active]
        strengths = np.linalg.svd((rows / tk.row_sizes(rows))[:, point.free], compute_uv=False)
        if np.sum(strengths > FLAT) < len(rows):
            active = ", ".join(compress(self.constraints, point.active))
            raise pw.InputError(
                f"the active constraints ({active}) are dependent in {', '.join(self.inputs)}; "
                "leave one out of constraints, or name the loop that keeps it in held"
            )
