"""The general methods of the league, as the tables that a scenario would give them."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from plantwide.analysis.derivatives import jacobian
from plantwide.analysis.steady.inferred import weights_in
from plantwide.analysis.steady.inventories import NEGLIGIBLE, levels_to_hold
from plantwide.analysis.steady.sensitivity import ReducedModel
from plantwide.design.league.shared_loops import Table as Table
from plantwide.design.league.shared_loops import level_sensors, regulatory_layer
from plantwide.errors import SolveError
from plantwide.model.plant import names, sizes
from plantwide.model.point import Optimum
from plantwide.model.signals import SETPOINT
from plantwide.study.setup.setup import Setup


class Method(NamedTuple):
    """A block, and the blocks that it can work from, of which the first that applies is used."""

    kind: str
    block: str
    sources: tuple[tuple[str, ...], ...]


_ESTIMATE, _GRADIENT = ("ekf",), ("ekf", "model-gradient")
METHODS = {
    "primal-dual": Method("feedback", "primal-dual", (_GRADIENT,)),
    "equation-solver": Method("feedback", "primal-dual-solver", (_ESTIMATE,)),
    "gradient-selectors": Method("feedback", "gradient-selectors", (_GRADIENT,)),
    "steady-state-rto": Method("rival", "steady-state-rto", ((),)),
    "hybrid-rto": Method("rival", "hybrid-rto", (_ESTIMATE,)),
    "modifier-adaptation": Method("rival", "modifier-adaptation", ((), _ESTIMATE)),
    "extremum-seeking": Method("rival", "extremum-seeking", ((), _ESTIMATE)),
    "economic-mpc": Method("rival", "economic-mpc", (_ESTIMATE,)),
}
SOURCES = {*_ESTIMATE, *_GRADIENT}


class Regulation:
    """The regulatory layer, which is the same beneath every method.

    A loop keeps its setpoint if that is a signal, if its sensor is a level, or if it holds a
    constraint that is active all along the script. The methods move the other setpoints.
    """

    def __init__(self, setup: Setup) -> None:
        self._layer, point = regulatory_layer(setup), setup.design_point
        sensors = self._layer.sensors
        self._held: dict[str, str] = {}
        self._led: dict[str, str] = {}
        self.open_levels = levels_to_hold(point, sensors)
        of_levels = level_sensors(point, sensors)
        for loop in self._layer.loops:
            is_level = loop.sensor in of_levels
            stays = loop.scripted or is_level or _always_at_a_limit(setup, loop.sensor)
            (self._held if stays else self._led)[loop.sensor] = loop.input
        taken = [loop.input for loop in self._layer.loops]
        self._inputs = [name for name in names(point.plant.inputs) if name not in taken]
        self._idle = _without_effect(point, self._inputs, sensors) if sensors else []

    def alone(self) -> list[Table]:
        """The layer by itself, with the scenario's setpoints."""
        return list(self._layer.tables.values())

    def structures(self, method: Method) -> Iterator[list[Table]]:
        """The method above the layer, with each of its sources in turn."""
        tables, led = dict(self._layer.tables), [SETPOINT + sensor for sensor in self._led]
        for loop in (loop for loop in self._layer.loops if loop.sensor in self._led):
            tables[loop.position] = {**tables[loop.position], "setpoint": SETPOINT + loop.sensor}
        inputs = [name for name in self._inputs if name not in self._idle]
        keys: dict[str, Any] = {}
        if tables and method.kind == "feedback":
            keys = {"setpoints": self._held | self._led, "inputs": inputs + led}
        elif tables:
            keys = {"held": self._held, "setpoints": self._led}
            keys = {key: pairs for key, pairs in keys.items() if pairs}
            keys |= {"inputs": inputs} if self._idle else {}
        for source in method.sources:
            first = [{"block": n, **(keys if n == "model-gradient" else {})} for n in source]
            yield [*tables.values(), *first, {"block": method.block, **keys}]


def _always_at_a_limit(setup: Setup, sensor: str) -> bool:
    """Whether a constraint on this sensor is active at every optimum of the script."""
    point, optima = setup.design_point, setup.profile.optima
    for constraint in point.plant.constraints:
        if all(constraint.name in optimum.active for optimum in (point, *optima)):
            rows = jacobian(point, [sensor, constraint.signal], "xu")
            if weights_in(rows * sizes(point.plant.states + point.plant.inputs))[1]:
                return True
    return False


def _without_effect(point: Optimum, inputs: Sequence[str], held: Sequence[str]) -> list[str]:
    """Those of `inputs` that the loops make up for, so that no cost or constraint changes."""
    plant = point.plant
    try:
        reduced = ReducedModel(point, inputs, held)
    except SolveError:  # each method will say why
        return []
    signals = ["cost", *(constraint.signal for constraint in plant.constraints)]
    (terms,) = np.abs(jacobian(point, ["cost"], "xu")) @ sizes(plant.states + plant.inputs)
    size = sizes(variable for variable in plant.inputs if variable.name in inputs)
    moves = reduced.gains(signals, moves=size) != 0
    curves = np.abs(np.diag(reduced.hessian) * size**2) > NEGLIGIBLE * terms
    return list(compress(inputs, ~(moves.any(axis=0) | curves)))
