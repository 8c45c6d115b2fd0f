"""The loops without which a plant does not settle: on inventories and on unstable states."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.model import LinearModel
from plantwide.design.synthesis.loop_tuning import tuned
from plantwide.design.synthesis.loops import Loop, Rejected, direct, listed, rounded
from plantwide.design.synthesis.operating_window import OperatingWindow, Point
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.errors import InputError
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.model.signals import TRUE

_BANDWIDTH = 0.1  # radians a sample: where these loops will act
_UNSEEN = 1e-7
_MOST_PAIRS = 12
_NOISE_MARGIN = 20  # a move is of use if it is this many times the noise
_SATURATES, _CASCADE = 1e-3, 1e-2  # what such a pairing's merit is multiplied by
_GAIN_MARGIN = 1.4


def stabilised(window: OperatingWindow) -> Iterator[RegulatoryLayer]:
    """Layers that make the plant settle at every point of the window, the most promising first."""
    seen = set()
    for layer in _extended(RegulatoryLayer(window)):
        if (key := frozenset((k.mv, k.reading.signal) for k in layer.loops)) not in seen:
            seen.add(key)
            yield layer
    if not seen:
        raise InputError(_diagnosis(RegulatoryLayer(window)))


def _extended(layer: RegulatoryLayer) -> Iterator[RegulatoryLayer]:
    """Depth first: each loop must settle a mode for good, and unsettle none."""
    if not any(layer.unsettled):
        yield layer
        return
    point, window = layer.points[int(np.argmax(layer.unsettled))], layer.window
    for mv, sensor in _pairs(layer, point)[:_MOST_PAIRS]:
        moved = (_drifting(point, window.dt)[point.system.outputs[sensor]] != 0).any()
        poles = point.system.poles.real * window.dt
        trouble = "is unstable" if moved and poles.max() > 1e-7 else "integrates"
        why = f"{sensor} {trouble}, and {layer.name(mv)} has a fast and strong hold on it"
        if not _saturates(window, mv):
            why += " and is at no limit at any optimum"
        setpoint = rounded(window.measured(window.nominal)[sensor], 8)
        loop = Loop(mv, direct(sensor), setpoint, window.shares, why)
        if (better := _closed(layer, loop, point)) is not None:
            yield from _extended(better)


def _pairs(layer: RegulatoryLayer, point: Point) -> list[tuple[str, str]]:
    """(input, sensor), by the share of the sensor's movement that the input has in those modes."""
    window, system = layer.window, point.system
    spread = np.abs(system.response(1j * _BANDWIDTH / window.dt)) @ layer.expected_move
    drifting, merits = np.abs(_drifting(point, window.dt)) * layer.expected_move, {}
    taken = {loop.reading.signal for loop in layer.loops}
    for sensor in (s for s in window.plant.sensors if s.name not in taken):
        row, late = system.outputs[sensor.name], 1 + sensor.dead_time(window.dt) / window.dt / 10
        for column, mv in enumerate(names(window.plant.inputs)):
            if drifting[row, column] > _UNSEEN * spread[row]:
                merit = drifting[row, column] / (spread[row] + _NOISE_MARGIN * sensor.noise) / late
                # A sensor that moves further for a while than those modes do would mislead.
                merit *= min(1.0, spread[row] / drifting[row].sum()) ** 2
                merit *= _SATURATES if _saturates(window, mv) else 1.0
                merits[mv, sensor.name] = merit * (_CASCADE if layer.outer(mv) else 1.0)
    return sorted(merits, key=lambda pair: -rounded(merits[pair], 5))


def _drifting(point: Point, dt: float) -> Array:
    """The part of the response at the loops' bandwidth that is due to modes that do not settle."""
    system = point.system
    form, basis, n = scipy.linalg.schur(system.A, "complex", sort=lambda p: p.real * dt > -1e-9)
    b, c = basis.conj().T @ system.B, system.C @ basis
    coupling = scipy.linalg.solve_sylvester(form[:n, :n], -form[n:, n:], form[:n, n:])
    part = LinearModel(form[:n, :n], b[:n] + coupling @ b[n:], c[:, :n], 0 * system.D)
    return part.response(1j * _BANDWIDTH / dt)


