"""Levels, and other inventories that integrate: no steady state fixes them, so some loop must."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.model.algebra import Array, divisor, row_sizes, scaled_rows
from plantwide.model.plant import Plant, names, sizes, values
from plantwide.model.point import SteadyState

_SINGULAR = 1e-11  # a singular value of scaled equations
NEGLIGIBLE = 1e-8  # of the largest term in an equation
_NEARBY = 1e-3  # of each variable's size
SEEN = 1e-3  # of a signal's gradient: how much a direction must move it for it to serve
MOST_STATES_FOR_SUMS = 200  # beyond that, an optimum is not worth a dense decomposition


def levels_to_hold(point: SteadyState, held: Sequence[str] = ()) -> list[str]:
    """The signals that still integrate while those `held` are constant: states, or sensors."""
    states = compress(names(point.plant.states), integrating_states(point, held))
    return [*states, *(name for name in composite_levels(point.plant) if name not in held)]


def integrating_states(point: SteadyState, unless_in: Sequence[str] = ()) -> Array:
    """A mask of the states that change no balance at `point`, and none of the signals named.

    Where a sum of states does that, as the levels of two connected tanks do, it marks one of them.
    It marks none for a level of a mixture, since moving one amount alone changes the composition.
    """
    plant = point.plant
    rows = np.vstack([balance_jacobian(point, "xu"), jacobian(point, unless_in, "xu")])
    terms = scaled_rows(np.nan_to_num(rows * sizes(plant.states + plant.inputs)))
    terms = terms[:, : len(point.x)]
    marked = np.abs(terms).max(axis=0, initial=0.0) < NEGLIGIBLE
    if inventory_weights(point).shape[1] > marked.sum():
        marked[_one_of_each_sum(terms, ~marked)] = True
    return np.asarray(marked)


@lru_cache(maxsize=8)
def composite_levels(plant: Plant) -> tuple[str, ...]:
    """A signal for each level that is no state or fixed sum of states: a sensor, if one sees it.

    The level of a mixture is one: its amounts and its energy can move together, in proportions
    that depend on the state, and change no rate and not the cost.
    """
    if len(plant.states) > MOST_STATES_FOR_SUMS:
        return ()
    point = generic_point(plant)
    idle = absent_states(plant) | holdups(plant, np.r_[point.x, point.u])
    columns = np.flatnonzero(~idle)
    size = sizes(plant.states)[columns]
    fixed = ["cost", *(c.signal for c in plant.constraints if c.equality)]
    rows = np.vstack([balance_jacobian(point, "x"), jacobian(point, fixed, "x")])
    directions = null_space(scaled_rows(np.nan_to_num(rows)[:, columns] * size))
    if not directions.size or inventory_weights(point).shape[1] > idle.sum():
        return ()
    states = [plant.states[i].name for i in columns]
    for candidates in (names(plant.sensors), states):
        gradients = np.nan_to_num(jacobian(point, candidates, "x"))[:, columns] * size
        moves = gradients @ directions / divisor(np.linalg.norm(gradients, axis=1))[:, None]
        if len(moves) and np.linalg.matrix_rank(moves, tol=SEEN) == directions.shape[1]:
            break
    return tuple(most_moved(candidates, moves))


def inventory_weights(point: SteadyState, of: str = "x") -> Array:
    """Columns w for which d(wᵀx)/dt does not depend on the vectors `of`, here or nearby.

    These sums are the inventories. With "xudp", they are the totals that nothing can change.
    """
    plant, n = point.plant, point.plant.n_differential
    size = sizes(plant.states)
    nearby = replace(
        point, x=point.x + 1e-3 * size * np.random.default_rng(0).uniform(0.1, 1, len(size))
    )
    groups = {"x": plant.states, "u": plant.inputs, "d": plant.disturbances, "p": plant.parameters}
    scales = np.concatenate([sizes(groups[vector]) for vector in of])
    rows = np.nan_to_num(np.hstack([balance_jacobian(at, of) * scales for at in (point, nearby)]))
    scale = np.where(rows.any(axis=1, keepdims=True), row_sizes(rows), 1.0)
    weights = null_space((rows / scale).T) / scale
    weights[n:] = 0.0  # an algebraic equation may take part, but holds nothing
    return np.asarray(weights[:, weights.any(axis=0)])


def conserved_totals(point: SteadyState) -> dict[int, Array]:
    """Each total that never changes, as weights on x/size, by the row of a redundant balance."""
    weights = inventory_weights(point, "xudp")
    rates = point.plant.equations(point.x, point.u, point.d, point.p).rates.full().ravel()
    if not weights.size or np.any(
        np.abs(rates @ weights) > NEGLIGIBLE * np.abs(rates) @ np.abs(weights)
    ):
        return {}
    scaled = weights * sizes(point.plant.states)[:, None]
    rows = pivots(scaled)
    unit = scaled @ np.linalg.inv(scaled[rows])
    return dict(zip(rows, unit.T, strict=True))


def absent_states(plant: Plant) -> Array:
    """A mask of the states that appear in no balance and not in the cost."""
    symbols = plant.symbols()
    at = plant.equations(*symbols)
    return ~np.array(ca.which_depends(ca.vertcat(at.rates, at.cost), symbols[0], 1, False), bool)


def pooled_states(point: SteadyState, idle: Array) -> Array:
    """A mask with one state for each sum of states that is free at no cost, beside those `idle`."""
    marked = np.zeros(len(point.x), bool)
    if inventory_weights(point).shape[1] > idle.sum():
        rows = np.vstack([balance_jacobian(point, "x"), jacobian(point, ["cost"], "x")])
        terms = scaled_rows(np.nan_to_num(rows * sizes(point.plant.states)))
        marked[_one_of_each_sum(terms, ~idle & terms.any(axis=0))] = True
    return marked


def holdups(plant: Plant, near: Array) -> Array:
    """A mask of the states that only divide other states' balances, and are no part of the cost.

    That shows away from any steady state too, and is tested `near` a value of (x, u).
    """
    n, n_x = plant.n_differential, len(plant.states)
    x, u = np.split(near * np.random.default_rng(0).uniform(0.99, 1.01, len(near)), [n_x])
    point = SteadyState(plant, x, u, values(plant.disturbances), values(plant.parameters))
    rates = plant.equations(x, u, point.d).rates.full()
    terms = balance_jacobian(point, "x") * x  # equal to −f just where f is proportional to 1/x
    divides = (terms == 0) | np.isclose(terms, -rates, rtol=1e-9, atol=0.0)
    integrates = (np.arange(n_x) < n) & (np.diag(terms) == 0)
    costless = jacobian(point, ["cost"], "x")[0] * x == 0
    return np.asarray(integrates & divides.all(axis=0) & terms.any(axis=0) & costless)


def generic_point(plant: Plant) -> SteadyState:
    """A point beside the guesses, at which no term vanishes because a number happens to be zero."""
    generator, vectors = np.random.default_rng(0), []
    for group in (plant.states, plant.inputs, plant.disturbances, plant.parameters):
        move = _NEARBY * sizes(group) * generator.uniform(0.1, 1, len(group))
        room = values(group) + move <= [variable.upper for variable in group]
        vectors.append(values(group) + np.where(room, move, -move))
    return SteadyState(plant, *vectors)


def most_moved(signals: Sequence[str], moves: Array) -> list[str]:
    """For each column of `moves`, which has a row for each signal, the one that stands for it."""
    return [signals[i] for i in sorted(pivots(moves))]


def _one_of_each_sum(terms: Array, among: Array) -> Array:
    """For each way to move the states marked `among` that changes no row, one of those states."""
    columns = np.flatnonzero(among)
    return np.asarray(columns[pivots(null_space(terms[:, columns]))])


def null_space(matrix: Array) -> Array:
    """An orthonormal basis of it, for a matrix that is at least as tall as it is wide."""
    _, strengths, directions = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(directions[strengths < _SINGULAR].T)


def pivots(basis: Array) -> list[int]:
    """For each column, a row that stands for it, by elimination."""
    rows: list[int] = []
    for j in range(basis.shape[1]):
        rows.append(int(scaled_rows(np.abs(basis[:, j])).round(9).argmax()))
        basis = basis - np.outer(basis[:, j], basis[rows[-1]] / basis[rows[-1], j])
    return rows
