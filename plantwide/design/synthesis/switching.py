"""From the loops of the nominal region to all regions: overrides, and variables handed on."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from plantwide.design.synthesis.loops import (
    Key,
    Layout,
    Loop,
    Loops,
    Region,
    acting,
    combined,
    direct,
    inner_loop,
    input_of,
    keys_of,
    rounded,
    without,
)
from plantwide.design.synthesis.regions import RegionModels
from plantwide.design.synthesis.search import Scored, Search, by_score
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED

_WIDTH = 4
_IN_HAND = 0.05  # of its expected move: how far a valve is kept from its limit
_REUSED = 0.5  # what a score is let off for a loop that is there already
_WORTH_IT = 0.3  # what a loop that no limit needs must save in score


class _Chain(NamedTuple):
    """Loops of one region. `loose` has a loop, with no MV yet, for each variable let go."""

    scored: Scored
    loose: Mapping[str, Loop]
    new: frozenset[Key] = frozenset()

    @property
    def faults(self) -> int:
        return self.scored.closed.faults


class Switching(RegionModels):
    """Adds the loops that take over as the active constraints change."""

    def everywhere(self, loops: Loops) -> Layout:
        """The loops of the nominal region, with all that the other regions need."""
        nominal = frozenset({self.nominal})
        loops = tuple(
            loop if loop.handed_from else replace(loop, regions=nominal) for loop in loops
        )
        for region in self.regions[1:]:
            loops = self._extended(loops, region, economic=True)
        return self.laid_out(self.retuned(loops))

    def guarded(self, layout: Layout, region: Region, anchor: Optimum) -> Layout | None:
        """With loops for an active set that a run has met, if any help."""
        self._anchors.setdefault(
            region, anchor if anchor.active in self.regions else self.window.nominal
        )
        own = self.within(layout.regions)
        if len(loops := own._extended(layout.loops, region, economic=False)) > len(layout.loops):
            return replace(own.laid_out(loops), split=layout.split)
        return None

    def assisted(self, loops: Loops) -> Iterator[Loops]:
        """Inputs that rest on a limit take a slow loop's place, and its MV brings them back there.

        That is valve-position control. The loops are those of the nominal region.
        """
        search, window = self.search(self.nominal), self.window
        model, before = search.model, search.scored(loops)
        bounded = [v.name for v in window.plant.inputs if 0 < v.upper - v.lower < math.inf]
        resting = [name for name in bounded if name in model.fixed]
        for slow, crossover in zip(loops, before.closed.crossovers(), strict=True):
            if slow.kept or not slow.feedback or slow.mv not in model.inputs:
                continue
            rest, quick = search.scored(without(loops, [slow])), dict[float, Loop]()
            for loop in search.pairs.proposals(rest.closed, [slow.reading], resting):
                if (tuned := search.added(rest, loop)).closed.crossovers()[-1] > crossover:
                    quick.setdefault(model.fixed[loop.mv] * np.sign(loop.gain), tuned.loops[-1])
            if not quick:
                continue
            (way, first), *opposite = quick.items()
            others = [replace(k, overrides=-way, handed_from=first.mv) for _, k in opposite]
            weights = {APPLIED + k.mv: rounded(first.gain / k.gain) for k in quick.values()}
            position = combined(f"position.{first.mv}", weights) if others else direct(*weights)
            setpoint = window.values(position, [model.anchor])[0]
            if not others:  # alone, it needs room to move either way
                setpoint -= _IN_HAND * model.fixed[first.mv] * window.expected_move[first.mv]
            beneath = search.scored((*rest.loops, first))
            for loop in search.pairs.proposals(beneath.closed, [position], [slow.mv]):
                found = search.retuned(search.added(beneath, replace(loop, setpoint=setpoint)), 2)
                if found.score < before.score + _WORTH_IT:
                    yield (*found.loops, *others)

    def _extended(self, loops: Loops, region: Region, *, economic: bool) -> Loops:
        search, known = self.search(region), {loop.key: loop for loop in loops}
        best = self._repaired(search, self._entered(loops, region), known).scored
        # An MV can have only one loop that is no override, and that one acts wherever it can.
        done = dict.fromkeys(r for loop in loops for r in sorted(loop.regions))
        taken = {mv for other in done for mv in self.free(loops, other)}
        taken |= {k.mv for k in loops if k.feedback and not k.handed_from and not self.limit_of(k)}
        while economic and not best.closed.faults:
            mvs = [mv for mv in best.closed.mvs if mv not in taken]
            added = [
                search.added(best, k)
                for k in search.pairs.proposals(best.closed, search.pairs.readings, mvs)[:3]
            ]
            if not added or (better := by_score(added)[0]).score >= best.score:
                break
            best = better
        for loop in best.loops:
            loop = known.get(loop.key, loop)
            known[loop.key] = replace(loop, regions=loop.regions | {region})
        return tuple(known.values())

    def _entered(self, loops: Loops, region: Region) -> _Chain:
        """The loops that are left in control in a region, before any takes over."""
        search, own, loose = self.search(region), acting(loops, self.nominal), dict[str, Loop]()
        model = search.model
        held = {limit.reading.signal for limit in model.held.values()}
        own = without(
            own, [k for k in own if (inner := inner_loop(own, k.mv)) and inner.cv in held]
        )
        for loop in own[::-1]:
            if self.limit_of(loop) and loop.cv not in held and not loop.kept:
                before, after = (search.scored(each).closed for each in (own, without(own, [loop])))
                own = after.loops if after.unsettled.max() <= before.unsettled.max() else own
        for loop in loops:
            taken = any(k.feedback and (k.mv == loop.mv or k.cv == loop.cv) for k in own)
            there = loop.mv in model.inputs or (
                (inner := inner_loop(own, loop.mv)) and inner.cv not in held
            )
            if there and loop.feedback and not (taken or loop.handed_from or self.limit_of(loop)):
                own = (*own, loop)
        # A valve-position controller keeps an input near its limit, but in use.
        free = [k for k in own if k.feedback and input_of(own, k.mv) not in model.fixed]
        in_use = {name for k in free for name in k.reading.weights(model.anchor)}
        for loop in own:
            if loop.mv in model.fixed and APPLIED + loop.mv not in in_use:
                loose |= _loosened(own, loop, model.fixed[loop.mv])
                own = without(own, [loop])
        return _Chain(search.scored(own), loose)

    def _repaired(self, search: Search, start: _Chain, known: Mapping[Key, Loop]) -> _Chain:
        """Each limit that is not held gets an MV. What loses its MV to it may need one in turn."""

        def merit(chain: _Chain) -> float:
            return round(chain.scored.score - _REUSED * len(chain.new & known.keys()), 5)

        def longer(beam: list[_Chain]) -> list[_Chain]:
            links = (link for chain in beam for link in self._links(search, chain, known))
            return sorted(links, key=merit)[:_WIDTH]

        beam, best = [start], start
        if not start.faults:  # A variable that is let go may still be worth more than another.
            better = (c for c in longer(beam) if c.scored.score < start.scored.score - _WORTH_IT)
            return next(better, start)
        while best.faults and (beam := longer(beam)):
            best = next((chain for chain in beam if chain.faults < best.faults), best)
        return best

    def _links(self, search: Search, chain: _Chain, known: Mapping[Key, Loop]) -> Iterator[_Chain]:
        """The chain with one more loop: on an MV that is idle, or in another loop's place."""
        loops, unheld = chain.scored.loops, chain.scored.closed.unheld
        wanted = {cv: Loop(k.reading, "", 0.0, overrides=k.sign) for cv, k in unheld.items()}
        if not (wanted := wanted | dict(chain.loose)):
            return
        readings = [loop.reading for loop in wanted.values()]
        for ousted in (None, *(k for k in loops if k.feedback and k.key not in chain.new)):
            rest = chain.scored if ousted is None else search.scored(without(loops, [ousted]))
            if not chain.new <= keys_of(rest.loops):
                continue
            mvs = [ousted.mv] if ousted else None
            for found in search.pairs.proposals(rest.closed, readings, mvs)[:2]:
                role = wanted[found.cv]
                if loop := known.get(found.key):
                    scored = search.scored((*rest.loops, loop))
                else:
                    loop = replace(found, overrides=role.overrides, handed_from=role.handed_from)
                    scored = search.added(rest, loop)
                side = role.overrides * np.sign(loop.gain)
                loose = {**chain.loose, **(_loosened(loops, ousted, side) if ousted else {})}
                yield _Chain(scored, loose, chain.new | {loop.key})


def _loosened(loops: Loops, loop: Loop, side: float) -> dict[str, Loop]:
    """The variables that drift if a loop's MV is capped (`side` +1) or propped up (−1)."""
    if not loop.feedback:
        return {}
    side *= np.sign(loop.gain)
    loose = {loop.cv: Loop(loop.reading, "", 0.0, overrides=-side, handed_from=loop.mv)}
    for outer in (k for k in loops if k.mv == loop.port):
        loose |= _loosened(loops, outer, side)
    return loose
