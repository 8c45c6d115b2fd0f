"""The equation solver of a large plant: one step of SQP a period, with a frozen Hessian.

Source: Diehl, Bock and Schlöder, SIAM J. Control Optim. 43 (2005) 1714.
"""

import casadi as ca

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.base import Move
from plantwide.controllers._feedback.equation_solver import EquationSolver, Estimate, RootSearch
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.steady_state import Linearisation, within_bounds
from plantwide.controllers._large_plants import slow_samples

_PATIENCE = 100  # periods without convergence, after which the search starts afresh
_LEAST_RELAXATION, _MOST_RATIO = 0.2, 0.3  # the latter, of two steps, bounds how fast it grows
_NO_STEP = 1e-9  # of an input's span


class RealTimeIteration(RootSearch):
    """Steps the states and the inputs together, so that each period takes one factorisation.

    Jacobians are exact, so the root is. The Hessian of the Lagrangian in (x, u) is the nominal one.
    Where that is too flat the steps alternate, and Aitken's relaxation shortens them.
    """

    def __init__(
        self, problem: ReducedProblem, penalties: tk.Array, convex: bool, samples: int
    ) -> None:
        super().__init__(problem, penalties, convex)
        self.samples, optimum = samples, problem.optimum
        near, n, n_u = Linearisation.of(optimum), len(optimum.x), len(optimum.u)
        du = problem.input_sensitivity(near.gradients)
        # The columns are the moves of (x, u): for each own input, and then to the steady state.
        moves = ca.blockcat(near.to_inputs @ du, near.newton_step, du, ca.SX(n_u, 1))
        frozen = ca.sparsify(ca.DM(tk.lagrangian_hessian(optimum)[: n + n_u, : n + n_u]))
        second = (frozen @ moves[:, :-1]).T @ moves
        cost_gradient, gains = problem.reduced(near.gradients)
        results = [cost_gradient + second[:, -1], gains, second[:, :-1], moves[:n, :], du]
        self._linearised = ca.Function("linearised", near.symbols, list(map(ca.densify, results)))

    def initial(self, estimate: Estimate) -> dict[str, pw.Expr]:
        """The `target` and its steady state, with the last G and du/d(own inputs)."""
        problem = self._problem
        nominal, target = problem.nominal, estimate.u[problem.own]
        found = {"G": ca.vec(ca.DM(nominal.G)), "du": ca.vec(ca.DM(nominal.input_sensitivity))}
        found |= {"last": ca.DM.zeros(len(problem.own)), "relaxation": 1.0}
        return {"x": estimate.x, "target": target, "misses": 0.0, **found}

    def iterate(self, state: pw.State, estimate: Estimate, multipliers: pw.Expr) -> pw.State:
        """The state after one step. `multipliers` is as in `EquationSolver.solve`."""
        problem, (_, applied, d, p) = self._problem, estimate
        x, target = state["x"], state["target"]
        away = target - applied[problem.own]
        u = applied + ca.mtimes(self._matrix(state["du"]), away)
        cost_gradient, gains, hessian, moves, du = self._linearised(x, u, d, p)
        ahead = multipliers + self._penalties * ca.mtimes(gains, away)
        step = self._step(target, lambda _: hessian, cost_gradient, gains, ahead)
        scaled, last = step / problem.span, state["last"]
        ratio = ca.fmin(ca.dot(scaled, last) / (ca.sumsqr(last) + _NO_STEP**2), _MOST_RATIO)
        relaxation = tk.clip(state["relaxation"] / (1 - ratio), _LEAST_RELAXATION, 1)
        step = tk.clip(target + step, problem.lower, problem.upper) - target
        of_states = ca.mtimes(moves, tk.column([step, 1.0]))
        length = self._length(step, of_states, x)
        share, sound = relaxation / ca.fmax(length, 1), tk.finite(of_states, gains)
        misses = ca.if_else(ca.logic_and(sound, length <= 1), 0.0, state["misses"] + 1)
        x = within_bounds(problem.plant, x + share * of_states)
        after = {"x": x, "target": target + share * step, "misses": misses}
        after |= {"G": ca.vec(gains), "du": ca.vec(du), "last": scaled, "relaxation": relaxation}
        go_on, fresh = ca.logic_and(sound, misses < _PATIENCE), self.initial(estimate)
        fresh["misses"] = 1.0
        return {key: ca.if_else(go_on, value, fresh[key]) for key, value in after.items()}

    def solve(
        self, state: pw.State, estimate: Estimate, multipliers: pw.Expr
    ) -> tuple[Move, pw.Expr]:
        """The move to the last target, which is valid if its step was not cut short, and G."""
        own = {key: state[key] for key in self.initial(estimate)}
        move = own["target"] - estimate.u[self._problem.own]
        return Move(move, own["misses"] == 0, own), self._matrix(own["G"])

    def _search(self, state: pw.State, estimate: Estimate) -> tuple[pw.State, pw.Expr]:
        after = self.iterate(state, estimate, self._multipliers(state, estimate))
        return after, after["misses"] == 0

    def _multipliers(self, state: pw.State, estimate: Estimate) -> pw.Expr:
        """λ + ρ g, if the plant were at the steady state of the applied inputs."""
        problem, (_, applied, d, p) = self._problem, estimate
        away = state["target"] - applied[problem.own]
        du, gains = self._matrix(state["du"]), self._matrix(state["G"])
        g = self._g(state["x"], applied + ca.mtimes(du, away), d, p) - ca.mtimes(gains, away)
        return problem.nominal.multipliers + self._penalties * g

    def _matrix(self, entries: pw.Expr) -> pw.Expr:
        """A part of the state, with a column for each of the block's inputs."""
        columns = len(self._problem.own)
        return ca.reshape(entries, entries.numel() // columns, columns)


def root_search(
    problem: ReducedProblem, penalties: tk.Array, convex: bool, period: float | None
) -> RootSearch:
    """A real-time iteration on a large plant, or with a `period`; else the exact solver."""
    if samples := slow_samples(problem.on_open_plant, period, problem.dt):
        return RealTimeIteration(problem, penalties, convex, samples)
    return EquationSolver(problem, penalties, convex)
