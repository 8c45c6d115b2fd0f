"""The constraints and bounds as limits on signals that a PI loop can hold, and their back-offs."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from plantwide.analysis.steady.inferred import fewest_rows, weights_in
from plantwide.design.synthesis.loops import Limit, Reading, combined, direct, rounded
from plantwide.design.synthesis.operating_window import OperatingWindow, Point
from plantwide.design.synthesis.systems import Weights
from plantwide.errors import InputError
from plantwide.model.algebra import Array
from plantwide.model.plant import Constraint
from plantwide.model.signals import APPLIED, TRUE
from plantwide.study.results.feasibility import default_tolerances

_SHARE_OF_TOLERANCE = 0.3  # what the mean violation from a bias may use up
_INSIDE_BOUND = 0.25  # of the way from a state's bound to the nearest optimum


def find_limits(window: OperatingWindow) -> dict[str, Limit]:
    """The input bounds that are ever active, and all other limits that the sensors can tell."""
    active, limits = window.active, {}
    for constraint in window.plant.constraints:
        sensor = f"{constraint.name.replace('.', '_')}_sensor"
        advice = f'add a sensor, as in m.measure("{sensor}", <its expression>)'
        if (limit := _measured(window, constraint)) is not None:
            limits[constraint.name] = limit
        elif constraint.name in active:
            raise InputError(
                f"constraint {constraint.name!r} is active at the optimum, but nothing measures "
                f"it, and it does not follow from the sensors and the inputs; {advice}"
            )
        else:
            window.notes.append(
                f"nothing measures constraint {constraint.name!r}, which is never active at the "
                f"optimum, so no loop guards it; {advice}"
            )
    for variable in window.plant.inputs:
        for side, sign in (("lower", -1.0), ("upper", 1.0)):
            if (name := f"{variable.name}.{side}") in active:
                reading, value = direct(APPLIED + variable.name), getattr(variable, side)
                limits[name] = Limit(name, reading, value, sign, bounds=variable.name)
    return limits | _state_bounds(window)


def _state_bounds(window: OperatingWindow) -> dict[str, Limit]:
    """Limits a little inside the bounds of the states that one sensor reads."""
    found, optima = {}, np.array([o.x for o in (window.nominal, *window.corners)])
    for state, values in zip(window.plant.states, optima.T, strict=True):
        sides = [("lower", -1.0, values.min()), ("upper", 1.0, values.max())]
        if not (sides := [side for side in sides if math.isfinite(getattr(state, side[0]))]):
            continue
        itself = Constraint(state.name, state.name, state.unit)
        zero = _measured(window, itself)
        if zero is None or zero.reading.blocks:
            continue
        signal = zero.reading.signal
        gain = _weights(window, window.anchors[0], itself, [signal])[signal]
        for side, sign, nearest in sides:
            bound, name = getattr(state, side), f"{state.name}.{side}"
            value = zero.value + (bound + _INSIDE_BOUND * (nearest - bound)) / gain
            found[name] = Limit(name, zero.reading, rounded(value, 6), sign * zero.sign)
    return found


def backed_off(window: OperatingWindow, limits: Mapping[str, Limit]) -> dict[str, Limit]:
    """The limits with as much back-off as keeps a sensor's bias from making a run infeasible."""
    point, found = window.anchors[0], dict(limits)
    tolerances = default_tolerances(window.nominal, window.corners)
    for constraint in (c for c in window.plant.constraints if c.name in limits and not c.equality):
        limit = limits[constraint.name]
        signals = list(limit.reading.weights(point.optimum))
        weights = _weights(window, point, constraint, signals)
        bias = math.hypot(*(weights.get(s.name, 0.0) * s.bias for s in window.plant.sensors))
        z = np.arange(0, 3, 0.25)
        excess = bias * (np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z))
        needed = z[min(np.sum(excess > _SHARE_OF_TOLERANCE * tolerances[limit.name]), len(z) - 1)]
        per_unit = abs(weights[signals[0]] / limit.reading.weights(point.optimum)[signals[0]])
        found[limit.name] = replace(limit, back_off=rounded(needed * bias / per_unit, 3))
    return found


def _measured(window: OperatingWindow, constraint: Constraint) -> Limit | None:
    """The constraint as a limit on one signal, on a sum of several, or on a value computed."""
    name, equality = constraint.name, constraint.equality
    signals = _sources(window, constraint)
    if not signals:
        return None
    weights = [_weights(window, point, constraint, signals) for point in window.points]
    gains = np.array([list(w.values()) for w in weights])
    if np.allclose(gains, gains[0], rtol=1e-6, atol=0.0):
        at = window.measured(window.nominal)
        g = window.nominal.signals[constraint.signal]
        level = sum(weights[0][s] * at[s] for s in signals) - g
        if len(signals) == 1:
            value, sign = rounded(level / gains[0, 0], 10), float(np.sign(gains[0, 0]))
            return Limit(name, direct(signals[0]), value, sign, equality)
        short = {signal: rounded(weight, 10) for signal, weight in weights[0].items()}
        return Limit(name, combined(f"sum.{name}", short), rounded(level, 10), 1.0, equality)
    sensors = [signal for signal in signals if not signal.startswith(APPLIED)]
    output = f"value.{name}"
    table = {"block": "constraint-value", "constraint": name, "sensors": sensors, "output": output}
    by_optimum = {point.optimum: w for point, w in zip(window.points, weights, strict=True)}
    return Limit(name, Reading(output, by_optimum.__getitem__, (table,)), 0.0, 1.0, equality)


def _sources(window: OperatingWindow, constraint: Constraint) -> list[str]:
    """The fewest signals that fix the constraint's value, or none if all together do not."""
    # An input is known without noise or delay, and so is a sensor that reads sooner.
    delays = window.anchors[0].system.sensor_delays(window.dt)
    signals = sorted(window.readable, key=lambda name: delays.get(name, -1.0))
    jacobians = [_jacobian(window, point, constraint, signals) for point in window.points]
    return [signals[row] for row in fewest_rows(jacobians)]


def _weights(
    window: OperatingWindow, point: Point, constraint: Constraint, signals: list[str]
) -> Weights:
    """The weights of signals that fix the constraint, in its gradient."""
    weights, _ = weights_in(_jacobian(window, point, constraint, signals))
    return dict(zip(signals, weights.tolist(), strict=True))


def _jacobian(
    window: OperatingWindow, point: Point, constraint: Constraint, signals: list[str]
) -> Array:
    """That of the signals and then of the constraint, to the states and to what else can move."""
    system = point.system
    moving = [window.expected_move[name] > 0 for name in system.inputs]
    rows = [system.outputs[name] for name in (*signals, TRUE + constraint.signal)]
    return np.asarray(np.c_[system.C, (system.D * system.sizes)[:, moving]][rows])
