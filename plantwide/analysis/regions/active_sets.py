"""Which constraints are active at the optimum, over the declared ranges of the disturbances."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from plantwide.analysis.regions.disturbance_box import MANY_DISTURBANCES, Box
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.analysis.steady.scaled_problem import Infeasible
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, values
from plantwide.model.point import Optimum

Label: TypeAlias = tuple[str, ...] | str
"""The active set, or else "infeasible" or "unsolved"."""

_HALVINGS_ON_A_LINE, _HALVINGS, _HALVINGS_WITHOUT_OPTIMUM = 24, 8, 4
_POINTS_PER_CROSSING = 3
_MOST_CORNERS = 64
_NUDGE = 2e-5


@dataclass(frozen=True, eq=False)
class Sample:
    """The outcome at one position in the box. Without an `optimum`, `reason` says why."""

    position: Array
    label: Label
    optimum: Optimum | None
    reason: str = ""


class ActiveSets:
    """Optima at `count` even positions and the corners, and bisection where neighbours differ.

    `samples` holds all that was solved, `even` those that are evenly spread, and `crossings`
    pairs of samples that lie close together on either side of a boundary. `start` is the nominal
    optimum, if that is known. With many disturbances, the crossings are those on the way from the
    nominal point to each end of each range.
    """

    def __init__(self, plant: Plant, count: int, start: Optimum | None = None) -> None:
        self.plant, self.optimizer = plant, Optimizer(plant)
        self.box = Box(plant, None if start is None else start.d)
        self._p = values(plant.parameters) if start is None else start.p
        self.samples = [] if start is None else [Sample(self.box.nominal, start.active, start)]
        self.crossings: list[tuple[Sample, Sample]] = []
        self._solved = list(self.samples)
        self._real: set[Label] = set()
        self._many = len(self.box) > MANY_DISTURBANCES
        corners = self.box.corners(min(_MOST_CORNERS, max(count // 4, 2)))
        explored = (self.box.disturbances(position) for position in (self.box.nominal, *corners))
        self.optimizer.explore(np.array([np.r_[d, self._p] for d in explored]))
        self.nominal = self.at(self.box.nominal)
        ends = self._outwards(self.box.axis_ends()) if self._many else []
        self.even = self._outwards(self.box.spread(count))
        self.corners = self._outwards(corners)
        self.coarse = list(self.samples)
        if self._many:
            pairs = [(self.nominal, end) for end in ends if end.label != self.nominal.label]
        else:
            pairs = self._unlike_neighbours(count // _POINTS_PER_CROSSING + 2)
        for one, other in pairs:
            halvings = _HALVINGS if one.optimum and other.optimum else _HALVINGS_WITHOUT_OPTIMUM
            self._bisect(one, other, _HALVINGS_ON_A_LINE if len(self.box) == 1 else halvings)

    def at(self, position: Array, between: Sequence[Sample] = ()) -> Sample:
        """The outcome at a position, continued from the nearest optimum so far.

        `between` are samples close to it on either side, if there are any.
        """
        near = None
        if self._solved:
            distances = _distances([position], [sample.position for sample in self._solved])[0]
            near = self._solved[int(distances.argmin())]
            if distances.min() == 0:
                return near
        sample = self._solve(position, near, between)
        if sample.optimum and sample.label not in self._real:
            # Exactly on a boundary, a set can be active that has no region of its own.
            step = _NUDGE * np.sqrt(np.arange(1, len(self.box) + 1) / len(self.box))
            step *= np.where(position > 0.5, -1, 1)
            beside = [self._solve(position + side * step, sample, [sample]) for side in (1, -1)]
            inside = [s for s in beside if s.optimum and np.all(np.abs(s.position - 0.5) <= 0.5)]
            if inside and all(other.label != sample.label for other in inside):
                sample = inside[0]
            self._real.add(sample.label)
        if sample.optimum:
            self._solved.append(sample)
        self.samples.append(sample)
        return sample

    def shares(self) -> dict[Label, float]:
        """Each label's share of the box: regions by size, then the parts without an optimum."""
        weights: dict[Label, float] = dict.fromkeys((s.label for s in self.samples), 0.0)
        if len(self.box) == 1:
            line = sorted(self.samples, key=lambda sample: sample.position[0])
            places = np.clip([sample.position[0] for sample in line], 0, 1)
            lengths = np.diff(np.r_[0, (places[1:] + places[:-1]) / 2, 1])
        else:
            line = self.even
            lengths = np.array([0.5 ** np.isin(s.position, (0, 1)).sum() for s in line])
        for sample, length in zip(line, lengths / lengths.sum(), strict=True):
            weights[sample.label] += float(length)
        return dict(sorted(weights.items(), key=lambda kv: (isinstance(kv[0], str), -kv[1])))

    def typical(self, label: Label) -> Sample:
        """A sample in the middle of a region, and well clear of its boundaries."""
        own = [s for s in self.coarse if s.label == label]
        own = own or [s for s in self.samples if s.label == label]
        positions = np.array([sample.position for sample in own])
        off_centre = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
        if others := [s.position for s in self.samples if s.label != label]:
            clearance = _distances(positions, others).min(axis=1)
            off_centre[clearance < 0.4 * clearance.max()] = np.inf
        return own[int(off_centre.round(9).argmin())]

    def _solve(self, position: Array, near: Sample | None, between: Sequence[Sample]) -> Sample:
        d, neighbours = self.box.disturbances(position), [s.optimum for s in between if s.optimum]
        first = self._solved[0].optimum if self._solved else None
        try:
            if self._many and neighbours:  # the way from a corner of such a box is long
                optimum = self.optimizer.between(d, self._p, neighbours)
            elif self._many and first and np.count_nonzero(position != self.box.nominal) > 1:
                optimum = self.optimizer.far_from(d, self._p, first)
            else:
                optimum = self.optimizer.solve(d, self._p, near.optimum if near else None)
        except SolveError as error:
            label = "infeasible" if isinstance(error, Infeasible) else "unsolved"
            return Sample(position, label, None, str(error))
        return Sample(position, optimum.active, optimum)

    def _outwards(self, positions: Array) -> list[Sample]:
        order = np.argsort(np.linalg.norm(positions - self.box.nominal, axis=1), kind="stable")
        solved = {int(index): self.at(positions[index]) for index in order}
        return [solved[index] for index in range(len(positions))]

    def _unlike_neighbours(self, most: int) -> list[tuple[Sample, Sample]]:
        """Neighbours with different labels. If there are too many, each boundary keeps some."""
        from scipy.spatial import KDTree  # late, as every block imports this module

        samples, tree = self.coarse, KDTree([sample.position for sample in self.coarse])
        nearest = tree.query(tree.data, k=range(1, min(2 * len(self.box) + 2, len(samples) + 1)))[1]
        pairs = {(min(i, j), max(i, j)) for i, row in enumerate(nearest) for j in row}
        if len(self.box) == 1:
            pairs = set(pairwise(np.argsort(tree.data[:, 0])))
        boundaries = defaultdict(list)
        for one, other in ((samples[i], samples[j]) for i, j in sorted(pairs)):
            if one.label != other.label:
                boundaries[frozenset((one.label, other.label))].append((one, other))
        kept = max(1, most // max(len(boundaries), 1))
        return [pair for found in boundaries.values() for pair in found[:: -(-len(found) // kept)]]

    def _bisect(self, one: Sample, other: Sample, halvings: int) -> None:
        """Narrow a boundary down. A third region that turns up between the two has two."""
        if not halvings:
            self.crossings.append((one, other))
            return
        middle = self.at((one.position + other.position) / 2, [one, other])
        for end in (one, other):
            if end.label != middle.label:
                self._bisect(end, middle, halvings - 1)


def _distances(some: ArrayLike, others: ArrayLike) -> Array:
    return np.asarray(np.linalg.norm(np.array(some)[:, None] - np.array(others), axis=2))


def default_count(plant: Plant) -> int:
    """How many even samples a plant of this size can afford."""
    dimensions = len(Box(plant))
    wanted = 61 if dimensions == 1 else 441 if dimensions <= MANY_DISTURBANCES else 50
    return max(min(wanted, 15_000 // max(len(plant.states), 1)), 25)
