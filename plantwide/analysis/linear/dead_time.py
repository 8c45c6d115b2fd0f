"""The true dead times behind the Padé approximants in a linear model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plantwide.model.algebra import Array
from plantwide.model.dead_time import pade_matrix, radau_points

_ROUNDING = 1e-10


class Approximant(NamedTuple):
    """The numbers of the states that stand for a dead time of the length `time`."""

    states: Sequence[int]
    time: float

    def source(self, rates: Array) -> Array:
        """What enters the dead time, as a row over (x, v), given those of dx/dt in [A B]."""
        pade, last = pade_matrix()[0], self.states[-1]
        row = rates[self.states[0]] * self.time
        row[list(self.states)] += pade
        row[last] *= abs(row[last]) > _ROUNDING
        return np.asarray(row / pade.sum())


def state_response(a: Array, b: Array, approximants: Sequence[Approximant], s: complex) -> Array:
    """(sI − A)⁻¹B, with the true dead times in place of their approximants."""
    rates, identity = np.c_[a, b], np.eye(len(a), len(a) + b.shape[1])
    rows = s * identity - rates
    for approximant in approximants:
        states, late = list(approximant.states), np.exp(-s * approximant.time * radau_points())
        rows[states] = identity[states] - np.outer(late, approximant.source(rates))
    return np.asarray(np.linalg.solve(rows[:, : len(a)], -rows[:, len(a) :]))


def split_dead_time(system: Array, approximants: Sequence[Approximant]) -> tuple[Array, float]:
    """[A B; C D] with one input and one output, as a system without its dead time, and that time.

    The dead time is that of the quickest path from the input to the output, and is exact. Each
    signal is shifted by the time at which the input first reaches it (Leiserson and Saxe's
    retiming), so only what a slower path has more remains as an approximant.
    """
    if not approximants:
        return system, 0.0
    from scipy.sparse.csgraph import csgraph_from_dense, dijkstra  # slow to import

    links, lengths, n = _as_graph(system, approximants)
    port = len(links) - 1  # as a column it is the input, and as a row the output
    weights = np.where(links != 0, lengths[:, None], np.inf)
    inner = np.vstack([weights[:port], np.full(port + 1, np.inf)])
    arrival = dijkstra(csgraph_from_dense(inner.T, null_value=np.inf), indices=port)
    dead_time = (weights[port] + arrival).min()
    if np.isinf(dead_time):
        return np.zeros((1, 1)), 0.0
    reached = np.isfinite(arrival)
    links, arrival = links * np.outer(reached, reached), np.where(reached, arrival, 0.0)
    late = arrival + (lengths - np.r_[arrival[:port], dead_time])[:, None]
    late = np.where((links != 0) & (late > _ROUNDING * lengths.max()), late, 0.0)
    links, added = _with_approximants(links, late)
    # The delayed values are now equal to their sources, and need no states.
    static = np.arange(added + n, len(links) - 1)
    others = np.delete(links, static, axis=1)
    equal = np.eye(len(static)) - links[np.ix_(static, static)]
    rows = others + links[:, static] @ np.linalg.solve(equal, others[static])
    return np.delete(rows, static, axis=0), float(dead_time)


def _as_graph(system: Array, approximants: Sequence[Approximant]) -> tuple[Array, Array, int]:
    """The n other states, a node for each delayed value, and the port; and each row's delay."""
    port = len(system) - 1
    cut = {state for approximant in approximants for state in approximant.states}
    own = [state for state in range(port) if state not in cut]
    sources = [approximant.source(system) for approximant in approximants]
    columns = [*own, *(approximant.states[-1] for approximant in approximants), port]
    links = np.vstack([system[own], *sources, system[port]])[:, columns]
    return links, np.r_[np.zeros(len(own)), [a.time for a in approximants], 0.0], len(own)


def _with_approximants(links: Array, late: Array) -> tuple[Array, int]:
    """The graph with new states in front for the links that are `late`, and their number."""
    pade = pade_matrix()
    order, rounded = len(pade), np.round(late / (late.max() or 1.0), 9)
    pairs = [(j, share) for j in range(len(late)) for share in np.unique(rounded[:, j]) if share]
    added = order * len(pairs)
    whole = np.pad(np.where(late > 0, 0.0, links), (added, 0))
    for number, (j, share) in enumerate(pairs):
        rows = np.flatnonzero(rounded[:, j] == share)
        states, time = slice(order * number, order * (number + 1)), late[rows[0], j]
        whole[states, states], whole[states, added + j] = -pade / time, pade.sum(axis=1) / time
        whole[added + rows, states.stop - 1] = links[rows, j]
    return whole, added


def trimmed(system: Array) -> Array:
    """[A B; C D] without the states that the input does not reach or the output does not see."""
    from scipy.sparse.csgraph import breadth_first_order  # slow to import, and only tuning needs it

    links, last = system != 0, len(system) - 1
    reached, seen = (
        breadth_first_order(g, last, return_predecessors=False) for g in (links.T, links)
    )
    kept = np.intersect1d(reached, seen)
    return np.asarray(system[np.ix_(kept, kept)])
