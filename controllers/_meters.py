"""Traced blocks that watch the plant at every sample, for a layer that acts less often."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column, entries, finite, positions
from plantwide.controllers._layer import Layer
from plantwide.controllers._readings import Reading, reading
from plantwide.controllers._steady_problem import Corrections
from plantwide.controllers.estimation import estimate_signals

_SETTLED = 0.01  # of a step response's largest value
_TIMES_A_DECADE = 30
_MARGINAL = 1e-6  # per sample: a mode that decays more slowly is taken to integrate
_NEARBY = 0.05  # of a handle's reach
_MOST_STATES = 20  # past this, linearising an estimator too takes minutes


def read(signals: pw.Signals, names: Sequence[str]) -> Array:
    """Some of a host block's signals as a vector."""
    return np.array([signals[name] for name in names], dtype=float)


def noise_variances(plant: pw.Plant, dt: float) -> Array:
    """Of each sensor, per sample: a slow one counts as a fast one that is as much noisier."""
    return np.array([s.noise**2 * max((s.period or 0.0) / dt, 1.0) for s in plant.sensors])


@dataclass(frozen=True)
class Totals(pw.Block):
    """Running sums of `signals`, whose differences give a host block the means between calls."""

    signals: tuple[str, ...]
    _outputs: tuple[str, ...]

    @staticmethod
    def of(layer: Layer, signals: Sequence[str]) -> "Totals":
        """The sums, under names of the layer's own."""
        return Totals(tuple(signals), tuple(layer.named(f"total.{name}") for name in signals))

    def reads(self) -> Sequence[str]:
        return self.signals

    def writes(self) -> Sequence[str]:
        return self._outputs

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"sums": ca.SX.zeros(len(self.signals))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        sums = state["sums"] + column(signals[name] for name in self.signals)
        return {"sums": sums}, dict(zip(self._outputs, entries(sums), strict=True))


@dataclass(frozen=True)
class Meter(pw.Block):
    """Writes `metered.cost` and `metered.CONSTRAINT`: from sensors, else from the estimate."""

    _layer: Layer = field(repr=False, compare=False)
    _readings: Mapping[str, Reading] = field(repr=False, compare=False)

    @staticmethod
    def of(layer: Layer, measured: Mapping[str, str]) -> "Meter":
        """`measured` names the signal to read in place of the one that would be found."""
        rows = {"cost": None, **{c.name: i for i, c in enumerate(layer.plant.constraints)}}
        positions("cost or constraint", measured, list(rows), "measured")
        return Meter(
            layer, {n: reading(layer.optimum, i, measured.get(n)) for n, i in rows.items()}
        )

    def reads(self) -> Sequence[str]:
        return list(dict.fromkeys(name for r in self._readings.values() for name in r.signals))

    def writes(self) -> Sequence[str]:
        return [self._layer.named(f"metered.{name}") for name in self._readings]

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        values = (measure(signals) for measure in self._readings.values())
        return state, dict(zip(self.writes(), values, strict=True))

    def settings(self) -> dict[str, Any]:
        return {"measured": {name: ", ".join(r.signals) for name, r in self._readings.items()}}

    def noise(self) -> Array:
        """The standard deviation of each output in one sample, as far as the sensors declare it.

        It is the largest near the optimum, since a cost that is flat there shows none.
        """
        plant = self._layer.plant
        variances = noise_variances(plant, self._layer.dt)
        declared = {sensor.name: v for sensor, v in zip(plant.sensors, variances, strict=True)}
        # An estimate is taken to be as noisy as a sensor of the same name.
        each = np.array([declared.get(name.removeprefix("estimate."), 0) for name in self.reads()])
        return np.asarray(np.sqrt(self._slopes**2 @ each).max(axis=0))

    def blind(self) -> bool:
        """Whether `noise` may miss much: an output is flat, or reads an input that a loop moves."""
        looped = self._layer.applied(self._layer.loop_inputs)
        return bool(self._flat_in() or set(looped) & set(self.reads()))

    def settling_time(self, loops: pw.Loops) -> float:
        """How long the outputs take to settle after a step of any handle, with the loops closed."""
        layer, flat = self._layer, self._flat_in()
        rows = [i for i, gains in enumerate(layer.gains) if i == 0 or gains.any()]
        if len(layer.optimum.x) > _MOST_STATES and not (layer.looped or layer.fixed):
            processes = [_open_loop(layer, index, row) for index in layer.own for row in rows]
            least = -float(np.log(_SETTLED)) * layer.time_constant if flat else 0.0
        else:
            watched, least = [*(self.writes()[i] for i in rows), *flat], 0.0
            processes = [loops.process(mv, cv) for mv in layer.handles for cv in watched]
        return max(least, *(_settling_time(p, layer.time_constant) for p in processes))

    def _flat_in(self) -> list[str]:
        """The reads whose effect on an output no linear model at the optimum shows."""
        at, nearby = self._slopes[0], self._slopes[1:]
        flat = np.any(np.abs(nearby - at) > np.abs(at), axis=(0, 1))
        steady = {name for group in estimate_signals(self._layer.plant)[2:] for name in group}
        return [n for n, yes in zip(self.reads(), flat, strict=True) if yes and n not in steady]

    @cached_property
    def _slopes(self) -> Array:
        """(points, outputs, reads): at the optimum, then at rest to both sides of each handle."""
        layer, names = self._layer, self.reads()
        truth, errors = layer.plant.signals(*layer.symbols), ca.SX.sym("e", len(names))
        truth |= zip(
            (p.name for p in layer.plant.parameters), entries(layer.symbols[3]), strict=True
        )
        signals = {
            name: truth.get(name, truth.get(name.partition(".")[2], 0.0)) + error
            for name, error in zip(names, entries(errors), strict=True)
        }
        outputs = column(measure(signals) for measure in self._readings.values())
        arguments = [column(layer.symbols[:2]), column(layer.symbols[2:]), errors]
        slopes = ca.Function("slopes", arguments, [ca.jacobian(outputs, errors)])
        moves = (layer.follow * layer.reach * _NEARBY).T
        nearby = np.clip(layer.z + np.vstack([moves, -moves]), layer.lower, layer.upper)
        found = np.array([slopes(z, layer.given, 0).full() for z in [layer.z, *nearby]])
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
        values = column(signals[name] for name in self.signals)
        return {"last": values, "before": values}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        now = column(signals[name] for name in self.signals)
        variances = (now - 2 * state["last"] + state["before"]) ** 2 / 6
        outputs = dict(zip(self.writes(), entries(variances), strict=True))
        return {"last": now, "before": state["last"]}, outputs


