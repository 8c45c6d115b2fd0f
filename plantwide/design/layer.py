"""The plant as it is with its stabilising loops closed, and the freedom that they leave."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from plantwide.design.loops import Loop
from plantwide.design.survey import Point, Survey, typical_size
from plantwide.model.plant import names
from plantwide.model.symbolic import Array

_NO_EFFECT = 1e-7


def closed(point: Point, loop: Loop, factor: float = 1.0) -> Point:
    """The models of a point with one more loop, whose gain is multiplied by `factor`."""
    pi = (loop.slot, loop.reading.slopes(point.optimum), factor * loop.gain, loop.integral_time)
    return replace(point, system=point.system.closed(*pi), sampled=point.sampled.closed(*pi))


class Layer:
    """Each input is a slot. A loop on it fills the slot, but offers its setpoint instead."""

    def __init__(
        self, survey: Survey, loops: Sequence[Loop] = (), points: Sequence[Point] = ()
    ) -> None:
        self.survey, self.loops, self.points = survey, tuple(loops), list(points or survey.points)
        self.anchors = self.points[: len(survey.anchors)]

    def closing(self, loop: Loop) -> "Layer":
        """This layer with one more loop."""
        return Layer(self.survey, (*self.loops, loop), [closed(p, loop) for p in self.points])

    @cached_property
    def unsettled(self) -> list[int]:
        """The number of modes that do not die out, at each point."""
        return [point.sampled.unsettled(self.survey.dt) for point in self.points]

    def outer(self, slot: str) -> Loop | None:
        """The loop whose setpoint a slot stands for, if it is not the input itself."""
        return next((loop for loop in reversed(self.loops) if loop.slot == slot), None)

    def signal(self, slot: str) -> str:
        """The signal that a slot sets at rest."""
        return loop.reading.signal if (loop := self.outer(slot)) else f"applied.{slot}"

    def name(self, slot: str) -> str:
        """A slot in a sentence."""
        return f"the setpoint of {self.signal(slot)}" if self.outer(slot) else slot

    @cached_property
    def reach(self) -> Array:
        """How far each column of the systems may move: a setpoint, until its input runs out."""
        reach = dict(self.survey.room)
        for loop in self.loops:
            reach[loop.slot] /= abs(loop.gain)
        return np.array([reach[name] for name in self.points[0].system.inputs])

    @cached_property
    def room(self) -> dict[str, float]:
        """How far each slot may move at rest. Those that then move nothing else are left out."""
        survey, room = self.survey, {}
        inputs = names(survey.plant.inputs)
        for column, slot in enumerate(inputs):
            if self.outer(slot) is None:
                room[slot] = survey.room[slot]
                continue
            size, moves = typical_size(survey, self.signal(slot)), 0.0
            for system in (point.system for point in self.anchors):
                gains = [system.gains[system.outputs[f"applied.{n}"], column] for n in inputs]
                shares = (
                    abs(g) / (survey.room[n] or 1.0) for g, n in zip(gains, inputs, strict=True)
                )
                moves = max(moves, *shares)
            if moves * size > _NO_EFFECT or self._matters(column, size):
                room[slot] = float(size / max(moves * size, 1.0))
        return {slot: move for slot, move in room.items() if move}

    def _matters(self, column: int, size: float) -> bool:
        """Whether a setpoint that moves no input changes the cost, or an active constraint."""
        survey, system, optimum = self.survey, self.anchors[0].system, self.survey.nominal
        plant, active = survey.plant, survey.active
        rows = [system.outputs[f"true.{name}"] for name in names(plant.states)]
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
