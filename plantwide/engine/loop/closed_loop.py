"""The closed loop as one program: disturbances, sensors, controllers, actuators, plant and loss."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from plantwide.engine.loop.algebraic import solve_algebraic
from plantwide.engine.loop.control import Control
from plantwide.engine.loop.dynamics import Dynamics
from plantwide.engine.loop.experiment import Experiment
from plantwide.engine.loop.optimal_cost import OptimalCost
from plantwide.engine.loop.process import SimulatedPlant
from plantwide.engine.loop.totals import RunTotals, StateBounds
from plantwide.engine.loop.trips import check_trips
from plantwide.engine.program import Program, Record
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.block import Block
from plantwide.model.plant import by_name, hidden_signals


class ClosedLoop:
    """The program of one structure on an experiment.

    A run's own numbers go into the slots `x.STATE`, `u.INPUT`, `p.PARAMETER`, `noise.SENSOR`,
    `bias.SENSOR` and `tuning.BLOCK.FIELD`. `recorded` names the signals of a trajectory. If the
    engine `solves`, blocks may solve their NLPs inside the program.
    """

    def __init__(
        self,
        experiment: Experiment,
        blocks: Sequence[Block],
        integrate: Callable[[Dynamics], None],
        wants_opening: Callable[[Dynamics], bool] = lambda dynamics: False,
        *,
        solves: bool = False,
    ):
        self.experiment, self.blocks = experiment, tuple(blocks)
        plant, timeline = experiment.plant, experiment.timeline
        self.program = program = Program(len(timeline))
        self.control = Control(experiment, program, blocks, solves=solves)
        self.structure = self.control.structure
        self._totals = totals = RunTotals(program, plant, experiment.tolerances)
        self._process = process = SimulatedPlant(experiment, program, totals, self.structure.reads)
        self.dynamics = dynamics = process.dynamics
        self.state_names = process.state_names

        residuals = dynamics.at(dynamics.x, 0).rates[dynamics.n_differential :, :]
        driven = not dynamics.depends_only_on(residuals, dynamics.x)
        arrivals = self._read_histories(residuals, commanded=False)
        jumps = timeline.is_first | (experiment.profile.jumps & driven)
        solve_algebraic(dynamics, "disturbed", jumps | arrivals)
        late = bool(process.histories)
        check_trips(dynamics, experiment.profile.jumps | late, at_start=True)
        now = process.conditions(0)
        self.truth = sensed = process.signals()
        if wants_opening(dynamics):
            read = {name: self.truth[name] for name in self.structure.sensors}
            opening, shared = process.evaluate_once(read)
            dynamics, sensed = replace(dynamics, opening=opening), {**self.truth, **shared}
        optimal = by_name(plant.inputs, entries(now.optimal_inputs))
        commands = by_name(plant.inputs, entries(process.commands))
        resting = process.signals(experiment.resting) if experiment.resting else sensed
        self.control.add_stages(sensed, resting, optimal, commands, totals)
        arrivals = self._read_histories(residuals, commanded=True)
        moves = timeline.is_sample & dynamics.depends_on(residuals, process.commands)
        solve_algebraic(dynamics, "moved", moves | arrivals)
        check_trips(dynamics, (timeline.is_sample | late) & (timeline.lengths > 0))
        for history in process.histories:
            history.add_opening(process.source(history, 0))

        self.control.add_performance()
        self.bounds = StateBounds(program, plant.states, process.x)
        loss = plant.cost_scale * (totals.raw_loss + experiment.kappa * totals.charge)
        recorded = {**self.truth, "optimal_cost": now.optimal_cost}
        recorded |= {**self.control.shown, "total.loss": loss}
        self._places, hidden = {name: i for i, name in enumerate(recorded)}, hidden_signals(plant)
        self.recorded = [name for name in recorded if name not in hidden]
        program.stages.append(Record(column(recorded.values())))
        self.optimal_cost = optimum = OptimalCost(
            program, timeline, lambda s: process.conditions(s).optimal_cost
        )
        integrate(dynamics if optimum.slot is None else replace(dynamics, optimal_cost=optimum))
        program.assign(pair for h in process.histories for pair in h.closing(process.source(h, 1)))

    def picks(self, signals: Sequence[str]) -> Array:
        """The numbers under which the program hands out signals, hidden ones included."""
        return np.array([self._places[name] for name in signals], dtype=np.int64)

    def _read_histories(self, residuals: Expr, *, commanded: bool) -> Array:
        """Fetch some of the delayed values. Gives the ticks at which they make `residuals` jump."""
        jumps = np.zeros(len(self.experiment.timeline), dtype=bool)
        for history in self._process.histories:
            if history.line.commanded == commanded:
                history.add_reading()
                jumps |= history.arrivals & self.dynamics.depends_on(residuals, history.level)
        return jumps
