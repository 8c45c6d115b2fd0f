"""Traced blocks that watch the plant at every sample, for a layer that acts less often."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import readings
from plantwide.controllers._large_plants import is_large
from plantwide.controllers._rto.dynamics import LAGS_TO_SETTLE, Dynamics, time_to_settle
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._uncertainty import noise_variances

_NEARBY = 0.05  # of a decision variable's range


@dataclass(frozen=True)
class Totals(pw.Block):
    """Running sums of `signals`, whose differences give a host block the means between calls."""

    signals: tuple[str, ...]
    _outputs: tuple[str, ...]

    @staticmethod
    def of(model: RTOModel, signals: Sequence[str]) -> "Totals":
        """The sums, under names of the layer's own."""
        return Totals(tuple(signals), tuple(model.dof.named(f"total.{name}") for name in signals))

    def reads(self) -> Sequence[str]:
        return self.signals

    def writes(self) -> Sequence[str]:
        return self._outputs

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"sums": ca.SX.zeros(len(self.signals))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        sums = state["sums"] + tk.stacked(signals, self.signals)
        return {"sums": sums}, dict(zip(self._outputs, tk.entries(sums), strict=True))


@dataclass(frozen=True)
class Meter(pw.Block):
    """Writes `metered.cost` and `metered.CONSTRAINT`: from sensors, else from the estimate."""

    _model: RTOModel = field(repr=False, compare=False)
    _readings: Mapping[str, tk.Reading] = field(repr=False, compare=False)

    @staticmethod
    def of(model: RTOModel, measured: Mapping[str, str]) -> "Meter":
        """`measured` names the signal to read in place of the one that would be found."""
        names = ["cost", *(c.name for c in model.plant.constraints)]
        return Meter(model, dict(zip(names, readings(model.optimum, names, measured), strict=True)))

    def reads(self) -> Sequence[str]:
        return list(dict.fromkeys(name for r in self._readings.values() for name in r.signals))

    def writes(self) -> Sequence[str]:
        return [self._model.dof.named(f"metered.{name}") for name in self._readings]

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        values = (measure(signals) for measure in self._readings.values())
        return state, dict(zip(self.writes(), values, strict=True))

    def settings(self) -> dict[str, Any]:
        return {"measured": {name: ", ".join(r.signals) for name, r in self._readings.items()}}

    def noise(self) -> tk.Array:
        """The standard deviation of each output in one sample, as far as the sensors declare it.

        It is the largest near the optimum, since a cost that is flat there shows none.
        """
        plant = self._model.plant
        variances = noise_variances(plant, self._model.dt)
        declared = {sensor.name: v for sensor, v in zip(plant.sensors, variances, strict=True)}
        # An estimate is taken to be as noisy as a sensor of the same name.
        each = np.array([declared.get(name.removeprefix(tk.ESTIMATE), 0) for name in self.reads()])
        return np.asarray(np.sqrt(self._jacobians**2 @ each).max(axis=0))

    def blind(self) -> bool:
        """Whether `noise` may miss much: an output is flat, or reads an input that a loop moves."""
        looped = self._model.dof.applied(self._model.dof.in_loops)
        return bool(self._flat_in() or set(looped) & set(self.reads()))

    def dynamics(self, loops: pw.Loops) -> Dynamics:
        """How the outputs answer the decision variables, with the loops closed."""
        model, dof, flat = self._model, self._model.dof, self._flat_in()
        rows = [i for i, gains in enumerate(model.gains) if i == 0 or gains.any()]
        pairs, names = list(product(rows, range(len(dof)))), dof.decision_variables
        if is_large(model.plant):  # linearising an estimator too would take minutes
            found = [model.process(loops, i, j) for i, j in pairs]
            others, least = [], LAGS_TO_SETTLE * model.time_constant if flat else 0.0
        else:
            found = [loops.process(names[j], self.writes()[i]) for i, j in pairs]
            others, least = [loops.process(*pair) for pair in product(names, flat)], 0.0
        times = (time_to_settle(process, model.time_constant) for process in (*found, *others))
        return Dynamics(dict(zip(pairs, found, strict=True)), model.gains.shape, max(least, *times))

    def _flat_in(self) -> list[str]:
        """The reads whose effect on an output no linear model at the optimum shows."""
        at, nearby = self._jacobians[0], self._jacobians[1:]
        flat = np.any(np.abs(nearby - at) > np.abs(at), axis=(0, 1))
        estimate = tk.estimate_signals(self._model.plant)
        steady = {*estimate.d, *estimate.p}
        return [n for n, yes in zip(self.reads(), flat, strict=True) if yes and n not in steady]

    @cached_property
    def _jacobians(self) -> tk.Array:
        """(points, outputs, reads): at the optimum, then to both sides of it in each variable."""
        model, names, symbols = self._model, self.reads(), self._model.plant.symbols()
        exact, errors = tk.exact_signals(model.plant, *symbols), ca.SX.sym("e", len(names))
        signals = {n: exact.get(n, 0.0) + e for n, e in zip(names, tk.entries(errors), strict=True)}
        outputs = tk.column(measure(signals) for measure in self._readings.values())
        arguments = [tk.column(symbols[:2]), tk.column(symbols[2:]), errors]
        at_point = ca.Function("jacobian", arguments, [ca.jacobian(outputs, errors)])
        moves = (model.reduced.sensitivity * model.input_range * _NEARBY).T
        nearby = np.clip(model.z + np.vstack([moves, -moves]), model.lower, model.upper)
        found = np.array([at_point(z, model.theta, 0).full() for z in [model.z, *nearby]])
        return np.where(np.isfinite(found), found, found[0])


@dataclass(frozen=True)
class Scatter(pw.Block):
    """For each of `signals`, one whose mean is the variance of its white noise.

    That includes the noise which loops pass on, wherever the plant is. Second differences leave
    out nearly all that the plant itself does.
    """

    signals: tuple[str, ...]

    def reads(self) -> Sequence[str]:
        return self.signals

    def writes(self) -> Sequence[str]:
        return [f"scatter.{name}" for name in self.signals]

    def initial(self, signals: pw.Signals) -> pw.State:
        values = tk.stacked(signals, self.signals)
        return {"last": values, "before": values}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        now = tk.stacked(signals, self.signals)
        variances = (now - 2 * state["last"] + state["before"]) ** 2 / 6
        outputs = dict(zip(self.writes(), tk.entries(variances), strict=True))
        return {"last": now, "before": state["last"]}, outputs
