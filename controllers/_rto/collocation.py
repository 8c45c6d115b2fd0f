"""The optimal control problem of economic MPC, by Radau collocation."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._large_plants import is_large
from plantwide.controllers._rto.model import Rows, RTOModel
from plantwide.controllers._rto.steady_problem import Target, chosen_slacks, largest_slacks

# Butcher tables of order 3 and 1. Both suit stiff plants and algebraic states.
_RADAU, _EULER = np.array([[5, -1], [9, 3]]) / 12, np.ones((1, 1))
_KAPPA = 2.0
_SAME_ROW = 1e-8  # of its largest entry
_LEAST_DAMPING = 0.01  # of the largest curvature
_STIFFNESS = 10.0  # of the penalties on violation, on held sensors and at the end


class _Interval(NamedTuple):
    """One interval's cost and rows, and its decisions; its last states, and its free unknowns.

    The first two take its scaled start with its unknowns, and the parameters after x with its
    length and the cost's weight. The others take its unknowns.
    """

    term: ca.Function
    decisions: ca.Function
    end: ca.Function
    free: ca.Function


def has_ideal_loops(model: RTOModel) -> bool:
    """Whether the plan takes the loops to meet their setpoints by the end of each interval.

    On a large plant, a plan that moved their inputs freely is far from what the loops then do.
    """
    return is_large(model.plant) and bool(model.dof.controlled)


def _made_unique(model: RTOModel, multipliers: Rows) -> Rows:
    """With the design price for each constraint that a `held` loop keeps at its limit.

    The two are the same row of the steady problem, so a solver may share the price out at will.
    """
    led, jacobians = model.dof.n_setpoints, model.jacobians
    held, constraints = (
        rows * model.size for rows in (jacobians.sensors[led:], jacobians.constraints)
    )
    if not (len(held) and len(constraints)):
        return multipliers
    weights = np.linalg.lstsq(held.T, constraints.T, rcond=None)[0]
    misfit = np.abs(weights.T @ held - constraints) / tk.row_sizes(constraints)
    kept = (misfit.max(axis=1) < _SAME_ROW) & (model.optimum.prices != 0)
    shift = ca.sparsify(ca.DM(1.0 * kept)) * (multipliers.constraints - model.optimum.prices)
    return multipliers._replace(
        constraints=multipliers.constraints - shift,
        sensors=multipliers.sensors + tk.column([np.zeros(led), ca.mtimes(ca.DM(weights), shift)]),
    )


class _Parameters(NamedTuple):
    """What changes from one solve to the next, as symbols or as numbers."""

    x: pw.Expr
    theta: pw.Expr
    target: pw.Expr
    multipliers: Rows
    offsets: Rows
    damping: pw.Expr

    def packed(self) -> pw.Expr:
        parts = [self.x, self.theta, self.target, *self.multipliers, *self.offsets, self.damping]
        return tk.column(parts)


class Horizon:
    """A plan over intervals of the given `lengths`, in each of which the inputs are constant."""

    def __init__(self, model: RTOModel, lengths: Sequence[float]) -> None:
        self._model, self._n_x = model, len(model.optimum.x)
        self._table = _EULER if is_large(model.plant) else _RADAU
        self._ideal_loops = has_ideal_loops(model)
        self._weigh(lengths[0])
        given = _Parameters(
            x=ca.SX.sym("x", self._n_x),
            theta=ca.SX.sym("theta", len(model.theta)),
            target=ca.SX.sym("target", len(model.z)),
            multipliers=model.symbols("multiplier"),
            offsets=model.symbols("offset"),
            damping=ca.SX.sym("damping"),
        )
        p, interval, size = given.packed(), self._interval(given), model.size[: self._n_x]
        unknowns = ca.horzsplit(ca.SX.sym("w", interval.free.numel_in(0), len(lengths)))
        start, terms = given.x / size, []
        weight = 1 / (model.scales.cost * np.mean(lengths))
        for w, length in zip(unknowns, lengths, strict=True):
            data = tk.column([p[self._n_x :, :], length, weight])
            terms.append((interval.term, tk.column([start, w]), data))
            start = interval.end(w)
        first = interval.decisions(*terms[0][1:])
        self._first = ca.Function("first", [tk.column(unknowns), p], [first])
        n_led = model.dof.n_setpoints * self._ideal_loops

        def repeated(z: pw.Expr, slacks: tk.Array, setpoint_moves: float) -> pw.Expr:
            x, u = ca.vertsplit(z / model.size, [0, self._n_x, len(model.z)])
            return tk.column(
                [*[x] * len(self._table), u, slacks, np.full(n_led, setpoint_moves)] * len(lengths)
            )

        lower, upper, fixed = ca.SX(model.lower), ca.SX(model.upper), model.dof.fixed
        lower[fixed, :] = upper[fixed, :] = given.target[fixed, :]
        no_slacks, none = np.zeros(2 * len(model.equality)), model.zeros()
        readings = np.zeros(len(model.dof.controlled) * self._ideal_loops)
        balances = np.zeros(self._n_x * len(self._table))
        typical = _Parameters(model.optimum.x, model.theta, model.z, none, none, 1.0)
        self._nlp = tk.NLP(
            x=tk.column(unknowns),
            p=p,
            f=weight * self._terminal_cost(start * size, given),
            terms=terms,
            lbx=repeated(lower, no_slacks, -np.inf),
            ubx=repeated(upper, largest_slacks(model), np.inf),
            lbg=np.tile(
                np.r_[balances, np.where(model.equality, 0.0, -np.inf), readings], len(lengths)
            ),
            guess=repeated(given.target, no_slacks, 0.0),
            decisions=tk.column(map(interval.free, unknowns)),
            typical=ca.evalf(typical.packed()).full(),
        )

    def solve(
        self,
        solve: tk.Solve,
        x: pw.Expr,
        target: Target,
        theta: pw.Expr,
        offsets: Rows,
        damping: pw.Expr,
    ) -> tuple[pw.Expr, pw.Expr]:
        """The decisions for the first interval, and whether a plan was found."""
        model, x = self._model, ca.SX(x)
        # How fast a level returns is up to its loop, and so no part of the plan.
        is_level = model.integrating & model.jacobians.sensors.any(axis=0)
        levels = np.flatnonzero(is_level[: self._n_x]).tolist()
        x[levels, :] = target.z[levels, :]
        multipliers = _made_unique(model, target.multipliers)
        p = _Parameters(x, theta, target.z, multipliers, offsets, damping).packed()
        plan = solve(self._nlp, p, target.found)
        return tk.clip(self._first(plan.x, p), *model.dof.limits), plan.success

    def _weigh(self, period: float) -> None:
        """Weights from the response of z to each input's span, over all relevant frequencies.

        Cycling pays if the Lagrangian curves downward for a sinusoid of some frequency.
        """
        model, jacobians, n_x = self._model, self._model.jacobians, self._n_x
        moved = [index - n_x for index in model.dof.own + model.dof.in_loops]
        spans, slowest = model.spans[n_x:][moved], 0.1 / model.time_constant
        frequencies = np.geomspace(slowest, max(np.pi / period, slowest), 12)
        moves = [model.linear.response(1j * w)[:, moved] * spans for w in frequencies]
        curvatures = np.array([np.linalg.eigvalsh(m.conj().T @ model.hessian @ m) for m in moves])
        typical = model.linear.slow_gains(model.time_constant)[:, moved] * spans
        of_cost = np.abs(jacobians.cost @ typical).max()
        of_constraints = np.abs(jacobians.constraints @ typical).max(axis=1)
        self._penalty = _STIFFNESS * max(np.abs(curvatures).max(), of_cost)
        least = max(-curvatures.min(), _LEAST_DAMPING * max(np.median(np.abs(curvatures)), of_cost))
        self._damping = least / 2
        self._z_moves = np.maximum(np.abs(typical).max(axis=1), 0.01 * model.size)
        self._g_moves = np.where(of_constraints > 0, of_constraints, model.scales.constraints)
        self._sensor_moves = np.abs(jacobians.sensors) @ self._z_moves

    def _terminal_cost(self, x: pw.Expr, given: _Parameters) -> pw.Expr:
        """νᵀ(x − x*) with the multipliers ν of the steady balances, and a quadratic penalty."""
        n = self._model.plant.n_differential
        left = x[:n, :] - given.target[:n, :]
        squares = ca.sumsqr(left / self._z_moves[:n]) / max(n, 1)
        penalty = self._penalty * self._model.time_constant * squares
        return ca.dot(given.multipliers.balances[:n, :], left) + penalty

    def _interval(self, given: _Parameters) -> _Interval:
        model, n_x, table, multipliers = self._model, self._n_x, self._table, given.multipliers
        n, n_g, led = model.plant.n_differential, len(model.equality), model.dof.n_setpoints
        stages, w = ca.SX.sym("x", n_x, len(table)), ca.SX.sym("u", len(model.z) - n_x)
        over, under = ca.SX.sym("over", n_g), ca.SX.sym("under", n_g)
        x, u = ca.mtimes(ca.sparsify(ca.diag(model.size[:n_x])), stages), w * model.size[n_x:]
        start, length, scaling = ca.SX.sym("start", n_x), ca.SX.sym("length"), ca.SX.sym("weight")
        moves = x - ca.repmat(start * model.size[:n_x], 1, len(table))
        rates = ca.mtimes(moves, np.linalg.inv(table).T) / length
        scale = ca.SX(model.scales.balances)
        scale[:n, :] = ca.fmax(scale[:n, :], model.size[:n] / length)
        cost, rows = 0.0, []
        for k, weight in enumerate(table[-1].tolist()):
            z = tk.column([x[:, k], u])
            at = model.equations(z, given.theta).plus(given.offsets)
            rows.append((at.balances - tk.column([rates[:n, k], ca.SX(n_x - n, 1)])) / scale)
            lambda_g = ca.dot(multipliers.constraints, at.constraints)
            cost += weight * (at.cost + lambda_g + ca.dot(multipliers.sensors, at.sensors))
        # The constraints bind only at the end, while the cost is a mean over the stages. Their
        # term λᵀg is moved to the same mean, or else the steady optimum would be no optimal plan.
        cost -= lambda_g
        rows.append(at.constraints / model.scales.constraints - over + under)
        violation = (over + under) * model.scales.constraints
        strayed = ((at.sensors - model.design_readings) / self._sensor_moves)[led:, :]
        cost += _KAPPA * ca.dot(ca.fabs(multipliers.constraints), violation)
        cost += self._penalty * ca.sumsqr(tk.column([violation / self._g_moves, strayed]))
        cost += (
            given.damping * self._damping * ca.sumsqr(((z - given.target) / model.spans)[n_x:, :])
        )
        unknowns = tk.column([ca.vec(stages), w, over, under])
        decisions = tk.column([z[model.dof.own, :], at.sensors[:led, :]])
        free = tk.column([w, chosen_slacks(model, over, under)])
        if self._ideal_loops:
            moves = ca.SX.sym("setpoint", led)
            errors = (at.sensors - model.design_readings) / model.scales.sensors
            rows.append(errors - tk.column([moves, np.zeros(errors.numel() - led)]))
            own = w[[index - n_x for index in model.dof.own + model.dof.fixed], :]
            unknowns = tk.column([unknowns, moves])
            free = tk.column([own, moves, chosen_slacks(model, over, under)])
        data = tk.column([given.packed()[n_x:, :], length, scaling])
        arguments = [tk.column([start, unknowns]), data]
        return _Interval(
            term=ca.Function("interval", arguments, [scaling * length * cost, tk.column(rows)]),
            decisions=ca.Function("decisions", arguments, [decisions]),
            end=ca.Function("end", [unknowns], [stages[:, -1]]),
            free=ca.Function("free", [unknowns], [free]),
        )
