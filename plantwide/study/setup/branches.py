"""Which of the local optima along a script lie on one branch."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import permutations

import numpy as np

from plantwide.model.plant import sizes
from plantwide.model.point import Optimum

_SAME = 0.1  # of the usual distance between two local optima of one problem


def joined_branches(
    optima: Sequence[Optimum], branch_of: Callable[[Optimum], int]
) -> Callable[[Optimum], int]:
    """`branch_of`, with one number for a branch that the solver has lost and found again.

    Its pieces lie among each other, so each alone would be a poor fit over a wide range.
    They never exist side by side, and they come close in the states and inputs.
    """
    if not any(optimum.others for optimum in optima):
        return branch_of
    size = sizes(optima[0].plant.states + optima[0].plant.inputs)
    members, rivals, gaps = defaultdict(list), defaultdict(set), []
    for optimum in optima:
        places = {branch_of(o): np.r_[o.x, o.u] / size for o in (optimum, *optimum.others)}
        for number, place in places.items():
            members[number].append(place)
        for one, other in permutations(places, 2):
            rivals[one].add(other)
            gaps.append(float(np.linalg.norm(places[one] - places[other])))
    close, joined = _SAME * np.median(gaps or [0.0]), dict[int, int]()

    def distance(one: int, other: int) -> float:
        places = np.array(members[other])
        return float(min(np.linalg.norm(places - place, axis=1).min() for place in members[one]))

    for number in sorted(members, key=lambda number: -len(members[number])):
        barred = {joined[rival] for rival in rivals[number] if rival in joined}
        distances = {n: distance(number, n) for n in joined if joined[n] not in barred}
        near = [other for other, apart in distances.items() if apart < close]
        joined[number] = joined[min(near, key=distances.__getitem__)] if near else number
    return lambda optimum: joined[branch_of(optimum)]
