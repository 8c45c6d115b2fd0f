"""What to hold constant with the inputs that are left, fitted to the optima of the whole range.

This is the exact local method (Alstad, Skogestad and Hori, J. Process Control 19, 2009), with the
spread of the measurements over the sampled optima in place of their local sensitivity.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.pairing import pair_by_rga
from plantwide.analysis.regions.disturbance_box import MANY_DISTURBANCES
from plantwide.design.synthesis.loops import (
    Loop,
    Loops,
    Region,
    acting,
    combined,
    direct,
    inner_loop,
    rounded,
)
from plantwide.design.synthesis.switching import Switching
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, divisor
from plantwide.model.signals import APPLIED

_AVERAGED = 0.3  # what a loop leaves of white noise
_LEAST_ERROR, _INPUT_ERROR = 1e-3, 1e-2  # of a signal's spread
_DROWNED = 100.0  # times its spread: with such an error, a signal tells nothing
_WORTH_KEEPING = 1.15  # a signal stays if the loss would rise by this factor without it
_SPARE_SIGNALS = 3  # in a sum, beyond one for each input and disturbance
_NO_EFFECT = 1e-2  # of the loss that counts as none


class Freedom:
    """The MVs that some `loops` leave, and that change the cost; `free` has the regions of each.

    `local` has for each region its free MVs, and their steady-state gains to the readable signals
    and to the distance from the optimum, for moves that take up the inputs' room.
    """

    def __init__(self, switching: Switching, loops: Loops) -> None:
        self.switching, self.loops, window = switching, loops, switching.window
        self.local: dict[Region, tuple[list[str], Array, Array]] = {}
        readings, free = list(map(direct, window.readable)), dict[str, list[Region]]()
        for region in switching.regions:
            closed = switching.closed(loops, region)
            model, mvs = closed.model, switching.free(loops, region)
            columns = [closed.mvs[mv] for mv in mvs]
            inputs = closed.from_mvs[0, 0, : len(model.inputs)][:, columns].real
            used = np.abs(inputs / divisor(model.moves)[:, None]).max(axis=0, initial=0.0)
            moves = 1 / np.maximum(used, [1 / self._size(mv) for mv in mvs])
            distance = (model.outputs[0][0, model.criterion.economic] @ inputs).real * moves
            gains = closed.responses(readings)[0][0][:, columns].real * moves
            matters = (distance**2).sum(axis=0) > _NO_EFFECT * model.criterion.floor
            if mvs := list(itertools.compress(mvs, matters)):
                self.local[region] = mvs, gains[:, matters], distance[:, matters]
            for mv in mvs:
                free.setdefault(mv, []).append(region)
        # The MVs that are free most often come first, and so are tuned first.
        self.free = dict(sorted(free.items(), key=lambda item: -len(item[1])))

    def signal(self, mv: str) -> str:
        """What an MV sets at steady state."""
        return inner.cv if (inner := inner_loop(self.loops, mv)) else APPLIED + mv

    def closed_with(self, economic: Sequence[Loop]) -> Loops | None:
        """All loops, once these have their tunings."""
        loops = self.loops
        for loop in economic:
            regions = self.free[loop.mv]
            search = self.switching.search(regions[0])
            before = search.scored(acting(loops, regions[0]))
            if not (found := search.pairs.proposals(before.closed, [loop.reading], [loop.mv])):
                return None
            tuned = search.added(before, found[0]).loops[-1]
            loops = (*loops, replace(tuned, setpoint=loop.setpoint, regions=frozenset(regions)))
        return self.switching.retuned(loops)

    def _size(self, mv: str) -> float:
        window = self.switching.window
        if not (inner := inner_loop(self.loops, mv)):
            return window.expected_move[mv]
        return float(np.abs(window.values(inner.reading, window.corners)).max()) or 1.0


def on_combinations(freedom: Freedom) -> Iterator[Loops]:
    """Each free MV holds a weighted sum of signals. The variants differ in their transients."""
    data, groups, seen = _OptimalData(freedom), dict[object, list[str]](), []
    most = min(len(freedom.switching.window.box), MANY_DISTURBANCES) + _SPARE_SIGNALS
    for mv, regions in freedom.free.items():
        groups.setdefault(frozenset(regions), []).append(mv)
    for inputs, spare, decoupled in itertools.product((True, False), (most, 1), (False, True)):
        matrices = [_best_combination(data, group, inputs, spare) for group in groups.values()]
        if not all(h.size for h in matrices):
            continue
        loops = []
        for group, h in zip(groups.values(), matrices, strict=True):
            regions = freedom.free[group[0]]
            if not decoupled and len(group) > 1 and len(regions) == len(freedom.switching.regions):
                # Any mix of the rows has the same zeros. One signal of its own makes each direct.
                rows = h / np.linalg.norm(h, axis=1, keepdims=True)
                leading = scipy.linalg.qr(rows.round(6), pivoting=True)[2][: len(h)]
                mixed, (free, gains, _) = np.linalg.solve(h[:, leading], h), data.local[regions[0]]
                with suppress(SolveError):
                    h = mixed[pair_by_rga(mixed @ gains[:, [free.index(mv) for mv in group]])]
            loops += [data.loop(mv, row) for mv, row in zip(group, h, strict=True)]
        # A sum that is only the MV's own signal needs no loop.
        loops = [loop for loop in loops if loop.cv != freedom.signal(loop.mv)]
        if loops and (blocks := [(k.mv, k.cv, k.reading.blocks) for k in loops]) not in seen:
            seen.append(blocks)
            if closed := freedom.closed_with(loops):
                yield closed


class _OptimalData:
    """The readable signals at all sampled optima, each scaled by how far it moves.

    `y` has a row for each optimum, `weights` sum to one, and `errors` are static errors.
    """

    def __init__(self, freedom: Freedom) -> None:
        self.freedom, self.free, window = freedom, freedom.free, freedom.switching.window
        optima = {o: w for o, w in window.optima.items() if o.active in freedom.switching.regions}
        self.weights = np.array(list(optima.values())) / sum(optima.values())
        self.regions, self.signals = [optimum.active for optimum in optima], window.readable
        y = np.array([list(window.measured(optimum).values()) for optimum in optima])
        gains = next(iter(freedom.local.values()))[1]
        self.scale = y.std(axis=0) + 0.01 * np.abs(gains).sum(axis=1)
        self.scale[self.scale <= 1e-5 * np.abs(y).max(axis=0)] = np.inf
        self.centre, self.y = y[0], (y - y[0]) / self.scale
        self.local = {
            region: (mvs, gains / self.scale[:, None], distance.T @ distance)
            for region, (mvs, gains, distance) in freedom.local.items()
        }
        declared = np.array([math.hypot(s.bias, _AVERAGED * s.noise) for s in window.plant.sensors])
        self.errors = np.full(len(self.signals), _INPUT_ERROR)
        self.errors[: len(declared)] = np.hypot(
            declared / self.scale[: len(declared)], _LEAST_ERROR
        )

    def loop(self, mv: str, row: Array) -> Loop:
        """One that holds a row of H, with the largest weight 1, at its mean over the optima."""
        used = np.flatnonzero(np.abs(row) > 1e-7 * np.abs(row).max())
        lead = used[np.abs(row[used] / np.abs(row).max()).round(6).argmax()]
        raw = row / self.scale / (row[lead] / self.scale[lead])
        weights = {self.signals[i]: rounded(raw[i], 6) for i in used}
        mean = self.moments(self.within(self.free[mv]))[0][used] * self.scale[used]
        setpoint = rounded((self.centre[used] + mean) @ list(weights.values()), 8)
        name = f"c.{self.freedom.signal(mv).removeprefix(APPLIED)}"
        reading = combined(name, weights) if len(used) > 1 else direct(self.signals[lead])
        return Loop(reading, mv, 0.0, setpoint=setpoint)

    def within(self, regions: Sequence[Region]) -> Array:
        """A mask of the optima in these regions."""
        return np.array([region in regions for region in self.regions])

    def moments(self, mask: Array) -> tuple[Array, Array]:
        """The mean of the signals over some optima, and their covariance with the errors added."""
        weights = self.weights[mask] / self.weights[mask].sum()
        mean = weights @ self.y[mask]
        away = self.y[mask] - mean
        return mean, away.T * weights @ away + np.diag(self.errors**2)


def _best_combination(data: _OptimalData, group: Sequence[str], inputs: bool, spare: int) -> Array:
    """H over the scaled signals, for MVs that are free in the same regions.

    It uses sensors, the `inputs` too if so, and at most `spare` more signals than there are MVs.
    Each row of H y is the distance of its MV from the optimum. Where a constraint has the MV,
    it points towards that constraint, so that the selector picks right.
    """
    regions = data.free[group[0]]
    free, gains, curvature = data.local[regions[0]]
    along = [i for i, mv in enumerate(free) if set(regions) <= set(data.free[mv])]
    own = [along.index(free.index(mv)) for mv in group]
    gains, weight = gains[:, along], curvature[np.ix_(along, along)]
    mask = data.within(regions)

    def fitted(picks: list[int], spread: Array) -> tuple[float, Array]:
        sharpened = scipy.linalg.solve(spread[np.ix_(picks, picks)], gains[picks], assume_a="pos")
        if np.linalg.cond(information := gains[picks].T @ sharpened) > 1e13:
            return math.inf, np.zeros(0)
        errors, h = np.linalg.inv(information), np.zeros((len(own), len(gains)))
        h[:, picks] = errors[own] @ sharpened.T
        return float(f"{np.sum((weight * errors)[np.ix_(own, own)]):.6g}"), h

    picks = [i for i, name in enumerate(data.signals) if inputs or not name.startswith(APPLIED)]
    picks = [i for i in picks if math.isfinite(data.scale[i]) and data.errors[i] < _DROWNED]
    if len(picks) < len(along):
        return np.zeros(0)
    for _ in range(5):
        mean, spread = data.moments(mask)
        least, h = fitted(picks, spread)
        if math.isinf(least) or not (wrong := _misleading(data, group, h, mean) & ~mask).any():
            break
        mask = mask | wrong
    most = len(along) + spare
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


def _misleading(data: _OptimalData, group: Sequence[str], h: Array, mean: Array) -> Array:
    """The optima at which a row of H would pull its MV away from the limit that has it."""
    wrong, distances = np.zeros(len(data.y), dtype=bool), (data.y - mean) @ h.T
    switching, loops = data.freedom.switching, data.freedom.loops
    for region in switching.regions:
        model = switching.search(region).model
        sides = {f"{k.reading.signal}.setpoint": k.sign for k in model.held.values()}
        sides |= model.fixed | {k.mv: k.side for k in acting(loops, region) if k.feedback}
        for row, mv in enumerate(group):
            wrong |= data.within([region]) & (sides.get(mv, 0.0) * distances[:, row] > 0)
    return wrong
