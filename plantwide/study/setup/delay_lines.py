"""Cutting the history of each dead time into pieces that a run can keep accurately."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.engine.loop.history import DelayLine
from plantwide.errors import InputError, SolveError
from plantwide.model.algebra import Array, column, divisor
from plantwide.model.plant import (
    Plant,
    dead_time_lengths,
    names,
    sources_in,
    values,
)
from plantwide.model.point import SteadyState
from plantwide.study.scenario.schema import Document

_SAME_INSTANT = 4e-7  # of a sample; a little more than the timeline's own
_SHORTEST = 1 / 32  # of a sample; a shorter dead time keeps its Padé approximant
_MOST_EDGES = 64  # in a sample, for the jumps and kinks that other dead times bring
_MOST_PIECES, _MOST_IN_TRANSIT = 4_000_000, 30_000
_SAMPLES_AHEAD = 5  # doublings of the sample time, over which a step response's size is taken


class _Dependence:
    """Which of (x, u, d) each dead time's source is made from, as masks with a row for each."""

    def __init__(self, plant: Plant, lags: Array, settles: bool) -> None:
        symbols, states = plant.symbols(), names(plant.states)
        at, n_x = plant.equations(*symbols), len(states)
        sources = sources_in(plant, at, plant.dead_times)
        pattern = ca.jacobian_sparsity(column([at.rates, sources]), column(symbols[:3]))
        links = ca.DM(pattern, 1).full() != 0
        delayed = [states.index(delay.states[-1]) for delay in plant.dead_times]
        own = ~np.isin(states, [name for delay in plant.dead_times for name in delay.states])
        algebraic = own & (settles | (np.arange(n_x) >= plant.n_differential))

        def through_algebra(mask: Array) -> Array:
            while np.any((more := mask | (mask[:, :n_x] & algebraic) @ links[:n_x]) != mask):
                mask = more
            return mask

        direct = through_algebra(links[n_x:])
        moving = direct[:, :n_x] & own & ~algebraic
        inputs = direct[:, n_x : n_x + len(lags)]
        self.jumps = direct[:, delayed]
        """Whether source i holds delayed value j itself."""
        self.kinks = through_algebra(moving @ links[:n_x])[:, delayed]
        """Whether delayed value j drives a state in source i."""
        disturbed = direct[:, n_x + len(lags) :].any(axis=1)
        self.varies = self._passed_on(moving.any(axis=1) | inputs @ (lags > 0) | disturbed)
        self.commanded = self._passed_on(inputs @ (lags == 0))

    def _passed_on(self, flags: Array) -> Array:
        for _ in flags:
            flags = flags | self.jumps @ flags
        return flags


def delay_lines(
    plant: Plant, document: Document, lags: Array, events: Array
) -> tuple[list[DelayLine], list[str]]:
    """A line for each dead time, and notes. Disturbances turn at the times `events`."""
    if not plant.dead_times:
        return [], []
    dt, times = document.sample_time, dead_time_lengths(plant)
    needs = _Dependence(plant, lags, document.settles)
    short = needs.varies & (times < _SHORTEST * dt) | (times < 100 * _SAME_INSTANT * dt)
    for _ in times:  # an approximant is a lag, so what it feeds varies too
        needs.varies |= needs.jumps @ (short | needs.varies)
        short |= needs.varies & (times < _SHORTEST * dt)
    counts, steep = _pieces_a_sample(plant, document, lags)
    counts = np.where(needs.varies, np.maximum(counts, np.ceil(dt / times - 1e-9)), 1)
    kept: list[int] = np.flatnonzero(~short).tolist()
    for i in (i for i in kept if times[i] / dt * counts[i] > _MOST_IN_TRANSIT):
        valve = plant.dead_times[i].input
        raise InputError(
            f"{f'actuators.{valve}.delay' if valve else 'sample_time'}: the dead time of "
            f"{times[i]:g} {plant.time_unit} spans {times[i] / dt:.0f} samples, which is too many "
            "to keep; shorten it, or lengthen sample_time"
        )
    # Edges before the start follow the same pattern, so that every stretch of ticks is alike.
    first, last = -math.ceil(times[kept].sum() / dt) - 1, math.ceil(document.duration / dt) + 1
    edges: dict[int, Array] = {}
    for i in kept:
        grid = np.arange(first * counts[i], last * counts[i] + 1) / counts[i] * dt
        edges[i] = _distinct(grid, events[events < last * dt] if needs.varies[i] else [], dt)
    edges = _with_arrivals(edges, times, needs, dt)
    lines = [
        DelayLine(
            dead_time=plant.dead_times[i],
            time=float(times[i]),
            edges=edges[i][np.searchsorted(edges[i], -times[i] - dt) :],
            constant=not needs.varies[i],
            commanded=bool(needs.commanded[i]),
            steep=bool(steep[i]),
        )
        for i in kept
    ]
    notes = [
        f"the dead time of {time:g} {plant.time_unit} is far shorter than a sample, "
        "so it runs as its Padé approximant"
        for time in np.unique(times[short])
    ]
    return lines, notes


