"""From tuned loops to the blocks of a scenario file."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from plantwide.design.synthesis.loops import Layout, Limit, Loop, Table, inner_loop, rounded
from plantwide.model.plant import Plant
from plantwide.model.signals import APPLIED


class Assembly:
    """The `tables` of a layout. `owners` has the loops that each PI stands for, by its output."""

    def __init__(self, plant: Plant, limits: Mapping[str, Limit], layout: Layout) -> None:
        self._inputs, self._limits, self._layout = {v.name: v for v in plant.inputs}, limits, layout
        self.tables: list[Table] = []
        self.owners: dict[str, Sequence[Loop]] = {}
        for table in (table for loop in layout.loops for table in loop.reading.blocks):
            if table not in self.tables:
                self.tables.append(table)
        in_turn = list(self._taking_turns()) if layout.split else []
        for loops in in_turn:
            self._split_range(loops)
        split = {loop.mv for loops in in_turn for loop in loops}
        for mv in dict.fromkeys(loop.mv for loop in layout.loops if loop.mv not in split):
            self._selecting(mv)

    def _taking_turns(self) -> Iterator[list[Loop]]:
        """Loops on one variable that have bounded inputs to themselves, highest setpoint first."""
        loops, constants = self._layout.loops, self._layout.constants
        moved = [loop.mv for loop in loops]
        alone = [k for k in loops if moved.count(k.mv) == 1 and k.port not in moved and not k.kept]
        alone = [k for k in alone if k.feedback and k.mv in self._inputs and k.mv not in constants]
        for cv in dict.fromkeys(loop.cv for loop in loops if loop.handed_from):
            own = [loop for loop in loops if loop.cv == cv and loop.feedback]
            if len(own) > 1 and all(k in alone and math.isfinite(self._span(k)) for k in own):
                yield sorted(own, key=lambda loop: -loop.setpoint)

    def _span(self, loop: Loop) -> float:
        return self._inputs[loop.mv].upper - self._inputs[loop.mv].lower

    def _split_range(self, loops: Sequence[Loop]) -> None:
        """Each input gets as much of the range as keeps its loop's gain."""
        signal = f"{loops[0].cv.removeprefix(APPLIED)}.effort"
        widths = np.array([self._span(loop) / abs(loop.gain) for loop in loops])
        time = np.exp(np.mean(np.log([loop.integral_time for loop in loops])))
        setpoint = next(loop.setpoint for loop in self._layout.loops if loop in loops)
        self._add_pi(
            Loop(loops[0].reading, signal, 1 / widths.sum(), time),
            signal,
            rounded(setpoint, 8),
            loops,
        )
        ends = [
            [self._inputs[k.mv].lower, self._inputs[k.mv].upper][:: int(np.sign(k.gain))]
            for k in loops
        ]
        splits = [rounded(share, 6) for share in widths.cumsum()[:-1] / widths.sum()]
        table = {"block": "split-range", "input": signal, "outputs": [loop.mv for loop in loops]}
        self.tables.append(table | {"ranges": ends, "splits": splits})

    def _selecting(self, mv: str) -> None:
        """The loops on an MV, the selectors between them, its feedforward, and then its limits."""
        loops, first = self._layout.loops, len(self.tables)
        own, inner = [k for k in loops if k.mv == mv and k.feedback], inner_loop(loops, mv)
        chosen: list[str | float] = []
        if (constant := self._layout.constants.get(mv)) is not None or not own:
            chosen = [rounded(inner.setpoint, 8) if inner else constant or 0.0]
        requests = [(0.0, chosen[0])] if chosen else []
        for loop in sorted(own, key=lambda loop: bool(loop.side)):
            name = f"{mv}.for.{loop.cv}"
            led = not loop.handed_from and any(other.mv == loop.port for other in loops)
            self._add_pi(loop, name, loop.port if led else rounded(loop.setpoint, 8), [loop])
            requests.append((loop.side, name))
        signal = self._selected(requests, f"{mv}.feedback")
        if forward := [loop for loop in loops if loop.mv == mv and not loop.feedback]:
            value = _feedforward(signal, forward)
            self.tables.append({"block": "formula", "output": f"{mv}.sum", "value": value})
            signal = f"{mv}.sum"
        bounded = inner.cv if inner else APPLIED + mv
        limits = (
            k for k in self._limits.values() if k.reading.signal == bounded and not k.equality
        )
        clamps = {k.sign: k.setpoint for k in sorted(limits, key=lambda k: -k.sign * k.setpoint)}
        signal = self._selected([(0.0, signal), *clamps.items()], f"{mv}.limited")
        last = self.tables[-1]
        assert len(self.tables) > first
        last["mv" if "mv" in last else "output"] = mv
        if signal in self.owners:
            self.owners[mv] = self.owners.pop(str(signal))

    def _selected(self, requests: Sequence[tuple[float, str | float]], name: str) -> str | float:
        """Each request overrides those before it, from its side."""
        (_, chosen), *overrides = requests
        for number, (side, group) in enumerate(itertools.groupby(overrides, lambda pair: pair[0])):
            inputs, chosen = [chosen, *(request for _, request in group)], f"{name}{number or ''}"
            self.tables.append(
                {"block": "min" if side > 0 else "max", "inputs": inputs, "output": chosen}
            )
        return chosen

    def _add_pi(self, loop: Loop, mv: str, setpoint: float | str, owners: Sequence[Loop]) -> None:
        table = {"block": "pi", "cv": loop.cv, "mv": mv, "setpoint": setpoint}
        tuning = {"gain": rounded(loop.gain), "integral_time": rounded(loop.integral_time)}
        self.tables.append(table | (tuning if loop.kept is None else loop.kept))
        self.owners[mv] = owners if loop.kept is None else []


def _feedforward(base: str | float, loops: Sequence[Loop]) -> str:
    """The formula of an MV that is in ratio to some signals, or moves along with them."""
    text = _quoted(base) if isinstance(base, str) else f"{base:.8g}"
    for loop in (loop for loop in loops if loop.ratio):
        text += f" * {_quoted(loop.cv)} / {loop.setpoint:.6g}"
    for loop in (loop for loop in loops if not loop.ratio):
        change = f"{_quoted(loop.cv)} {'-+'[int(loop.setpoint < 0)]} {abs(loop.setpoint):.6g}"
        text += f" {'+-'[int(loop.gain > 0)]} {abs(loop.gain):.4g} * ({change})"
    return text


def _quoted(signal: str) -> str:
    plain = re.fullmatch(r"[^\W\d]\w*(\.\w+)*", signal) and signal not in (
        "if",
        "else",
        "and",
        "or",
        "not",
    )
    return signal if plain else f"`{signal}`"
