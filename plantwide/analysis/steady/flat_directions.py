"""Directions in which a steady state can move at no cost, and a signal to hold in each.

Each of the `composite_levels` is one, and so are two inputs that do the same job for free.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.analysis.steady.inventories import (
    MOST_STATES_FOR_SUMS,
    SEEN,
    absent_states,
    composite_levels,
    generic_point,
    holdups,
    most_moved,
    null_space,
)
from plantwide.model.algebra import Array, column, scaled_rows
from plantwide.model.plant import Plant, sizes, values
from plantwide.model.point import SteadyState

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
    point = generic_point(plant)
    size = sizes(plant.states + plant.inputs)
    balances = np.nan_to_num(balance_jacobian(point, "xu")) * size
    idle = absent_states(plant) | holdups(plant, np.r_[point.x, point.u])
    found = [*composite_levels(plant), *_spare_inputs(plant, balances, idle)]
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
    return most_moved(inputs, basis[:, strengths > SEEN])
