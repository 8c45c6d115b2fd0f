"""A control structure: wired blocks that start and step as one."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import casadi as ca

from plantwide.errors import InputError, located
from plantwide.model.block import Block, HostBlock, Signals, State
from plantwide.model.plant import Plant, names
from plantwide.model.symbolic import NAN_ADVICE, Expr, holds_nan, symbolic, users_code
from plantwide.model.wiring import DELAYED, IDEAL, execution_order, label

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

    @property
    def ideal(self) -> bool:
        """Whether a block reads what no real controller could."""
        return any(name.startswith(IDEAL) for name in self.reads)

    @property
    def sensors(self) -> list[str]:
        """The sensors that some block reads."""
        read = {name.removeprefix("previous.").removeprefix("fresh.") for name in self.reads}
        return [name for name in names(self.plant.sensors) if name in read]

    def resting(self, outside: Signals, inputs: Signals, dt: float) -> Signals:
        """Each signal's value when the structure holds the plant at `inputs`."""
        return _Resting(self, outside, inputs, dt)

    def start(self, outside: Signals, inputs: Signals, given: Signals, dt: float) -> Memory:
        """The memory from which the first noise-free step continues `inputs` without a bump."""
        resting = self.resting(outside, inputs, dt)
        delayed = [*(f"applied.{name}" for name in self._inputs), *self.reads]
        memory = {name: resting[name] for name in delayed if name.startswith(DELAYED)}
        signals = {**inputs, **given, **outside, **memory}
        for index in self.running:
            with self.blame(index) as block:
                state = block.initial(_reads_of(block, signals))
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
        standing = {name: memory[f"applied.{name}"] for name in self._inputs}
        signals, written = {**standing, **given, **outside, **delayed}, dict(given)
        after: Memory = {}
        for index in self.running:
            prefix = f"{index}."
            state = {k.removeprefix(prefix): v for k, v in memory.items() if k.startswith(prefix)}
            with self.blame(index) as block:
                next_state, outputs = checked_step(block, state, signals, dt)
                after |= {prefix + k: v for k, v in _like(state, next_state).items()}
                outputs = {name: _scalar(name, value) for name, value in outputs.items()}
            written |= outputs
            signals |= {name: v for name, v in outputs.items() if name not in self._sensors}
        applied = standing | {n: actuate(n, written[n]) for n in self._inputs if n in written}
        self._track(applied, signals, written)
        for name in delayed:
            kind, _, signal = name.partition(".")
            after[name] = symbolic(applied[signal] if kind == "applied" else signals[signal])
        return after, signals, written

    @contextmanager
    def blame(self, index: int) -> Iterator[Block]:
        """Report an error inside as that of one block."""
        block = self.blocks[index]
        with located(label(index, block)), users_code(source_of(block)):
            yield block

    def _track(self, applied: Memory, signals: Signals, written: Signals) -> None:
        """Pass what took effect back from the inputs, through every relaying block."""
        for index in reversed(self.order):
            with self.blame(index) as block:
                own = {name: written[name] for name in block.writes()}
                own |= {f"applied.{n}": applied.setdefault(n, written[n]) for n in block.writes()}
                for name in block.relays() if index in self.running else ():
                    if name in self.writers and name not in applied:
                        applied[name] = symbolic(block.track(name, {**signals, **own}))


class _Resting(Mapping[str, Expr]):
    """Start values, found on demand: back from the inputs if possible, else from the sensors."""

    def __init__(self, structure: Structure, outside: Signals, inputs: Signals, dt: float) -> None:
        self._structure, self._inputs, self._dt = structure, inputs, dt
        self._known = {**inputs, **outside}

    def __getitem__(self, name: str) -> Expr:
        kind, _, signal = name.partition(".")
        if kind == "applied" and signal in self._inputs:
            return self._inputs[signal]
        if name.startswith(DELAYED):
            return self[signal]
        if name not in self._known:
            # A cycle that nothing anchors to the plant starts from zero.
            self._known[name] = 0.0
            self._known[name] = self._resolve(name)
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter({**self._known, **self._structure.writers})

    def __len__(self) -> int:
        return len({**self._known, **self._structure.writers})

    def _resolve(self, name: str) -> Expr:
        structure = self._structure
        if (relay := self._relay_of(name)) is not None:
            with structure.blame(relay) as block:
                return block.at_rest(name, self)
        if (writer := structure.writers[name]) not in structure.running:
            return 0.0
        with structure.blame(writer) as block:
            state = block.initial(_reads_of(block, self))
            return checked_step(block, state, self, self._dt)[1][name]

    def _relay_of(self, name: str) -> int | None:
        """The block that passes `name` on along a chain that ends at an input."""
        for index, block in enumerate(self._structure.blocks):
            if name in block.relays() and any(
                output in self._inputs or self._relay_of(output) is not None
                for output in block.writes()
            ):
                return index
        return None


def checked_step(block: Block, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
    """A block's step on the signals that it reads, with what it returns checked."""
    result = block.step(state, _reads_of(block, signals), dt)
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
        raise InputError("step must return (state, outputs), with the outputs in a dict by name")
    if set(result[1]) != set(block.writes()):
        raise InputError(f"step returns {list(result[1])}, but writes() is {list(block.writes())}")
    return result


def source_of(block: Block) -> Path | None:
    """The file of a user's own block, whose line numbers belong in its error messages."""
    if type(block).__module__.startswith("plantwide."):
        return None
    return Path(inspect.unwrap(type(block).step).__code__.co_filename)


class _Reads(dict[str, Expr]):
    def __missing__(self, name: str) -> Expr:
        raise InputError(f"it uses signal {name!r}; add that to its reads()")


def _reads_of(block: Block, signals: Signals) -> Signals:
    return _Reads((name, signals[name]) for name in block.reads())


def _like(state: State, next_state: State) -> Memory:
    if not isinstance(next_state, Mapping) or set(next_state) != set(state):
        raise InputError(f"step must return a state with the keys of initial(): {list(state)}")
    result = {name: ca.densify(symbolic(value)) for name, value in next_state.items()}
    for name, value in result.items():
        if value.shape != state[name].shape:
            raise InputError(f"step changes the shape of state {name!r} to {value.shape}")
    return result


def _scalar(name: str, value: Expr) -> Expr:
    expression = ca.densify(symbolic(value))
    if expression.shape != (1, 1):
        raise InputError(f"output {name!r} has shape {expression.shape}; give a scalar")
    return expression
