"""The linear process that one block controls, while the other loops are closed."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.analysis.linear.model import LinearModel, linear_model, process_of
from plantwide.engine.loop.experiment import Experiment
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, Expr, column, entries, numeric
from plantwide.model.block import Block, Process, Signals, State
from plantwide.model.plant import names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED, FRESH, OPTIMAL, PREVIOUS, TRUE
from plantwide.model.structure import Memory, Structure
from plantwide.study.setup.sampled_plant import RegulatoryLayer, sampled_plant


def loop_process(
    blocks: Sequence[Block], index: int, mv: str, cv: str, optimum: Optimum, experiment: Experiment
) -> Process:
    """What block number `index` of a completed structure controls, with all other loops closed."""
    return LinearLoops(Structure(optimum.plant, blocks, held=[index]), optimum, experiment).process(
        mv, cv
    )


@dataclass(frozen=True)
class _Open(Block):
    """Stands for a block that holds its outputs, and so needs nothing of what it reads."""

    outputs: tuple[str, ...]

    def reads(self) -> Sequence[str]:
        return [APPLIED + name for name in self.outputs]

    def writes(self) -> Sequence[str]:
        return self.outputs

    def step(self, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
        return state, {name: signals[APPLIED + name] for name in self.outputs}


class LinearLoops:
    """`Loops` for a structure in which the blocks that wait for tuning hold their outputs."""

    def __init__(self, structure: Structure, optimum: Optimum, experiment: Experiment) -> None:
        self.structure, self._optimum, self._experiment = structure, optimum, experiment
        self._dt = experiment.timeline.sample_time
        signals, self._inputs = optimum.signals, dict(optimum.inputs)
        self._sources = {name: name for name in structure.sensors}
        truths = (name for name in structure.reads if name.startswith(TRUE))
        self._sources |= {name: name.removeprefix(TRUE) for name in truths}
        self._outside = {name: signals[source] for name, source in self._sources.items()}
        self._outside |= {OPTIMAL + name: value for name, value in self._inputs.items()}
        self._outside |= {FRESH + name: 1.0 for name in structure.sensors} | {"time": 0.0}
        self._outside |= {name: schedule.first for name, schedule in structure.schedules.items()}
        self._steady_values = structure.steady_values(self._outside, self._inputs, self._dt)
        self._held = [i for i in structure.order if i not in structure.running]
        outputs = (name for i in self._held for name in structure.blocks[i].writes())
        self._given = {name: self.value(APPLIED + name) for name in outputs}
        self._layers: dict[tuple[str, ...], RegulatoryLayer] = {}

    def value(self, signal: str) -> float:
        """See `Loops`."""
        return float(numeric(self._steady_values[signal]).item())

    def process(self, mv: str, cv: str) -> Process:
        """See `Loops`."""
        linear = linear_model(self._optimum, list(self._sources.values()))
        system = self._linearised(linear, mv, cv)
        process = process_of(system, linear.dead_times, self._delay(cv), self._dt)
        if not (process.B.size or process.D) and self._through_host(cv):
            raise SolveError(
                "it comes through a host block, which has no linear model; give the gains"
            )
        return process

    def sampled(self, mvs: Sequence[str], point: Optimum) -> tuple[Array, Array, Array, Array]:
        """See `Loops`."""
        if (key := tuple(mvs)) not in self._layers:
            self._layers[key] = self._without_observers()._regulatory_layer(mvs)
        return sampled_plant(point, self._layers[key], self._experiment.lags, self._dt)

    def _without_observers(self) -> "LinearLoops":
        """These loops without the blocks that move no input now, such as a large estimator."""
        structure, kept, wanted = self.structure, dict[int, Block](), list(self._inputs)
        while wanted:
            index = structure.writers.get(wanted.pop().removeprefix(APPLIED).removeprefix(PREVIOUS))
            if index is not None and index not in kept:
                block = structure.blocks[index]
                kept[index] = _Open(tuple(block.writes())) if index in self._held else block
                wanted += kept[index].reads()
        blocks = [kept[index] for index in sorted(kept)]
        held = [index for index, block in enumerate(blocks) if isinstance(block, _Open)]
        return LinearLoops(
            Structure(structure.plant, blocks, held), self._optimum, self._experiment
        )

    def _regulatory_layer(self, mvs: Sequence[str]) -> RegulatoryLayer:
        y, w = ca.SX.sym("y", len(self._sources)), ca.SX.sym("w", len(mvs))
        memory, m, after, _ = self._traced(mvs, y, w)
        applied = [APPLIED + name for name in (*self._inputs, *mvs)]
        order = list(dict.fromkeys([*applied, *m]))
        start, state, next_state = (
            _flat({n: part[n] for n in order}) for part in (memory, m, after)
        )
        unknowns, at = column([state, y, w]), column([start, 0 * y, 0 * w])
        jacobian = numeric(ca.substitute(ca.jacobian(next_state, unknowns), unknowns, at))
        to_memory, to_reads, to_mvs = np.hsplit(jacobian, np.cumsum([state.numel(), y.numel()]))
        sensors = names(self._optimum.plant.sensors)
        signals = [*sensors, *(name for name in self._sources if name not in sensors)]
        places = np.eye(len(signals))[[signals.index(name) for name in self._sources]]
        truths = [self._sources[name] for name in signals[len(sensors) :]]
        return RegulatoryLayer(
            to_memory, to_reads @ places, to_mvs, truths, [order.index(n) for n in applied]
        )

    def _traced(
        self, mvs: Sequence[str], y: Expr, w: Expr
    ) -> tuple[Memory, Memory, Memory, Signals]:
        """The memory at rest, symbols for it, and the memory and the signals after one step.

        y is the deviations of what the blocks read, and w those of `mvs`.
        """
        structure = self._in_control(mvs)
        memory = self._standing_still(structure)[0][0]
        m = {name: ca.SX.sym("m", *value.shape) for name, value in memory.items()}
        outside, given = dict(self._outside), dict(self._given)
        for name, deviation in zip(self._sources, entries(y), strict=True):
            outside[name] = outside[name] + deviation
        for name, deviation in zip(mvs, entries(w), strict=True):
            given[name] = given[name] + deviation
        after, signals, _ = structure.step(m, outside, given, self._dt, lambda _, command: command)
        return memory, m, after, signals

    def _linearised(self, linear: LinearModel, mv: str, cv: str) -> Array:
        """[A B; C D] from `mv` to `cv`. Blocks enter by their rate of change, (next − state)/dt.

        m is the blocks' memory, y the deviations of what they read, and w that of `mv`.
        """
        y, w = ca.SX.sym("y", len(self._sources)), ca.SX.sym("w")
        memory, m, after, signals = self._traced([mv], y, w)

        n_u, x, state = len(self._inputs), ca.SX.sym("x", len(linear.A)), _flat(m)
        lags = self._experiment.lags
        commands, lagged = column(after[APPLIED + n] for n in self._inputs), ca.SX.sym("u", n_u)
        u = column(lagged[i] if lag else commands[i] for i, lag in enumerate(lags))
        # A sensor shows a command one sample later. `Process` allows for that on w's own path.
        own = ca.jacobian(commands, w) * w * (lags == 0)
        a, b, c, d = (
            ca.sparsify(ca.DM(matrix)) for matrix in (linear.A, linear.B, linear.C, linear.D)
        )
        rows = column(
            [
                ca.mtimes(a, x) + ca.mtimes(b, u),
                (commands - own - lagged) / np.where(lags > 0, lags, self._dt),
                (_flat({name: after[name] for name in m}) - state) / self._dt,
                signals[cv],
                ca.mtimes(c, x) + ca.mtimes(d, lagged + own) - y,
            ]
        )
        unknowns = column([x, lagged, state, w, y])
        at = column([0 * x, 0 * lagged, _flat(memory), 0.0, 0 * y])
        jacobian = numeric(ca.substitute(ca.jacobian(rows, unknowns), unknowns, at))
        n = len(jacobian) - y.numel()
        eliminated = np.linalg.solve(jacobian[n:, n:], jacobian[n:, :n])
        return np.asarray(jacobian[:n, :n] - jacobian[:n, n:] @ eliminated)

    def relaying(self, signals: Sequence[str]) -> set[int]:
        """The blocks through which `signals` pass on their way to the plant."""
        passing, found = set(signals), set[int]()
        for index in self.structure.order:
            if passing.intersection(self.structure.relayed.get(index, ())):
                found.add(index)
                passing.update(self.structure.blocks[index].writes())
        return found

    def _in_control(self, mvs: Sequence[str]) -> Structure:
        """The structure with each selector fixed: on `mvs`, else on the loop that has no error."""
        blocks = [block.averaged() for block in self.structure.blocks]
        path = {*mvs, *(name for i in self.relaying(mvs) for name in blocks[i].writes())}
        drifts = self._drifts()

        def precedence(name: str) -> tuple[bool, bool, bool]:
            return name not in path, drifts.get(name, False), name in self._given

        commanding = set(self._inputs)  # a selector among measurements is left as it is
        for index in reversed(self.structure.order):
            relayed = self.structure.relayed.get(index)
            if relayed and commanding.intersection(blocks[index].writes()):
                commanding.update(relayed)
                if index in self.structure.running:
                    blocks[index] = blocks[index].following(min(relayed, key=precedence))
        return Structure(self.structure.plant, blocks, self._held)

    def _drifts(self) -> dict[str, bool]:
        """Whether each output leaves its start value, though the plant stands still."""
        steps = [written for _, written in self._standing_still(self.structure)]
        first, last = (numeric(column(steps[i].values())).ravel() for i in (0, -1))
        return dict(zip(steps[0], ~np.isclose(first, last, rtol=1e-9, atol=1e-12), strict=True))

    def _standing_still(self, structure: Structure) -> list[tuple[Memory, Signals]]:
        """The memory and the outputs after each of a few steps, with the plant at the optimum."""
        memory, steps = structure.start(self._outside, self._inputs, self._given, self._dt), []
        for _ in range(3):
            memory, _, written = structure.step(
                memory, self._outside, self._given, self._dt, lambda name, _: self._inputs[name]
            )
            steps.append((memory, written))
        return steps

    def _through_host(self, signal: str) -> bool:
        structure = self.structure
        if signal not in structure.writers or signal in structure.sensors:
            return False
        index = structure.writers[signal]
        reads = structure.blocks[index].reads()
        return index in structure.hosts or any(map(self._through_host, reads))

    def _delay(self, signal: str) -> float:
        """The longest dead time of the sensors behind a signal."""
        structure = self.structure
        for sensor in structure.plant.sensors:
            if sensor.name == signal:
                return sensor.dead_time(self._dt)
        if signal not in structure.writers:
            return 0.0
        reads = structure.blocks[structure.writers[signal]].reads()
        return max(map(self._delay, reads), default=0.0)


def _flat(memory: Memory) -> Expr:
    return column(ca.vec(value) for value in memory.values())