def _open_loop(layer: Layer, index: int, row: int) -> pw.Process:
    """The plant alone, from an input in z to the cost or a constraint."""
    linear, slopes, j = layer.linear, layer.slopes[1][row], index - len(layer.optimum.x)
    direct = float(slopes @ linear.D[:, j])
    return pw.Process(linear.A, linear.B[:, j], slopes @ linear.C, direct, 0.0, layer.dt)


def _settling_time(process: pw.Process, time_constant: float) -> float:
    from scipy.linalg import expm

    n, dt = len(process.A), process.sample_time
    system = np.block([[process.A, process.B[:, None]], [np.zeros((1, n + 1))]])
    # A loop can be far slower than the plant itself.
    decays = -np.linalg.eigvals(process.A).real
    slowest = max(time_constant, 20 * dt, *(1 / decays[decays * dt > _MARGINAL]))
    times = np.geomspace(dt, 30 * slowest, round(_TIMES_A_DECADE * np.log10(30 * slowest / dt)))
    with np.errstate(all="ignore"):
        response = np.array([process.C @ expm(system * t)[:n, n] + process.D for t in times])
        away = ~(np.abs(response - response[-1]) <= _SETTLED * np.abs(response).max())
    if away[-3:].any():
        raise pw.InputError(
            "the plant does not settle after a step; stabilise it with loops, listed before this "
            "block, and name them in setpoints or held"
        )
    return float(times[np.flatnonzero(away).max(initial=-1) + 1] + process.delay)


@dataclass(frozen=True)
class Residuals(pw.Block):
    """What the model misses of the estimate's motion and of the readings, after a low-pass filter.

    Added to the model, they make it rest where the plant does, whatever is wrong with it.
    """

    time_constant: pw.Time
    _layer: Layer = field(repr=False, compare=False)
    _readings: Sequence[Reading] = field(repr=False, compare=False)

    @staticmethod
    def of(layer: Layer, time_constant: float) -> "Residuals":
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
        return {"x": self._estimate(signals)[0], "missed": ca.SX.zeros(len(self.writes()))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        layer, (x, u, d, p) = self._layer, self._estimate(signals)
        moving = 1.0 * (np.arange(x.numel()) < layer.plant.n_differential)
        rates, values, readings = layer.model(column([x, u]), column([d, p]))
        seen = [(x - state["x"]) * moving / dt, *(measure(signals) for measure in self._readings)]
        now = column([*seen, *(signals[name] for name in layer.looped)])
        now -= column([rates, values[1:, :], readings])
        missed = state["missed"] + dt / (self.time_constant + dt) * (now - state["missed"])
        missed = ca.if_else(finite(missed), missed, state["missed"])
        return {"x": x, "missed": missed}, dict(zip(self.writes(), entries(missed), strict=True))

    def corrections(self, signals: pw.Signals) -> Corrections:
        """The outputs, as a host block has read them."""
        layer, none = self._layer, Corrections.none(self._layer)
        ends = np.cumsum([len(layer.optimum.x), len(layer.equality)])
        balances, constraints, readings = np.split(read(signals, self.writes()), ends)
        return Corrections(balances, np.r_[0.0, constraints], readings, none.slopes)

    def _estimate(self, signals: pw.Signals) -> list[pw.Expr]:
        return [column(signals[n] for n in group) for group in estimate_signals(self._layer.plant)]
