"""What to hold constant with the inputs that are left, fitted to the optima of the whole range.

This is the exact local method (Alstad, Skogestad and Hori, J. Process Control 19, 2009), with the
spread of the measurements over the sampled optima in place of their local sensitivity.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from plantwide.analysis.steady.local import local_model
from plantwide.analysis.steady.sensitivity import input_sensitivity
from plantwide.design.synthesis.constraint_loops import ConstraintLayer
from plantwide.design.synthesis.loops import Rejected, direct
from plantwide.design.synthesis.operating_window import Point, Region
from plantwide.design.synthesis.pairing import gain_matrix, holding_gains
from plantwide.errors import PlantwideError
from plantwide.model.algebra import Array, numeric, scaled_rows
from plantwide.model.signals import APPLIED

_AVERAGED = 0.3  # what a loop leaves of white noise
_LEAST_ERROR, _INPUT_ERROR = 1e-3, 1e-2  # of a signal's spread
_BISECTED = 0.02  # the weight of a sample at a boundary
_WORTH_KEEPING = 1.15  # a signal stays if the loss would rise by this factor without it
_SPARE_SIGNALS = 3  # in a sum, beyond one for each input and disturbance
_MOST_ENUMERATED = 3000


class OptimalData:
    """The readable signals at all sampled optima, each scaled by how far it moves.

    `y` has a row for each optimum, `weights` sum to one, and `errors` are static errors. `layer`,
    `free` and `holders` are those of the constraint loops.
    """

    def __init__(self, constraints: ConstraintLayer) -> None:
        self.layer = layer = constraints.layer
        self.free, self.holders = constraints.free, constraints.pairing.holders
        window, sets, corners = layer.window, layer.window.sets, layer.window.corners
        optima = [s.optimum for s in sets.samples if s.optimum and s.label in self.holders]
        even = {sample.optimum for sample in sets.even}
        # The corners weigh as much as all that lies between them.
        weights = [
            (1.0 if o in even else _BISECTED) / len(even) + corners.count(o) / len(corners)
            for o in optima
        ]
        self.weights, self.regions = np.array(weights) / sum(weights), [o.active for o in optima]
        idle = {layer.signal(k.mv) for k in layer.loops if k.mv not in layer.input_range}
        self.signals = [name for name in window.readable if name not in idle]
        y = np.array([[at[name] for name in self.signals] for at in map(window.measured, optima)])
        mvs, ranges = list(layer.input_range), list(layer.input_range.values())
        gains = gain_matrix(layer.anchors[0], list(map(direct, self.signals)), mvs)
        self.scale = y.std(axis=0) + 0.01 * np.abs(gains) @ ranges
        self.scale[self.scale <= 1e-12 * np.abs(y).max(axis=0)] = np.inf
        self.centre = y[0]
        self.y = (y - self.centre) / self.scale
        declared = {s.name: math.hypot(s.bias, _AVERAGED * s.noise) for s in window.plant.sensors}
        self.errors = np.full(len(self.signals), _INPUT_ERROR)
        for i, name in enumerate(self.signals):
            if name in declared:
                self.errors[i] = math.hypot(declared[name] / self.scale[i], _LEAST_ERROR)

    def within(self, regions: Sequence[Region]) -> Array:
        """A mask of the optima in these regions."""
        return np.array([region in regions for region in self.regions])

    def moments(self, mask: Array) -> tuple[Array, Array]:
        """The mean of the signals over some optima, and their covariance with the errors added."""
        weights = self.weights[mask] / self.weights[mask].sum()
        mean = weights @ self.y[mask]
        away = self.y[mask] - mean
        return mean, away.T * weights @ away + np.diag(self.errors**2)

    @cached_property
    def local(self) -> dict[Region, tuple[list[str], Array, Array]]:
        """For each region: its free MVs, their gains with the limits held, and Juu."""
        found = {}
        for point in self.layer.anchors:
            if free := [s for s, regions in self.free.items() if point.region in regions]:
                found[point.region] = (free, self._gains(point, free), self._curvature(point, free))
        return found

    def _gains(self, point: Point, free: list[str]) -> Array:
        holding = self.holders[point.region]
        limits, signals = [k.reading for k in holding.values()], list(map(direct, self.signals))
        mvs, n = [*holding, *free], len(holding)
        held = scaled_rows(gain_matrix(point, limits, mvs))
        moves = numeric(input_sensitivity(held, range(n), range(n, len(mvs))))
        if not np.isfinite(moves).all():
            raise Rejected("the constraints that it holds are dependent")
        gains = gain_matrix(point, signals, mvs) @ moves
        return np.asarray(gains / self.scale[:, None])

    def _curvature(self, point: Point, free: list[str]) -> Array:
        layer = self.layer
        signals = [layer.signal(mv).removeprefix(APPLIED) for mv in free]
        try:
            model = local_model(point.optimum, measurements=signals)
            moves = np.linalg.inv(model.Gy)
            np.linalg.cholesky(curvature := moves.T @ model.Juu @ moves)
        except (PlantwideError, np.linalg.LinAlgError):
            # The cost is flat, or a level is free. Errors then count by their share of the range.
            return np.diag([layer.input_range[mv] ** -2.0 for mv in free])
        return np.asarray(curvature)


def best_singles(data: OptimalData) -> dict[str, int]:
    """For each free MV the signal of least loss, which may be the MV's own."""
    own = {mv: data.signals.index(data.layer.signal(mv)) for mv in data.free}
    taken = {data.layer.signal(mv) for mv in data.layer.input_range}
    sensors = [i for i, n in enumerate(data.signals) if n not in taken and "." not in n]
    # A constraint's sensor is spoken for only in the regions where that constraint is active.
    held = {
        mv: {k.reading.signal for r in regions for k in data.holders[r].values()}
        for mv, regions in data.free.items()
    }
    usable = {s: [own[s], *(i for i in sensors if data.signals[i] not in held[s])] for s in own}
    means = {s: data.moments(data.within(regions))[0] for s, regions in data.free.items()}
    parts = []
    for region, (free, gains, curvature) in data.local.items():
        mask = data.within([region])
        parts.append((data.weights[mask].sum(), free, gains, curvature, *data.moments(mask)))

    def loss(choice: dict[str, int]) -> float:
        total = 0.0
        for weight, free, gains, curvature, mean, spread in parts:
            picks = [choice[mv] for mv in free]
            offset = mean[picks] - [means[mv][choice[mv]] for mv in free]
            try:
                inverse = np.linalg.inv(gains[picks])
            except np.linalg.LinAlgError:
                return math.inf
            errors = spread[np.ix_(picks, picks)] + np.outer(offset, offset)
            total += weight * np.sum(inverse.T @ curvature @ inverse * errors)
        return float(f"{total:.5g}") if total > 0 else math.inf

    # Enumerate as many MVs at once as is cheap, until no such change helps.
    best, size = own, max(1, int(math.log(_MOST_ENUMERATED * 2) / math.log(len(sensors) + 2)))
    while True:
        before = best
        for mvs in itertools.combinations(own, min(size, len(own))):
            options = itertools.product(*(usable[mv] for mv in mvs))
            trials = (best | dict(zip(mvs, picks, strict=True)) for picks in options)
            best = min([best, *(t for t in trials if len(set(t.values())) == len(t))], key=loss)
        if best == before:
            return best


