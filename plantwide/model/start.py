"""The values that a structure's signals have while it holds the plant at a steady state."""

from collections.abc import Iterator, Mapping

import casadi as ca

from plantwide.model.algebra import Expr, column, entries, numeric
from plantwide.model.block import HostBlock, Signals
from plantwide.model.calls import back_calculated, checked_initial, checked_step
from plantwide.model.inversion import inverted, is_factor, root, static_output
from plantwide.model.signals import APPLIED, DELAYED
from plantwide.model.wiring import Wiring

_NEWTON_STEPS = 4
_STATIC_STEPS, _JOINT_STEPS = 30, 12


class StartValues(Mapping[str, Expr]):
    """Start values, found on demand: back from the inputs if possible, else from the sensors.

    A controller's output that the inputs leave open starts at 0, or at 1 if it is a factor.
    """

    def __init__(
        self, wiring: Wiring, outside: Signals, inputs: Signals, given: Signals, dt: float
    ) -> None:
        self._wiring, self._inputs, self._given, self._dt = wiring, inputs, given, dt
        self._known = {**inputs, **outside}
        self._seeds: dict[str, Expr] = {}
        if wiring.solved_for:
            self._reconcile()

    def __getitem__(self, name: str) -> Expr:
        signal = name.partition(".")[2]
        if name.startswith(APPLIED) and signal in self._inputs:
            return self._inputs[signal]
        if name.startswith(DELAYED):
            return self[signal]
        if name not in self._known:
            relay = self._relay_of(name)
            # Where a cycle starts that nothing anchors to the plant.
            self._known[name] = self._seed(name)
            value = self._forward(name) if relay is None else self._backward(name, relay)
            self._known[name] = value
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter({**self._known, **self._wiring.writers})

    def __len__(self) -> int:
        return len({**self._known, **self._wiring.writers})

    def _seed(self, name: str) -> Expr:
        if name in self._seeds:
            return self._seeds[name]
        return float(is_factor(self._wiring, name, self._dt))

    def _reconcile(self) -> None:
        """Where several static blocks ask for the same signal, move the open ones to suit all."""
        wiring, outside = self._wiring, dict(self._known)
        unmet = [
            wiring.blocks[index].following(name)
            for index, names in wiring.solved_for.items()
            for name in names
            if self._demanded(wiring.blocks[index].writes()[0]) and self._relay_of(name) != index
        ]
        spare = [
            name
            for name, index in wiring.writers.items()
            if APPLIED + name in wiring.blocks[index].reads() and index not in wiring.hosts
            if wiring.anchored(name) and not self._demanded(name)
        ]
        if not (unmet and spare):
            return
        guess, unknowns = column(map(self._seed, spare)), ca.SX.sym("start", len(spare))
        self._seeds = dict(zip(spare, entries(unknowns), strict=True))
        miss = column(self[b.writes()[0]] - static_output(b, self, self._dt) for b in unmet)
        found = root(miss, unknowns, guess, _JOINT_STEPS)
        self._known, self._seeds = outside, dict(zip(spare, entries(found), strict=True))

    def _forward(self, name: str) -> Expr:
        wiring, writer = self._wiring, self._wiring.writers[name]
        if name in self._given:
            return self._given[name]
        with wiring.blame(writer) as block:
            if isinstance(block, HostBlock):
                signals = {key: numeric(self[key]).item() for key in block.reads()}
            elif writer in wiring.running:
                if writer in wiring.solved_for:  # a limit in it may depend on its own output
                    block = block.following(wiring.solved_for[writer][0])
                if (follows := block.follows()) is not None:
                    self._known[name] = self[follows]
                signals = {key: self[key] for key in block.reads()}
            else:
                return self._known[name]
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
            if block.is_static():
                passing, output = block.following(name), self[block.writes()[0]]
                reads = {key: 1.0 if key == name else self[key] for key in passing.reads()}
                return inverted(passing, name, reads, output, self._dt, _STATIC_STEPS)
            free = self._wiring.relayed[relay]
            # One is a safer first guess than zero for a signal that multiplies or divides.
            signals = {key: 1.0 if key in free else self[key] for key in block.reads()}
            anchored = filter(self._wiring.anchored, block.writes())
            wanted = {key: self[APPLIED + key] for key in anchored}
            for _ in range(_NEWTON_STEPS):
                state = checked_initial(block, signals)
                signals |= back_calculated(block, state, signals, free, wanted, self._dt)
        self._known |= {key: signals[key] for key in free}
        return signals[name]

    def _relay_of(self, name: str) -> int | None:
        """The block that passes `name` on along a chain that ends at an input."""
        wiring = self._wiring
        if self._is_computed(name):
            return None
        for index, relayed in wiring.relayed.items():
            block = wiring.blocks[index]
            needed = self._demanded if block.is_static() else wiring.anchored
            if name in wiring.solved_for.get(index, relayed) and any(map(needed, block.writes())):
                return index
        return None

    def _is_computed(self, name: str) -> bool:
        """Whether a static block writes it from signals that nothing is free to choose."""
        wiring, writer = self._wiring, self._wiring.writers.get(name)
        if writer is None or writer in wiring.relayed or not wiring.blocks[writer].is_static():
            return False
        return not any(read.startswith(DELAYED) for read in wiring.blocks[writer].reads())

    def _demanded(self, name: str) -> bool:
        return name in self._inputs or self._relay_of(name) is not None
