"""A control structure: wired blocks that start and step as one."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from plantwide.errors import InputError
from plantwide.model.algebra import Expr, symbolic
from plantwide.model.block import Block, HostBlock, Signals, State
from plantwide.model.calls import back_calculated, checked_initial, checked_step, traced_step
from plantwide.model.plant import Plant, names
from plantwide.model.signals import APPLIED, DELAYED, FRESH, IDEAL, PREVIOUS
from plantwide.model.start import Resting
from plantwide.model.symbolic import NAN_ADVICE, holds_nan
from plantwide.model.wiring import blamed, execution_order

Memory = dict[str, Expr]
"""All that a structure carries between samples: block states and delayed signals."""


class Structure:
    """Blocks wired to a plant.

    `start` and `step` take the signals that come from outside: sensors, `time`, `fresh.*`,
    `true.*` and `optimal.*`. Blocks that are `held` are not run, and their outputs are given too.
    Host blocks always are.
    """

    def __init__(self, plant: Plant, blocks: Sequence[Block], held: Sequence[int] = ()) -> None:
        self.plant, self.blocks = plant, tuple(blocks)
        self.order = execution_order(plant, blocks)
        self.hosts = [i for i in self.order if isinstance(blocks[i], HostBlock)]
        self.running = [i for i in self.order if i not in held and i not in self.hosts]
        self.reads = list(dict.fromkeys(name for block in blocks for name in block.reads()))
        self.writers = {name: i for i, block in enumerate(blocks) for name in block.writes()}
        self._inputs = names(plant.inputs)
        self._sensors = set(names(plant.sensors))
        self.relayed = self._find_relays()
        """For each block that passes controllers' outputs on toward the plant, those reads."""

    @property
    def ideal(self) -> bool:
        """Whether a block reads what no real controller could."""
        return any(name.startswith(IDEAL) for name in self.reads)

    @property
    def sensors(self) -> list[str]:
        """The sensors that some block reads."""
        read = {name.removeprefix(PREVIOUS).removeprefix(FRESH) for name in self.reads}
        return [name for name in names(self.plant.sensors) if name in read]

    def resting(self, outside: Signals, inputs: Signals, dt: float) -> Signals:
        """Each signal's value when the structure holds the plant at `inputs`."""
        return Resting(self, outside, inputs, {}, dt)

    def start(self, outside: Signals, inputs: Signals, given: Signals, dt: float) -> Memory:
        """The memory from which the first noise-free step continues `inputs` without a bump."""
        resting = Resting(self, outside, inputs, given, dt)
        delayed = [*(APPLIED + name for name in self._inputs), *self.reads]
        memory = {name: resting[name] for name in delayed if name.startswith(DELAYED)}
        signals = {**inputs, **given, **outside, **memory}
        for index in self.running:
            with self.blame(index) as block:
                state = checked_initial(block, signals)
                _, outputs = checked_step(block, state, signals, dt)
                for name, value in {**state, **outputs}.items():
                    if holds_nan(symbolic(value)):
                        raise InputError(f"{name!r} {NAN_ADVICE}")
            memory |= {f"{index}.{name}": value for name, value in state.items()}
            signals |= {name: v for name, v in outputs.items() if name not in self._sensors}
        return {name: symbolic(value) for name, value in memory.items()}

    def step(
        self,
        memory: Memory,
        outside: Signals,
        given: Signals,
        dt: float,
        actuate: Callable[[str, Expr], Expr],
    ) -> tuple[Memory, Signals, Signals]:
        """One sample: the next memory, all that the blocks could read, and all that they wrote.

        `actuate(input, command)` gives what the actuator makes of a command.
        """
        delayed = {name: value for name, value in memory.items() if name.startswith(DELAYED)}
        standing = {name: memory[APPLIED + name] for name in self._inputs}
        signals, written = {**standing, **given, **outside, **delayed}, dict(given)
        after: Memory = {}
        for index in self.running:
            with self.blame(index) as block:
                state, outputs = traced_step(block, _state_of(index, memory), signals, dt)
            after |= {f"{index}.{name}": value for name, value in state.items()}
            written |= outputs
            signals |= {name: v for name, v in outputs.items() if name not in self._sensors}
        applied = standing | {n: actuate(n, written[n]) for n in self._inputs if n in written}
        self._track(applied, memory, signals, written, dt)
        for name in delayed:
            kind, _, signal = name.partition(".")
            after[name] = symbolic(applied[signal] if kind == "applied" else signals[signal])
        return after, signals, written

    def blame(self, index: int) -> AbstractContextManager[Block]:
        """Report an error inside as that of one block."""
        return blamed(index, self.blocks[index])

    def _find_relays(self) -> dict[int, Sequence[str]]:
        """Blocks that declare none, such as a sum, relay whatever a controller can move."""
        relayed: dict[int, Sequence[str]] = {}
        declared = {name for block in self.blocks for name in block.relays()}
        movable: set[str] = set()
        for index in self.order:
            block = self.blocks[index]
            own = {name for name in block.writes() if APPLIED + name in block.reads()}
            if block.relays():
                relayed[index] = block.relays()
            elif index in self.running and not own:
                relayed[index] = [name for name in block.reads() if name in movable - declared]
            if movable.intersection(relayed.get(index, ())):
                own = set(block.writes())
            elif block.follows() is not None:
                own = set()
            movable |= own.difference(self._inputs)
        return {index: reads for index, reads in relayed.items() if reads}

    def _track(
        self, applied: Memory, memory: Memory, signals: Signals, written: Signals, dt: float
    ) -> None:
        """Pass what took effect back from the inputs, through every relaying block."""
        for index in reversed(self.order):
            with self.blame(index) as block:
                took = {name: applied.setdefault(name, written[name]) for name in block.writes()}
                if index not in self.running or index not in self.relayed:
                    continue
                free = [name for name in self.relayed[index] if name in self.writers]
                if block.relays():
                    seen = {**signals, **{name: written[name] for name in took}}
                    seen |= {APPLIED + name: value for name, value in took.items()}
                    found = {name: symbolic(block.track(name, seen)) for name in free}
                else:
                    state = _state_of(index, memory)
                    found = back_calculated(block, state, signals, free, took, dt)
            applied |= {name: value for name, value in found.items() if name not in applied}


def _state_of(index: int, memory: Memory) -> State:
    prefix = f"{index}."
    return {name.removeprefix(prefix): v for name, v in memory.items() if name.startswith(prefix)}