def _saturates(window: OperatingWindow, mv: str) -> bool:
    return any({f"{mv}.lower", f"{mv}.upper"} & set(region) for region in window.shares)


def _closed(layer: RegulatoryLayer, loop: Loop, point: Point) -> RegulatoryLayer | None:
    """The layer with the loop, by SIMC or else by a search of gains, if that settles a mode."""

    def robust(trial: Loop) -> bool:
        for factor in (1.0, _GAIN_MARGIN, 1 / _GAIN_MARGIN):
            after = layer.closing(replace(trial, gain=trial.gain * factor)).unsettled
            if max(after) >= max(layer.unsettled) or any(np.greater(after, layer.unsettled)):
                return False
        return True

    inner = layer.outer(loop.mv)
    with suppress(Rejected):
        first = tuned(layer, replace(loop, slowest=4 * inner.tau_c if inner else 0.0), [point], 1.0)
        if robust(first):
            return layer.closing(first)
    for trials in _searches(layer, loop, point):
        if good := [trial for trial in trials if robust(trial)]:
            return layer.closing(good[len(good) // 2])
    return None


def _searches(layer: RegulatoryLayer, loop: Loop, point: Point) -> Iterator[Sequence[Loop]]:
    """Ladders of gains, for a process that SIMC does not cover."""
    dt, system = layer.window.dt, point.system
    weights = loop.reading.weights(point.optimum)
    response = system.row(weights, system.response(1j * _BANDWIDTH / dt))
    unit = 1 / abs(response[system.inputs.index(loop.mv)])
    why = f"{loop.why}; SIMC does not cover this process, so the gains come from a search"
    factors = 2.0 ** np.arange(-5, 3, 1.5 if layer.window.large else 0.5)
    for samples, sign in itertools.product((80, 400), (1, -1)):
        base = replace(loop, why=why, integral_time=rounded(samples * dt))
        yield [
            replace(base, gain=rounded(sign * unit * k), tau_c=dt / _BANDWIDTH / k) for k in factors
        ]


def _diagnosis(layer: RegulatoryLayer) -> str:
    """What is missing for the first mode that no loop settles."""
    window, point = layer.window, layer.points[int(np.argmax(layer.unsettled))]
    system, plant = point.system, window.plant
    poles, left, right = scipy.linalg.eig(system.A, left=True)
    states = plant.states[: plant.n_differential]
    rows, everything = [system.outputs[TRUE + state.name] for state in states], []
    for mode in np.flatnonzero(poles.real * window.dt > -1e-9):
        shape = np.abs(system.C[rows] @ right[:, mode]) / [state.size for state in states]
        name = states[int(shape.argmax())].name
        everything.append(name)
        what = "is unstable" if poles[mode].real * window.dt > 1e-7 else "integrates"
        sensors = system.C[: len(plant.sensors)]
        if np.all(np.abs(sensors @ right[:, mode]) <= _UNSEEN * np.abs(sensors).sum(axis=1)):
            return (
                f"the plant is unobservable: state {name!r} {what}, and no sensor sees it; "
                f'add one, as in m.measure("{name}", {name})'
            )
        pushes = system.B[:, : len(plant.inputs)]
        if np.all(np.abs(left[:, mode].conj() @ pushes) <= _UNSEEN * np.abs(pushes).sum(axis=0)):
            return f"state {name!r} {what}, and no input moves it; add one that does, with m.input"
    return (
        f"no PI loops were found that stabilise {listed(dict.fromkeys(everything))}; add a sensor "
        "or an input that acts more directly, or close an inner loop in the plant's own equations"
    )
