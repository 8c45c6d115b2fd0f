"""The optima at which controllers are designed: the corners of the ranges, and one a region."""

from functools import lru_cache

import numpy as np

from plantwide.analysis.regions.active_sets import ActiveSets, default_count
from plantwide.analysis.regions.disturbance_box import Box, ranged
from plantwide.analysis.steady.local_optimum import LocalOptimizer
from plantwide.analysis.steady.scaled_problem import ScaledProblem
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant
from plantwide.model.point import Optimum, check_point

MOST_STATES = 30
"""A plant with more counts as large."""

_MOST_OPTIMA = 121
_MOST_CORNERS, _MOST_CORNERS_IF_LARGE = 32, 8
_SHARES = (0.25, 0.5, 1.0)  # of the way to a corner of a large plant
_RETREATS = 6  # halvings in the search for the last feasible point on the way to a corner


class DesignPoints:
    """The optima that stand for all of a plant's disturbance ranges.

    `regions` has one in each region of active constraints, the `nominal` one first, and `corners`
    one at each corner, or at an orthogonal sample of them. `start` is the nominal one, if known.
    """

    def __init__(self, plant: Plant, start: Optimum | None = None) -> None:
        self.sets = sets = ActiveSets(plant, min(default_count(plant), _MOST_OPTIMA), start)
        self.box, self.notes = sets.box, list(sets.box.notes)
        if sets.nominal.optimum is None:
            raise SolveError(sets.nominal.reason)
        self.nominal = sets.nominal.optimum
        self.large = len(plant.states) > MOST_STATES
        corners = self.box.corners(_MOST_CORNERS_IF_LARGE if self.large else _MOST_CORNERS)
        self.corners = [self._towards(corner) for corner in corners]
        if len(corners) < 2 ** len(self.box):
            self.notes.append(f"{len(corners)} of the {2 ** len(self.box)} corners are sampled")
        others = (sets.typical(label) for label in sets.shares() if label != self.nominal.active)
        self.regions = [self.nominal, *(sample.optimum for sample in others if sample.optimum)]

    def _towards(self, corner: Array) -> Optimum:
        """The optimum at a corner or, if it has none, well short of where optima end."""
        sets, box = self.sets, self.box
        if (found := sets.at(corner)).optimum is not None:
            return found.optimum
        direction, reached = corner - box.nominal, 0.0
        for step in 0.5 ** np.arange(1, _RETREATS + 1):
            if sets.at(box.nominal + (reached + step) * direction).optimum:
                reached += step
        nearer = sets.at(box.nominal + 0.9 * reached * direction).optimum or self.nominal
        self.notes.append(
            f"the corner {box.describe(box.disturbances(corner))} is {found.label}, "
            f"so {box.describe(nearer.d)} stands in for it"
        )
        return nearer


@lru_cache(maxsize=2)
def design_points(optimum: Optimum) -> tuple[Optimum, ...]:
    """`optimum`, then an optimum in each other region of active constraints, then the corners.

    The corners are those of the disturbances that have both bounds. A large plant has no search for
    regions, and eight corners at most, on the branch of `optimum`. The result is cached.
    """
    check_point(optimum, Optimum)
    if not ranged(optimum.plant):
        return (optimum,)
    if len(optimum.plant.states) > MOST_STATES:
        return (optimum, *_toward_corners(optimum))
    found = DesignPoints(optimum.plant, optimum)
    return tuple(dict.fromkeys([*found.regions, *found.corners]))


def _toward_corners(optimum: Optimum) -> list[Optimum]:
    """The optimum continued to some corners, or part of the way if its branch ends before."""
    problem, box = ScaledProblem(optimum.plant), Box(optimum.plant, optimum.d)
    local, corners = LocalOptimizer(problem), box.corners(_MOST_CORNERS_IF_LARGE)
    rough = local.point_of(optimum)
    start, found = local.continued(rough, rough.given) or rough, []
    for corner in np.random.default_rng(0).permutation(corners)[:_MOST_CORNERS_IF_LARGE]:
        point = start
        for share in _SHARES:
            d = box.disturbances(box.nominal + share * (corner - box.nominal))
            if (further := local.continued(point, np.r_[d, optimum.p])) is None:
                break
            point = further
        if point is not start:
            multipliers = point.multipliers, point.bound_multipliers
            found.append(problem.unscaled(point.w, *multipliers, point.given))
    return found
