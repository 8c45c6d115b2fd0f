"""From tuned loops to the blocks of a scenario file."""

from collections.abc import Sequence

from plantwide.design.synthesis.loops import Loop, LoopSet, Table, rounded
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.model.plant import names
from plantwide.model.signals import PREVIOUS


def assembled(layer: RegulatoryLayer, loop_set: LoopSet) -> list[Table]:
    """The blocks of a structure: what computes its signals, then each input from the inside out."""
    tables: list[Table] = []
    for table in (table for loop in loop_set.loops for table in loop.reading.blocks):
        if table not in tables:
            tables.append(table)
    for mv in names(layer.window.plant.inputs):
        blocks = _InputBlocks(layer, loop_set, mv)
        tables += blocks.regulatory() + blocks.selecting()
    return tables


def request(layer: RegulatoryLayer, mv: str, name: str) -> str:
    """The signal in which the loop for the limit or the sensor `name` asks for an MV's value."""
    return f"{_target(layer, mv)}.for.{name}"


def _target(layer: RegulatoryLayer, mv: str) -> str:
    return f"{layer.signal(mv)}.setpoint" if layer.outer(mv) else mv


def _pi(loop: Loop, mv: str, setpoint: float | str) -> Table:
    table = {"block": "pi", "cv": loop.reading.signal, "mv": mv, "setpoint": setpoint}
    return table | {"gain": loop.gain, "integral_time": loop.integral_time}


class _InputBlocks:
    """All that acts on one input."""

    def __init__(self, layer: RegulatoryLayer, loop_set: LoopSet, mv: str) -> None:
        self._layer, self._mv, self._constant = layer, mv, loop_set.constants.get(mv)
        self._clamps = [limit for clamped, limit in loop_set.clamps if clamped == mv]
        self._loops = [loop for loop in loop_set.loops if loop.mv == mv]
        self._target = _target(layer, mv)
        self._watched = {loop.reading.signal: loop.limit for loop in loop_set.loops}

    def regulatory(self) -> list[Table]:
        chain, mv, tables = [k for k in self._layer.loops if k.mv == self._mv], self._mv, []
        if chain and (bound := self._watched.get(f"{PREVIOUS}{mv}.wanted")):
            mv = f"{mv}.wanted"
            tables.append(_selector(bound.sign, [mv, bound.value], self._mv))
        for loop in chain:
            moved = self._loops or loop is not chain[-1]
            setpoint = f"{loop.reading.signal}.setpoint" if moved else self._clamped(loop.setpoint)
            tables.append(_pi(loop, mv, setpoint))
            mv = str(setpoint)
        return tables

    def _clamped(self, setpoint: float) -> float:
        for limit in self._clamps:
            setpoint = min(setpoint, limit.setpoint, key=lambda value: limit.sign * value)
        return setpoint

    def selecting(self) -> list[Table]:
        """The loops, and selectors that let each constraint override what would break it."""
        if not self._loops:
            return []
        usual: list[str | float] = []
        sides: dict[float, list[str | float]] = {-1.0: [], 1.0: []}
        purposes = (loop.limit.name if loop.limit else "optimum" for loop in self._loops)
        requests = [request(self._layer, self._mv, purpose) for purpose in purposes]
        for loop, name in zip(self._loops, requests, strict=True):
            if loop.limit is None or loop.limit.equality:
                usual.append(name)
            else:
                sides[1.0 if loop.limit.sign * loop.gain > 0 else -1.0].append(name)
        # Another input's loop may read a request, to keep this input off its bound.
        watching = [k for name in requests if (k := self._watched.get(PREVIOUS + name))]
        for limit in [k for k in self._clamps if not k.bounds] + watching:
            if limit.setpoint not in sides[limit.sign]:
                sides[limit.sign].append(limit.setpoint)
        if self._constant is not None:
            usual.append(rounded(self._constant, 8))
        # Without a usual request, the side that is in control at the nominal point stands in.
        nominal = self._layer.anchors[0].region
        leading = (n for k, n in zip(self._loops, requests, strict=True) if nominal in k.regions)
        order = [1.0, -1.0] if not usual and next(leading, "") in sides[1.0] else [-1.0, 1.0]
        selectors = self._selectors(usual, [(side, sides[side]) for side in order if sides[side]])
        if not selectors:
            requests = [self._target]
        pairs = zip(self._loops, requests, strict=False)
        return [*(_pi(loop, name, loop.setpoint) for loop, name in pairs), *selectors]

    def _selectors(
        self, chosen: list[str | float], sides: Sequence[tuple[float, list[str | float]]]
    ) -> list[Table]:
        tables: list[Table] = []
        # A selector needs a signal, so a number alone cannot meet another number first.
        if len(sides) == 2 and not any(isinstance(item, str) for item in chosen + sides[0][1]):
            sides = sides[::-1]
        for side, overrides in sides:
            chosen = chosen + overrides
            if len(chosen) > 1:
                tables.append(_selector(side, chosen, f"{self._target}.limited"))
                chosen = [f"{self._target}.limited"]
        if tables:
            tables[-1]["output"] = self._target
        return tables


def _selector(side: float, inputs: list[str | float], output: str) -> Table:
    return {"block": "min" if side > 0 else "max", "inputs": inputs, "output": output}
