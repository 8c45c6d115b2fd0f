"""Calling the blocks that run in Python, between the ticks that the engine runs."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.errors import located
from plantwide.model.algebra import Array
from plantwide.model.block import HostBlock
from plantwide.model.calls import checked_step, samples_in_a_period, source_of
from plantwide.model.symbolic import explained
from plantwide.model.wiring import label


class Host:
    """One host block, and its state in each run of a batch."""

    def __init__(self, loop: ClosedLoop, index: int) -> None:
        block, timeline = loop.blocks[index], loop.experiment.timeline
        assert isinstance(block, HostBlock)
        self._block, self._label = block, label(index, block)
        self._period = block.period or timeline.sample_time
        with located(self._label):
            self.every = every = samples_in_a_period(block, timeline.sample_time)
        self.due = timeline.is_sample & (timeline.sample_number % every == 0)
        self.reads = [loop.program.index[f"seen.{name}"] for name in block.reads()]
        self.writes = [loop.program.index[f"host.{name}"] for name in block.writes()]
        self._states: dict[int, Any] = {}

    def branched(self) -> "Host":
        """A copy whose runs go their own way."""
        other = copy.copy(self)
        other._states = self._guarded(copy.deepcopy, self._states)
        return other

    def start(self, seen: Array, alive: Array) -> None:
        """Make each run's state from its noise-free reads, shape (runs, reads)."""
        for run in np.flatnonzero(alive).tolist():
            self._states[run] = self._guarded(self._block.initial, self._signals(seen[run]))

    def step(self, seen: Array, alive: Array) -> Array:
        """The outputs, shape (runs, writes). A run that has failed gets zeros."""
        outputs = np.zeros((len(seen), len(self.writes)))
        for run in np.flatnonzero(alive).tolist():
            self._states[run], outputs[run] = self._guarded(self._step_one, run, seen[run])
        return outputs

    def _step_one(self, run: int, seen: Array) -> tuple[Any, list[float]]:
        block = self._block
        state, outputs = checked_step(block, self._states[run], self._signals(seen), self._period)
        return state, [np.asarray(outputs[name], dtype=float).item() for name in block.writes()]

    def _signals(self, seen: Array) -> dict[str, float]:
        return dict(zip(self._block.reads(), seen.tolist(), strict=True))

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            reason = explained(error, source_of(self._block))
            raise type(reason)(f"{self._label}: {reason}") from error
