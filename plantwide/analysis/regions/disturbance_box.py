"""The box that the declared disturbance ranges span, and ways to sample it."""

import itertools
import math

import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array, low_discrepancy
from plantwide.model.plant import Plant, values

MANY_DISTURBANCES = 8
"""With more, no sample fills the box, so boundaries are sought one disturbance at a time."""


def ranged(plant: Plant) -> list[int]:
    """The positions of the disturbances that have a range."""
    return [i for i, v in enumerate(plant.disturbances) if 0 < v.upper - v.lower < math.inf]


class Box:
    """The disturbances that have a range. A `position` runs from 0 to 1 along each of them."""

    def __init__(self, plant: Plant, nominal: Array | None = None) -> None:
        self._nominal = values(plant.disturbances) if nominal is None else nominal
        self.indices = ranged(plant)
        if not self.indices:
            raise InputError(_no_ranges(plant))
        self.variables = [plant.disturbances[i] for i in self.indices]
        self._lower = np.array([v.lower for v in self.variables])
        self._upper = np.array([v.upper for v in self.variables])
        self.spans = self._upper - self._lower
        self.nominal = self.position(self._nominal)
        self.notes = [
            f"{v.name} has no range, and stays at {v.value:g}; give it lower and upper to vary it"
            for v in plant.disturbances
            if math.isinf(v.upper - v.lower)
        ]

    def __len__(self) -> int:
        return len(self.indices)

    def disturbances(self, position: Array) -> Array:
        """The plant's whole vector d at a position."""
        d = self._nominal.copy()
        d[self.indices] = (1 - position) * self._lower + position * self._upper
        return self._nominal.copy() if np.array_equal(position, self.nominal) else d

    def position(self, d: Array) -> Array:
        """Where the plant's vector d lies."""
        return np.asarray((d[self.indices] - self._lower) / self.spans)

    def describe(self, d: Array) -> str:
        """The values of the varying disturbances, as text. Of many, those that are not nominal."""
        pairs = zip(self.variables, d[self.indices], strict=True)
        texts = [f"{variable.name} = {value:.4g}" for variable, value in pairs]
        if len(self) > MANY_DISTURBANCES:
            texts = list(itertools.compress(texts, (d != self._nominal)[self.indices]))
        return ", ".join(texts) or "the nominal point"

    def corners(self, most: int) -> Array:
        """All corners if there are no more than `most`, else an orthogonal sample of them.

        The sample gives the same mean of any quadratic function as all corners do.
        """
        if 2 ** len(self) <= most:
            return np.array(list(itertools.product([0.0, 1.0], repeat=len(self))))
        from scipy.linalg import hadamard

        size = 2 ** math.ceil(math.log2(max(most, len(self) + 1)))
        # Columns of odd parity come first: among them, no product of two is a third.
        columns = sorted(range(1, size), key=lambda k: (k.bit_count() % 2 == 0, k.bit_count()))
        return np.asarray((1.0 - hadamard(size)[:, columns[: len(self)]]) / 2)

    def axis_ends(self) -> Array:
        """The nominal position with one disturbance at an end of its range, for each such end."""
        axes = np.eye(len(self), dtype=bool)
        ends = np.array([np.where(axis, end, self.nominal) for axis in axes for end in (0.0, 1.0)])
        return np.asarray(ends[(ends != self.nominal).any(axis=1)])

    def spread(self, count: int) -> Array:
        """About `count` even positions: a grid in one or two dimensions, else a lattice.

        With many disturbances they are a Latin hypercube.
        """
        if len(self) <= 2:
            axis = np.linspace(0, 1, max(2, round(count ** (1 / len(self)))))
            return np.array(list(itertools.product(axis, repeat=len(self))))
        if len(self) > MANY_DISTURBANCES:
            # In so many dimensions a short lattice moves the disturbances in step, so shuffle.
            levels = np.tile((np.arange(count)[:, None] + 0.5) / count, len(self))
            return np.random.default_rng(0).permuted(levels, axis=0)
        return low_discrepancy(count, len(self))


def _no_ranges(plant: Plant) -> str:
    if not plant.disturbances:
        return (
            "the plant has no disturbance; declare what varies, and over which range, "
            'as in m.disturbance("feed", 1.0, lower=0.8, upper=1.2)'
        )
    first = plant.disturbances[0]
    low, high = first.value - 0.2 * first.size, first.value + 0.2 * first.size
    return (
        "no disturbance has a range; give lower and upper, as in "
        f'm.disturbance("{first.name}", {first.value:g}, lower={low:g}, upper={high:g})'
    )
