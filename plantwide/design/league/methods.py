"""The general methods of the league, as the tables that a scenario would give them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from plantwide.analysis.linear.model import linear_model
from plantwide.analysis.steady.inventories import integrating_states
from plantwide.model.plant import names
from plantwide.model.signals import SETPOINT
from plantwide.study.setup.setup import Setup

Table: TypeAlias = Mapping[str, Any]

_MOST_FOR_GRADIENTS, _MOST_FOR_A_FILTER = 40, 120  # states


class Method(NamedTuple):
    """A block, and the blocks that it can work from, of which the first that applies is used."""

    kind: str
    block: str
    sources: tuple[tuple[str, ...], ...]

    @property
    def most_states(self) -> float:
        """The size of plant past which setting it up takes minutes."""
        if self.kind == "feedback":
            return _MOST_FOR_GRADIENTS
        return _MOST_FOR_A_FILTER if _ESTIMATE in self.sources else np.inf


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


class Regulation:
    """The loops that a plant needs beneath every method: none, if it settles by itself.

    Otherwise they are the plain loops that all the scenario's own structures share.
    """

    def __init__(self, setup: Setup) -> None:
        self._plant = plant = setup.scenario.plant
        linear = linear_model(setup.design_point, names(plant.sensors))
        levels = integrating_states(setup.design_point)[: len(linear.A)]
        self._levels = {
            sensor.name: plant.states[int(np.argmax(np.where(levels, np.abs(row), 0.0)))].name
            for sensor, row in zip(plant.sensors, linear.C, strict=True)
            if row[levels].any()
        }
        self._unstable, settles = linear.growth > 0, np.all(linear.poles.real < 0)
        structures = [tables for tables in setup.document.structures.values() if tables]
        self._loops = [
            table
            for table in (structures[0] if structures and not settles else ())
            if isinstance(table, Mapping)
            and table.get("cv") in names(plant.sensors)
            and table.get("mv") in names(plant.inputs)
            and not isinstance(table.get("setpoint"), str)
            and all(table in others for others in structures)
        ]

    def structures(self, method: Method) -> Iterator[list[Table]]:
        """The method above these loops, with each of its sources in turn."""
        loops, pairs = self._loops, {loop["cv"]: loop["mv"] for loop in self._loops}
        keys: dict[str, Any] = {}
        levels = {self._levels[cv]: mv for cv, mv in pairs.items() if cv in self._levels}
        gradient = {"inventories": levels} if levels else {}
        if pairs and method.kind == "feedback":
            # These have constraint loops of their own, and need only the levels held.
            loops = [loop for loop in loops if loop["cv"] in self._levels or self._unstable]
            taken = [loop["mv"] for loop in loops]
            keys = gradient | {"inputs": [n for n in names(self._plant.inputs) if n not in taken]}
        elif pairs and self._unstable:
            # A level's setpoint is worth nothing, but that of an unstable state is.
            loops = [{**loop, "setpoint": SETPOINT + loop["cv"]} for loop in loops]
            keys["setpoints"] = pairs
        elif pairs:
            keys["held"] = pairs
        for source in method.sources:
            tables = [{"block": n, **(gradient if n == "model-gradient" else {})} for n in source]
            yield [*loops, *tables, {"block": method.block, **keys}]
