"""The optimum as polynomials of the disturbances and parameters, one set for each active set.

The optimum is smooth within a region of constant active set, and has a kink between regions.
So each region gets its own fit, and the region that comes closest to its KKT conditions is used.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np

from plantwide.analysis.steady.least_violation import LeastViolation
from plantwide.engine.loop.dynamics import largest
from plantwide.model.algebra import Array, Expr, clip, column, divisor, entries
from plantwide.model.plant import equalities
from plantwide.model.point import Optimum

_HIGHEST_DEGREE = 12
_MOST_TERMS, _MOST_TERMS_A_POINT = 500, 0.7
_NEIGHBOURS = 4  # for each term of a linear fit
_IN_REGION = 0.05  # how far a branch may miss all its regions at no penalty
_CLOSE_ENOUGH = 1e-8  # of each quantity's spread
_BETWEEN_SAMPLES, _ENDED = 2e-3, 1e6  # how far past its last point a branch counts, and the penalty
_CLOSE = 0.15  # of the spread of J*
_DOUBTFUL = 10.0  # a miss, for each spread of J* by which a fit may have run away
_OUTSIDE = 1.3  # of a region's half-width: how far its polynomials are trusted


def fit(optima: Sequence[Optimum], branch_of: Callable[[Optimum], int]) -> ca.Function:
    """A function from (d, p) to the column `targets`, which interpolates `optima`.

    If the best of several local optima changes, each branch is fitted wherever it exists, and the
    cheapest one counts.
    """
    symbol = ca.SX.sym("q", len(optima[0].d) + len(optima[0].p))
    branches: dict[int, list[Optimum]] = {branch_of(optimum): [] for optimum in optima}
    spread = float(np.ptp([optimum.cost for optimum in optima])) or 1.0
    for optimum in optima:
        # Far from the best, a branch may end in a fold, which no polynomial follows.
        close = (other for other in optimum.others if other.cost - optimum.cost < _CLOSE * spread)
        for local in (optimum, *close):
            branches.get(branch_of(local), []).append(local)
    if sum(map(len, branches.values())) == len(optima):  # no two of them exist side by side
        return ca.Function("optimum", [symbol], [_by_regions(optima, symbol)[0]])
    extent = divisor(np.ptp(_points(optima), axis=0))
    lowest, highest = _band(optima, symbol)
    result = score = None
    for members in branches.values():
        points = _points(members)
        own, miss = _by_regions(members, symbol)
        beyond = ca.fmax(points.min(axis=0) - symbol, symbol - points.max(axis=0)) / extent
        outside = ca.fmax(largest(beyond, 0.0) - _BETWEEN_SAMPLES, 0.0)
        # Within its box, a branch may still be far from all its regions, and seem cheap there.
        own_score = own[0] + spread * (_ENDED * outside + ca.fmax(miss - _IN_REGION, 0.0))
        own_score += _DOUBTFUL * ca.fmax(lowest - own[0], 0.0)
        result = own if result is None else ca.if_else(own_score < score, own, result)
        score = own_score if score is None else ca.fmin(own_score, score)
    cost, *rest = entries(result)
    return ca.Function("optimum", [symbol], [column([clip(cost, lowest, highest), *rest])])


def _points(optima: Sequence[Optimum]) -> Array:
    """A row of (d, p) for each."""
    return np.array([np.r_[optimum.d, optimum.p] for optimum in optima])


def _band(optima: Sequence[Optimum], symbol: Expr) -> tuple[Expr, Expr]:
    """Bounds on J*: one smooth fit across all regions and branches, and its largest errors."""
    points = _points(optima)
    costs, varying = np.array([o.cost for o in optima]), np.flatnonzero(np.ptp(points, axis=0) > 0)
    low, high = points[:, varying].min(axis=0), points[:, varying].max(axis=0)
    centre, half_width, spread = (low + high) / 2, (high - low) / 2, np.ptp(costs, keepdims=True)
    inside = (points[:, varying] - centre) / half_width
    scaled = (symbol[varying.tolist()] - centre) / half_width
    fitted, doubt = _polynomials(inside, costs[:, None], spread, scaled)
    at_points = ca.Function("smooth", [symbol], [fitted]).map(len(points))(points.T).full().ravel()
    margin = 1.5 * np.abs(at_points - costs).max() + 2 * doubt * spread.item()
    return fitted - margin, fitted + margin


def _by_regions(optima: Sequence[Optimum], symbol: Expr) -> tuple[Expr, Expr]:
    """`targets` on one branch at (d, p) = `symbol`, and how far that is outside its regions."""
    plant = optima[0].plant
    points = _points(optima)
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0)
    points, features = points[:, varying], column(symbol[int(i)] for i in varying)
    multipliers, slacks = (np.array(part) for part in zip(*map(_inequalities, optima), strict=True))
    switching = (multipliers > 0).any(axis=0) & (multipliers == 0).any(axis=0)
    active = multipliers[:, switching] > 0
    # Each margin is below zero inside its region, and crosses zero at the boundary.
    multipliers, slacks = multipliers[:, switching], slacks[:, switching]
    most_slack = divisor(slacks.max(axis=0))
    margins = np.where(active, -multipliers / multipliers.max(axis=0), -slacks / most_slack)
    wanted = np.array([targets(optimum) for optimum in optima])
    quantities, n = np.hstack([wanted, margins]), wanted.shape[1]

    members = defaultdict(list)
    for index, row in enumerate(active):
        members[row.tobytes()].append(index)
    result = closest = None
    for rows in sorted(members.values(), key=len, reverse=True):
        low, high = points[rows].min(axis=0), points[rows].max(axis=0)
        centre = (low + high) / 2
        half_width = np.maximum((high - low) / 2, 0.02 * np.ptp(points, axis=0))
        scaled = (features - centre) / half_width
        inside = (points[rows] - centre) / half_width
        fitted, doubt = _polynomials(inside, quantities[rows], np.ptp(quantities, axis=0), scaled)
        if len(rows) * _MOST_TERMS_A_POINT < 1 + len(centre) and len(members) > 1:
            # Too few for a slope. But J* has no kink at a border, so the neighbours can give it.
            distances = np.linalg.norm((points - centre) / np.ptp(points, axis=0), axis=1)
            near, cost = np.argsort(distances)[: _NEIGHBOURS * (1 + len(centre))], wanted[:, :1]
            around = (points[near] - centre) / half_width
            fitted[0], doubt = _polynomials(around, cost[near], np.ptp(cost, axis=0), scaled)
        miss = largest(column([0.0, fitted[n:, :], ca.fabs(scaled) - _OUTSIDE]), 0.0)
        miss += _DOUBTFUL * doubt
        result = fitted[:n] if result is None else ca.if_else(miss < closest, fitted[:n], result)
        closest = miss if closest is None else ca.fmin(miss, closest)
    cost, signed, rest = ca.vertsplit(result, [0, 1, 1 + len(plant.constraints), n])
    return column([cost, ca.fabs(signed), rest]), closest


def targets(optimum: Optimum) -> Array:
    """What the loss and the ideal RTO need of an optimum: (J*, λ*, u*, the charge at u*)."""
    violation = optimum.violation if isinstance(optimum, LeastViolation) else 0.0
    charge = np.sum(np.abs(optimum.prices) * violation)
    return np.asarray(np.r_[optimum.cost, optimum.prices, optimum.u, charge])


def _inequalities(optimum: Optimum) -> tuple[Array, Array]:
    """The multiplier and the slack of each inequality constraint and each bound."""
    plant, w = optimum.plant, np.r_[optimum.x, optimum.u]
    kept = ~equalities(plant)
    g = plant.equations(optimum.x, optimum.u, optimum.d, optimum.p).constraints.full().ravel()
    lower, upper = np.array([(v.lower, v.upper) for v in plant.states + plant.inputs]).T
    on_bounds = np.where(lower < upper, optimum.bound_prices, 0.0)  # equal limits never switch
    violation = optimum.violation if isinstance(optimum, LeastViolation) else np.zeros_like(g)
    # A constraint that is broken is active, even where the cost does not press on it.
    prices = np.where(optimum.prices > 0, optimum.prices, violation)
    multipliers = np.r_[prices[kept], on_bounds, -on_bounds]
    slacks = np.r_[-g[kept], upper - w, w - lower]
    # Being infeasible counts as one more constraint, whose multiplier is the violation.
    return np.maximum(np.r_[multipliers, violation.sum()], 0.0), np.r_[slacks, 1.0]


def _polynomials(points: Array, values: Array, spread: Array, features: Expr) -> tuple[Expr, Expr]:
    """The least-squares fit whose degree predicts best each point when that is left out.

    Away from the points, a polynomial runs away. The second result shows that: by how many spreads
    the first value differs from its fit of half the degree, beyond what it does at the points.
    """
    best_error, degree, fits = math.inf, 0, [values.mean(axis=0, keepdims=True)]
    for trial in range(1, _HIGHEST_DEGREE + 1):
        count = math.comb(points.shape[1] + trial, trial)
        if count > min(_MOST_TERMS, len(points) * _MOST_TERMS_A_POINT) or not points.shape[1]:
            break
        left, singular, right = np.linalg.svd(_basis(points, trial), full_matrices=False)
        rank = int((singular > 1e-9 * singular[0]).sum())
        left, projected = left[:, :rank], left[:, :rank].T @ values
        fits.append(right[:rank].T @ (projected / singular[:rank, None]))
        leverage = np.minimum((left**2).sum(axis=1, keepdims=True), 1 - 1e-9)
        missed = (values - left @ projected) / (1 - leverage) / np.where(spread > 0, spread, np.inf)
        if (error := float(np.sqrt((missed**2).mean()))) < best_error:
            best_error, degree = error, trial
        if error < _CLOSE_ENOUGH:
            break
    terms, coarse = column(_chebyshev(entries(features), degree, 1.0)), fits[(degree + 1) // 2]
    difference = fits[degree][:, 0] - np.pad(coarse[:, 0], (0, terms.numel() - len(coarse)))
    usual = np.abs(_basis(points, degree) @ difference).max()
    doubt = ca.fmax(ca.fabs(ca.dot(ca.DM(difference), terms)) - usual, 0) / (spread[0] or np.inf)
    return ca.mtimes(ca.DM(fits[degree].T), terms), doubt


def _basis(points: Array, degree: int) -> Array:
    return np.column_stack(_chebyshev(list(points.T), degree, np.ones(len(points))))


def _chebyshev(variables: list[Expr], degree: int, one: Expr) -> list[Expr]:
    """The products of Chebyshev polynomials up to a total degree, of arrays or of symbols."""
    series = [[one, x] for x in variables]
    for _ in range(degree - 1):
        for x, terms in zip(variables, series, strict=True):
            terms.append(2 * x * terms[-1] - terms[-2])
    return [
        math.prod((series[i][picks.count(i)] for i in sorted(set(picks))), start=one)
        for total in range(degree + 1)
        for picks in combinations_with_replacement(range(len(variables)), total)
    ]
