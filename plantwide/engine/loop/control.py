"""The stages in which a structure starts, and acts at each sample."""

import copy
from collections.abc import Sequence

import casadi as ca

from plantwide.engine.loop.experiment import Experiment
from plantwide.engine.loop.instruments import Instruments
from plantwide.engine.loop.performance import Performance
from plantwide.engine.loop.totals import RunTotals
from plantwide.engine.optimizer.stages import add_optimizer
from plantwide.engine.program import Program, Role
from plantwide.model.algebra import Expr, finite, symbolic
from plantwide.model.block import Block, HostBlock, Signals, marked_fields
from plantwide.model.calls import samples_in_a_period
from plantwide.model.nlp import TracedOptimizer, solves_in_kernel
from plantwide.model.plant import names
from plantwide.model.signals import (
    APPLIED,
    EVENT,
    FRESH,
    MEASURED,
    OPTIMAL,
    PREVIOUS,
    TRUE,
    stacked,
)
from plantwide.model.structure import Memory, Structure, live_memory


class Control:
    """A structure inside a program, with its tunable numbers as slots.

    If it `solves`, the blocks that can solve their NLPs in the kernel do so.
    """

    def __init__(
        self, experiment: Experiment, program: Program, blocks: Sequence[Block], *, solves: bool
    ) -> None:
        self._program, self._timeline, plant = program, experiment.timeline, experiment.plant
        self._instruments, self._setpoints = Instruments(experiment, program), experiment.setpoints
        self._optimizers = [i for i, b in enumerate(blocks) if solves and solves_in_kernel(b)]
        self.structure = Structure(plant, [self._lifted(*pair) for pair in enumerate(blocks)])
        self.hosts = [index for index in self.structure.hosts if index not in self._optimizers]
        """The blocks that run in Python."""
        self._updates: list[tuple[Expr, Expr]] = []
        self.shown: dict[str, Expr] = {}
        """The slots of the sensors' readings and of the blocks' outputs, for the record."""
        self._slow_results: list[Expr] = []
        self.unread: list[str] = []
        """Those of `shown` that need the program's optional stages."""
        used = {*names(plant.inputs), *(n.removeprefix(PREVIOUS) for n in self.structure.reads)}
        self.checked = [name for name in self.structure.writers if name in used]
        """The outputs that fail a run if they are not finite."""

    def add_stages(
        self, truth: Signals, resting: Signals, optimal: Signals, inputs: Signals, totals: RunTotals
    ) -> None:
        """Drive the slots `inputs`, from the plant's true signals and its optimal inputs.

        The blocks start from the true signals `resting`.
        """
        program, timeline, instruments = self._program, self._timeline, self._instruments
        outside = {"time": program.column(timeline.times, Role.LEVEL)}
        outside |= {TRUE + name: value for name, value in truth.items()}
        outside |= {OPTIMAL + name: value for name, value in optimal.items()}
        schedules = self.structure.schedules.items()
        setpoints = {name: self._setpoints.attach(program, each) for name, each in schedules}
        outside |= setpoints
        blocks = self.structure.blocks
        held = (name for index in self.structure.hosts for name in blocks[index].writes())
        given = {name: program.slot(f"host.{name}") for name in held}
        memory, first = self._start(outside, resting, inputs, given)

        def accept(name: str, command: Expr) -> Expr:
            return instruments.accept(name, command, memory[APPLIED + name])

        # A loop is judged on what a sensor would read without its errors.
        self._judged = outside | {name: truth[name] for name in self.structure.sensors}
        self._judged |= {name: slot for name, slot in memory.items() if name.startswith(APPLIED)}
        outside |= self._readings(truth)
        self.performance = Performance(program, timeline, self.structure.plant.inputs, inputs)
        after, signals, written = self.structure.step(
            memory, outside, given, timeline.sample_time, accept, self._add_slow_step
        )
        for index in (index for index in self.structure.hosts if index in self._optimizers):
            self._optimize(index, signals, given, totals)
            # The start was made before the block had written anything.
            own = stacked(given, blocks[index].writes())
            again = [name for name in memory if ca.depends_on(first[name], own)]
            program.assign([(memory[name], first[name]) for name in again], timeline.is_first)
        for name in dict.fromkeys(name for index in self.hosts for name in blocks[index].reads()):
            self._updates.append((program.slot(f"seen.{name}"), signals[name]))
        self._keep({name: value for name, value in written.items() if name not in inputs}, given)
        self._keep(setpoints, given)
        sound = self._check(written, totals, outside["time"])
        for name, slot in inputs.items():
            delivered = instruments.deliver(name, after[APPLIED + name])
            self._updates.append((slot, ca.if_else(sound, delivered, slot)))
        updates = [*self._updates, *instruments.updates]
        needed = [
            *self._slow_results,
            *(symbolic(value) for _, value in updates),
            *(memory[APPLIED + n] for n in inputs),
        ]
        updates += [(memory[name], after[name]) for name in live_memory(memory, after, needed)]
        program.assign(updates, timeline.is_sample)

    def add_performance(self) -> None:
        """Add the stage of `performance`, once the plant's signals have followed the inputs."""
        applied = {name: self._judged[APPLIED + name] for name in self.structure.inputs}
        signals = {**applied, **self.shown, **self._judged}
        self.performance.add_stage(self.structure.blocks, signals, applied)

    def _lifted(self, index: int, block: Block) -> Block:
        lifted = copy.copy(block)
        if isinstance(block, HostBlock) and index not in self._optimizers:
            return lifted
        for name in marked_fields(type(block), "tunable"):
            paces = isinstance(block, HostBlock) and name == "period"
            if isinstance(value := getattr(block, name), int | float) and not paces:
                slot = self._program.slot(f"tuning.{index}.{name}", value)
                object.__setattr__(lifted, name, slot)
        return lifted

    def _optimize(self, index: int, signals: Signals, given: Signals, totals: RunTotals) -> None:
        timeline = self._timeline
        with self.structure.blame(index) as block:
            assert isinstance(block, TracedOptimizer)
            add_optimizer(
                self._program,
                f"optimizer.{index}",
                block,
                signals=signals,
                outputs=given,
                samples=timeline.is_sample,
                every=samples_in_a_period(block, timeline.sample_time),
                alive=totals.alive,
            )

    def _start(
        self, outside: Signals, truth: Signals, inputs: Signals, given: Signals
    ) -> tuple[Memory, Memory]:
        """The slots of the structure's memory, and what the first tick sets them to."""
        program, timeline, sensors = self._program, self._timeline, self.structure.sensors
        exact = {name: truth[name] for name in sensors} | {FRESH + name: 1.0 for name in sensors}
        exact |= {TRUE + name: value for name, value in truth.items()}
        first = self.structure.start(
            {**outside, **exact}, inputs, given, timeline.sample_time, self._start_apart
        )
        memory = {}
        for name, value in first.items():
            slots = program.vector(f"memory.{name}", value.numel())
            memory[name] = ca.reshape(slots, *value.shape)
        program.assign([(memory[name], first[name]) for name in memory], timeline.is_first)
        return memory, first

    def _start_apart(self, name: str, value: Expr) -> Expr:
        """Set a part of the memory in a stage of its own, as `_add_slow_step` does."""
        if value.is_constant():
            return value
        slots = self._program.vector(f"memory.{name}", value.numel())
        self._program.assign([(slots, value)], self._timeline.is_first, shared=True)
        return ca.reshape(slots, *value.shape)

    def _add_slow_step(self, state: Signals, changed: Signals, samples: int) -> Signals:
        """Give it a stage of its own, which structures with the same block compile only once."""
        program, is_sample = self._program, self._timeline.is_sample
        updates = [(state[name], value) for name, value in changed.items()]
        self._slow_results += changed.values()
        if samples == 1:
            program.assign(updates, is_sample, shared=True)
            return state
        with program.every(f"slow.{len(program.stages)}", samples, is_sample):
            program.assign(updates, shared=True)
        return state

    def _readings(self, truth: Signals) -> Signals:
        """What the blocks read of the sensors. The other sensors work only for the record."""
        program, sense, read = self._program, self._instruments.sense, self.structure.sensors
        readings, recorded = {}, []
        for sensor in self.structure.plant.sensors:
            name = sensor.name
            standing = self.shown[MEASURED + name] = program.slot(MEASURED + name)
            if name in read:
                readings[name], readings[FRESH + name] = sense(sensor, truth[name], standing)
                self._updates.append((standing, readings[name]))
                continue
            self.unread.append(MEASURED + name)
            with program.optional(Role.RECORD):
                recorded.append((standing, sense(sensor, truth[name], standing)[0]))
        with program.optional(Role.RECORD):
            program.assign(recorded, self._timeline.is_sample)
        return readings

    def _keep(self, outputs: Signals, given: Signals) -> None:
        """Count the events among the outputs, and hold the rest for the record."""
        for name, value in outputs.items():
            if not name.startswith(EVENT):
                self.shown[name] = self._program.slot(f"signal.{name}")
                self._updates.append((self.shown[name], value))
                continue
            count = self._program.slot(name)
            self._updates.append((count, count + value))
            if name in given:  # a host block's event counts once, not for as long as it is held
                self._updates.append((given[name], ca.SX(0)))

    def _check(self, written: Signals, totals: RunTotals, time: Expr) -> Expr:
        """Whether the run goes on. Limits and selectors hide NaN, so each output is looked at."""
        culprit = ca.SX(-1)
        for number, name in reversed(list(enumerate(self.checked))):
            culprit = ca.if_else(finite(written[name]), culprit, number)
        self._updates += totals.fail(culprit >= 0, time, culprit)
        return ca.logic_and(totals.alive, culprit < 0)
