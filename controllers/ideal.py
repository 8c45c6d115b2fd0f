"""References that know the true plant. No real controller could, and results mark them as ideal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import casadi as ca

import plantwide as pw
from plantwide.controllers.gradients import gradient_signals


@dataclass(frozen=True)
class IdealGradient(pw.Block):
    """Steady-state gradients of cost and constraints, from the true states and disturbances.

    It writes `gradient.cost.INPUT` and `gradient.CONSTRAINT.INPUT`. They come from the
    controllers' model, linearised where the plant is now, and are exact at rest if that model is.
    """

    _groups: tuple[tuple[str, ...], ...] = ()
    _outputs: tuple[str, ...] = ()
    _gains: ca.Function | None = field(default=None, repr=False, compare=False)
    _parameters: tuple[float, ...] = ()

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        plant = optimum.plant
        signals = {"cost": "cost", **{c.name: c.signal for c in plant.constraints}}
        groups = (plant.states, plant.inputs, plant.disturbances)
        return replace(
            self,
            _groups=tuple(tuple(f"true.{variable.name}" for variable in group) for group in groups),
            _outputs=tuple(signal for name in signals for signal in gradient_signals(name, plant)),
            _gains=pw.steady_gains(optimum, list(signals.values())),
            _parameters=tuple(optimum.p),
        )

    def reads(self) -> Sequence[str]:
        return [name for group in self._groups for name in group]

    def writes(self) -> Sequence[str]:
        return self._outputs

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        assert self._gains is not None
        x, u, d = (ca.vertcat(*(signals[name] for name in group)) for group in self._groups)
        gains = self._gains(x, u, d, self._parameters)
        return state, dict(zip(self._outputs, ca.vertsplit(ca.vec(gains.T)), strict=True))


@dataclass(frozen=True)
class IdealRTO(pw.Block):
    """Sets `inputs`, by default all, to the true plant's steady-state optimum at every sample.

    It is a reference and not a lower bound: it ignores the dynamics, so feedback can beat it in
    a transient, and it does not stabilise a plant that needs feedback.
    """

    inputs: tuple[str, ...] = ()

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        known = list(optimum.inputs.index)
        for name in (name for name in self.inputs if name not in known):
            raise pw.unknown("input", name, known)
        return replace(self, inputs=self.inputs or tuple(known))

    def reads(self) -> Sequence[str]:
        return [f"optimal.{name}" for name in self.inputs]

    def writes(self) -> Sequence[str]:
        return self.inputs

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        return state, {name: signals[f"optimal.{name}"] for name in self.inputs}


BLOCKS = {"ideal-gradient": IdealGradient, "ideal-rto": IdealRTO}
