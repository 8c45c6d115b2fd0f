"""The optimal control problem of economic MPC, by Radau collocation."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column
from plantwide.controllers._nlp import Solution, Solver
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.steady_problem import Modifiers, Target, row_scales

# Butcher tables of order 3 and 1. Both suit stiff plants and algebraic states.
_RADAU, _EULER = np.array([[5, -1], [9, 3]]) / 12, np.ones((1, 1))
_MOST_STATES = 20  # past this, the cheaper table
_KAPPA = 2.0
_LEAST_DAMPING = 0.01  # of the largest curvature
_STIFFNESS = 10.0  # of the penalties on violation, on held sensors and at the end


class Horizon:
    """A plan over intervals of the given `lengths`, in each of which the inputs are constant."""

    def __init__(self, layer: RTOModel, lengths: Sequence[float], damping: float) -> None:
        self._layer, self._count = layer, len(lengths)
        self._n_x, n_g = len(layer.optimum.x), len(layer.equality)
        self._table = _RADAU if self._n_x <= _MOST_STATES else _EULER
        self._scales = row_scales(layer)
        self._weigh(lengths[0], damping)
        sizes = {
            "x": self._n_x,
            "given": len(layer.given),
            "target": len(layer.z),
            "costates": self._n_x,
            "prices": n_g,
            "holding": len(layer.looped),
            "balances": self._n_x,
            "values": n_g + 1,
            "readings": len(layer.looped),
        }
        self._data = data = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        x, intervals = data["x"], []
        for length in lengths:
            x, *parts = self._interval(x, length)
            intervals.append(parts)
        costs, unknowns, rows, handles = zip(*intervals, strict=True)
        n, total, cost = layer.plant.n_differential, sum(lengths), sum(costs)
        left = (x - data["target"][: self._n_x, :])[:n, :]
        cost += ca.dot(data["costates"][:n, :], left)
        cost += self._worth * layer.time_constant * ca.sumsqr(left / self._reach[:n]) / max(n, 1)
        w, p = column(unknowns), column(data.values())
        scaled = cost / (self._scales[1][0] * total / len(lengths))
        self._solver = Solver({"x": w, "p": p, "f": scaled, "g": column(rows)})
        self._first = ca.Function("first", [w, p], [handles[0]])

    def solve(
        self, start: Solution | None, x: Array, target: Target, given: Array, added: Modifiers
    ) -> tuple[Array, Solution] | None:
        """The handles for the first interval, and the whole plan; None if there is none."""
        layer, n_x, n_g = self._layer, self._n_x, len(self._layer.equality)
        lower, upper = layer.lower.copy(), layer.upper.copy()
        lower[layer.fixed] = upper[layer.fixed] = target.z[layer.fixed]

        # How fast a level returns is up to its loop, and so no part of the plan.
        x = np.where((layer.idle & layer.slopes[2].any(axis=0))[:n_x], target.z[:n_x], x)

        def repeated(z: Array, slack: Array) -> Array:
            w = z / layer.size
            return np.tile(np.r_[np.tile(w[:n_x], len(self._table)), w[n_x:], slack], self._count)

        p = np.r_[x, given, target.z, *target.prices, added.balances, added.values, added.readings]
        free, rest = np.full(n_g, np.inf), np.zeros(n_x * len(self._table))
        found = self._solver(
            start or Solution(repeated(target.z, np.zeros(2 * n_g))),
            p=p,
            lbx=repeated(lower, np.zeros(2 * n_g)),
            ubx=repeated(upper, np.r_[free, np.where(layer.equality, free, 0.0)]),
            lbg=np.tile(np.r_[rest, np.where(layer.equality, 0.0, -free)], self._count),
            ubg=np.zeros(1),
        )
        if found is None:
            return None
        return np.clip(self._first(found.w, p).full().ravel(), *layer.limits), found

    def _weigh(self, period: float, damping: float) -> None:
        """Weights from the response of z to each input's span, over all relevant frequencies.

        Cycling pays if the Lagrangian curves downward for a sinusoid of some frequency.
        """
        layer, n_x = self._layer, self._n_x
        moved = [index - n_x for index in layer.own + layer.loop_inputs]
        spans, slowest = layer.spans[n_x:][moved], 0.1 / layer.time_constant
        frequencies = np.geomspace(slowest, max(np.pi / period, slowest), 12)
        moves = [layer.linear.response(1j * w)[:, moved] * spans for w in frequencies]
        bends = np.array([np.linalg.eigvalsh(m.conj().T @ layer.hessian @ m) for m in moves])
        typical = layer.linear.slow_gains(layer.time_constant)[:, moved] * spans
        effects = np.abs(layer.slopes[1] @ typical).max(axis=1)
        self._worth = _STIFFNESS * max(np.abs(bends).max(), effects[0])
        least = max(-bends.min(), _LEAST_DAMPING * max(np.median(np.abs(bends)), effects[0]))
        self._damping = damping * least / 2
        self._reach = np.maximum(np.abs(typical).max(axis=1), 0.01 * layer.size)
        self._effects = np.where(effects > 0, effects, self._scales[1])[1:]
        self._swings = np.abs(layer.slopes[2]) @ self._reach

    def _interval(self, start: pw.Expr, length: float) -> list[pw.Expr]:
        """The state at the end, the cost, the unknowns, the rows and the handles."""
        layer, data, n_x, table = self._layer, self._data, self._n_x, self._table
        n, n_g, led = layer.plant.n_differential, len(layer.equality), layer.n_led
        stages, w = ca.SX.sym("x", n_x, len(table)), ca.SX.sym("u", len(layer.z) - n_x)
        over, under = ca.SX.sym("over", n_g), ca.SX.sym("under", n_g)
        x, u = ca.mtimes(ca.sparsify(ca.diag(layer.size[:n_x])), stages), w * layer.size[n_x:]
        moved = ca.mtimes(x - ca.repmat(start, 1, len(table)), np.linalg.inv(table).T) / length
        cost, rows = 0.0, []
        for k, weight in enumerate(table[-1].tolist()):
            z = column([x[:, k], u])
            rates, values, readings = layer.model(z, data["given"])
            rates, readings = rates + data["balances"], readings + data["readings"]
            scale = np.maximum(self._scales[0], (np.arange(n_x) < n) * layer.size[:n_x] / length)
            rows.append((rates - column([moved[:n, k], ca.SX(n_x - n, 1)])) / scale)
            priced = ca.dot(data["prices"], values[1:, :])
            cost += weight * (values[0] + priced + ca.dot(data["holding"], readings))
        # The constraints bind only at the end, while the cost is a mean over the stages. Their
        # price is moved to the same mean, or else the steady optimum would be no optimal plan.
        cost -= priced
        rows.append((values + data["values"])[1:, :] / self._scales[1][1:] - over + under)
        violation = (over + under) * self._scales[1][1:]
        strayed = ((readings - layer.design_readings) / self._swings)[led:, :]
        away = (z - data["target"]) / layer.spans
        cost += _KAPPA * ca.dot(ca.fabs(data["prices"]), violation)
        cost += self._worth * ca.sumsqr(column([violation / self._effects, strayed]))
        cost += self._damping * ca.sumsqr(away[n_x:, :])
        unknowns, handles = [ca.vec(stages), w, over, under], [z[layer.own, :], readings[:led, :]]
        return [x[:, -1], length * cost, column(unknowns), column(rows), column(handles)]
