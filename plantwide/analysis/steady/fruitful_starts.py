"""Which starts have led to distinct optima, on disk, so that a repeated study skips the rest."""

import contextlib
import hashlib
import json

import casadi as ca

import plantwide
from plantwide.files import cache_folder, write_atomically
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant

_MOST_POINTS = 200


class FruitfulStarts:
    """For one plant and its `starts`, by (d, p). A missing or damaged file only costs time."""

    def __init__(self, plant: Plant, starts: Array) -> None:
        variables = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
        problem = (plant.function.serialize(), plant.n_differential, variables, plant.constraints)
        key = repr((plantwide.__version__, ca.__version__, problem, starts.tolist()))
        self._path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.starts"
        self._count, self._known = len(starts), dict[str, list[int]]()
        with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
            stored = json.loads(self._path.read_bytes())
            self._known = {k: [i for i in range(len(starts)) if i in v] for k, v in stored.items()}

    def at(self, given: Array) -> list[int]:
        """The starts that are worth trying at (d, p): all, if that is not known."""
        return self._known.get(given.tobytes().hex(), list(range(self._count)))

    def keep(self, given: Array, fruitful: list[int]) -> None:
        """Remember the outcome of trying them."""
        if (key := given.tobytes().hex()) not in self._known and len(self._known) < _MOST_POINTS:
            self._known[key] = fruitful
            with contextlib.suppress(OSError):
                write_atomically(self._path, json.dumps(self._known).encode())
