"""Newton's method on the steady-state model and ∇L = 0, written out so that it traces."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Newton, clip, column, finite, value_at
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._inventories import gradient_function

_ITERATIONS = 3  # in each sample; the next sample goes on from there
_INPUT_STEP = 0.1  # of an input's span
_STATE_STEP = 0.25  # of a state's size
_CONVERGED = 0.1  # of the longest step allowed
_PATIENCE = 20  # samples without convergence, after which the search starts afresh
_MILD = 0.1  # of the way to the ends of the disturbances' ranges


class EquationSolver:
    """Finds the inputs at which the model, at rest, has ∇L = 0 within the inputs' limits.

    If the Lagrangian is `convex`, by nature or by its penalties, that root is a minimum.
    """

    def __init__(self, problem: ReducedProblem, penalties: pw.Expr, convex: bool) -> None:
        self._problem, self._convex = problem, convex
        self._penalties = ca.sparsify(ca.DM(penalties))
        optimum, plant = problem.optimum, problem.optimum.plant
        x, u, _, _ = symbols = plant.symbols()
        rates = plant.equations(*symbols).rates
        a = ca.jacobian(rates, x)
        lu = pw.SparseLU(a, value_at(optimum, symbols, a))
        self._to_rest = ca.Function("rest", symbols, [-lu.solve(rates)])
        gains = gradient_function(optimum)(*symbols)
        (slope, g_u), follow = problem.reduced(gains), problem.follow(gains)
        response = -lu.solve(ca.mtimes(ca.jacobian(rates, u), follow))
        prices = ca.SX.sym("prices", len(problem.rows))
        gradient, along = slope + ca.mtimes(g_u.T, prices), ca.densify(ca.vertcat(response, follow))
        hessian = ca.jtimes(gradient, column([x, u]), along)
        self._slopes = ca.Function("slopes", symbols, [slope, g_u, response, follow], {"cse": True})
        self._hessian = ca.Function("hessian", [*symbols, prices], [hessian], {"cse": True})
        self._g = ca.Function(
            "g", symbols, [plant.equations(*symbols).constraints[problem.rows, :]]
        )
        self._sizes = np.array([state.size for state in plant.states])

    def initial(self, estimate: Sequence[pw.Expr]) -> dict[str, pw.Expr]:
        """The search's state, given the estimate (x, u, d, p)."""
        x, u = estimate[:2]
        return {"x": x, "x_now": x, "target": u[self._problem.own], "misses": 0.0}

    def solve(
        self, state: pw.State, estimate: Sequence[pw.Expr], prices: pw.Expr
    ) -> tuple[dict[str, pw.Expr], pw.Expr, pw.Expr]:
        """The next state, whether its `target` is a root, and G there.

        `prices` is λ + ρ g at the applied inputs, before the max selector. The model only
        adds how g changes from there, so its own error in g leaves no offset.
        """
        problem, (_, applied, d, p) = self._problem, estimate
        x, target, now = state["x"], state["target"], applied[problem.own]
        follow = self._slopes(*estimate)[3]
        x_now = self._settled(state["x_now"], applied, d, p)[0] if self._penalties.nnz() else x
        g_now = self._g(x_now, applied, d, p)
        for _ in range(_ITERATIONS):
            u = applied + ca.mtimes(follow, target - now)
            x, unrest = self._settled(x, u, d, p)
            slope, gains, response, _ = self._slopes(x, u, d, p)
            ahead = prices + self._penalties * (self._g(x, u, d, p) - g_now)
            step = self._step((x, u, d, p), slope, gains, ahead)
            pushed = ca.mtimes(response, step) / self._room(x)
            length = _largest(column([step / (_INPUT_STEP * problem.span), pushed]))
            moved = clip(target + step / ca.fmax(length, 1), problem.lower, problem.upper)
            x, target = x + ca.mtimes(response, moved - target), moved
        sound = finite(x, step)
        found = ca.logic_and(sound, ca.fmax(length, unrest) < _CONVERGED)
        misses = (state["misses"] + 1) * (1 - found)
        go_on, fresh = ca.logic_and(sound, misses < _PATIENCE), self.initial(estimate)
        after = {"x": x, "x_now": x_now, "target": target, "misses": misses}
        return {k: ca.if_else(go_on, v, fresh[k]) for k, v in after.items()}, found, gains

    def check_converges(self) -> None:
        """Search after mild disturbances from the design point, as a run would."""
        optimum, design = self._problem.optimum, self._problem.locals[0]
        estimate = optimum.plant.symbols()
        state = {k: ca.SX.sym(k, ca.SX(v).numel()) for k, v in self.initial(estimate).items()}
        prices = design.prices + self._penalties * self._g(state["x_now"], *estimate[1:])
        after, found, _ = self.solve(state, estimate, prices)
        search = ca.Function("search", [*state.values(), *estimate], [*after.values(), found])
        for local in self._problem.locals:
            d = optimum.d + _MILD * (local.site.optimum.d - optimum.d)
            point = (optimum.x, optimum.u, d, optimum.p)
            now = list(self.initial(point).values())
            for _ in range(_PATIENCE):
                *now, found = search(*now, *point)
            if not found:
                pairs = zip(optimum.plant.disturbances, d, strict=True)
                where = ", ".join(f"{v.name} = {value:.4g}" for v, value in pairs) or "the optimum"
                raise pw.InputError(
                    f"the equation solver does not converge at {where}; use primal-dual, or let "
                    "other loops keep the constraints that are always active, and name them in held"
                )

    def _settled(self, x: pw.Expr, *fixed: pw.Expr) -> tuple[pw.Expr, pw.Expr]:
        """x one Newton step nearer to rest, and that step's share of the longest allowed."""
        step = self._to_rest(x, *fixed)
        length = _largest(step / self._room(x))
        return x + step / ca.fmax(length, 1), length

    def _room(self, x: pw.Expr) -> pw.Expr:
        return _STATE_STEP * ca.fmax(ca.fabs(x), self._sizes)

    def _step(
        self, at: Sequence[pw.Expr], slope: pw.Expr, gains: pw.Expr, prices: pw.Expr
    ) -> pw.Expr:
        problem, u = self._problem, at[1][self._problem.own]
        acting = problem.acting(prices)
        hessian = self._hessian(*at, acting * prices)
        # The second pass also heeds the penalties that the first would run into.
        for _ in range(2 if self._penalties.nnz() else 1):
            gradient = slope + ca.mtimes(gains.T, acting * prices)
            penalty = ca.mtimes([gains.T, ca.diag(acting * self._penalties), gains])
            downhill = -gradient if self._convex else -gradient * ca.diag(hessian)
            pinned = problem.blocked(u, downhill)
            exact = Newton(hessian + penalty, pinned)
            step = exact.step(gradient)
            if self._convex:
                safe = Newton(ca.DM(problem.metric) + penalty, pinned).step(gradient)
                step = ca.if_else(exact.convex, step, safe)
            reached = problem.acting(prices + self._penalties * ca.mtimes(gains, step))
            acting = ca.fmax(acting, reached)
        return step * (1 - problem.blocked(u, step))


def _largest(shares: pw.Expr) -> pw.Expr:
    return ca.mmax(column([0.0, ca.fabs(shares)]))
