"""The loops on the constraints, which all candidates share."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from plantwide.design.synthesis.assembly import request
from plantwide.design.synthesis.loops import Loop, LoopSet, rounded
from plantwide.design.synthesis.operating_window import Region
from plantwide.design.synthesis.pairing import Pairer, Pairing
from plantwide.model.signals import PREVIOUS

_BACK_OFF = 0.05  # of its expected move: what an input keeps in hand to stabilise an unstable mode


class ConstraintLayer:
    """A layer and a pairing. `free` gives the regions in which each MV is left to optimise."""

    def __init__(self, pairer: Pairer, pairing: Pairing) -> None:
        self.layer, self.window, self._pairer = pairer.layer, pairer.layer.window, pairer
        self.pairing, holders = pairing, pairing.holders
        free = {s: [r for r in holders if s not in holders[r]] for s in self.layer.input_range}
        # The MVs that are free most often come first, and so are tuned first.
        self.free = dict(sorted(((s, r) for s, r in free.items() if r), key=lambda kv: -len(kv[1])))

    def nominal(self, mvs: Iterable[str]) -> dict[str, float]:
        """The values of MVs at the nominal optimum."""
        measured = self.window.measured(self.window.nominal)
        return {mv: measured[self.layer.signal(mv)] for mv in mvs}

    def loop_set(self, economic: LoopSet, guards: Collection[str]) -> LoopSet:
        """The loops of `economic` under those on the active constraints and on `guards`."""
        own, loops = self._pairer.own, [self._loop(name) for name in self.pairing.mvs]
        loops = [loop for loop in loops if loop.regions]
        loops.sort(key=lambda k: (bool(k.limit and k.limit.name in own), -len(k.regions)))
        loops += [k for name in guards if name not in own and (k := self._guard(name))]
        loops += economic.loops
        active = {name for region in self.pairing.holders for name in region} | {*guards}
        clamps = tuple(
            (mv, self._pairer.limits[name]) for name, mv in own.items() if name in active
        )
        driven = {loop.mv for loop in loops if loop.regions}
        resting = self.nominal(loop.mv for loop in loops if loop.mv not in driven)
        loop_set = LoopSet(tuple(loops), resting | dict(economic.constants), clamps)
        return self._keeping_nominal(loop_set) if economic.keeps_nominal else loop_set

    def _keeping_nominal(self, loop_set: LoopSet) -> LoopSet:
        """The loops with the nominal active constraints held also where they need not be."""
        nominal, loops, held = self.layer.anchors[0].region, list(loop_set.loops), set()
        for index, loop in enumerate(loops):
            if nominal in loop.regions:
                loops[index] = replace(loop, regions=[*loop.regions, *self.free.get(loop.mv, ())])
                held.add(loop.mv)
        constants = self.nominal(loop.mv for loop in loops if loop.mv not in held)
        return replace(loop_set, loops=tuple(loops), constants=constants)

    def _loop(self, name: str) -> Loop:
        layer, limit, mv = self.layer, self._pairer.limits[name], self.pairing.mvs[name]
        regions = [r for r, held in self.pairing.holders.items() if held.get(mv) is limit]
        reading, setpoint = limit.reading, limit.setpoint
        # At its bound an input stops moving, so the helper reads what is asked of it.
        if name in self.pairing.helped:
            bounded = self._pairer.own[name]
            needed = self.pairing.holders[regions[0]][bounded].name
            reading = replace(reading, signal=PREVIOUS + request(layer, bounded, needed))
        elif limit.bounds:
            reading = replace(reading, signal=f"{PREVIOUS}{limit.bounds}.wanted")
            move = self.window.expected_move[limit.bounds]
            spare = _BACK_OFF * move if self.window.growth else 0.0
            setpoint = rounded(setpoint - limit.sign * spare, 8)
        why = f"it is active {self._where(regions)}; {self.pairing.why[name]}"
        if limit.back_off:
            why += f"; the setpoint backs off by {limit.back_off:g} for the sensor's bias"
        return Loop(mv, reading, setpoint, regions, why, limit)

    def _guard(self, name: str) -> Loop | None:
        mv = None if name in self.pairing.mvs else self._pairer.guard_mv(name, self.pairing)
        if mv is None:
            return None
        limit = self._pairer.limits[name]
        why = "it is never active at the optimum, but would be broken without an override"
        return Loop(mv, limit.reading, limit.setpoint, (), why, limit)

    def _where(self, regions: Collection[Region]) -> str:
        if len(regions) == len(self.pairing.holders):
            return "everywhere"
        share = sum(self.window.shares[region] for region in regions)
        amount = f"{share:.0%}" if 0.005 < share < 0.995 else "part"
        return f"in {amount} of the range, and a selector switches"