def best_combination(data: OptimalData, group: Sequence[str], inputs: bool) -> Array:
    """H over the scaled signals, for MVs that are free in the same regions.

    Each row of H y is the distance of its MV from the optimum. Where a constraint has the MV,
    it points towards that constraint, so that the selector picks right.
    """
    regions = data.free[group[0]]
    free, gains, curvature = data.local[regions[0]]
    along = [i for i, mv in enumerate(free) if set(regions) <= set(data.free[mv])]
    ranges = np.array([data.layer.input_range[free[i]] for i in along])
    own = [along.index(free.index(mv)) for mv in group]
    gains = gains[:, along] * ranges
    weight = curvature[np.ix_(along, along)] * np.outer(ranges, ranges)
    mask = data.within(regions)

    def fitted(picks: list[int], spread: Array) -> tuple[float, Array]:
        sharpened = scipy.linalg.solve(spread[np.ix_(picks, picks)], gains[picks], assume_a="pos")
        if np.linalg.cond(information := gains[picks].T @ sharpened) > 1e13:
            return math.inf, np.zeros(0)
        errors, h = np.linalg.inv(information), np.zeros((len(own), len(gains)))
        h[:, picks] = errors[own] @ sharpened.T * ranges[own, None]
        return float(f"{np.sum((weight * errors)[np.ix_(own, own)]):.6g}"), h

    picks = [i for i, name in enumerate(data.signals) if inputs or "." not in name]
    for _ in range(5):
        mean, spread = data.moments(mask)
        least, h = fitted(picks, spread)
        if math.isinf(least) or not (wrong := _misleading(data, group, h, mean) & ~mask).any():
            break
        mask = mask | wrong
    most = len(along) + len(data.layer.window.box) + _SPARE_SIGNALS
    while math.isfinite(least) and len(picks) > len(along):
        options = ([i for i in picks if i != left_out] for left_out in picks[::-1])
        fewer = min(options, key=lambda option: fitted(option, spread)[0])
        loss, sparser = fitted(fewer, spread)
        if len(picks) <= most and (
            loss > _WORTH_KEEPING * least or (_misleading(data, group, sparser, mean) & ~mask).any()
        ):
            break
        picks, h, least = fewer, sparser, loss if len(picks) > most else least
    return h


def _misleading(data: OptimalData, group: Sequence[str], h: Array, mean: Array) -> Array:
    """The optima at which a row of H would pull its MV away from the limit that has it."""
    wrong, distances = np.zeros(len(data.y), dtype=bool), (data.y - mean) @ h.T
    for point in data.layer.anchors:
        holding = data.holders[point.region]
        for row, mv in enumerate(group):
            if limit := holding.get(mv):
                gains, position = holding_gains(point, holding), list(holding).index(mv)
                side = limit.sign * np.linalg.inv(gains)[position, position]
                wrong |= data.within([point.region]) & (side * distances[:, row] > 0)
    return wrong
