"""The values that a structure's signals have while it holds the plant at a steady state."""

from collections.abc import Iterator, Mapping

from plantwide.model.algebra import Expr, numeric
from plantwide.model.block import HostBlock, Signals
from plantwide.model.calls import back_calculated, checked_initial, checked_step
from plantwide.model.signals import APPLIED, DELAYED
from plantwide.model.wiring import Wiring

_NEWTON_STEPS = 4


class StartValues(Mapping[str, Expr]):
    """Start values, found on demand: back from the inputs if possible, else from the sensors."""

    def __init__(
        self, wiring: Wiring, outside: Signals, inputs: Signals, given: Signals, dt: float
    ) -> None:
        self._wiring, self._inputs, self._given, self._dt = wiring, inputs, given, dt
        self._known = {**inputs, **outside}

    def __getitem__(self, name: str) -> Expr:
        signal = name.partition(".")[2]
        if name.startswith(APPLIED) and signal in self._inputs:
            return self._inputs[signal]
        if name.startswith(DELAYED):
            return self[signal]
        if name not in self._known:
            relay = self._relay_of(name)
            self._known[name] = 0.0  # where a cycle starts that nothing anchors to the plant
            value = self._forward(name) if relay is None else self._backward(name, relay)
            self._known[name] = value
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter({**self._known, **self._wiring.writers})

    def __len__(self) -> int:
        return len({**self._known, **self._wiring.writers})

    def _forward(self, name: str) -> Expr:
        wiring, writer = self._wiring, self._wiring.writers[name]
        if name in self._given:
            return self._given[name]
        with wiring.blame(writer) as block:
            if isinstance(block, HostBlock):
                signals = {key: numeric(self[key]).item() for key in block.reads()}
            elif writer in wiring.running:
                if (follows := block.follows()) is not None:
                    self._known[name] = self[follows]
                signals = {key: self[key] for key in block.reads()}
            else:
                return 0.0
            state = checked_initial(block, signals)
            outputs = checked_step(block, state, signals, self._dt)[1]
        # An estimator has many outputs, and one step gives them all.
        others = outputs.keys() - self._known.keys() - self._given.keys()
        self._known |= {key: outputs[key] for key in others if self._relay_of(key) is None}
        return outputs[name]

    def _backward(self, name: str, relay: int) -> Expr:
        with self._wiring.blame(relay) as block:
            if block.relays():
                return block.at_rest(name, self)
            free = self._wiring.relayed[relay]
            # One is a safer first guess than zero for a signal that multiplies or divides.
            signals = {key: 1.0 if key in free else self[key] for key in block.reads()}
            wanted = {key: self[APPLIED + key] for key in block.writes() if self._anchored(key)}
            for _ in range(_NEWTON_STEPS):
                state = checked_initial(block, signals)
                signals |= back_calculated(block, state, signals, free, wanted, self._dt)
        self._known |= {key: signals[key] for key in free}
        return signals[name]

    def _relay_of(self, name: str) -> int | None:
        """The block that passes `name` on along a chain that ends at an input."""
        for index, relayed in self._wiring.relayed.items():
            if name in relayed and any(map(self._anchored, self._wiring.blocks[index].writes())):
                return index
        return None

    def _anchored(self, name: str) -> bool:
        return name in self._inputs or self._relay_of(name) is not None
