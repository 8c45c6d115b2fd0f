"""The loops on the constraints, which all candidates share."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from plantwide.design.synthesis.assembly import request
from plantwide.design.synthesis.loops import Limit, Loop, LoopSet, rounded
from plantwide.design.synthesis.operating_window import Region
from plantwide.design.synthesis.pairing import Pairer, Pairing
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.model.signals import PREVIOUS

_BACK_OFF = 0.05  # of its expected move: what an input keeps in hand to stabilise an unstable mode


class ConstraintLayer:
    """A layer and a pairing. `free` gives the regions in which each MV is left to optimise."""

    def __init__(
        self, layer: RegulatoryLayer, limits: Mapping[str, Limit], pairer: Pairer, pairing: Pairing
    ) -> None:
        self.layer, self.window, self.limits, self.pairing = layer, layer.window, limits, pairing
        self._pairer = pairer
        free = {
            s: [r for r, held in pairing.holders.items() if s not in held]
            for s in layer.input_range
        }
        # The MVs that are free most often come first, and so are tuned first.
        self.free = dict(sorted(((s, r) for s, r in free.items() if r), key=lambda kv: -len(kv[1])))

    def nominal(self, mv: str) -> float:
        """An MV's value at the nominal optimum."""
        return self.window.measured(self.window.nominal)[self.layer.signal(mv)]

    def plan(self, economic: LoopSet, guards: Collection[str]) -> LoopSet:
        """The loops of `economic` under those on the active constraints and on `guards`."""
        own, loops = self._pairer.own, [self._loop(name) for name in self.pairing.mvs]
        loops = [loop for loop in loops if loop.regions]
        loops.sort(key=lambda k: (bool(k.limit and k.limit.name in own), -len(k.regions)))
        loops += [k for name in guards if name not in own and (k := self._guard(name))]
        loops += economic.loops
        active = {name for region in self.pairing.holders for name in region} | {*guards}
        clamps = tuple((mv, self.limits[name]) for name, mv in own.items() if name in active)
        driven = {loop.mv for loop in loops if loop.regions}
        resting = {loop.mv: self.nominal(loop.mv) for loop in loops if loop.mv not in driven}
        plan = LoopSet(tuple(loops), resting | dict(economic.constants), clamps)
        return self._keeping_nominal(plan) if economic.keeps_nominal else plan

    def _keeping_nominal(self, plan: LoopSet) -> LoopSet:
        """The plan with the nominal active constraints held also where they need not be."""
        nominal = self.layer.anchors[0].region
        held = {loop.mv for loop in plan.loops if nominal in loop.regions}
        loops = tuple(
            replace(k, regions=[*k.regions, *self.free.get(k.mv, ())])
            if nominal in k.regions
            else k
            for k in plan.loops
        )
        constants = {k.mv: self.nominal(k.mv) for k in loops if k.mv not in held}
        return replace(plan, loops=loops, constants=constants)

    def _loop(self, name: str) -> Loop:
        layer, limit, mv = self.layer, self.limits[name], self.pairing.mvs[name]
        regions = [r for r, held in self.pairing.holders.items() if held.get(mv) is limit]
        reading, setpoint = limit.reading, limit.setpoint
        # At its bound an input stops moving, so the helper reads what is asked of it.
        if name in self.pairing.helped:
            bounded = self._pairer.own[name]
            needed = self.pairing.holders[regions[0]][bounded].name
            reading = replace(reading, signal=PREVIOUS + request(layer, bounded, needed))
        elif limit.bounds:
            reading = replace(reading, signal=f"{PREVIOUS}{limit.bounds}.wanted")
            spare = (
                _BACK_OFF * self.window.expected_move[limit.bounds] if self.window.growth else 0.0
            )
            setpoint = rounded(setpoint - limit.sign * spare, 8)
        why = f"it is active {self._where(regions)}; {self.pairing.why[name]}"
        if limit.back_off:
            why += f"; the setpoint backs off by {limit.back_off:g} for the sensor's bias"
        return Loop(mv, reading, setpoint, regions, why, limit)

    def _guard(self, name: str) -> Loop | None:
        mvs = [] if name in self.pairing.mvs else self._pairer.guard_mvs(name, self.pairing)
        if not mvs:
            return None
        limit = self.limits[name]
        why = "it is never active at the optimum, but would be broken without an override"
        return Loop(mvs[0], limit.reading, limit.setpoint, (), why, limit)

    def _where(self, regions: Collection[Region]) -> str:
        if len(regions) == len(self.pairing.holders):
            return "everywhere"
        share = sum(self.window.shares[region] for region in regions)
        amount = f"{share:.0%}" if 0.005 < share < 0.995 else "part"
        return f"in {amount} of the range, and a selector switches"
