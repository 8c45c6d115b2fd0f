"""All that the runs of a scenario share: timeline, optimum, starts and tuned structures."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from plantwide.analysis.steady.binding_bounds import with_binding_bounds
from plantwide.analysis.steady.least_violation import SoftOptimizer
from plantwide.analysis.steady.state import SteadyStateSolver
from plantwide.engine import noise
from plantwide.engine.integrators.integrate import Integrator
from plantwide.engine.loop.experiment import Actuator, Experiment, lags_of
from plantwide.engine.loop.history import DelayLine
from plantwide.engine.loop.timeline import Sticking, Timeline, capture_times, sample_times
from plantwide.engine.simulator import Engine, Simulator
from plantwide.errors import SolveError, located
from plantwide.model.algebra import Array
from plantwide.model.block import Block, HostBlock
from plantwide.model.nlp import solves_in_kernel
from plantwide.model.plant import Plant, by_name, names, values
from plantwide.model.point import Optimum, SteadyState
from plantwide.study.results.feasibility import Segments, default_tolerances
from plantwide.study.scenario.blocks import make_block
from plantwide.study.scenario.reading import Scenario
from plantwide.study.setup.calibration import (
    PILOT_RUNS,
    PILOT_SEED,
    calibrated,
    with_first_contender,
)
from plantwide.study.setup.completion import complete, derived
from plantwide.study.setup.delay_lines import delay_lines
from plantwide.study.setup.disturbance_profile import (
    FittedProfile,
    FixedProfile,
    mean_disturbances,
    too_long_to_hold,
)
from plantwide.study.setup.start import Starts
from plantwide.study.setup.stretches import Stretches
from plantwide.study.setup.traced_signals import ScriptedSetpoints

_QUICK_TO_COMPILE = 100  # states; past this, a second kernel costs more time than it saves


class Setup:
    """A scenario made ready to run, with the instruments' errors scaled by `noise_scale`."""

    def __init__(self, scenario: Scenario, noise_scale: float = 1.0) -> None:
        self.scenario, self._script = scenario, scenario.script
        self.document = document = scenario.document
        self.integrator = Integrator(document.integrator.method, document.integrator.step_tolerance)
        true_plant = self._true_plant(noise_scale)
        timeline, lines, notes = self._timeline(true_plant)
        means = mean_disturbances(self._script, timeline.ticks(slice(1)))

        stretches = Stretches(self._script, timeline)
        self.fitted = self._script.random_optimum or too_long_to_hold(stretches, scenario.plant)
        """Whether the optimum behind the loss is a fit, which a study then has to check."""
        kind = FittedProfile if self.fitted else FixedProfile
        self.optimizer = SoftOptimizer(true_plant)
        self.profile = kind(self._script, timeline, stretches, self.optimizer)
        if (limited := with_binding_bounds(self.profile.optima)) is not None:
            self.optimizer = SoftOptimizer(limited)
            self.profile = kind(self._script, timeline, stretches, self.optimizer)
        self.plant = plant = self.optimizer.plant
        self.notes = self._script.notes + notes + self.profile.notes
        self._starts = Starts(plant, document.start)

        scripted = by_name(plant.disturbances, means[:, 0, 0])
        self._first_d = np.array(list((scripted | document.start.disturbances).values()))
        p = values(plant.parameters)
        self._typical = self.optimizer.solve(self._first_d, p, self.profile.optima[0])
        self.segments = Segments(self._script, timeline, self._typical)
        if plant.constraints and (short := self.segments.times[:-1][~self.segments.judged]).size:
            starts = ", ".join(f"{time:g}" for time in short[:6])
            self.notes.append(
                f"too short to judge feasibility on: the segments from {starts} {plant.time_unit}"
            )
        self.experiment = self._experiment(timeline, lines, noise_scale)
        self._shared: dict[int, tuple[Block, list[Block]]] = {}

    @cached_property
    def design_point(self) -> Optimum:
        """The optimum of the controllers' model at the start, where blocks are tuned."""
        model = self.scenario.plant
        if self.document.settles:  # then all of the model's equations hold at every sample
            model = replace(model, n_differential=0)
        if not self._script.true_parameters and model.constraints == self.plant.constraints:
            return replace(self._typical, plant=model)
        with located("the controllers' model"):
            return SoftOptimizer(model).solve(self._first_d, values(model.parameters))

    def blocks(self, structure: str) -> list[Block]:
        """The blocks of one of the scenario's structures, completed."""
        return self.completed(self.scenario.structures[structure])

    def completed(self, tables: Iterable[object]) -> list[Block]:
        """A structure's blocks, from their tables or as they are, with nothing left out."""
        unit, folder = self.plant.time_unit, self.scenario.folder
        blocks = [t if isinstance(t, Block) else make_block(t, unit, folder) for t in tables]
        if not blocks:
            return []
        return complete(blocks, self.design_point, self.experiment, known=self._shared)

    def share(self, block: Block) -> None:
        """Derive a block once for all the structures that will have this very object."""
        dt = self.experiment.timeline.sample_time
        self._shared[id(block)] = block, derived([block], self.design_point, dt)

    def simulator(
        self, structure: str, engine: Engine = "compiled", *, alone: bool = False
    ) -> Simulator:
        """A structure, tuned and compiled. A run that is `alone` is twice as quick in one lane."""
        lanes = 1 if alone and len(self.plant.states) <= _QUICK_TO_COMPILE else None
        with located(f"structures.{structure}"):
            return self.compiled(self.blocks(structure), engine, lanes)

    def compiled(
        self,
        blocks: Sequence[Block],
        engine: Engine = "compiled",
        lanes: int | None = None,
        *,
        pilots: bool = True,
    ) -> Simulator:
        """Completed blocks, ready to run.

        Pilot runs choose the tolerance, unless the scenario gives one or a block runs in Python.
        Without `pilots` the tolerance stays tight, but the kernel is likely to be the same.
        """
        build = partial(Simulator, self.experiment, blocks, engine=engine, lanes=lanes)
        hosted = any(isinstance(b, HostBlock) and not solves_in_kernel(b) for b in blocks)
        if hosted or engine != "compiled" or self.document.integrator.tolerance:
            return build(self.integrator)
        if not pilots:
            return build(with_first_contender(self.integrator))
        return calibrated(build, self.integrator, lambda: self._pilot_values)

    @cached_property
    def _pilot_values(self) -> dict[str, Array] | None:
        try:
            return self.own_values(PILOT_SEED, np.arange(PILOT_RUNS))
        except SolveError:  # The study's own runs may all have a start.
            return None

    def is_random(self, simulators: Iterable[Simulator]) -> bool:
        """Whether two runs of these structures can differ."""
        read = {name for simulator in simulators for name in simulator.loop.structure.sensors}
        return (
            any(sensor.noise or sensor.bias for sensor in self.plant.sensors if sensor.name in read)
            or any(actuator.noise for actuator in self.experiment.actuators.values())
            or self._script.random
        )

    def own_values(self, seed: int, runs: Array) -> dict[str, Array]:
        """What is drawn for each run, and the start that follows from it, by slot."""
        plant, script = self.plant, self._script
        biases = {f"bias.{sensor.name}": sensor.bias for sensor in plant.sensors if sensor.bias}
        own = {n: bias * noise.normal(noise.keys(seed, runs, n)) for n, bias in biases.items()}
        for signal in script.all_signals:
            own |= {draw.slot: draw.deviations(seed, runs) for draw in signal.draws}
            for wave in signal.waves:
                own |= wave.seeds(seed, runs)
        d = np.tile(self._first_d, (len(runs), 1))
        for index, (weights, limits) in self._drawn_at_start.items():
            draws = zip(weights, script.signals[index].draws, strict=True)
            drawn = sum(weight * own[draw.slot] for weight, draw in draws)
            d[:, index] = np.clip(d[:, index] + drawn, *limits)
        p = self.parameters(seed, runs)
        if script.parameter_draws or np.any(d != self._first_d):
            optima = (self.optimizer.solve(*pair, self._typical) for pair in zip(d, p, strict=True))
            starts = list(map(self._start, optima))
            x, u = np.array([start.x for start in starts]), np.array([start.u for start in starts])
            groups = (plant.states, plant.inputs, plant.parameters)
            for prefix, variables, matrix in zip("xup", groups, (x, u, p), strict=True):
                own |= {f"{prefix}.{n}": v for n, v in by_name(variables, matrix.T).items()}
        return own

    def parameters(self, seed: int, runs: Array) -> Array:
        """The true plant's parameters, shape (runs, parameters)."""
        p = np.tile(values(self.plant.parameters), (len(runs), 1))
        for name, draw in self._script.parameter_draws.items():
            p[:, names(self.plant.parameters).index(name)] += draw.deviations(seed, runs)
        return p

    @cached_property
    def _drawn_at_start(self) -> dict[int, tuple[Array, tuple[float, float]]]:
        """For each disturbance with draws: their weights at time 0, and its limits."""
        first, given = self.experiment.timeline.ticks(slice(1)), self.document.start.disturbances
        return {
            index: (signal.on(first)[1:, 0, 0], self.profile.stretches.limits(signal))
            for index, signal in enumerate(self._script.signals)
            if signal.draws and signal.variable.name not in given
        }

    def _true_plant(self, scale: float) -> Plant:
        with located("mismatch"):
            plant = self.scenario.plant.with_values(self._script.true_parameters)
        scaled = (replace(s, noise=s.noise * scale, bias=s.bias * scale) for s in plant.sensors)
        return replace(plant, sensors=tuple(scaled))

    def _experiment(self, timeline: Timeline, lines: list[DelayLine], scale: float) -> Experiment:
        document = self.document
        sensors = document.sensors.items()
        defaults = default_tolerances(self._typical, self.profile.optima)
        return Experiment(
            start=self._start(self._typical),
            timeline=timeline,
            profile=self.profile,
            setpoints=ScriptedSetpoints(self._script, timeline),
            actuators=self._actuators(scale),
            sticking={n: Sticking(t.stuck_at, t.stuck_until, t.deadband) for n, t in sensors},
            tolerances=[document.loss.tolerance.get(name, t) for name, t in defaults.items()],
            kappa=document.loss.kappa,
            settles=document.settles,
            delay_lines=lines,
            resting=document.start.disturbances if document.start.signals else {},
        )

    def _timeline(self, plant: Plant) -> tuple[Timeline, list[DelayLine], list[str]]:
        """The ticks, the delay lines that they serve, and notes."""
        document, signals = self.document, self._script.all_signals
        duration, dt = document.duration, document.sample_time
        events = np.concatenate(
            [[], *(s.instants() for s in signals), *(s.fine_instants(dt) for s in signals)]
        )
        lags = lags_of(plant, self._actuators(1.0), document.settles)
        lines, notes = delay_lines(plant, document, lags, events)
        samples = sample_times(duration, dt)
        slow = (sensor for sensor in plant.sensors if sensor.delay or sensor.period)
        instants = [
            events,
            *(capture_times(sensor, samples) for sensor in slow),
            *(line.instants for line in lines),
        ]
        return Timeline(duration, dt, np.concatenate(instants)), lines, notes

    def _actuators(self, scale: float) -> dict[str, Actuator]:
        return {
            name: Actuator(table.rate, table.lag, table.noise * scale, table.deadband)
            for name, table in self.document.actuators.items()
        }

    def _start(self, optimum: Optimum) -> SteadyState:
        """Where a run starts, given the optimum of its own first disturbances and parameters."""
        planned = self.design_point if self.document.start.optimum_of == "model" else optimum
        return self._starts.at(optimum, planned.u)

    @property
    def steady_solver(self) -> SteadyStateSolver:
        """That of the true plant."""
        return self._starts.steady_solver
