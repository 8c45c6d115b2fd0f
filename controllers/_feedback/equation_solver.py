"""Newton's method on the steady-state model and ∇L = 0, written out so that it traces."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.base import Move
from plantwide.controllers._feedback.newton import Newton, lagrangian_gradient
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.steady_state import longest_step
from plantwide.controllers._keys import gradient_function

_ITERATIONS = 3  # in each sample; the next sample goes on from there
_INPUT_STEP = 0.1  # of an input's span
_CONVERGED = 0.1  # of the longest step allowed
_PATIENCE = 20  # samples without convergence, after which the search starts afresh
_MILD = 0.1  # of the way to each design point


class Estimate(NamedTuple):
    """The plant's vectors, as an estimator and the applied inputs give them."""

    x: pw.Expr
    u: pw.Expr
    d: pw.Expr
    p: pw.Expr


class RootSearch(ABC):
    """Finds the inputs at which the model's steady state has ∇L = 0, within the inputs' limits.

    If the Lagrangian is `convex`, by nature or by its penalties, that root is a minimum.
    `samples` is its block's `slow_samples`.
    """

    samples = 0

    def __init__(self, problem: ReducedProblem, penalties: tk.Array, convex: bool) -> None:
        self._problem, self._convex, self._augmented = problem, convex, penalties.any()
        self._penalties = ca.sparsify(ca.DM(penalties))
        symbols = problem.plant.symbols()
        constraints = problem.plant.equations(*symbols).constraints
        self._g = ca.Function("g", symbols, [constraints[problem.rows, :]])

    @abstractmethod
    def initial(self, estimate: Estimate) -> dict[str, pw.Expr]:
        """The search's state."""

    def iterate(self, state: pw.State, estimate: Estimate, multipliers: pw.Expr) -> pw.State:
        """Its block's `slow_step`."""
        return {}

    @abstractmethod
    def solve(
        self, state: pw.State, estimate: Estimate, multipliers: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        """The move to the root, and G there."""

    @abstractmethod
    def _search(self, state: pw.State, estimate: Estimate) -> tuple[pw.State, pw.Expr]:
        """The next state at the nominal multipliers, and whether it has converged."""

    def check_converges(self) -> None:
        """Search after mild disturbances from the nominal point, as a run would."""
        problem, optimum = self._problem, self._problem.optimum
        estimate = Estimate(*problem.plant.symbols())
        state = {k: ca.SX.sym(k, *ca.SX(v).shape) for k, v in self.initial(estimate).items()}
        after, done = self._search(state, estimate)
        results = [*(after[key] for key in state), done]
        search = ca.Function("search", [*state.values(), *estimate], results)
        for point in problem.points:
            d = optimum.d + _MILD * (point.optimum.d - optimum.d)
            start = Estimate(optimum.x, optimum.u, d, optimum.p)
            now = list(self.initial(start).values())
            for _ in range(_PATIENCE):
                *now, converged = search(*now, *start)
            if not converged:
                pairs = zip(problem.plant.disturbances, d, strict=True)
                where = ", ".join(f"{v.name} = {value:.4g}" for v, value in pairs) or "the optimum"
                raise pw.InputError(
                    f"the equation solver does not converge at {where}; use primal-dual, or let "
                    "other loops keep the constraints that are always active, and name them in held"
                )

    def _length(self, step: pw.Expr, of_states: pw.Expr, x: pw.Expr) -> pw.Expr:
        """That of a step in the inputs and in the states, as a share of the longest allowed."""
        of_inputs = step / (_INPUT_STEP * self._problem.span)
        return _largest(tk.column([of_inputs, of_states / longest_step(self._problem.plant, x)]))

    def _step(
        self,
        u: pw.Expr,
        hessian_at: Callable[[pw.Expr], pw.Expr],
        cost_gradient: pw.Expr,
        gains: pw.Expr,
        multipliers: pw.Expr,
    ) -> pw.Expr:
        """Newton's step on ∇L = 0, in the own inputs u that no limit blocks.

        `hessian_at` gives the Hessian of L for the multipliers.
        """
        problem = self._problem
        active = problem.active(multipliers)
        hessian = hessian_at(active * multipliers)
        # The second pass also heeds the penalties that the first would run into.
        for _ in range(2 if self._augmented else 1):
            gradient = lagrangian_gradient(cost_gradient, gains, active * multipliers)
            penalty = ca.mtimes([gains.T, ca.diag(active * self._penalties), gains])
            downhill = -gradient if self._convex else -gradient * ca.diag(hessian)
            blocked = problem.blocked(u, downhill)
            exact = Newton(hessian + penalty, blocked)
            step = -exact.solve(gradient)
            if self._convex:
                safe = -Newton(ca.DM(problem.preconditioner) + penalty, blocked).solve(gradient)
                step = ca.if_else(exact.convex, step, safe)
            reached = problem.active(multipliers + self._penalties * ca.mtimes(gains, step))
            active = ca.logic_or(active, reached)
        return step * ca.logic_not(problem.blocked(u, step))


class EquationSolver(RootSearch):
    """Three Newton steps in each sample, with the exact Hessian."""

    def __init__(self, problem: ReducedProblem, penalties: tk.Array, convex: bool) -> None:
        super().__init__(problem, penalties, convex)
        optimum, plant = problem.optimum, problem.plant
        x, u, _, _ = symbols = plant.symbols()
        at = plant.equations(*symbols)
        lu = pw.SparseLU(ca.jacobian(at.rates, x), tk.balance_jacobian(optimum, "x"))
        self._to_steady_state = ca.Function("newton", symbols, [-lu.solve(at.rates)])
        gradients = gradient_function(optimum)(*symbols)
        cost_gradient, gains = problem.reduced(gradients)
        to_inputs = tk.sensitivity_function(optimum, [v.name for v in plant.inputs])(*symbols)
        du = problem.input_sensitivity(gradients)
        dx = to_inputs[: x.numel(), :] @ du
        multipliers = ca.SX.sym("multipliers", len(problem.rows))
        gradient = lagrangian_gradient(cost_gradient, gains, multipliers)
        hessian = ca.jtimes(gradient, tk.column([x, u]), ca.densify(ca.vertcat(dx, du)))
        self._derivatives = ca.Function(
            "first", symbols, [cost_gradient, gains, dx, du], {"cse": True}
        )
        self._hessian = ca.Function("hessian", [*symbols, multipliers], [hessian], {"cse": True})

    def initial(self, estimate: Estimate) -> dict[str, pw.Expr]:
        """The search's state: the `target`, its steady state, and that of the applied inputs."""
        target = estimate.u[self._problem.own]
        return {"x": estimate.x, "x_now": estimate.x, "target": target, "misses": 0.0}

    def solve(
        self, state: pw.State, estimate: Estimate, multipliers: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        """The move to the root, which is valid once the search has converged, and G there.

        `multipliers` is λ + ρ g at the applied inputs, before the max selector. The model only
        adds how g changes from there, so its own error in g leaves no offset.
        """
        problem, (_, applied, d, p) = self._problem, estimate
        x, target, now = state["x"], state["target"], applied[problem.own]
        *_, du = self._derivatives(*estimate)
        x_now = self._settled(state["x_now"], applied, d, p)[0] if self._augmented else x
        g_now = self._g(x_now, applied, d, p)
        for _ in range(_ITERATIONS):
            u = applied + ca.mtimes(du, target - now)
            x, state_step = self._settled(x, u, d, p)
            cost_gradient, gains, dx, _ = self._derivatives(x, u, d, p)
            ahead = multipliers + self._penalties * (self._g(x, u, d, p) - g_now)
            hessian = partial(self._hessian, x, u, d, p)
            step = self._step(u[problem.own], hessian, cost_gradient, gains, ahead)
            length = self._length(step, ca.mtimes(dx, step), x)
            moved = tk.clip(target + step / ca.fmax(length, 1), problem.lower, problem.upper)
            x, target = x + ca.mtimes(dx, moved - target), moved
        sound = tk.finite(x, step)
        converged = ca.logic_and(sound, ca.fmax(length, state_step) < _CONVERGED)
        misses = ca.if_else(converged, 0.0, state["misses"] + 1)
        go_on, fresh = ca.logic_and(sound, misses < _PATIENCE), self.initial(estimate)
        after = {"x": x, "x_now": x_now, "target": target, "misses": misses}
        after = {key: ca.if_else(go_on, value, fresh[key]) for key, value in after.items()}
        return Move(after["target"] - now, converged, after), gains

    def _search(self, state: pw.State, estimate: Estimate) -> tuple[pw.State, pw.Expr]:
        g = self._g(state["x_now"], estimate.u, estimate.d, estimate.p)
        multipliers = self._problem.nominal.multipliers + self._penalties * g
        move, _ = self.solve(state, estimate, multipliers)
        return move.state, move.valid

    def _settled(self, x: pw.Expr, *fixed: pw.Expr) -> tuple[pw.Expr, pw.Expr]:
        """x one Newton step nearer to steady state, and the step's share of the longest."""
        step = self._to_steady_state(x, *fixed)
        length = _largest(step / longest_step(self._problem.plant, x))
        return x + step / ca.fmax(length, 1), length


def _largest(shares: pw.Expr) -> pw.Expr:
    return ca.mmax(tk.column([0.0, ca.fabs(shares)]))
