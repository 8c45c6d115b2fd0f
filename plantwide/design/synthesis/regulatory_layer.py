"""The plant as it is with its regulatory loops closed, and the freedom that they leave."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from plantwide.design.synthesis.loops import Loop
from plantwide.design.synthesis.operating_window import OperatingWindow, Point
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.model.signals import APPLIED, TRUE

_NO_EFFECT = 1e-7


def closed(point: Point, loop: Loop, factor: float = 1.0) -> Point:
    """The models of a point with one more loop, whose gain is multiplied by `factor`."""
    pi = (loop.mv, loop.reading.weights(point.optimum), factor * loop.gain, loop.integral_time)
    return replace(point, system=point.system.closed(*pi), sampled=point.sampled.closed(*pi))


class RegulatoryLayer:
    """Each input is an MV. A loop on it fills the MV, but offers its setpoint instead."""

    def __init__(
        self, window: OperatingWindow, loops: Sequence[Loop] = (), points: Sequence[Point] = ()
    ) -> None:
        self.window, self.loops, self.points = window, tuple(loops), list(points or window.points)
        self.anchors = self.points[: len(window.anchors)]

    def closing(self, loop: Loop) -> "RegulatoryLayer":
        """This layer with one more loop."""
        points = [closed(point, loop) for point in self.points]
        return RegulatoryLayer(self.window, (*self.loops, loop), points)

    @cached_property
    def unsettled(self) -> list[int]:
        """The number of modes that do not die out, at each point."""
        return [point.sampled.unsettled(self.window.dt) for point in self.points]

    def outer(self, mv: str) -> Loop | None:
        """The loop whose setpoint an MV stands for, if it is not the input itself."""
        return next((loop for loop in reversed(self.loops) if loop.mv == mv), None)

    def signal(self, mv: str) -> str:
        """The signal that an MV sets at steady state."""
        return loop.reading.signal if (loop := self.outer(mv)) else APPLIED + mv

    def name(self, mv: str) -> str:
        """An MV in a sentence."""
        return f"the setpoint of {self.signal(mv)}" if self.outer(mv) else mv

    @cached_property
    def expected_move(self) -> Array:
        """How far each column of the systems may move: a setpoint, until its input runs out."""
        expected = dict(self.window.expected_move)
        for loop in self.loops:
            expected[loop.mv] /= abs(loop.gain)
        return np.array([expected[name] for name in self.points[0].system.inputs])

    @cached_property
    def input_range(self) -> dict[str, float]:
        """How far each MV may move at steady state. Those without effect there are left out."""
        window, ranges = self.window, {}
        inputs, expected = names(window.plant.inputs), window.expected_move
        for column, mv in enumerate(inputs):
            if self.outer(mv) is None:
                ranges[mv] = expected[mv]
                continue
            size = window.anchors[0].system.typical_size(self.signal(mv))
            moves = max(
                abs(system.gains[system.outputs[APPLIED + n], column]) / (expected[n] or 1.0)
                for system in (point.system for point in self.anchors)
                for n in inputs
            )
            if moves * size > _NO_EFFECT or self._matters(column, size):
                ranges[mv] = float(size / max(moves * size, 1.0))
        return {mv: move for mv, move in ranges.items() if move}

    def _matters(self, column: int, size: float) -> bool:
        """Whether a setpoint that moves no input changes the cost, or an active constraint."""
        window, system, optimum = self.window, self.anchors[0].system, self.window.nominal
        plant, active = window.plant, window.active
        rows = [system.outputs[TRUE + name] for name in names(plant.states)]
        before, after = (
            plant.equations(optimum.x + step * system.gains[rows, column], optimum.u, optimum.d)
            for step in (0.0, 0.05 * size)
        )
        changes = [(before.cost, after.cost)] + [
            (before.constraints[i], after.constraints[i])
            for i, constraint in enumerate(plant.constraints)
            if constraint.name in active
        ]
        return any(abs(float(b - a)) > _NO_EFFECT * (abs(float(a)) + 1e-3) for a, b in changes)
