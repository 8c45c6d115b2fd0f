"""Which input holds which constraint, by the RGA, the speed and the strength of the response."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plantwide.analysis.linear.half_rule import factorise, reduce_order
from plantwide.analysis.linear.pairing import (
    changes_sign,
    has_effect,
    interaction,
    relative_gain_array,
)
from plantwide.design.synthesis.loops import Limit, Reading, listed, rounded
from plantwide.design.synthesis.operating_window import Point, Region
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.errors import SolveError
from plantwide.model.algebra import Array

_MOST_TRIED = 3000
# Penalties, on a scale where 1 is a loop that is e times slower or weaker than it could be.
_WRONG_SIGN, _RUNS_OUT, _CLASH = 10.0, 6.0, 100.0


class Response(NamedTuple):
    """How a signal answers an MV: the move over the MV's range, and the time to correct it."""

    strength: float
    time: float
    inverse: bool


@dataclass(frozen=True, eq=False)
class Pairing:
    """The MV of each limit. `holders` says, for each region, which limit has each MV there.

    A limit in `helped` bounds an MV that a constraint needs, so another MV keeps it off there.
    """

    mvs: Mapping[str, str]
    holders: Mapping[Region, Mapping[str, Limit]]
    helped: Collection[str]
    why: Mapping[str, str]
    penalty: float


def responses(layer: RegulatoryLayer, point: Point, reading: Reading) -> dict[str, Response]:
    """The response to each MV that has a lasting effect."""
    system, weights, dt = point.system, reading.weights(point.optimum), layer.window.dt
    gains, found = system.row(weights, system.gains), {}
    strengths = {s: gains[system.inputs.index(s)] * span for s, span in layer.input_range.items()}
    effective = has_effect(np.array(list(strengths.values())))
    for mv, strength in itertools.compress(strengths.items(), effective):
        try:
            process = system.loop_process(mv, weights, dt)
            factors = factorise(process)
        except SolveError:
            continue
        model = reduce_order(factors, dt, None, second_order=False)
        time = max(model.default_tau_c(dt), 3 * dt) + model.delay
        inverse = bool(factors.delay > process.delay + 3 * dt)
        found[mv] = Response(float(strength), time, inverse)
    return found


def drawback(options: Mapping[str, Response], mv: str) -> float:
    """How much slower and weaker an MV is than the best, on a logarithmic scale."""
    if mv not in options:
        return _CLASH
    fastest = min(r.time for r in options.values())
    strongest = max(abs(r.strength) for r in options.values())
    return math.log(options[mv].time / fastest * strongest / abs(options[mv].strength))


