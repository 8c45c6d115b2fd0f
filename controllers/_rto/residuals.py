"""What makes a layer that works from an estimate free of offset."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._large_plants import slow_samples
from plantwide.controllers._rto.model import Rows, RTOModel
from plantwide.controllers._rto.steady_problem import Modifiers


@dataclass(frozen=True)
class Residuals(pw.Block):
    """What the model misses of the estimate's motion and of the readings, after a low-pass filter.

    Added to the model, they make it settle where the plant does, whatever is wrong with it.
    """

    offset_time: pw.Time
    _model: RTOModel = field(repr=False, compare=False)
    _readings: Sequence[tk.Reading] = field(repr=False, compare=False)
    _samples: int

    @staticmethod
    def of(model: RTOModel, offset_time: float) -> "Residuals":
        """Those of the balances, of the constraints and of the controlled sensors."""
        readings = [tk.reading(model.optimum, c.name) for c in model.plant.constraints]
        samples = slow_samples(model.optimum, None, model.dt)
        return Residuals(offset_time, model, readings, samples)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"time_constant": self.offset_time}

    def reads(self) -> Sequence[str]:
        estimate = tk.estimate_signals(self._model.plant).all
        readings = (name for measure in self._readings for name in measure.signals)
        return list(dict.fromkeys([*estimate, *readings, *self._model.dof.controlled]))

    def writes(self) -> Sequence[str]:
        return [name for names in self._outputs for name in names]

    def initial(self, signals: pw.Signals) -> pw.State:
        x = tk.stacked(signals, tk.estimate_signals(self._model.plant).x)
        return {"x": x, "missed": ca.SX.zeros(len(self.writes()))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        after = state if self._samples else self.slow_step(state, signals, dt)
        return after, dict(zip(self.writes(), tk.entries(after["missed"]), strict=True))

    def slow_samples(self) -> int:
        return self._samples

    def slow_step(self, state: pw.State, signals: pw.Signals, dt: float) -> pw.State:
        model, n = self._model, self._model.plant.n_differential
        x, u, d, p = (tk.stacked(signals, names) for names in tk.estimate_signals(model.plant))
        rates = tk.column([(x - state["x"])[:n, :] / dt, ca.SX.zeros(x.numel() - n)])
        g = tk.column(measure(signals) for measure in self._readings)
        at = model.equations(tk.column([x, u]), tk.column([d, p]))
        sensors = tk.stacked(signals, model.dof.controlled)
        now = tk.column([rates - at.balances, g - at.constraints, sensors - at.sensors])
        missed = state["missed"] + dt / (self.offset_time + dt) * (now - state["missed"])
        missed = ca.if_else(tk.finite(missed), missed, state["missed"])
        return {"x": x, "missed": missed}

    def modifiers(self, signals: pw.Signals) -> Modifiers:
        """The outputs, as the supervisory block has read them."""
        offsets = Rows(*(tk.stacked(signals, names) for names in self._outputs))
        return Modifiers.none(self._model)._replace(offsets=offsets._replace(cost=np.zeros(1)))

    @property
    def _outputs(self) -> Rows:
        plant, dof = self._model.plant, self._model.dof
        return Rows(
            balances=[dof.named(f"residual.balance.{state.name}") for state in plant.states],
            cost=[],
            constraints=[dof.named(f"residual.constraint.{c.name}") for c in plant.constraints],
            sensors=[dof.named(f"residual.sensor.{name}") for name in dof.controlled],
        )
