"""Which states integrate, as a level does: no steady state fixes them, so some loop must."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.model.algebra import Array, scaled_rows
from plantwide.model.plant import Plant, sizes, values
from plantwide.model.point import SteadyState

NEGLIGIBLE = 1e-8  # of the largest term in an equation


def integrating_states(point: SteadyState, unless_in: Sequence[str] = ()) -> Array:
    """A mask of the states that change no balance at `point`, and none of the signals named."""
    plant = point.plant
    rows = np.vstack([balance_jacobian(point, "xu"), jacobian(point, unless_in, "xu")])
    terms = scaled_rows(np.nan_to_num(rows * sizes(plant.states + plant.inputs)))
    return np.asarray(np.abs(terms[:, : len(point.x)]).max(axis=0, initial=0.0) < NEGLIGIBLE)


def absent_states(plant: Plant) -> Array:
    """A mask of the states that appear in no balance and not in the cost."""
    symbols = plant.symbols()
    at = plant.equations(*symbols)
    return ~np.array(ca.which_depends(ca.vertcat(at.rates, at.cost), symbols[0], 1, False), bool)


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
