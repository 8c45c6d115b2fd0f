"""Signals that the model computes for plain PI loops to hold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET, positions


class _Limit(NamedTuple):
    signal: str
    sign: float = 1.0
    bound: float = 0.0

    def g(self, value: pw.Expr) -> pw.Expr:
        """The constraint's value, given that of its `signal`."""
        return self.sign * (value - self.bound)


@dataclass(frozen=True)
class CostSlopes(pw.Block):
    """The steady-state gradient of the cost in each variable that a structure sets.

    `variables` has one name for each input: the input itself, or the sensor that a stabilising
    loop holds with it. So the block also serves plants that integrate or are unstable.
    `constraints` lists, for a variable, the constraints or bounds (`NAME.lower`, `NAME.upper`)
    whose loops can take it over. Of several, the one nearest to its limit counts.

    It writes `slope.VARIABLE`: dJ/dv with each other variable holding its constraint, or itself if
    it has none. At the optimum that is zero where v is free, and points towards the limit where a
    constraint has v, so a selector between the two loops finds the active set by itself. It reads
    the estimate of a block such as `ekf`. Where an entry is not finite the last one is held,
    which is counted as `slopes_held`.
    """

    variables: tuple[str, ...]
    constraints: dict[str, tuple[str, ...]] = field(default_factory=dict)
    _gradient: tk.Reading = field(default=UNSET, repr=False, compare=False)

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        plant, symbols = optimum.plant, optimum.plant.symbols()
        signals, limits, n = plant.signals(*symbols), _limits(plant), len(self.variables)
        positions("signal", self.variables, list(signals), "variables")
        positions("variable", self.constraints, self.variables, "constraints")
        if n != len(plant.inputs):
            raise pw.InputError(f"variables: give {len(plant.inputs)}, one for each input")
        try:
            sensitivity = tk.sensitivity_function(optimum, self.variables)(*symbols)
        except pw.SolveError:
            raise pw.InputError(
                "variables: they do not fix the steady state; name each level that a loop holds"
            ) from None
        sizes = [variable.size for variable in plant.states + plant.inputs]

        def gains(value: pw.Expr) -> pw.Expr:
            return ca.mtimes(ca.jacobian(value, tk.column(symbols[:2])), sensitivity)

        def held(index: int) -> pw.Expr:
            """The gains of one variable's nearest limit, or else of the variable itself."""
            given = self.constraints.get(self.variables[index], ())
            positions("constraint", given, list(limits), "constraints")
            row, nearest = ca.SX.eye(n)[index, :], None
            for limit in (limits[name] for name in given):
                g = limit.g(signals[limit.signal])
                size = float(np.abs(tk.jacobian(optimum, [limit.signal], "xu"))[0] @ sizes) or 1
                row = gains(g) if nearest is None else ca.if_else(g / size > nearest, gains(g), row)
                nearest = g / size if nearest is None else ca.fmax(g / size, nearest)
            return row

        directions = ca.inv(ca.vertcat(*map(held, range(n))))
        gradient = ca.mtimes(gains(signals["cost"]), directions).T / ca.diag(directions)
        function = ca.Function("gradient", [tk.column(symbols)], [gradient])
        return replace(self, _gradient=tk.Reading(tuple(tk.estimate_signals(plant).all), function))

    def reads(self) -> Sequence[str]:
        return self._gradient.signals

    def writes(self) -> Sequence[str]:
        return (*(f"slope.{name}" for name in self.variables), tk.EVENT + "slopes_held")

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"gradient": ca.SX.zeros(len(self.variables))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        found = tk.entries(self._gradient(signals))
        good = [tk.finite(entry) for entry in found]
        kept = list(map(ca.if_else, good, found, tk.entries(state["gradient"])))
        outputs = zip(self.writes(), [*kept, 1 - ca.mmin(tk.column(good))], strict=True)
        return {"gradient": tk.column(kept)}, dict(outputs)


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
    _limit: _Limit = field(default=UNSET, repr=False, compare=False)
    _reading: tk.Reading = field(default=UNSET, repr=False, compare=False)

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        limits = _limits(optimum.plant)
        positions("constraint", [self.constraint], list(limits), "constraint")
        positions("sensor", self.sensors, [s.name for s in optimum.plant.sensors], "sensors")
        limit = limits[self.constraint]
        found = tk.reconciled_reading(optimum, limit.signal, self.sensors)
        return replace(self, _limit=limit, _reading=found)

    def reads(self) -> Sequence[str]:
        return self._reading.signals

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        return state, {self.output: self._limit.g(self._reading(signals))}


def _limits(plant: pw.Plant) -> dict[str, _Limit]:
    """Each finite bound, and each constraint."""
    limits = {}
    for variable in plant.states + plant.inputs:
        for side, sign in (("lower", -1), ("upper", 1)):
            if np.isfinite(bound := getattr(variable, side)):
                limits[f"{variable.name}.{side}"] = _Limit(variable.name, sign, bound)
    return limits | {c.name: _Limit(c.signal) for c in plant.constraints}


BLOCKS = {"cost-slopes": CostSlopes, "constraint-value": ConstraintValue}
