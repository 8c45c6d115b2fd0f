"""The plant inside a program, with the lags of its actuators and its true dead times."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine.loop.dynamics import Dynamics, Instant
from plantwide.engine.loop.experiment import Conditions, Experiment
from plantwide.engine.loop.history import History
from plantwide.engine.loop.totals import RunTotals
from plantwide.engine.program import Program
from plantwide.model.algebra import Expr, column, entries
from plantwide.model.block import Signals
from plantwide.model.dead_time import pade_rates
from plantwide.model.plant import Equations, Variable, by_name, names, sizes, sources_in, trips_in
from plantwide.model.signals import TRUE


class _Extra(NamedTuple):
    """A differential state that is not the plant's own. `origin` is its value at the start."""

    variable: Variable
    slot: Expr
    origin: Expr


class SimulatedPlant:
    """What `commands` drive, with the states `x` and the parameters `p`; all three are slots.

    `reads` are the signals that the controllers read.
    """

    def __init__(
        self, experiment: Experiment, program: Program, totals: RunTotals, reads: Collection[str]
    ) -> None:
        self._experiment, self._program = experiment, program
        self._plant = plant = experiment.plant
        start = experiment.start
        self.x = program.slots("x", by_name(plant.states, start.x))
        self.commands = program.slots("u", by_name(plant.inputs, start.u))
        self.p = program.slots("p", by_name(plant.parameters, start.p))
        self.conditions: Callable[[Expr], Conditions] = experiment.profile.attach(program, self.p)
        slots = by_name(plant.states, entries(self.x))
        self.histories = [
            History(program, experiment.timeline, line, slots[line.dead_time.states[-1]])
            for line in experiment.delay_lines
        ]
        self._delayed = {name: h for h in self.histories for name in h.line.dead_time.states}
        # An ideal reference may read the approximant's states, which then run beside the history.
        self._shadowed = [
            history
            for history in self.histories
            if any(TRUE + name in reads for name in history.line.dead_time.states)
        ]
        self._lagging = {i: lag for i, lag in enumerate(experiment.lags) if lag}
        self._extras = self._extra_states(slots)
        self._own = [i for i, state in enumerate(plant.states) if state.name not in self._delayed]
        self.dynamics = self._dynamics(totals)

    def signals(self, held: Mapping[str, float] | None = None) -> dict[str, Expr]:
        """The plant's true signals at the start of the tick, or with some disturbances `held`."""
        plant, (x, u, d, p) = self._plant, self._arguments(self.dynamics.x, 0)
        scripted = by_name(plant.disturbances, entries(d))
        scripted |= {n: self._program.slot(f"resting.{n}", v) for n, v in (held or {}).items()}
        truth = plant.signals(x, u, column(scripted.values()), p)
        for delay in plant.dead_times:
            if delay.input:
                truth[delay.input] = truth[delay.states[-1]]
        shadows = (name for h in self._shadowed for name in h.line.dead_time.states)
        return truth | {name: self._extras[name].slot for name in shadows}

    def evaluate_once(self, signals: Signals) -> tuple[Instant, Signals]:
        """Add a stage that puts `signals`, and the tick's first rates and g, in slots.

        What depends on this sample's commands stays an expression.
        """
        program, dynamics, updates = self._program, self.dynamics, list[tuple[Expr, Expr]]()
        late = column([self.commands, *(h.level for h in self.histories if h.line.commanded)])

        def kept(value: Expr) -> Expr:
            if value.is_leaf() or ca.depends_on(value, late):
                return value
            updates.append((program.slot(f"opening.{len(updates)}"), value))
            return updates[-1][0]

        now = self._at(dynamics.x, 0)
        parts = {"rates": now.rates, "constraints": now.constraints, "trips": now.trips}
        opening = now._replace(**{key: column(map(kept, entries(v))) for key, v in parts.items()})
        shared = {name: kept(value) for name, value in signals.items()}
        program.assign(updates)
        return opening, shared

    def source(self, history: History, s: Expr) -> Expr:
        """What enters a dead time, at the present states and the share s of the tick."""
        at = self._plant.equations(*self._arguments(self.dynamics.x, s))
        return sources_in(self._plant, at, [history.line.dead_time])

    def _extra_states(self, slots: dict[str, Expr]) -> dict[str, _Extra]:
        plant, program, start = self._plant, self._program, self._experiment.start
        extras = {}
        for index in self._lagging:
            variable = plant.inputs[index]
            position = program.slot(f"position.{variable.name}", start.u[index])
            extras[variable.name] = _Extra(variable, position, self.commands[index])
        variables = by_name(plant.states, plant.states)
        for history in (h for h in self.histories if not h.line.constant):
            delay = history.line.dead_time
            variable = replace(variables[delay.states[-1]], name=delay.name)
            extras[delay.name] = _Extra(variable, history.mean, slots[delay.states[-1]])
        for name in (name for h in self._shadowed for name in h.line.dead_time.states):
            shadow = program.slot(f"shadow.{name}", start.x[names(plant.states).index(name)])
            extras[name] = _Extra(variables[name], shadow, slots[name])
        return extras

    def _dynamics(self, totals: RunTotals) -> Dynamics:
        experiment, plant, program = self._experiment, self._plant, self._program
        extras, own = list(self._extras.values()), self.x[self._own, :]
        variables = [*(extra.variable for extra in extras), *(plant.states[i] for i in self._own)]
        self.state_names = names(variables)
        self._speeds = program.slots(
            "speed", {plant.inputs[i].name: 1 / lag for i, lag in self._lagging.items()}
        )
        origin = program.slots("origin", {v.name: v.value for v in variables})
        slots, origins = column(e.slot for e in extras), column(e.origin for e in extras)
        at_start = [(slots, origins), (origin, column([origins, own]))]
        program.assign(at_start, experiment.timeline.is_first)
        moving = 0 if experiment.settles else plant.n_differential - len(self._delayed)
        return Dynamics(
            program=program,
            timeline=experiment.timeline,
            totals=totals,
            x=column([slots, own]),
            origin=origin,
            p=self.p,
            n_differential=len(extras) + moving,
            size=sizes(variables),
            lower=np.array([v.lower for v in variables]),
            upper=np.array([v.upper for v in variables]),
            at=self._at,
        )

    def _at(self, x: Expr, s: Expr) -> Instant:
        at_start = x is self.dynamics.x and isinstance(s, int) and s == 0
        return self._at_start if at_start else self._traced(x, s)

    @cached_property
    def _at_start(self) -> Instant:
        """Many stages ask for it."""
        return self._traced(self.dynamics.x, 0)

    def _traced(self, x: Expr, s: Expr) -> Instant:
        plant, now = self._plant, self.conditions(s)
        equations = plant.equations(*self._arguments(x, s, now))
        rates = equations.rates
        if self._extras or self._delayed:
            rates = column([self._extra_rates(x, equations), rates[self._own, :]])
        return Instant(
            rates=rates,
            excess_cost=equations.cost - now.optimal_cost,
            constraints=equations.constraints,
            multipliers=now.multipliers,
            least_charge=now.least_charge,
            trips=trips_in(plant, equations),
        )

    def _extra_rates(self, x: Expr, equations: Equations) -> Expr:
        def source(history: History) -> Expr:
            return sources_in(self._plant, equations, [history.line.dead_time])

        extras = dict(zip(self._extras, entries(x), strict=False))
        commands = self.commands[list(self._lagging), :]
        rates = [self._speeds * (commands - x[: len(self._lagging), :])]
        rates += [h.mean_rate(source(h)) for h in self.histories if not h.line.constant]
        for history in self._shadowed:
            states = column(extras[name] for name in history.line.dead_time.states)
            rates.append(pade_rates(states, source(history), history.line.time))
        return column(rates)

    def _arguments(self, x: Expr, s: Expr, now: Conditions | None = None) -> list[Expr]:
        """The plant's x, u, d and p, for the integrator's states `x`."""
        d = (now or self.conditions(s)).d
        if not (self._extras or self._delayed):
            return [x, self.commands, d, self.p]
        own = iter(entries(x[len(self._extras) :, :]))
        states = (
            self._delayed[name].value(s) if name in self._delayed else next(own)
            for name in names(self._plant.states)
        )
        inputs = entries(self.commands)
        for position, index in enumerate(self._lagging):
            inputs[index] = x[position]
        return [column(states), column(inputs), d, self.p]
