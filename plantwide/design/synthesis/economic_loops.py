"""Loops for the MVs that the constraints leave free, on single measurements or combinations."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.pairing import pair_by_rga, relative_gain_array
from plantwide.design.synthesis.loops import (
    Loop,
    LoopSet,
    Rejected,
    combined,
    direct,
    listed,
    rounded,
)
from plantwide.design.synthesis.self_optimizing import OptimalData, best_combination, best_singles
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.signals import APPLIED

_SPEED_UP = 10  # the most by which these loops are faster than the plant


def on_singles(data: OptimalData) -> Iterator[LoopSet]:
    """Each free MV holds one measurement, or stays where it is."""
    layer, choice = data.layer, best_singles(data)
    own = {s for s, pick in choice.items() if data.signals[pick] == layer.signal(s)}
    if len(own) == len(choice) and all(layer.anchors[0].region in data.free[s] for s in own):
        raise Rejected("no single measurement is better to hold than the inputs themselves")
    rows, loops, constants = np.eye(len(data.signals)), [], {}
    for group in _groups(data):
        if moving := [mv for mv in group if mv not in own]:
            loops += _paired(data, moving, rows[[choice[mv] for mv in moving]])
        for mv in own.intersection(group):
            mean = data.moments(data.within(data.free[mv]))[0]
            constants[mv] = (data.centre + mean * data.scale)[choice[mv]]
    why = "of all single measurements, holding {} loses least over the range"
    loops = [replace(k, why=why.format(k.reading.signal) + k.why) for k in loops]
    yield LoopSet(tuple(loops), constants)


def on_combinations(data: OptimalData) -> Iterator[LoopSet]:
    """Each free MV holds a weighted sum of signals. The variants differ in their dynamics."""
    layer, groups, seen = data.layer, _groups(data), []
    for inputs, decoupled in itertools.product((True, False), (False, True)):
        matrices = [best_combination(data, group, inputs) for group in groups]
        if not all(h.size for h in matrices):
            continue
        loops = []
        for group, h in zip(groups, matrices, strict=True):
            if decoupled or len(group) == 1 or len(data.free[group[0]]) < len(data.holders):
                loops += [_loop(data, mv, row) for mv, row in zip(group, h, strict=True)]
            else:
                # Any mix of the rows has the same zeros. One signal of its own makes each direct.
                rows = h / np.linalg.norm(h, axis=1, keepdims=True)
                leading = scipy.linalg.qr(rows.round(6), pivoting=True)[2][: len(h)]
                loops += _paired(data, group, np.linalg.solve(h[:, leading], h))
        if (blocks := [(k.mv, k.reading.blocks) for k in loops]) not in seen:
            seen.append(blocks)
            # A sum that is only the MV's own signal needs no loop.
            own = {k.mv: k.setpoint for k in loops if k.reading.signal == layer.signal(k.mv)}
            loops = [replace(k, why=_why(data, k) + k.why) for k in loops if k.mv not in own]
            yield LoopSet(tuple(loops), own)


def _why(data: OptimalData, loop: Loop) -> str:
    used = [n.removeprefix(APPLIED) for n in loop.reading.weights(data.layer.window.nominal)]
    what = f"this weighted sum of {listed(dict.fromkeys(used))}" if len(used) > 1 else used[0]
    return f"{what} stays nearest to constant at the optimum, for its noise and its gain"


def _groups(data: OptimalData) -> list[list[str]]:
    """The MVs that are free in the same regions."""
    groups: dict[object, list[str]] = {}
    for mv, regions in data.free.items():
        groups.setdefault(frozenset(regions), []).append(mv)
    return list(groups.values())


def _paired(data: OptimalData, mvs: Sequence[str], h: Array) -> list[Loop]:
    """Loops on the rows of H, given to the MVs by the RGA."""
    free, gains, _ = data.local[data.free[mvs[0]][0]]
    square = h @ gains[:, [free.index(mv) for mv in mvs]]
    try:
        best = pair_by_rga(square)
    except SolveError:
        raise Rejected("the variables that it holds are dependent") from None
    loops = [_loop(data, mv, row) for mv, row in zip(mvs, h[best], strict=True)]
    if len(loops) == 1:
        return loops
    rga = zip(loops, np.diag(relative_gain_array(square[best])), strict=True)
    return [replace(loop, why=f"; its relative gain is {gain:.2g}") for loop, gain in rga]


def _loop(data: OptimalData, mv: str, row: Array) -> Loop:
    """A loop that holds a row of H, with the largest weight 1, at its mean over the optima."""
    used = np.flatnonzero(np.abs(row) > 1e-7 * np.abs(row).max())
    lead = used[np.abs(row[used] / np.abs(row).max()).round(6).argmax()]
    raw = row / data.scale / (row[lead] / data.scale[lead])
    weights = {data.signals[i]: rounded(raw[i], 6) for i in used}
    mean = data.moments(data.within(data.free[mv]))[0][used] * data.scale[used]
    setpoint = rounded((data.centre[used] + mean) @ list(weights.values()), 8)
    reading = combined(f"c.{mv}", weights) if len(used) > 1 else direct(data.signals[lead])
    return Loop(mv, reading, setpoint, data.free[mv], "", slowest=data.layer.window.lag / _SPEED_UP)
