"""Smooth borders between regions of the unit square, of which only some points are known.

The border between two regions is where a polynomial changes sign: the smoothest one that is at
least 1 at the points of one, and at most −1 at those of the other.
"""

from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations

import numpy as np
from numpy.polynomial.chebyshev import chebgrid2d, chebvander2d
from scipy import ndimage
from scipy.interpolate import griddata
from scipy.optimize import nnls
from scipy.spatial import KDTree, QhullError

from plantwide.model.algebra import Array, divisor

_DEGREE = 12
_ROUGHNESS = 2.5  # a term of one degree more counts as this many times as rough
_WIDE = 0.02  # of the square's side: from the middle of a part to its border


def depths(points: Array, regions: Array, grid: Array) -> dict[int, Array]:
    """About how far inside each region the nodes of `grid` × `grid` lie; outside, it is negative.

    `points` has shape (n, 2), and `regions` gives each one's region. A row of a result has one y.
    """
    nodes, far = np.stack(np.meshgrid(grid, grid), axis=-1), np.ones((len(grid), len(grid)))
    own = {region: points[regions == region] for region in np.unique(regions).tolist()}
    away = {region: KDTree(own[region]).query(nodes)[0] for region in own}
    found, spacing = dict.fromkeys(own, far), np.min(list(away.values()), axis=0).max()
    for one, other in combinations(own, 2):
        # Points too mixed for a polynomial, as those of failed solves may be, keep what is nearest.
        side = (away[other] - away[one]) / 2
        if (weights := _separating(own[one], own[other])) is not None:
            smooth = np.clip(_distance(weights, grid), side - spacing, side + spacing)
            step = grid[1] - grid[0]
            islands = _empty(smooth > 0, away[one] < step) | _empty(smooth < 0, away[other] < step)
            side = np.where(islands, -smooth, smooth)
        found[one], found[other] = np.minimum(found[one], side), np.minimum(found[other], -side)
    # Where three borders just miss each other, the gap goes to the nearest region.
    level = np.sort([*found.values(), -far], axis=0)[-2:].mean(axis=0)
    return {region: depth - level for region, depth in found.items()}


def middles(depth: Array) -> list[tuple[int, int]]:
    """The (row, column) farthest inside each wide part of a region, or else inside its largest."""
    clearance = ndimage.distance_transform_edt(np.pad(depth > 0, 1))[1:-1, 1:-1]
    across = np.linspace(-1, 1, len(clearance))
    clearance -= np.hypot(across, across[:, None])  # Along a band, the most central place wins.
    parts, count = ndimage.label(depth > 0)
    places = ndimage.maximum_position(clearance, parts, range(1, count + 1)) if count else []
    least = min(_WIDE * len(clearance), clearance.max())
    return [place for place in places if clearance[place] >= least]


def interpolated(
    points: Array, regions: Array, values: Array, inside: Mapping[int, Array], grid: Array
) -> Array:
    """`values` at the nodes, each from its own region's points: they may jump at a border.

    `inside` is what `depths` gives for the same points and grid.
    """
    nodes, deepest = np.stack(np.meshgrid(grid, grid), axis=-1), np.argmax([*inside.values()], 0)
    found = np.empty(deepest.shape)
    for index, region in enumerate(inside):
        known = points[regions == region], values[regions == region], nodes[deepest == index]
        part = griddata(*known, method="nearest")
        with suppress(QhullError):  # Its points may be too few, or lie on a line.
            part = np.where(np.isnan(linear := griddata(*known)), part, linear)
        found[deepest == index] = part
    return found


def _empty(inside: Array, at_points: Array) -> Array:
    """The parts of `inside` that hold no point: a polynomial may swing between its points."""
    parts, _ = ndimage.label(inside)
    return np.asarray(inside & ~np.isin(parts, parts[at_points]))


def _distance(weights: Array, grid: Array) -> Array:
    """From each node to where the polynomial is zero, to first order and with its sign."""
    height = chebgrid2d(2 * grid - 1, 2 * grid - 1, weights).T
    return np.asarray(height / divisor(np.hypot(*np.gradient(height, grid, grid))))


def _separating(above: Array, below: Array) -> Array | None:
    """Chebyshev coefficients, by Lawson and Hanson's least distance programming, if any will do."""
    x, y = 2 * np.r_[above, below].T - 1
    signs = np.r_[np.ones(len(above)), -np.ones(len(below))]
    degrees = np.add.outer(np.arange(_DEGREE + 1), np.arange(_DEGREE + 1))
    scale = _ROUGHNESS ** -np.maximum(degrees - 1.0, 0)
    terms = signs[:, None] * chebvander2d(x, y, [_DEGREE, _DEGREE]) * scale.ravel()
    matrix = np.vstack([terms.T, np.ones(len(signs))])
    try:
        binding = nnls(matrix, np.eye(len(matrix))[-1])[0] > 0
    except RuntimeError:
        return None
    weights = np.linalg.lstsq(terms[binding], np.ones(binding.sum()))[0]
    return weights.reshape(scale.shape) * scale if (terms @ weights > 0).all() else None
