"""The point at which a run starts, where a scenario's table `start` moves it off the optimum."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.analysis.steady.optimum import Optimizer
from plantwide.analysis.steady.state import SteadyStateSolver
from plantwide.errors import InputError, located
from plantwide.model.algebra import Array, column
from plantwide.model.plant import Constraint, Plant, function_like, hidden_signals, names
from plantwide.model.point import Optimum, SteadyState
from plantwide.study.scenario.schema import Start


class Starts:
    """The starts of one plant under one table."""

    def __init__(self, plant: Plant, table: Start) -> None:
        self._plant, self._table = plant, table
        self._typical: Optimum | None = None
        hidden = np.isin(names(plant.states), list(hidden_signals(plant)))
        self._own = ~hidden & (np.arange(len(hidden)) < plant.n_differential)

    def at(self, optimum: Optimum, planned: Array) -> SteadyState:
        """That of a run whose first disturbances have this optimum, with the inputs `planned`."""
        plant, table, d, p = self._plant, self._table, optimum.d, optimum.p
        if table.signals:
            with located("start.signals"):
                optimum = self._held_optimizer.solve(d, p, self._typical)
            self._typical, planned = self._typical or optimum, optimum.u
        x, u = optimum.x.copy(), planned.copy()
        for name, value in table.inputs.items():
            index = names(plant.inputs).index(name)
            if not plant.inputs[index].lower <= value <= plant.inputs[index].upper:
                raise InputError(f"start.inputs.{name}: {value:g} is outside the input's limits")
            u[index] = value
        with located("start"):
            if np.any(u != optimum.u) and len(table.states) < max(self._own.sum(), 1):
                x = self.steady_solver.solve(x, u, d, p)
            for name, value in table.states.items():
                x[names(plant.states).index(name)] = value
            if table.states and plant.dead_times:
                x = self._with_dead_times_filled(x, u, d, p)
        return SteadyState(plant, x, u, d, p)

    @cached_property
    def steady_solver(self) -> SteadyStateSolver:
        """That of the plant."""
        return SteadyStateSolver(self._plant)

    @cached_property
    def _held_optimizer(self) -> Optimizer:
        """That of the plant with the table's `signals` at their values."""
        plant, wanted = self._plant, dict(self._table.signals)
        inputs = []
        for variable in plant.inputs:
            if (value := wanted.pop(variable.name, None)) is None:
                inputs.append(variable)
            elif variable.lower <= value <= variable.upper:
                inputs.append(replace(variable, value=value, lower=value, upper=value))
            else:
                raise InputError(f"{variable.name} = {value:g} is outside the input's limits")
        symbols = plant.symbols()
        at, signals = plant.equations(*symbols), plant.signals(*symbols)
        errors = column(signals[name] - value for name, value in wanted.items())
        added = (Constraint(f"start.{name}", f"start.{name}", equality=True) for name in wanted)
        at = at._replace(constraints=column([at.constraints, errors]))
        held = replace(
            plant,
            inputs=tuple(inputs),
            constraints=(*plant.constraints, *added),
            function=function_like(plant, symbols, at),
        )
        return Optimizer(held)

    def _with_dead_times_filled(self, x: Array, u: Array, d: Array, p: Array) -> Array:
        """x, with each dead time holding the value that enters it there."""
        symbols = self._plant.symbols()
        at = self._plant.equations(*symbols)
        at = at._replace(rates=ca.if_else(ca.DM(1.0 * self._own), x - symbols[0], at.rates))
        frozen = replace(self._plant, function=function_like(self._plant, symbols, at))
        return np.where(self._own, x, SteadyStateSolver(frozen).solve(x, u, d, p))
