"""Which reading an MV may hold, what that costs, and how well each such loop could do."""

import math
from collections.abc import Collection, Sequence
from functools import cache, partial

import numpy as np

from plantwide.design.league.shared_loops import level_sensors
from plantwide.design.synthesis.linear_loops import FAULT, ClosedLoops, RegionModel
from plantwide.design.synthesis.loops import Loop, Loops, Reading, direct, inner_loop, input_of
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import names
from plantwide.model.signals import APPLIED

BLOCK = 0.06
"""What a loop adds to a score."""

_CASCADE, _REMOTE = 0.15, 0.04  # and besides: a cascade, and a pair that is e times as weak
_OWN_FLOW = 3.0  # times as much for an inventory, which one of its own flows should hold
_WEAKEST = 0.01  # of the effect that the strongest input has on a reading
_INTEGRAL_TIMES = np.array([0.15, 1.0, 3.0, 9.0])  # times the crossover frequency
_FEEDFORWARD = np.outer([1, -1], 2.0 ** np.arange(-6, 2.1, 0.5)).ravel()
_MANY_PAIRS = 60


class Pairs:
    """Those of one region. With `feedforward`, its `sources` are the measured disturbances.

    Only while `nested` is set are there cascades and loops on valve positions.
    """

    def __init__(self, model: RegionModel, *, feedforward: bool) -> None:
        self._model, self._shares, self.nested = model, cache(self._effects), True
        signals = {name: direct(name) for name in model.window.readable}
        limits = {limit.reading.signal: limit.reading for limit in model.held.values()}
        self.readings, self.limits = list((signals | limits).values()), set(limits)
        self.inventories = level_sensors(model.anchor, names(model.window.plant.sensors))
        self.sources = [y for y in signals.values() if feedforward and not self._shares(y).any()]

    def proposals(
        self,
        closed: ClosedLoops,
        readings: Sequence[Reading] | None = None,
        mvs: Collection[str] | None = None,
        banned: Collection[object] = (),
    ) -> list[Loop]:
        """The loops that could be added, each with its best tuning, the most promising first.

        An input that rests on a limit, or a cascade's setpoint, is an MV only if `mvs` names it.
        """
        loops, model = closed.loops, self._model
        feedback = [loop for loop in loops if loop.feedback]
        targets = [name for name in model.inputs if name not in model.fixed or name in (mvs or ())]
        for loop in feedback if self.nested else ():
            alone = loop.cv not in self.limits and not loop.handed_from
            shallow = (loop.kept or loop.mv in model.inputs) and not is_position(loop.reading)
            if alone and (shallow or loop.port in (mvs or ())):
                targets.append(loop.port)
        targets = [name for name in targets if mvs is None or name in mvs]
        idle = [name for name in targets if all(loop.mv != name for loop in feedback)]
        unread = {APPLIED + name for name in model.inputs}
        unread -= {APPLIED + loop.mv for loop in feedback if self.nested}
        unread |= {loop.cv for loop in feedback}
        banned = {*banned, *(loop.key for loop in loops)}
        pairs = [
            (y, mv)
            for y in (self.readings if readings is None else readings)
            for mv in idle
            if y.signal not in unread and (y.signal, mv, True) not in banned
            if self.reaches(y, input_of(loops, mv))
        ]
        found = self._tried(closed, pairs, pi=True)
        pairs = [(y, mv) for y in self.sources for mv in targets]
        pairs = [(y, mv) for y, mv in pairs if (y.signal, mv, False) not in banned]
        found += self._tried(closed, pairs, pi=False) if readings is None else []
        return [loop for _, loop in sorted(found, key=lambda pair: round(pair[0], 5))]

    def tight(self, closed: ClosedLoops, reading: Reading, mv: str) -> list[Loop]:
        """A quick inner loop in a few tunings, whatever it does before the outer one acts."""
        contour, process = self._model.contour, closed.responses([reading])[0][:, 0, closed.mvs[mv]]
        gains, times = (part[0, 2 :: len(_INTEGRAL_TIMES)] for part in self._ladder(process[None]))
        distances = np.abs(1 + contour.controller(gains, times) * process)
        robust = np.where(contour.s.imag * times[:, None] > 1, distances, 1.0).min(axis=1) > 0.6
        return list(map(partial(Loop, reading, mv), gains[robust][::-2], times[robust][::-2]))[:4]

    def reaches(self, reading: Reading, moved: str) -> bool:
        """Whether an input acts on a reading with no help from a loop, or on another's valve."""
        if is_position(reading):
            return reading.signal != APPLIED + moved
        return bool(self._shares(reading)[0, self._model.inputs.index(moved)] > _WEAKEST)

    def closeness(self, reading: Reading, moved: str) -> float:
        """An input's effect on a reading at high frequencies, over that of the strongest."""
        return round(float(self._shares(reading)[1, self._model.inputs.index(moved)]), 6)

    def price(self, loops: Loops) -> float:
        """What loops add to a score by their number, and by how far apart their pairs are."""
        return sum(self._price(loop, loops) for loop in loops)

    def _price(self, loop: Loop, others: Loops) -> float:
        if not loop.feedback:
            return BLOCK
        if is_position(loop.reading):
            return BLOCK + _CASCADE
        remote = -math.log(max(self.closeness(loop.reading, input_of(others, loop.mv)), 1e-3))
        remote *= _OWN_FLOW if loop.cv in self.inventories else 1.0
        return BLOCK + _CASCADE * (loop.mv not in self._model.inputs) + _REMOTE * remote

    def _tried(
        self, closed: ClosedLoops, pairs: Sequence[tuple[Reading, str]], *, pi: bool
    ) -> list[tuple[float, Loop]]:
        """The best tuning of each pair, and about what it would score."""
        if not pairs:
            return []
        readings = list(dict.fromkeys(reading for reading, _ in pairs))
        rows, columns = np.array([(readings.index(y), closed.mvs[mv]) for y, mv in pairs]).T
        responses = closed.responses(readings)
        if pi:
            gains, times = self._ladder(responses[0][:, rows, columns].T)
            if len(pairs) > _MANY_PAIRS:  # a coarser ladder will do to pick the pair
                gains, times = gains[:, 1::5], times[:, 1::5]
        else:
            units = [self._span(closed.loops, mv) / self._span((), y.signal) for y, mv in pairs]
            gains = np.outer(units, _FEEDFORWARD)
            times = np.full(gains.shape, math.inf)
        controllers, found = self._model.contour.controller(gains, times), []
        scores = closed.with_loops(responses, rows, columns, controllers, pi)
        for (reading, mv), row, gain, time in zip(pairs, scores, gains, times, strict=True):
            if math.isfinite(score := row[best := row.round(7).argmin()]):
                loop = Loop(reading, mv, float(gain[best]), float(time[best]))
                score += self._price(loop, closed.loops) - FAULT * (pi and loop.cv in closed.unheld)
                found.append((score, loop))
        return found

    def _ladder(self, processes: Array) -> tuple[Array, Array]:
        """For each process, PI tunings that cross over at frequencies all along the band."""
        contour = self._model.contour
        places = np.arange(len(contour.s))[contour.band][8:-6:3].repeat(len(_INTEGRAL_TIMES))
        times = np.resize(_INTEGRAL_TIMES, len(places)) / contour.s[places].imag
        times = times.clip(contour.dt, contour.stay / 4)
        loop_gains = processes[:, places] * (1 + contour.dt / (contour.z[places] - 1) / times)
        gains = np.where(loop_gains.imag < 0, 1, -1) / np.maximum(np.abs(loop_gains), 1e-30)
        return gains, np.broadcast_to(times, gains.shape)

    def _span(self, loops: Loops, name: str) -> float:
        """How far an MV or a signal moves."""
        window = self._model.window
        if name in self._model.inputs:
            return window.expected_move[name]
        inner = inner_loop(loops, name)
        values = window.values(inner.reading if inner else direct(name), window.corners)
        return float(np.ptp(values) / 2 + (0.1 if inner else 1e-3) * np.abs(values).max()) or 1.0

    def _effects(self, reading: Reading) -> Array:
        """Each input's effect over the strongest's: at best, and at high frequencies."""
        model = self._model
        effects = np.abs(model.response(reading)[0][0, model.contour.band]) * model.moves
        shares = effects / divisor(effects.max(axis=1, keepdims=True))
        return np.array([shares.max(axis=0), shares[len(shares) // 3 :].mean(axis=0)])


def is_position(reading: Reading) -> bool:
    """Whether it is that of some valves."""
    signals = reading.blocks[0].get("inputs", [""]) if reading.blocks else [reading.signal]
    return all(signal.startswith(APPLIED) for signal in signals)
