"""The closed loop as one program: disturbances, sensors, controllers, actuators, plant and loss."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from plantwide.engine.loop.algebraic import solve_algebraic
from plantwide.engine.loop.control import Control
from plantwide.engine.loop.dynamics import Dynamics, Instant
from plantwide.engine.loop.experiment import Experiment
from plantwide.engine.loop.totals import RunTotals, StateBounds
from plantwide.engine.program import Program, Record
from plantwide.model.algebra import Expr, column, entries
from plantwide.model.block import Block
from plantwide.model.plant import by_name, names, sizes


class ClosedLoop:
    """The program of one structure on an experiment.

    A run's own numbers go into the slots `x.STATE`, `u.INPUT`, `p.PARAMETER`, `noise.SENSOR`,
    `bias.SENSOR` and `tuning.BLOCK.FIELD`. `recorded` names what the program can hand out.
    """

    def __init__(
        self, experiment: Experiment, blocks: Sequence[Block], integrate: Callable[[Dynamics], None]
    ):
        self.experiment, self.blocks = experiment, tuple(blocks)
        plant, timeline, start = experiment.plant, experiment.timeline, experiment.start
        self.program = program = Program(len(timeline))
        self.control = Control(experiment, program, blocks)
        self.structure = self.control.structure
        self._totals = RunTotals(program, plant, experiment.tolerances)
        self._x = program.slots("x", by_name(plant.states, start.x))
        self._commands = program.slots("u", by_name(plant.inputs, start.u))
        self._p = program.slots("p", by_name(plant.parameters, start.p))
        self._conditions = experiment.profile.attach(program, self._p)
        self.dynamics = dynamics = self._add_plant()

        residuals = dynamics.at(dynamics.x, 0).rates[dynamics.n_differential :, :]
        driven = not dynamics.depends_only_on(residuals, dynamics.x)
        jumps = timeline.is_first | (experiment.profile.jumps & driven)
        solve_algebraic(dynamics, "disturbed", jumps)
        now = self._conditions(0)
        self.truth = plant.signals(self._x, self._inputs(dynamics.x), now.d, self._p)
        optimal = by_name(plant.inputs, entries(now.optimal_inputs))
        commands = by_name(plant.inputs, entries(self._commands))
        self.control.add_stages(self.truth, optimal, commands, self._totals)
        moves = timeline.is_sample & dynamics.depends_on(residuals, self._commands)
        solve_algebraic(dynamics, "moved", moves)

        self.bounds = StateBounds(program, plant.states, self._x)
        loss = plant.cost_scale * (self._totals.raw_loss + experiment.kappa * self._totals.charge)
        recorded = {**self.truth, "optimal_cost": now.optimal_cost}
        recorded |= {**self.control.shown, "total.loss": loss}
        self.recorded = list(recorded)
        program.stages.append(Record(column(recorded.values())))
        integrate(dynamics)

    def _add_plant(self) -> Dynamics:
        """The plant's states behind those of the actuators that lag."""
        experiment, plant, program = self.experiment, self.experiment.plant, self.program
        self._lagging = [i for i, lag in enumerate(experiment.lags) if lag]
        lagging = [replace(plant.inputs[i], value=experiment.start.u[i]) for i in self._lagging]
        positions = program.slots("position", {v.name: v.value for v in lagging})
        speeds = program.slots(
            "speed", {plant.inputs[i].name: 1 / experiment.lags[i] for i in self._lagging}
        )
        commands = column(self._commands[i] for i in self._lagging)
        variables, n = (*lagging, *plant.states), len(lagging)
        self.state_names = names(variables)
        origin = program.slots("origin", {v.name: v.value for v in variables})
        at_start = [(positions, commands), (origin, column([commands, self._x]))]
        program.assign(at_start, experiment.timeline.is_first)

        def at(x: Expr, s: Expr) -> Instant:
            now = self._conditions(s)
            equations = plant.equations(x[n:, :], self._inputs(x), now.d, self._p)
            rates = column([speeds * (commands - x[:n, :]), equations.rates])
            excess_cost = equations.cost - now.optimal_cost
            g = equations.constraints
            return Instant(rates, excess_cost, g, now.multipliers, now.least_charge)

        return Dynamics(
            program=program,
            timeline=experiment.timeline,
            totals=self._totals,
            x=column([positions, self._x]),
            origin=origin,
            p=self._p,
            n_differential=0 if experiment.settles else n + plant.n_differential,
            size=sizes([*(plant.inputs[i] for i in self._lagging), *plant.states]),
            lower=np.array([v.lower for v in variables]),
            upper=np.array([v.upper for v in variables]),
            at=at,
        )

    def _inputs(self, x: Expr) -> Expr:
        """What the plant receives: the commands, or the actuators' positions where they lag."""
        inputs = entries(self._commands)
        for position, index in enumerate(self._lagging):
            inputs[index] = x[position]
        return column(inputs)
