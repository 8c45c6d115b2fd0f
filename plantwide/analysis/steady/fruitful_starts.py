"""Which starts have led to distinct optima, on disk, so that a repeated study skips the rest."""

import json

import casadi as ca

import plantwide
from plantwide import cache
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant

_MOST_POINTS = 200


class FruitfulStarts:
    """For one plant and its `starts`, by (d, p). A missing or damaged file only costs time."""

    def __init__(self, plant: Plant, starts: Array) -> None:
        variables = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
        problem = (plant.function.serialize(), plant.n_differential, variables, plant.constraints)
        self._identity = repr((plantwide.__version__, ca.__version__, problem, starts.tolist()))
        self._count = len(starts)
        self._known: dict[str, list[int]] = json.loads(cache.load("starts", self._identity) or "{}")

    def at(self, given: Array) -> list[int]:
        """The starts that are worth trying at (d, p): all, if that is not known."""
        return self._known.get(given.tobytes().hex(), list(range(self._count)))

    def keep(self, given: Array, fruitful: list[int]) -> None:
        """Remember the outcome of trying them."""
        if (key := given.tobytes().hex()) not in self._known and len(self._known) < _MOST_POINTS:
            self._known[key] = fruitful
            cache.keep("starts", self._identity, json.dumps(self._known).encode())
