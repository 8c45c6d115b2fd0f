"""Who moves what: a supervisory block's decision variables, and the inputs that it leaves alone."""

from collections.abc import Mapping, Sequence

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import positions


class DegreesOfFreedom:
    """The `decision_variables` of one block: its `inputs`, then the setpoints of loops beneath it.

    `controlled` are the sensors with a loop: first the `n_setpoints` whose setpoints the block
    moves, then those held at the design value. `own`, `in_loops` and `fixed` are positions in
    z = (x, u): of the block's inputs, of those loops' inputs, and of the rest, which stay put.
    """

    def __init__(
        self,
        plant: pw.Plant,
        inputs: Sequence[str] | None,
        setpoints: Mapping[str, str],
        held: Mapping[str, str],
    ) -> None:
        self._variables, n_x = plant.states + plant.inputs, len(plant.states)
        names, sensors = [v.name for v in plant.inputs], [s.name for s in plant.sensors]
        for key, table in {"setpoints": setpoints, "held": held}.items():
            positions("sensor", table, sensors, key)
            positions("input", table.values(), names, key)
        self.controlled, taken = [*setpoints, *held], [*setpoints.values(), *held.values()]
        positions("sensor", self.controlled, sensors, "setpoints and held")
        self.in_loops = [n_x + i for i in positions("input", taken, names, "setpoints and held")]
        left = [name for name in names if name not in taken]
        self.inputs, self.n_setpoints = list(left if inputs is None else inputs), len(setpoints)
        positions("input without a loop", self.inputs, left, "inputs")
        self.own = [n_x + names.index(name) for name in self.inputs]
        unused = [name for name in left if name not in self.inputs]
        self.fixed = [n_x + names.index(name) for name in unused]
        self.decision_variables = [*self.inputs, *(tk.SETPOINT + name for name in setpoints)]
        if not self.decision_variables:
            raise pw.InputError("inputs: there is none to optimize; name one, or give setpoints")
        self.free, self.held = [*self.inputs, *setpoints], [*held, *unused]
        """The true signals that the block sets, and those that stay constant."""
        bounds = [(self._variables[i].lower, self._variables[i].upper) for i in self.own]
        lower, upper = np.transpose(bounds + [(-np.inf, np.inf)] * len(setpoints))
        self.limits = (lower, upper)
        """The lowest and the highest value of each decision variable."""
        self._tag = "" if inputs is None else f".{self.decision_variables[0]}"

    def __len__(self) -> int:
        return len(self.decision_variables)

    def named(self, signal: str) -> str:
        """A name for one of the block's own signals: several blocks can share a plant."""
        return signal + self._tag

    def applied(self, which: Sequence[int] | None = None) -> list[str]:
        """The signals with the applied values of some inputs in z, or of the decision variables."""
        if which is None:
            return [tk.APPLIED + name for name in self.decision_variables]
        return [tk.APPLIED + self._variables[index].name for index in which]
