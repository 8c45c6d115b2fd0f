"""Constraints, bounds and trips as limits on signals that a PI loop can hold, with back-offs."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.special import ndtr

from plantwide.analysis.steady.inferred import fewest_rows, weights_in
from plantwide.design.synthesis.loops import Limit, Reading, Weights, combined, direct, rounded
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.errors import InputError
from plantwide.model.algebra import Array, scaled_rows
from plantwide.model.plant import TRIP, Constraint, names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED, TRUE
from plantwide.study.results.feasibility import default_tolerances

_SHARE_OF_TOLERANCE = 0.3  # what the mean violation from a bias may use up
_INSIDE_BOUND, _INSIDE_TRIP = 0.25, 0.6  # of the way to the nearest optimum


def find_limits(window: OperatingWindow) -> dict[str, Limit]:
    """All limits that the sensors can tell, by name."""
    limits, tolerances = dict[str, Limit](), default_tolerances(window.nominal, window.corners)
    for constraint in window.plant.constraints:
        sensor = f"{constraint.name.replace('.', '_')}_sensor"
        advice = f'add a sensor, as in m.measure("{sensor}", <its expression>)'
        found = _Inference(window, constraint, steady=False)
        if not found.signals:  # a sensor that lags, such as a thermowell, tells it in the end
            found = _Inference(window, constraint, steady=True)
        if found.signals and (limit := found.limit()):
            limit = _apart(limit, [k for k in limits.values() if k.name in window.active], window)
            limits[constraint.name] = found.backed_off(limit, tolerances[constraint.name])
        elif constraint.name in window.active:
            raise InputError(
                f"constraint {constraint.name!r} is active at the optimum, but nothing measures "
                f"it, and it does not follow from the sensors and the inputs; {advice}"
            )
        else:
            window.notes.append(
                f"nothing measures constraint {constraint.name!r}, which is never active at the "
                f"optimum, so no loop guards it; {advice}"
            )
    for state in window.plant.states:
        for side, sign in (("lower", -1.0), ("upper", 1.0)):
            if math.isfinite(bound := getattr(state, side)):
                name = f"{state.name}.{side}"
                limits = _inside(window, name, state.name, bound, sign, _INSIDE_BOUND) | limits
    for trip in window.plant.trips:
        limits |= _inside(window, TRIP + trip, TRIP + trip, 0.0, 1.0, _INSIDE_TRIP)
    return limits


def _apart(limit: Limit, others: list[Limit], window: OperatingWindow) -> Limit:
    """The second side of a band gets a signal of its own, so that it can have its own loop."""
    signal = limit.reading.signal
    shared = limit.name in window.active and any(k.reading.signal == signal for k in others)
    if shared and signal in names(window.plant.sensors):
        return replace(limit, reading=combined(f"sum.{limit.name}", {signal: 1.0}))
    return limit


def _inside(
    window: OperatingWindow, name: str, signal: str, bound: float, sign: float, share: float
) -> dict[str, Limit]:
    """A limit some way inside the bound of a true signal, if one sensor reads that."""
    found = _Inference(window, Constraint(name, signal), steady=False, alone=True)
    if not found.signals or not (zero := found.limit()) or zero.reading.blocks:
        return {}
    gain = found.weights(window.nominal)[zero.reading.signal]
    edge, values = zero.value + bound / gain, window.values(zero.reading, window.optima)
    value = edge + share * (values[np.abs(values - edge).argmin()] - edge)
    return {name: Limit(name, zero.reading, rounded(value, 6), sign * zero.sign)}


class _Inference:
    """The fewest `signals` that fix a constraint's value: at any time, or at `steady` state."""

    def __init__(
        self, window: OperatingWindow, constraint: Constraint, *, steady: bool, alone: bool = False
    ) -> None:
        self._window, self._constraint, self._steady = window, constraint, steady
        self._points = list(dict.fromkeys([*window.anchors, *window.corners]))
        # An input is known without noise or delay, and so is a sensor that reads sooner.
        delays = {sensor.name: sensor.dead_time(0.0) for sensor in window.plant.sensors}
        signals = sorted(window.readable, key=lambda name: delays.get(name, -1.0))
        if alone:  # most states have no sensor, which this shows at once
            rows = self._jacobian(window.nominal, signals)
            rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            signals = [s for s, c in zip(signals, rows @ rows[-1], strict=False) if abs(c) > 0.999]
        jacobians = [self._jacobian(point, signals) for point in self._points if signals]
        self.signals = [signals[row] for row in fewest_rows(jacobians)] if signals else []

    def weights(self, point: Optimum) -> Weights:
        """Those of the signals in the constraint's gradient."""
        weights, _ = weights_in(self._jacobian(point, self.signals))
        return dict(zip(self.signals, weights.tolist(), strict=True))

    def limit(self) -> Limit | None:
        """The constraint as a limit on one signal, on a sum of several, or on a value computed."""
        name, equality, signals = self._constraint.name, self._constraint.equality, self.signals
        # Only where g is zero need it be linear, as is flow / order − 1.
        points = [point for point in self._points if name in point.active]
        points = points if len(points) > len(signals) else self._points
        gains = np.array([list(self.weights(point).values()) for point in points])
        shapes = gains / np.abs(gains[:, :1]) if points is not self._points else gains
        if np.allclose(shapes, shapes[0], rtol=1e-6, atol=0.0):
            at = np.array([self._window.measured(points[0])[signal] for signal in signals])
            level = (gains[0] @ at - points[0].signals[self._constraint.signal]) / gains[0, 0]
            level = rounded(level, 10) if abs(level) > 1e-8 * abs(at[0]) else 0.0
            sign = float(np.sign(gains[0, 0]))
            if len(signals) == 1:
                return Limit(name, direct(signals[0]), level, sign, equality)
            short = {s: rounded(w / gains[0, 0], 8) for s, w in zip(signals, gains[0], strict=True)}
            return Limit(name, combined(f"sum.{name}", short), level, sign, equality)
        if self._steady or name not in names(self._window.plant.constraints):
            return None
        sensors, output = [s for s in signals if not s.startswith(APPLIED)], f"value.{name}"
        table = {"block": "constraint-value", "constraint": name, "sensors": sensors}
        reading = Reading(output, self.weights, (table | {"output": output},))
        return Limit(name, reading, 0.0, 1.0, equality)

    def backed_off(self, limit: Limit, tolerance: float) -> Limit:
        """The limit with as much back-off as keeps a sensor's bias from making a run infeasible."""
        window, first = self._window, self.signals[0]
        weights = self.weights(window.nominal)
        bias = math.hypot(*(weights.get(s.name, 0.0) * s.bias for s in window.plant.sensors))
        z = np.arange(0, 3, 0.25)
        excess = bias * (np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z))
        needed = z[min(np.sum(excess > _SHARE_OF_TOLERANCE * tolerance), len(z) - 1)]
        per_unit = abs(weights[first] / limit.reading.weights(window.nominal)[first])
        return (
            limit
            if limit.equality
            else replace(limit, back_off=rounded(needed * bias / per_unit, 3))
        )

    def _jacobian(self, point: Optimum, signals: list[str]) -> Array:
        """That of the signals and then of the constraint, to all that can move."""
        plant, system = self._window.plant, self._window.system(point)
        moves = self._window.expected_move
        moving = [moves[name] > 0 for name in names(plant.inputs + plant.disturbances)]
        rows = [system.outputs[name] for name in (*signals, TRUE + self._constraint.signal)]
        jacobian = np.c_[system.C, (system.D * system.sizes)[:, moving]][rows]
        if not self._steady:
            return np.asarray(jacobian)
        balances = scaled_rows(np.c_[system.A, (system.B * system.sizes)[:, moving]])
        return np.asarray(jacobian @ scipy.linalg.null_space(balances))
