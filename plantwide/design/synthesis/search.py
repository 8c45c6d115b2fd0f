"""The search for loops in one region: a beam that adds a loop at a time, and then swaps."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.linear_loops import ClosedLoops, RegionModel
from plantwide.design.synthesis.loops import (
    Loop,
    Loops,
    Reading,
    inner_loop,
    input_of,
    keys_of,
    without,
)
from plantwide.design.synthesis.pairs import BLOCK, Pairs, is_position
from plantwide.design.synthesis.systems import Contour
from plantwide.model.algebra import Array
from plantwide.model.signals import APPLIED

# Powers of two, by which a gain and an integral time are changed.
NEAR = np.array(list(itertools.product([0, -1, 1, -0.3, 0.3], repeat=2))).T
FAR = np.array(
    list(itertools.product([0, -0.5, 0.5, -1, 1, -2, 2, -3.5, 3.5], [0, -1, 1, -2.5, 2.5]))
).T

_SLUGGISH = 0.7  # what an inner loop adds to a score if it is slower than its outer one
_BETTER, _PROMISING, _WORTH_A_RUN = 0.005, 1.5, 2.5  # differences in score
_WIDTH, _ROUNDS, _MOST_EXCHANGES = 4, 3, 15


class Scored(NamedTuple):
    """Loops, and their score with what each loop costs."""

    score: float
    closed: ClosedLoops

    @property
    def loops(self) -> Loops:
        """As they are tuned."""
        return self.closed.loops


def by_score(found: Iterable[Scored]) -> list[Scored]:
    """The best first, and each set of pairs once."""
    ranked: dict[object, Scored] = {}
    for each in sorted(found, key=lambda scored: round(scored.score, 5)):
        ranked.setdefault(keys_of(each.loops), each)
    return list(ranked.values())


def other_tunings(loop: Loop, powers: Array, contour: Contour) -> tuple[Array, Array]:
    """A loop's gain and integral time, times the `powers` of two."""
    gains, times = loop.gain * 2 ** powers[0], loop.integral_time * 2 ** powers[1]
    return gains, times.clip(contour.dt, contour.stay / 4) if loop.feedback else times


