"""A control structure at work: its start, its step, and anti-windup between its blocks."""

from collections.abc import Callable, Iterable

import casadi as ca

from plantwide.errors import InputError
from plantwide.model.algebra import Expr, column, entries, symbolic
from plantwide.model.block import Signals, State
from plantwide.model.calls import (
    back_calculated,
    checked_initial,
    checked_step,
    traced_slow_step,
    traced_step,
)
from plantwide.model.inversion import inverted, nearest
from plantwide.model.signals import APPLIED, DELAYED
from plantwide.model.start import StartValues
from plantwide.model.symbolic import NAN_ADVICE, holds_nan
from plantwide.model.wiring import Wiring

Memory = dict[str, Expr]
"""All that a structure carries between samples: block states and delayed signals."""

_TRACKING_STEPS = 3


class Structure(Wiring):
    """Wired blocks that start and step as one.

    `start` and `step` take the signals that come from outside: sensors, `time`, `fresh.*`,
    `true.*`, `optimal.*` and `schedules`. Outputs of blocks that are not `running` are `given`.
    """

    def steady_values(self, outside: Signals, inputs: Signals, dt: float) -> Signals:
        """Each signal's value when the structure holds the plant at `inputs`."""
        return StartValues(self, outside, inputs, {}, dt)

    def start(
        self,
        outside: Signals,
        inputs: Signals,
        given: Signals,
        dt: float,
        slow: Callable[[str, Expr], Expr] = lambda name, value: value,
    ) -> Memory:
        """The memory from which the first noise-free step continues `inputs` without a bump.

        `slow(name, value)` may stand in for each part of the memory of a block with a `slow_step`.
        """
        start = StartValues(self, outside, inputs, given, dt)
        delayed = [*(APPLIED + name for name in self.inputs), *self.reads]
        memory = {name: start[name] for name in delayed if name.startswith(DELAYED)}
        signals = {**inputs, **given, **outside, **memory}
        for index in self.running:
            with self.blame(index) as block:
                state = checked_initial(block, signals)
                if block.slow_samples():
                    _check_no_nan(state)
                    state = {n: slow(f"{index}.{n}", symbolic(v)) for n, v in state.items()}
                _, outputs = checked_step(block, state, signals, dt)
                _check_no_nan({**state, **outputs})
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
        slow: Callable[[State, State, int], State] | None = None,
    ) -> tuple[Memory, Signals, Signals]:
        """One sample: the next memory, all that the blocks could read, and all that they wrote.

        `actuate(input, command)` gives what the actuator makes of a command. `slow(state, changed,
        samples)` gives a block's state once its `slow_step` has made those changes, if they are
        due; by default each sample makes its share of them.
        """
        delayed = {name: value for name, value in memory.items() if name.startswith(DELAYED)}
        standing = {name: memory[APPLIED + name] for name in self.inputs}
        signals, written = {**standing, **given, **outside, **delayed}, dict(given)
        after: Memory = {}
        for index in self.running:
            with self.blame(index) as block:
                state = _state_of(index, memory)
                if samples := block.slow_samples():
                    changed = traced_slow_step(block, state, signals, dt)
                    state = (slow or _averaged)(state, changed, samples)
                state, outputs = traced_step(block, state, signals, dt)
            after |= {f"{index}.{name}": value for name, value in state.items()}
            written |= outputs
            signals |= {name: v for name, v in outputs.items() if name not in self._sensors}
        applied = standing | {n: actuate(n, written[n]) for n in self.inputs if n in written}
        self._track(applied, memory, after, signals, written, dt)
        for name in delayed:
            source = applied if name.startswith(APPLIED) else signals
            after[name] = symbolic(source[name.partition(".")[2]])
        return after, signals, written

    def _track(
        self,
        applied: Memory,
        memory: Memory,
        after: Memory,
        signals: Signals,
        written: Signals,
        dt: float,
    ) -> None:
        """Pass what took effect back from the inputs, through every relaying block."""
        asked: dict[str, dict[int, Expr]] = {}
        for index in reversed(self.order):
            with self.blame(index) as block:
                for name in (name for name in block.writes() if name in asked):
                    applied.setdefault(name, self._granted(name, asked[name], written[name]))
                took = {name: applied.setdefault(name, written[name]) for name in block.writes()}
                if index not in self.running or index not in self.relayed:
                    continue
                free = [name for name in self.relayed[index] if name in self.writers]
                if block.is_static():
                    for name in free if index in self.solved_for else ():
                        (wanted,), passing = took.values(), block.following(name)
                        value = inverted(passing, name, signals, wanted, dt, _TRACKING_STEPS)
                        asked.setdefault(name, {})[index] = value
                    continue
                if block.relays():
                    seen = {**signals, **{name: written[name] for name in took}}
                    seen |= {APPLIED + name: value for name, value in took.items()}
                    seen |= {f"state.{key}": v for key, v in _state_of(index, after).items()}
                    found = {name: symbolic(block.track(name, seen)) for name in free}
                else:
                    state = _state_of(index, memory)
                    found = back_calculated(block, state, signals, free, took, dt)
            applied |= {name: value for name, value in found.items() if name not in applied}

    def _granted(self, name: str, asked: dict[int, Expr], written: Expr) -> Expr:
        """What took effect of a signal that static blocks read: all of it, if on any one path."""
        own = [value for index, value in asked.items() if name in self.solved_for[index]]
        return nearest(own or list(asked.values()), written)


def live_memory(memory: Memory, after: Memory, results: Iterable[Expr]) -> list[str]:
    """The parts of `memory` that `results` ever depend on, if a step turns it into `after`."""
    owners = {s.element_hash(): name for name, part in memory.items() for s in entries(part)}
    live, newest = set[str](), list(results)
    while newest:
        symbols = (symbol.element_hash() for symbol in ca.symvar(column(map(ca.vec, newest))))
        found = {owners[symbol] for symbol in symbols if symbol in owners} - live
        live, newest = live | found, [after[name] for name in found]
    return [name for name in memory if name in live]


def _averaged(state: State, changed: State, samples: int) -> State:
    return {**state, **{n: state[n] + (new - state[n]) / samples for n, new in changed.items()}}


def _check_no_nan(values: Signals) -> None:
    # All at once, since an estimator's many outputs share one long tape.
    if holds_nan(column(ca.vec(symbolic(value)) for value in values.values())):
        name = next(name for name, value in values.items() if holds_nan(symbolic(value)))
        raise InputError(f"{name!r} {NAN_ADVICE}")


def _state_of(index: int, memory: Memory) -> State:
    prefix = f"{index}."
    return {name.removeprefix(prefix): v for name, v in memory.items() if name.startswith(prefix)}