def _with_arrivals(
    edges: dict[int, Array], times: Array, needs: _Dependence, dt: float
) -> dict[int, Array]:
    """Add the instants at which another dead time makes a source jump, or first bends it."""
    most = {i: len(own) + _MOST_EDGES * (own[-1] - own[0]) / dt for i, own in edges.items()}

    def passed_on(links: Array) -> dict[int, Array]:
        grown = dict(edges)
        for i, own in edges.items():
            for j in (j for j in edges if links[i, j]):
                arrivals = edges[j] + times[j]
                more = _distinct(grown[i], arrivals[arrivals < own[-1]], dt)
                grown[i] = more if len(more) <= min(most[i], _MOST_PIECES) else grown[i]
        return grown

    for _ in range(_MOST_EDGES):
        before, edges = edges, passed_on(needs.jumps)
        if all(len(edges[i]) == len(before[i]) for i in edges):
            break
    return passed_on(needs.kinks)


def _distinct(known: Array, others: Array | list[float], dt: float) -> Array:
    """The sorted `known` instants, with those of `others` that are not the same as one."""
    added = np.sort(others)
    added = added[np.diff(added, append=np.inf) > _SAME_INSTANT * dt]
    low, high = (np.searchsorted(known, added + side * _SAME_INSTANT * dt) for side in (-1, 1))
    return np.union1d(known, added[low == high])


def _pieces_a_sample(plant: Plant, document: Document, lags: Array) -> tuple[Array, Array]:
    """For each source, the fewest with which parabolas follow its response to a step.

    The error is held to the integrator's tolerance, as a share of the response's size. The second
    array tells where even the most pieces fall short of that.
    """
    dt, tolerance, count = document.sample_time, document.integrator.step_tolerance, 1
    most = min(3.2 * tolerance**-0.25, 256, _MOST_PIECES * dt / document.duration)
    try:
        model = _source_model(replace(plant, n_differential=0) if document.settles else plant, lags)
    except SolveError:
        unresolved = np.ones(len(plant.dead_times), dtype=bool)
        return unresolved * np.clip(most // 1, 1, 8), unresolved

    def response(time: float) -> Array:
        return np.asarray(model.C @ model.discretised(time)[1])

    ahead = dt * 2.0 ** np.arange(-3, _SAMPLES_AHEAD + 1)
    size = np.abs([model.D + response(time) for time in ahead]).max(axis=0)
    counts, unresolved = np.ones(len(size)), np.ones(len(size), dtype=bool)
    while count <= max(most, 1) * (1 + 1e-9) and unresolved.any():
        quarter, half, whole = (response(share * dt / count) for share in (0.25, 0.5, 1.0))
        error = np.abs(quarter - 0.75 * half + 0.125 * whole) / divisor(size)
        counts[unresolved] = count
        unresolved &= ~(error.max(axis=1, initial=0.0) <= tolerance)
        count *= 2
    return counts, unresolved


def _source_model(plant: Plant, lags: Array) -> LinearModel:
    """From the commands, the disturbances and the delayed values to the sources, at the guesses."""
    groups = plant.states, plant.inputs, plant.disturbances, plant.parameters
    sources = [delay.outputs[0] for delay in plant.dead_times]
    model = linear_model(SteadyState(plant, *map(values, groups)), sources, "ud")
    whole, n = np.block([[model.A, model.B], [model.C, model.D]]), len(model.A)
    cut = {i for path in model.dead_times for i in path.states}
    own, lagging = [i for i in range(n) if i not in cut], np.flatnonzero(lags)
    states = [*own, *(n + lagging)]
    inputs = [i for i in range(whole.shape[1]) if i not in states]
    driven = np.zeros((len(lagging), whole.shape[1]))
    driven[np.arange(len(lagging)), n + lagging] = -1 / lags[lagging]
    rates, outputs = np.vstack([whole[own], driven]), whole[n:]
    commands = np.vstack([np.zeros((len(own), len(lagging))), np.diag(1 / lags[lagging])])
    b = np.c_[rates[:, inputs], commands]
    d = np.c_[outputs[:, inputs], np.zeros((len(outputs), len(lagging)))]
    return LinearModel(rates[:, states], b, outputs[:, states], d)
