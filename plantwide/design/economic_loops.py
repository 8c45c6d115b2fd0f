"""Loops for the slots that the constraints leave free, on single measurements or combinations."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from plantwide.design.loops import Loop, Plan, Unfit, combined, direct, listed, rounded
from plantwide.design.pairing import interaction, relative_gains
from plantwide.design.self_optimizing import Evidence, best_combination, best_singles
from plantwide.model.symbolic import Array

_SPEED_UP = 10  # the most by which these loops are faster than the plant


def on_singles(evidence: Evidence) -> Iterator[Plan]:
    """Each free slot holds one measurement, or stays where it is."""
    frame, choice = evidence.frame, best_singles(evidence)
    own = {s for s, pick in choice.items() if evidence.signals[pick] == frame.layer.signal(s)}
    if len(own) == len(choice) and all(frame.layer.anchors[0].region in frame.free[s] for s in own):
        raise Unfit("no single measurement is better to hold than the inputs themselves")
    rows, loops, constants = np.eye(len(evidence.signals)), [], {}
    for group in _groups(evidence):
        if moving := [slot for slot in group if slot not in own]:
            loops += _paired(evidence, moving, rows[[choice[slot] for slot in moving]])
        for slot in own.intersection(group):
            mean = evidence.moments(evidence.within(frame.free[slot]))[0]
            constants[slot] = (evidence.centre + mean * evidence.scale)[choice[slot]]
    why = "of all single measurements, holding {} loses least over the range"
    loops = [replace(k, why=why.format(k.reading.signal) + k.why) for k in loops]
    yield Plan(tuple(loops), constants)


def on_combinations(evidence: Evidence) -> Iterator[Plan]:
    """Each free slot holds a weighted sum of signals. The variants differ in their dynamics."""
    layer, groups, seen = evidence.frame.layer, _groups(evidence), []
    for inputs, decoupled in itertools.product((True, False), (False, True)):
        matrices = [best_combination(evidence, group, inputs) for group in groups]
        if not all(h.size for h in matrices):
            continue
        loops = []
        for group, h in zip(groups, matrices, strict=True):
            if decoupled or len(group) == 1 or not _always_free(evidence, group):
                loops += [_loop(evidence, slot, row) for slot, row in zip(group, h, strict=True)]
            else:
                # Any mix of the rows has the same zeros. One signal of its own makes each direct.
                rows = h / np.linalg.norm(h, axis=1, keepdims=True)
                leading = scipy.linalg.qr(rows.round(6), pivoting=True)[2][: len(h)]
                loops += _paired(evidence, group, np.linalg.solve(h[:, leading], h))
        if (blocks := [(k.slot, k.reading.blocks) for k in loops]) not in seen:
            seen.append(blocks)
            # A sum that is only the slot's own signal needs no loop.
            own = {k.slot: k.setpoint for k in loops if k.reading.signal == layer.signal(k.slot)}
            loops = [replace(k, why=_why(evidence, k) + k.why) for k in loops if k.slot not in own]
            yield Plan(tuple(loops), own)


def _why(evidence: Evidence, loop: Loop) -> str:
    used = [n.removeprefix("applied.") for n in loop.reading.slopes(evidence.frame.survey.nominal)]
    what = f"this weighted sum of {listed(dict.fromkeys(used))}" if len(used) > 1 else used[0]
    return f"{what} stays nearest to constant at the optimum, for its noise and its gain"


def _groups(evidence: Evidence) -> list[list[str]]:
    """The slots that are free in the same regions."""
    groups: dict[object, list[str]] = {}
    for slot, regions in evidence.frame.free.items():
        groups.setdefault(frozenset(regions), []).append(slot)
    return list(groups.values())


def _always_free(evidence: Evidence, group: Sequence[str]) -> bool:
    return len(evidence.frame.free[group[0]]) == len(evidence.frame.pairing.holders)


def _paired(evidence: Evidence, slots: Sequence[str], h: Array) -> list[Loop]:
    """Loops on the rows of H, given to the slots by the RGA."""
    free, gains, _ = evidence.local[evidence.frame.free[slots[0]][0]]
    square = h @ gains[:, [free.index(slot) for slot in slots]]
    orders = itertools.islice(itertools.permutations(range(len(slots))), 720)
    best = list(min(orders, key=lambda o: round(interaction(relative_gains(square[list(o)])), 4)))
    rga = relative_gains(square[best])
    return [
        replace(_loop(evidence, slot, row), why=f"; its relative gain is {x:.2g}" * (len(h) > 1))
        for slot, row, x in zip(slots, h[best], rga, strict=True)
    ]


def _loop(evidence: Evidence, slot: str, row: Array) -> Loop:
    """A loop that holds a row of H, with the largest weight 1, at its mean over the optima."""
    frame, regions = evidence.frame, evidence.frame.free[slot]
    used = np.flatnonzero(np.abs(row) > 1e-7 * np.abs(row).max())
    lead = used[np.abs(row[used] / np.abs(row).max()).round(6).argmax()]
    raw = row / evidence.scale / (row[lead] / evidence.scale[lead])
    weights = {evidence.signals[i]: rounded(raw[i], 6) for i in used}
    mean = evidence.moments(evidence.within(regions))[0][used] * evidence.scale[used]
    setpoint = rounded((evidence.centre[used] + mean) @ list(weights.values()), 8)
    reading = combined(f"c.{slot}", weights) if len(used) > 1 else direct(evidence.signals[lead])
    return Loop(slot, reading, setpoint, regions, "", slowest=frame.survey.lag / _SPEED_UP)
