"""SIMC settings for a set of loops, each found in the regions where that loop is in control."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from plantwide.analysis.linear.simc import Tuning, simc
from plantwide.design.synthesis.loops import Loop, LoopSet, Rejected, rounded
from plantwide.design.synthesis.operating_window import Point
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer, closed
from plantwide.errors import SolveError
from plantwide.model.signals import APPLIED

_NOISE_SHARE = 0.03  # of an input's expected move: the most that a sensor's noise may move it
_MOST_CALMING = 10.0
_HIGHEST_PEAK = 1.8
_DETUNING, _DETUNINGS = 1.7, 12
_GAIN_MARGIN = 1.5
_SEPARATION = 3.0  # how much slower a loop is than the one whose setpoint it moves


def tuned_loops(layer: RegulatoryLayer, loop_set: LoopSet, pace: float) -> LoopSet:
    """The loops tuned in order, with all closed-loop time constants multiplied by `pace`."""
    points, done = list(layer.anchors), list[Loop]()
    for loop in loop_set.loops:
        own = [point for point in points if point.region in loop.regions]
        if not own:  # a guard, which takes over from whatever else has its MV
            own = [layer.anchors[0]]
            for other in done:
                if other.mv != loop.mv and own[0].region in other.regions:
                    own = [closed(own[0], other)]
        inner = [k.tau_c for k in layer.loops if k.mv == loop.mv]
        inner += [k.tau_c / pace / 2 for k in done if k.limit and not loop.limit]
        slowest = max(loop.slowest, _SEPARATION * max(inner, default=layer.window.dt))
        loop = tuned(layer, replace(loop, slowest=slowest), own, pace, done)
        done.append(loop)
        points = [closed(p, loop) if p.region in loop.regions else p for p in points]
    return replace(loop_set, loops=tuple(done))


def settling(layer: RegulatoryLayer, loop_set: LoopSet) -> float:
    """The slowest closed-loop time constant at any point. All must be stable, with a margin."""
    window, slowest = layer.window, 0.0
    for factor, start in product((1.0, _GAIN_MARGIN), layer.points):
        point = start
        for loop in loop_set.loops:
            if start.region in loop.regions:
                point = closed(point, loop, factor)
        if math.isinf(time_constant := point.sampled.settling(window.dt)):
            how = "are unstable" if factor == 1 else "have too small a gain margin"
            raise Rejected(f"its loops together {how} at {window.box.describe(start.optimum.d)}")
        if factor == 1:
            slowest = max(slowest, time_constant)
    return slowest


def tuned(
    layer: RegulatoryLayer,
    loop: Loop,
    points: Sequence[Point],
    pace: float,
    earlier: Sequence[Loop] = (),
) -> Loop:
    """The loop with the most cautious of its settings at `points`, given the `earlier` ones."""
    pair = f"{layer.name(loop.mv)} on {loop.reading.signal}"
    try:
        tunings = [_simc(layer, loop, point, pace, earlier) for point in points]
    except SolveError as error:
        raise Rejected(f"the loop of {pair} cannot be tuned: {str(error).split(';')[0]}") from None
    if len({tuning.gain > 0 for tuning in tunings}) > 1:
        raise Rejected(f"the effect of {pair} changes its sign between regions")
    best = min(tunings, key=lambda tuning: abs(tuning.gain / tuning.integral_time))
    gain, integral_time = rounded(best.gain), rounded(best.integral_time)
    return replace(loop, gain=gain, integral_time=integral_time, tau_c=best.tau_c)


def _noise(layer: RegulatoryLayer, loop: Loop, point: Point, earlier: Sequence[Loop]) -> float:
    """The noise in what a loop reads: from sensors, and from inputs that other loops shake."""
    noise, gains = {s.name: s.noise for s in layer.window.plant.sensors}, dict[str, float]()

    def read(by: Loop) -> float:
        weights = by.reading.weights(point.optimum)
        return math.hypot(*(weight * noise.get(name, 0.0) for name, weight in weights.items()))

    for other in (k for k in (*layer.loops, *earlier) if point.region in k.regions):
        gains[other.mv] = gains.get(other.mv, 1.0) * other.gain  # through a cascade
        applied = APPLIED + other.mv
        noise[applied] = math.hypot(noise.get(applied, 0.0), gains[other.mv] * read(other))
    return read(loop)


def _simc(
    layer: RegulatoryLayer, loop: Loop, point: Point, pace: float, earlier: Sequence[Loop]
) -> Tuning:
    window, weights = layer.window, loop.reading.weights(point.optimum)
    process = point.system.loop_process(loop.mv, weights, window.dt)
    tuning = simc(process, loop.slowest or None)
    wanted = max(tuning.tau_c, tuning.model.default_tau_c(window.dt))
    if tuning.model.growth:  # a slower loop on an unstable process is no safer
        return tuning
    noise = _noise(layer, loop, point, earlier)
    allowed = _NOISE_SHARE * layer.expected_move[point.system.inputs.index(loop.mv)]
    jitter = abs(tuning.gain) * tuning.tau_c / wanted * noise / allowed
    calm = wanted * min(max(jitter, 1.0), _MOST_CALMING)
    for count in range(_DETUNINGS):
        tau_c = max(calm * pace, window.dt) * _DETUNING**count
        tuning = tuning if tau_c == tuning.tau_c else simc(process, tau_c)
        if tuning.peak <= _HIGHEST_PEAK:
            break
    return tuning
