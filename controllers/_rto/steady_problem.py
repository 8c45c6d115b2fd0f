"""The steady-state NLP of an optimizing layer."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.controllers._algebra import Array, column
from plantwide.controllers._nlp import Solution, Solver
from plantwide.controllers._rto.model import RTOModel

_RELAXATION_PRICE = 1e3  # in the scaled problem, whose own prices are near one
_RELAXED = 1e-6


@dataclass(frozen=True, eq=False)
class Target:
    """A steady state of the corrected model, in the plant's units.

    `values` are the cost and the constraints. `prices` are the multipliers of the balances, of
    the constraints and of the held sensors. `relaxed` says that the constraints cannot be met.
    """

    z: Array
    handles: Array
    values: Array
    prices: list[Array]
    relaxed: bool
    solution: Solution


@dataclass(frozen=True, eq=False)
class Modifiers:
    """What is added to the model's balances, to its cost and constraints, and to looped sensors.

    The cost and the constraints also get `slopes` times the handles.
    """

    balances: Array
    values: Array
    readings: Array
    slopes: Array

    @staticmethod
    def none(layer: RTOModel) -> "Modifiers":
        """The model as it is."""
        balances, values, readings = (np.zeros(len(slopes)) for slopes in layer.slopes)
        return Modifiers(balances, values, readings, np.zeros((len(values), len(layer.handles))))

    def flat(self) -> Array:
        """All in one vector."""
        return np.concatenate([self.balances, self.values, self.readings, self.slopes.T.ravel()])


def row_scales(layer: RTOModel) -> list[Array]:
    """The size of the terms in each row of `layer.model`."""
    scales = [np.abs(slopes * layer.size).max(axis=1) for slopes in layer.slopes]
    # The cost may have no slope at all at an unconstrained optimum.
    bend = np.abs(layer.hessian * np.outer(layer.size, layer.size)).max()
    scales[1][0] = max(scales[1][0], 0.01 * bend)
    return [np.where(scale > 0, scale, 1.0) for scale in scales]


class SteadyProblem:
    """The least cost at rest. Where the constraints cannot be met, the least violation."""

    def __init__(self, layer: RTOModel) -> None:
        self._layer, self._scales = layer, row_scales(layer)
        n_g, n_v, led = len(layer.equality), len(layer.handles), layer.n_led
        w, over, under = ca.SX.sym("w", len(layer.z)), ca.SX.sym("s", n_g), ca.SX.sym("t", n_g)
        given, slopes = ca.SX.sym("given", len(layer.given)), ca.SX.sym("slopes", n_g + 1, n_v)
        added = [ca.SX.sym("added", len(scale)) for scale in self._scales]
        z = w * layer.size
        rates, values, readings = (a + b for a, b in zip(layer.model(z, given), added, strict=True))
        handles = column([z[layer.own, :], readings[:led, :]])
        values = values + ca.mtimes(slopes, handles)
        scaled = values / self._scales[1]
        wandered = ca.sumsqr((w - layer.z / layer.size) * layer.idle.astype(float))
        cost = scaled[0] + _RELAXATION_PRICE * ca.sum1(over + under) + wandered
        rows = [rates / self._scales[0], scaled[1:, :] - over + under, readings / self._scales[2]]
        unknowns, data = column([w, over, under]), column([given, *added, ca.vec(slopes)])
        self._solver = Solver({"x": unknowns, "p": data, "f": cost, "g": column(rows)})
        self._results = ca.Function("results", [unknowns, data], [column([handles, values])])
        self.start = Solution(np.r_[layer.z / layer.size, np.zeros(2 * n_g)])

    def solve(
        self,
        start: Solution,
        given: Array,
        fixed: Array,
        corrections: Modifiers,
        within: tuple[Array, Array] | None = None,
    ) -> Target | None:
        """The optimum at (d, p) = `given`, with the handles `within` bounds; None if not found.

        `fixed` are the values of the inputs that the layer leaves alone.
        """
        layer, (balances, values, readings) = self._layer, self._scales
        (least, most), n_u, n_g = within or layer.limits, len(layer.own), len(layer.equality)
        lower, upper, held = layer.lower.copy(), layer.upper.copy(), layer.design_readings
        lower[layer.own], upper[layer.own] = least[:n_u], most[:n_u]
        lower[layer.fixed] = upper[layer.fixed] = fixed
        data, rest = np.r_[given, corrections.flat()], np.zeros(len(balances))
        lowest, highest = (np.r_[v[n_u:], held[layer.n_led :]] / readings for v in (least, most))
        found = self._solver(
            start,
            p=data,
            lbx=np.r_[lower / layer.size, np.zeros(2 * n_g)],
            ubx=np.r_[
                upper / layer.size, np.full(n_g, np.inf), np.where(layer.equality, np.inf, 0)
            ],
            lbg=np.r_[rest, np.where(layer.equality, 0.0, -np.inf), lowest],
            ubg=np.r_[rest, np.zeros(n_g), highest],
        )
        if found is None:
            return None
        w, slack = np.split(found.w, [len(layer.z)])
        handles, results = np.split(self._results(found.w, data).full().ravel(), [len(least)])
        prices = found.rows * values[0] / np.r_[balances, values[1:], readings]
        return Target(
            z=w * layer.size,
            handles=np.clip(handles, least, most),
            values=results,
            prices=np.split(prices, [len(rest), len(rest) + n_g]),
            relaxed=bool(np.any(slack > _RELAXED)),
            solution=found,
        )
