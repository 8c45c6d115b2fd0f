"""Changing the controlled variables with the region of active constraints.

Source: Jäschke, Narasimhan and Skogestad, "Explicit Real-Time Optimization" (slides, NTNU).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

import plantwide as pw
from plantwide import toolkit as tk

_SIDES = {"above": 1, "below": -1}
_NO_BUMP = 1e-6  # of the applied value


@dataclass(frozen=True)
class RegionTracker(pw.Block):
    """Hands `outputs` to the controllers of the active region, and watches its neighbours.

    `regions` gives each region a list with a signal or a number for each of `outputs`. Each of
    `switches` is a table such as { from = "a", to = "b", above = { q = 1000 }, below = { c = 0 } }
    and applies when all of its comparisons hold. Let it watch the variable that the neighbour
    controls, which reaches its setpoint at the boundary. The first switch that applies is taken,
    and only one a sample.

    A run begins in the region `start`, by default the first that keeps the starting inputs. The
    signal named by `region` holds the active region's number, from 1, and the result counts the
    changes. Controllers out of service follow the applied values, so none winds up.
    """

    outputs: tuple[str, ...]
    regions: dict[str, tuple[float | str, ...]]
    switches: tuple[dict[str, Any], ...]
    start: str | None = None
    region: str = "region"

    def __post_init__(self) -> None:
        if not self.regions or not self.outputs:
            raise pw.InputError("give at least one of outputs, and one of regions")
        for name, row in self.regions.items():
            if len(row) != len(self.outputs):
                listed = ", ".join(self.outputs)
                raise pw.InputError(
                    f"regions.{name}: give a signal or a number for each of {listed}"
                )
        if self.start is not None and self.start not in self.regions:
            raise pw.InputError(f"start: {pw.unknown('region', self.start, self.regions)}")
        for number, switch in enumerate(self.switches, start=1):
            if problem := self._problem_with(switch):
                raise pw.InputError(f"switches[{number}]: {problem}")

    def reads(self) -> Sequence[str]:
        watched = (name for s in self.switches for side in _SIDES for name in s.get(side, ()))
        applied = (tk.APPLIED + name for name in self.outputs)
        return list(dict.fromkeys([*self.relays(), *watched, *applied]))

    def writes(self) -> Sequence[str]:
        return (*self.outputs, self.region, f"{tk.EVENT}{self.region}-change")

    def initial(self, signals: pw.Signals) -> pw.State:
        if self.start is not None:
            return {"started": 0.0, "region": list(self.regions).index(self.start) + 1}
        applied, region = ca.vcat([signals[tk.APPLIED + name] for name in self.outputs]), 1
        for number, name in reversed(list(enumerate(self.regions, start=1))):
            wanted = tk.stacked(signals, self.regions[name])
            bumps = ca.fabs(wanted - applied) > _NO_BUMP * ca.fabs(applied)
            region = ca.if_else(ca.sum1(bumps), region, number)
        return {"started": 0.0, "region": region}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        numbers = {name: number for number, name in enumerate(self.regions, start=1)}
        before = now = state["region"]
        for switch in reversed(self.switches):
            applies = state["started"] * (before == numbers[switch["from"]])
            for side, sign in _SIDES.items():
                for name, limit in switch.get(side, {}).items():
                    applies = applies * (sign * (signals[name] - limit) > 0)
            now = ca.if_else(applies, numbers[switch["to"]], now)
        chosen = ca.DM.zeros(len(self.outputs))
        for name, number in numbers.items():
            chosen = ca.if_else(now == number, tk.stacked(signals, self.regions[name]), chosen)
        results = (*ca.vertsplit(chosen), now, now != before)
        return {"started": 1.0, "region": now}, dict(zip(self.writes(), results, strict=True))

    def relays(self) -> Sequence[str]:
        items = (item for row in self.regions.values() for item in row)
        return list(dict.fromkeys(item for item in items if isinstance(item, str)))

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        position = self.regions[self._region_using(name)].index(name)
        return signals[tk.APPLIED + self.outputs[position]]

    def following(self, name: str) -> pw.Block:
        return replace(self, start=self._region_using(name), switches=())

    def _region_using(self, signal: str) -> str:
        preferred = [self.start] if self.start else []
        return next(name for name in [*preferred, *self.regions] if signal in self.regions[name])

    def _problem_with(self, switch: Mapping[str, Any]) -> str:
        keys = ["from", "to", *_SIDES]
        for key in switch:
            if key not in keys:
                return str(pw.unknown("key", key, keys))
        for key in ("from", "to"):
            if not isinstance(switch.get(key), str):
                return f"give the name of a region as {key}"
            if switch[key] not in self.regions:
                return str(pw.unknown("region", switch[key], self.regions))
        tables = [switch.get(side, {}) for side in _SIDES]
        if not any(tables) or not all(map(_is_table_of_numbers, tables)):
            return "give above or below a table of signals and numbers, as in above = { q = 1000 }"
        return ""


def _is_table_of_numbers(table: object) -> bool:
    return isinstance(table, Mapping) and all(
        isinstance(limit, int | float) and not isinstance(limit, bool) and math.isfinite(limit)
        for limit in table.values()
    )


BLOCKS = {"region-tracker": RegionTracker}