class Search:
    """Loops for one region, with `feedforward` too if so. Limits stay paired as in `like`."""

    def __init__(
        self, model: RegionModel, clock: Clock, *, feedforward: bool = False, like: Loops = ()
    ) -> None:
        self.model, self._clock, self.pairs = model, clock, Pairs(model, feedforward=feedforward)
        self._pinned = self._pairing(like)
        self._found: dict[object, tuple[float, Loops]] = {}

    def best(self, start: Loops, count: int) -> list[Scored]:
        """So many of the best sets of loops that have no fault; else those with the fewest."""
        # What is paired first gets the best inputs, so the search starts in several ways.
        pairs, starts = self.pairs, list[Scored]()
        pairs.nested = False  # until plain pairs have done what they can
        orders = [()] if start else [pairs.inventories, pairs.limits, ()]
        for first in dict.fromkeys(map(frozenset, orders)):
            if not (starts and self._clock.is_over(0.3)):
                readings = [reading for reading in pairs.readings if reading.signal in first]
                begun = self.grown(self.scored(start), _WIDTH, readings)
                starts.append(self._swapped(self.grown(begun, _WIDTH // 2), _ROUNDS))
        pairs.nested, best = True, by_score(starts)[0]
        best = self._swapped(self.grown(best, _WIDTH if best.closed.faults else 1), 1)

        seen = [loops for _, loops in sorted(self._found.values(), key=lambda f: round(f[0], 5))]
        others = map(self.scored, [*seen[: count // 2], *self._varied(seen)[:count]])
        finished = (self._pruned(self.retuned(each, 4)) for each in (best, *starts, *others))
        leader, *rest = by_score(map(self._in_ratio, finished))
        found = {leader.loops: leader}
        for each in (each for each in rest if each.score <= leader.score + _WORTH_A_RUN):
            if len(each.loops) <= len(leader.loops) or each.closed.loss < 0.9 * leader.closed.loss:
                found[each.loops] = each
        return by_score(found[loops] for loops in self._varied(list(found))[:count])

    def scored(self, loops: Loops) -> Scored:
        """Some loops as they are."""
        closed = ClosedLoops(self.model, loops)
        price = _SLUGGISH * closed.sluggish() + self.pairs.price(loops)
        return Scored(closed.score + price, closed)

    def added(self, scored: Scored, loop: Loop) -> Scored:
        """With one more loop, tuned for the corners too."""
        return self._retuned(self.scored((*scored.loops, loop)), len(scored.loops), FAR)

    def grown(
        self, start: Scored, width: int = 1, readings: Sequence[Reading] | None = None
    ) -> Scored:
        """The best that a beam finds by adding loops, on any reading or on those given."""
        beam, best = [start], self._noted(start)
        while beam:
            longer = (
                self.added(each, loop)
                for each in beam
                for loop in self.pairs.proposals(each.closed, readings)[: 4 if width > 1 else 2]
            )
            beam = by_score(self._noted(self.retuned(each)) for each in by_score(longer)[:width])
            if not beam or (beam[0].score > best.score and (width == 1 or not best.closed.faults)):
                break
            best = by_score([best, beam[0]])[0]
        return best

    def retuned(self, scored: Scored, sweeps: int = 1) -> Scored:
        """Each loop in turn with the best of some tunings about its own, the newest first."""
        for powers in (NEAR, FAR, NEAR, 0.4 * NEAR)[:sweeps]:
            for index, loop in reversed(list(enumerate(scored.loops))):
                if not (loop.kept or loop.ratio):
                    scored = self._retuned(scored, index, powers)
        return scored

    def _retuned(self, scored: Scored, index: int, powers: Array) -> Scored:
        loops = list(scored.loops)
        gains, times = other_tunings(loops[index], powers, self.model.contour)
        scores = scored.closed.with_tunings(index, gains, times)
        if scores[best := scores.round(7).argmin()] > scored.closed.score - _BETTER / 2:
            return scored
        loops[index] = replace(loops[index], gain=gains[best], integral_time=times[best])
        return by_score([scored, self.scored(tuple(loops))])[0]

    def _pruned(self, scored: Scored) -> Scored:
        """Without the loops that are not worth their block."""
        for loop in (loop for loop in scored.loops[::-1] if not loop.kept):
            scored = by_score([scored, self.scored(without(scored.loops, [loop]))])[0]
        return scored

    def _in_ratio(self, scored: Scored) -> Scored:
        """Feedforward that is nearly a ratio becomes one, which also suits large changes."""
        window = self.model.window
        at = window.measured(window.nominal)
        for index, loop in enumerate(scored.loops):
            inner = inner_loop(scored.loops, loop.mv)
            moved = at.get(inner.cv if inner else APPLIED + loop.mv)
            if not loop.feedback and moved and window.values(loop.reading, window.optima).min() > 0:
                loop = replace(loop, gain=-moved / at[loop.cv], ratio=True)
                other = self.scored((*scored.loops[:index], loop, *scored.loops[index + 1 :]))
                scored = other if other.score < scored.score + BLOCK else scored
        return scored

    def _swapped(self, best: Scored, rounds: int) -> Scored:
        for _ in range(rounds):
            before = best
            for move in itertools.count():
                changed = self._changed(best, move)
                if changed is None or (not best.closed.faults and self._clock.is_over(0.4)):
                    break
                best = changed if changed.score < best.score - _BETTER else best
            best = self.grown(self._pruned(self.retuned(best, 2)))
            if best.score > before.score - BLOCK:
                break
        return best

    def _changed(self, best: Scored, move: int) -> Scored | None:
        """Move number `move`: one loop paired anew, or two, or a new inner loop beneath one."""
        own = [loop for loop in best.loops if not (loop.kept or loop.key in self._pinned)]

        def kinship(two: Sequence[Loop]) -> float:
            """How well each loop could do the other's work."""
            inputs = (input_of(best.loops, loop.mv) for loop in two[::-1])
            return float(np.prod([*map(self.pairs.closeness, (k.reading for k in two), inputs)]))

        twos = itertools.combinations([loop for loop in own if loop.feedback], 2)
        groups = [*((k,) for k in own), *sorted(twos, key=kinship, reverse=True)[:_MOST_EXCHANGES]]
        if move < len(groups):
            return self._paired_anew(best, groups[move])
        outer = [k for k in own if self.pairs.nested and k.feedback and k.mv in self.model.inputs]
        move -= len(groups)
        return self._cascaded(best, outer[move]) if move < len(outer) else None

    def _paired_anew(self, best: Scored, loops: Sequence[Loop]) -> Scored:
        other = self.scored(without(best.loops, loops))
        while len(other.loops) < len(best.loops):
            if not (found := self.pairs.proposals(other.closed, banned=keys_of(loops))):
                break
            other = self._noted(by_score(self.added(other, loop) for loop in found[:3])[0])
        return self._noted(self.retuned(other)) if other.score < best.score + _PROMISING else other

    def _cascaded(self, best: Scored, loop: Loop) -> Scored:
        pairs, rest, found = self.pairs, self.scored(without(best.loops, [loop])), [best]
        read = {other.cv for other in best.loops}
        nearest = [y for y in pairs.readings if y.signal not in read and not is_position(y)]
        nearest.sort(key=lambda reading: -pairs.closeness(reading, loop.mv))
        for reading in (y for y in nearest[:2] if pairs.reaches(y, loop.mv)):
            cascades = []
            for inner in pairs.tight(rest.closed, reading, loop.mv):
                beneath = self.scored((*rest.loops, inner))
                outers = pairs.proposals(beneath.closed, [loop.reading], [inner.port])
                cascades += [self.added(beneath, outer) for outer in outers]
            found += [self._noted(self.retuned(each, 2)) for each in by_score(cascades)]
        return by_score(found)[0]

    def _pairing(self, loops: Loops) -> Collection[object]:
        return keys_of(loop for loop in loops if loop.cv in self.pairs.limits)

    def _varied(self, ranked: Sequence[Loops]) -> list[Loops]:
        """First the best of each way to pair the limits, which the nonlinear plant may favour."""
        turns: dict[object, list[Loops]] = {}
        for loops in ranked:
            turns.setdefault(self._pairing(loops), []).append(loops)
        rows = itertools.zip_longest(*turns.values())
        return [loops for row in rows for loops in row if loops is not None]

    def _noted(self, scored: Scored) -> Scored:
        key = keys_of(scored.loops)
        if not scored.closed.faults and scored.score < self._found.get(key, (np.inf,))[0]:
            self._found[key] = scored.score, scored.loops
        return scored
