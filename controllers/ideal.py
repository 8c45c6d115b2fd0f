"""References that know the true plant. No real controller could, and results mark them as ideal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import positions
from plantwide.controllers.gradients import ModelGradient


@dataclass(frozen=True)
class IdealGradient(ModelGradient):
    """Steady-state gradients of cost and constraints, from the true states and disturbances.

    It writes `gradient.cost.INPUT` and `gradient.CONSTRAINT.INPUT`. They come from the
    controllers' model, linearised where the plant is now, and are exact at steady state if it is.
    `inventories`, `setpoints`, `inputs`, `period` and `settled` are as in `model-gradient`.
    """

    def _sources(self, optimum: pw.Optimum) -> Sequence[Sequence[float | str]]:
        plant = optimum.plant
        groups = (plant.states, plant.inputs, plant.disturbances)
        return [*([tk.TRUE + v.name for v in group] for group in groups), optimum.p.tolist()]


@dataclass(frozen=True)
class IdealRTO(pw.Block):
    """Sets `inputs`, by default all, to the true plant's steady-state optimum at every sample.

    It is a reference and not a lower bound: it ignores the dynamics, so feedback can beat it in
    a transient, and it does not stabilise a plant that needs feedback.
    """

    inputs: tuple[str, ...] = ()

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        known = list(optimum.inputs.index)
        positions("input", self.inputs, known, "inputs")
        return replace(self, inputs=self.inputs or tuple(known))

    def reads(self) -> Sequence[str]:
        return [tk.OPTIMAL + name for name in self.inputs]

    def writes(self) -> Sequence[str]:
        return self.inputs

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        return state, {name: signals[tk.OPTIMAL + name] for name in self.inputs}


BLOCKS = {"ideal-gradient": IdealGradient, "ideal-rto": IdealRTO}
