"""What makes a layer that works from an estimate free of offset."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import column, entries, finite, numbers
from plantwide.controllers._model_signals import estimate_signals, estimate_vectors
from plantwide.controllers._readings import Reading, reading
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.steady_problem import Modifiers


@dataclass(frozen=True)
class Residuals(pw.Block):
    """What the model misses of the estimate's motion and of the readings, after a low-pass filter.

    Added to the model, they make it rest where the plant does, whatever is wrong with it.
    """

    time_constant: pw.Time
    _layer: RTOModel = field(repr=False, compare=False)
    _readings: Sequence[Reading] = field(repr=False, compare=False)

    @staticmethod
    def of(layer: RTOModel, time_constant: float) -> "Residuals":
        """Those of the balances, of the constraints and of the looped sensors."""
        rows = range(len(layer.equality))
        return Residuals(time_constant, layer, [reading(layer.optimum, i, None) for i in rows])

    def reads(self) -> Sequence[str]:
        groups = [*estimate_signals(self._layer.plant), *(r.signals for r in self._readings)]
        return list(dict.fromkeys([*(n for group in groups for n in group), *self._layer.looped]))

    def writes(self) -> Sequence[str]:
        layer, plant = self._layer, self._layer.plant
        names = [
            *(f"balance.{state.name}" for state in plant.states),
            *(f"constraint.{constraint.name}" for constraint in plant.constraints),
            *(f"sensor.{name}" for name in layer.looped),
        ]
        return [layer.named(f"residual.{name}") for name in names]

    def initial(self, signals: pw.Signals) -> pw.State:
        x, _, _, _ = estimate_vectors(self._layer.plant, signals)
        return {"x": x, "missed": ca.SX.zeros(len(self.writes()))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        layer, (x, u, d, p) = self._layer, estimate_vectors(self._layer.plant, signals)
        moving = 1.0 * (np.arange(x.numel()) < layer.plant.n_differential)
        rates, values, readings = layer.model(column([x, u]), column([d, p]))
        seen = [(x - state["x"]) * moving / dt, *(measure(signals) for measure in self._readings)]
        now = column([*seen, *(signals[name] for name in layer.looped)])
        now -= column([rates, values[1:, :], readings])
        missed = state["missed"] + dt / (self.time_constant + dt) * (now - state["missed"])
        missed = ca.if_else(finite(missed), missed, state["missed"])
        return {"x": x, "missed": missed}, dict(zip(self.writes(), entries(missed), strict=True))

    def corrections(self, signals: pw.Signals) -> Modifiers:
        """The outputs, as a host block has read them."""
        layer, none = self._layer, Modifiers.none(self._layer)
        ends = np.cumsum([len(layer.optimum.x), len(layer.equality)])
        balances, constraints, readings = np.split(numbers(signals, self.writes()), ends)
        return Modifiers(balances, np.r_[0.0, constraints], readings, none.slopes)
