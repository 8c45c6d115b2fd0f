"""Signals that the model computes for plain PI loops to hold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import column, entries, finite, stacked, value_at
from plantwide.controllers._keys import UNSET, positions
from plantwide.controllers._model_signals import estimate_signals

_NEWTON_STEPS = 4


@dataclass(frozen=True)
class CostSlopes(pw.Block):
    """The steady-state slope of the cost along each variable that a structure sets.

    `variables` has one name for each input: the input itself, or the sensor that a stabilising
    loop holds with it. So the block also serves plants that integrate or are unstable.
    `constraints` lists, for a variable, the constraints or bounds (`NAME.lower`, `NAME.upper`)
    whose loops can take it over. Of several, the one nearest to its limit counts.

    It writes `slope.VARIABLE`: dJ/dv with each other variable holding its constraint, or itself if
    it has none. At the optimum that is zero where v is free, and points towards the limit where a
    constraint has v, so a selector between the two loops finds the active set by itself. It reads
    the estimate of a block such as `ekf`. Where the slopes are not finite the last ones are held,
    which is counted as `slopes_held`.
    """

    variables: tuple[str, ...]
    constraints: dict[str, tuple[str, ...]] = field(default_factory=dict)
    _reads: tuple[str, ...] = ()
    _slopes: ca.Function = field(default=UNSET, repr=False, compare=False)

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        plant, symbols = optimum.plant, optimum.plant.symbols()
        signals, limits = plant.signals(*symbols), _limits(plant, symbols)
        positions("signal", self.variables, list(signals), "variables")
        positions("variable", self.constraints, self.variables, "constraints")
        if len(self.variables) != len(plant.inputs):
            raise pw.InputError(f"variables: give {len(plant.inputs)}, one for each input")
        w, n = column(symbols[:2]), len(self.variables)
        fixed = ca.jacobian(
            column([plant.equations(*symbols).rates, *map(signals.get, self.variables)]), w
        )
        try:
            factors = pw.SparseLU(fixed, value_at(optimum, symbols, fixed))
        except pw.SolveError:
            raise pw.InputError(
                "variables: they do not fix the steady state; name each level that a loop holds"
            ) from None
        moves = factors.solve(ca.SX.eye(w.numel())[:, -n:])
        sizes = [variable.size for variable in plant.states + plant.inputs]

        def held(index: int) -> pw.Expr:
            """How the limit that is nearest for one variable moves with all variables."""
            given = self.constraints.get(self.variables[index], ())
            positions("constraint", given, list(limits), "constraints")
            row, nearest = ca.SX.eye(n)[index, :], None
            for g in (limits[name] for name in given):
                size = float(np.abs(value_at(optimum, symbols, ca.jacobian(g, w)))[0] @ sizes) or 1
                own = ca.mtimes(ca.jacobian(g, w), moves)
                row = own if nearest is None else ca.if_else(g / size > nearest, own, row)
                nearest = g / size if nearest is None else ca.fmax(g / size, nearest)
            return row

        directions = ca.inv(ca.vertcat(*map(held, range(n))))
        along = ca.mtimes([ca.jacobian(signals["cost"], w), moves, directions])
        slopes = ca.Function("slopes", [column(symbols)], [along.T / ca.diag(directions)])
        reads = tuple(name for group in estimate_signals(plant) for name in group)
        return replace(self, _reads=reads, _slopes=slopes)

    def reads(self) -> Sequence[str]:
        return self._reads

    def writes(self) -> Sequence[str]:
        return (*(f"slope.{name}" for name in self.variables), "event.slopes_held")

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"slopes": ca.SX.zeros(len(self.variables))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        found = entries(self._slopes(stacked(signals, self._reads)))
        good = [finite(slope) for slope in found]
        kept = list(map(ca.if_else, good, found, entries(state["slopes"])))
        outputs = zip(self.writes(), [*kept, 1 - ca.mmin(column(good))], strict=True)
        return {"slopes": column(kept)}, dict(outputs)


@dataclass(frozen=True)
class ConstraintValue(pw.Block):
    """Writes to `output` the value g of a `constraint` that follows from `sensors` and the inputs.

    It serves a constraint such as flow × concentration, where each factor is measured. The states
    and disturbances are moved from the model's optimum until they agree with the readings, by a
    few Newton steps. What the sensors do not fix keeps its value, so g must not depend on that.
    """

    constraint: str
    sensors: tuple[str, ...]
    output: str
    _inputs: tuple[str, ...] = ()
    _value: ca.Function = field(default=UNSET, repr=False, compare=False)

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        plant = optimum.plant
        x, u, d, p = symbols = plant.symbols()
        limits, at = _limits(plant, symbols), plant.equations(*symbols)
        positions("constraint", [self.constraint], list(limits), "constraint")
        read = positions("sensor", self.sensors, [s.name for s in plant.sensors], "sensors")
        y, z = ca.SX.sym("y", len(read)), column([x, d])
        misfit = column([at.measurements[read, :] - y, at.rates[plant.n_differential :, :]])
        sizes = np.array([variable.size for variable in plant.states + plant.disturbances])
        slopes = ca.mtimes(ca.jacobian(misfit, z), ca.diag(sizes))
        typical = value_at(optimum, symbols, slopes)
        rows = ca.diag(1 / np.maximum(np.abs(typical).max(axis=1, initial=0.0), 1e-300))
        slopes = ca.mtimes(rows, slopes)
        normal = ca.mtimes(slopes, slopes.T) + 1e-12 * ca.SX.eye(misfit.numel())
        move = sizes * ca.mtimes(slopes.T, ca.solve(normal, ca.mtimes(rows, misfit)))
        newton = ca.Function("newton", [z, u, y, p], [z - move, limits[self.constraint]])
        fitted = np.r_[optimum.x, optimum.d]
        for _ in range(_NEWTON_STEPS + 1):
            fitted, g = newton(fitted, u, y, optimum.p)
        value = ca.Function("value", [column([y, u])], [g], {"cse": True})
        return replace(self, _inputs=tuple(estimate_signals(plant)[1]), _value=value)

    def reads(self) -> Sequence[str]:
        return (*self.sensors, *self._inputs)

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        return state, {self.output: self._value(stacked(signals, self.reads()))}


def _limits(plant: pw.Plant, symbols: Sequence[pw.Expr]) -> dict[str, pw.Expr]:
    """g of each constraint, and of each finite bound."""
    limits = {}
    for variable, value in zip(
        plant.states + plant.inputs, entries(column(symbols[:2])), strict=True
    ):
        for side, sign in (("lower", -1), ("upper", 1)):
            if np.isfinite(bound := getattr(variable, side)):
                limits[f"{variable.name}.{side}"] = sign * (value - bound)
    g = entries(plant.equations(*symbols).constraints)
    return limits | {c.name: value for c, value in zip(plant.constraints, g, strict=True)}


BLOCKS = {"cost-slopes": CostSlopes, "constraint-value": ConstraintValue}