class Pairer:
    """Ranks the ways to give each limit that is ever active an MV."""

    def __init__(self, layer: RegulatoryLayer, limits: Mapping[str, Limit]) -> None:
        self.layer, self.limits = layer, limits
        signals = {layer.signal(mv): mv for mv in layer.input_range}
        self.own = {
            n: signals[k.reading.signal] for n, k in limits.items() if k.reading.signal in signals
        }
        """The limits that bound an MV itself, and so need no loop."""
        self._responses = {
            name: [responses(layer, p, limit.reading) for p in layer.anchors if name in p.region]
            for name, limit in limits.items()
            if name not in self.own
        }

    def ranked(self) -> list[Pairing]:
        """All sensible pairings, the best first."""
        paired = [name for name, found in self._responses.items() if found and any(found)]
        width = max(1, int(_MOST_TRIED ** (1 / max(len(paired), 1))))
        options = [self._by_merit(name, self.layer.input_range)[:width] for name in paired]
        choices = (dict(zip(paired, mvs, strict=True)) for mvs in itertools.product(*options))
        found = sorted(map(self._judged, choices), key=lambda pairing: round(pairing.penalty, 4))
        return [pairing for pairing in found if pairing.penalty < found[0].penalty + _CLASH / 2]

    def guard_mv(self, name: str, pairing: Pairing) -> str | None:
        """The best MV for a loop that guards a constraint that is never active, if any."""
        anchor = self.layer.anchors[0]
        options = responses(self.layer, anchor, self.limits[name].reading)
        busy = pairing.holders[anchor.region]
        ranked = sorted(options, key=lambda s: (s in busy, rounded(drawback(options, s), 5)))
        return ranked[0] if ranked else None

    def _by_merit(self, name: str, mvs: Iterable[str]) -> list[str]:
        return sorted(mvs, key=lambda mv: rounded(self._drawback(name, mv), 5))

    def _drawback(self, name: str, mv: str) -> float:
        found = self._responses[name]
        penalty = float(np.mean([drawback(options, mv) for options in found]))
        if changes_sign(np.array([options[mv].strength for options in found if mv in options])):
            penalty += _WRONG_SIGN
        return penalty

    def _judged(self, mvs: dict[str, str]) -> Pairing:
        layer, penalty = self.layer, sum(self._drawback(name, mv) for name, mv in mvs.items())
        holders: dict[Region, dict[str, Limit]] = {point.region: {} for point in layer.anchors}
        rga: dict[str, list[float]] = {name: [] for name in mvs}
        blocked: dict[str, list[Region]] = {}
        for point in layer.anchors:
            holding = holders[point.region]
            for name in point.region:
                if name in mvs:
                    if mvs[name] in holding:
                        penalty += _CLASH
                    holding.setdefault(mvs[name], self.limits[name])
            diagonal = np.diag(relative_gain_array(holding_gains(point, holding)))
            penalty += interaction(diagonal, _WRONG_SIGN).sum() / math.sqrt(len(holders))
            for limit, value in zip(holding.values(), diagonal, strict=True):
                rga[limit.name].append(value)
            for name in (name for name in point.region if name in self.own):
                if self.own[name] in holding:
                    blocked.setdefault(name, []).append(point.region)
                holding.setdefault(self.own[name], self.limits[name])
        why = {name: self._why(name, mv, rga[name]) for name, mv in mvs.items()}
        for name, regions in blocked.items():
            spare = [s for s in layer.input_range if all(s not in holders[r] for r in regions)]
            needed = holders[regions[0]][self.own[name]].name
            options = [s for s in spare if self._drawback(needed, s) < _WRONG_SIGN]
            penalty += _RUNS_OUT if options else _CLASH
            if options:
                mvs[name] = self._by_merit(needed, options)[0]
                why[name] = f"where {name} is reached, {needed} needs the help of another input"
                for region in regions:
                    holders[region][mvs[name]] = self.limits[name]
        return Pairing(mvs, holders, [name for name in blocked if name in mvs], why, penalty)

    def _why(self, name: str, mv: str, rga: Sequence[float]) -> str:
        layer, options = self.layer, self._responses[name][0]
        if mv not in options:
            return "no better input is left"
        own, unit = options[mv], layer.window.plant.time_unit
        facts = [f"it can correct an error in about {own.time:.2g} {unit}"]
        if any(abs(value - 1) > 0.005 for value in rga):
            facts.append(f"its relative gain is {max(rga, key=lambda x: abs(x - 1)):.2g}")
        if own.inverse:
            facts.append("the response is inverse at first, which slows the loop")
        for other, response in options.items():
            if other == mv:
                continue
            slower, weaker = response.time / own.time, abs(own.strength / response.strength)
            faults = ["at first goes the wrong way"] if response.inverse else []
            if slower > 1.5:
                faults.append(f"is {slower:.2g} times slower")
            if weaker > 1.5:
                faults.append(f"is {weaker:.2g} times weaker")
            fault = listed(faults) or "would be no better for the structure as a whole"
            facts.append(f"{layer.name(other)} {fault}")
        return "; ".join(facts if len(options) > 1 else ["nothing else moves it", *facts])


def gain_matrix(point: Point, readings: Sequence[Reading], mvs: Sequence[str]) -> Array:
    """The steady-state gains from MVs to readings."""
    system = point.system
    columns = system.gains[:, [system.inputs.index(mv) for mv in mvs]]
    rows = [system.row(reading.weights(point.optimum), columns) for reading in readings]
    return np.reshape(rows, (len(readings), len(mvs)))


def holding_gains(point: Point, holding: Mapping[str, Limit]) -> Array:
    """Those from the MVs that hold limits to the readings of these limits."""
    return gain_matrix(point, [limit.reading for limit in holding.values()], list(holding))
