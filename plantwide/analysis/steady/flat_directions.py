"""Directions in which a steady state can move at no cost, and a signal to hold in each.

A level that is made of several states is one, and so are two inputs that do the same job for
free. `inventories` has the simpler case of a state, or a sum of states, that integrates.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.analysis.steady.inventories import (
    MOST_STATES_FOR_SUMS,
    absent_states,
    holdups,
    inventory_weights,
    null_space,
    pivots,
)
from plantwide.model.algebra import Array, column, divisor, scaled_rows
from plantwide.model.plant import Plant, names, sizes, values
from plantwide.model.point import SteadyState

_NEARBY = 1e-3  # of each variable's size
_SEEN = 1e-3  # of a signal's gradient: how much a direction must move it for it to serve
_AT_GUESS = 1e-4  # of a signal's size


class FlatSignal(NamedTuple):
    """A true signal that the cost leaves free, its `value` at the guesses, and its `size`."""

    name: str
    value: float
    size: float


@lru_cache(maxsize=8)
def flat_signals(plant: Plant) -> tuple[FlatSignal, ...]:
    """One signal for each flat direction: a sensor of a level if there is one, else a variable.

    These directions are flat by the form of the equations, whatever the disturbances are.
    """
    if len(plant.states) > MOST_STATES_FOR_SUMS:
        return ()
    point = _generic_point(plant)
    size = sizes(plant.states + plant.inputs)
    balances = np.nan_to_num(balance_jacobian(point, "xu")) * size
    idle = absent_states(plant) | holdups(plant, np.r_[point.x, point.u])
    found = [*_levels(point, balances, idle), *_spare_inputs(plant, balances, idle)]
    if not found:
        return ()
    guesses = map(values, (plant.states, plant.inputs, plant.disturbances))
    at_guesses = plant.signals(*guesses)
    reach = np.linalg.norm(jacobian(point, found, "xu") * size, axis=1)
    return tuple(map(FlatSignal, found, (float(at_guesses[n]) for n in found), reach.tolist()))


def held_at_guesses(point: SteadyState) -> list[str]:
    """The `flat_signals` that an optimum has at their guesses: those that no limit has moved."""
    if not (flat := flat_signals(point.plant)):
        return []
    signals = point.signals
    return [s.name for s in flat if abs(signals[s.name] - s.value) < _AT_GUESS * s.size]


def flat_notes(point: SteadyState) -> list[str]:
    """What a user should know about them."""
    held, units = held_at_guesses(point), point.plant.units
    settings = [
        f"{s.name} = {s.value:.4g} {units[s.name]}".strip()
        for s in flat_signals(point.plant)
        if s.name in held
    ]
    if not settings:
        return []
    return [f"held as at the guesses, since other values cost the same: {', '.join(settings)}"]


def _generic_point(plant: Plant) -> SteadyState:
    """A point beside the guesses, at which no term vanishes because a number happens to be zero."""
    generator, vectors = np.random.default_rng(0), []
    for group in (plant.states, plant.inputs, plant.disturbances, plant.parameters):
        move = _NEARBY * sizes(group) * generator.uniform(0.1, 1, len(group))
        room = values(group) + move <= [variable.upper for variable in group]
        vectors.append(values(group) + np.where(room, move, -move))
    return SteadyState(plant, *vectors)


def _levels(point: SteadyState, balances: Array, idle: Array) -> list[str]:
    """A signal for each way to move the states alone that changes no rate and not the cost."""
    plant, columns = point.plant, np.flatnonzero(~idle)
    size = sizes(plant.states)[columns]
    fixed = ["cost", *(c.signal for c in plant.constraints if c.equality)]
    others = np.nan_to_num(jacobian(point, fixed, "x"))[:, columns] * size
    directions = null_space(scaled_rows(np.vstack([balances[:, columns], others])))
    if not directions.size or inventory_weights(point).shape[1] > idle.sum():
        return []
    states = [plant.states[i].name for i in columns]
    for candidates in (names(plant.sensors), states):
        gradients = np.nan_to_num(jacobian(point, candidates, "x"))[:, columns] * size
        moves = gradients @ directions / divisor(np.linalg.norm(gradients, axis=1))[:, None]
        if len(moves) and np.linalg.matrix_rank(moves, tol=_SEEN) == directions.shape[1]:
            break
    return _most_moved(candidates, moves)


def _spare_inputs(plant: Plant, balances: Array, idle: Array) -> list[str]:
    """An input for each way to move only variables that neither cost nor constraints contain."""
    symbols, n_x = plant.symbols(), len(plant.states)
    at = plant.equations(*symbols)
    priced = ca.which_depends(column([at.constraints, at.cost]), column(symbols[:2]), 1, False)
    fixed = [v.lower == v.upper for v in plant.states + plant.inputs]
    free = ~(np.array(priced) | fixed | np.r_[idle, np.zeros(len(plant.inputs), bool)])
    if not free[n_x:].any():
        return []
    # The rows of zeros make the matrix tall, which `null_space` needs.
    rows = np.vstack([scaled_rows(balances)[:, free], np.zeros((len(plant.inputs), free.sum()))])
    moves = null_space(rows)[free[:n_x].sum() :]
    if not moves.size:
        return []
    basis, strengths, _ = np.linalg.svd(moves, full_matrices=False)
    inputs = [v.name for v, unpriced in zip(plant.inputs, free[n_x:], strict=True) if unpriced]
    return _most_moved(inputs, basis[:, strengths > _SEEN])


def _most_moved(signals: Sequence[str], moves: Array) -> list[str]:
    return [signals[i] for i in sorted(pivots(moves))]
