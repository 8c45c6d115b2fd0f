"""State bounds that are active at an optimum, as constraints."""

from dataclasses import replace

import numpy as np

from plantwide.model.algebra import column
from plantwide.model.plant import Constraint, Plant, function_like
from plantwide.model.point import Optimum


def with_binding_bounds(optima: list[Optimum]) -> Plant | None:
    """The plant with a constraint in place of each state bound that is active at an optimum.

    Nothing holds a state within its bounds in a run, so crossing one that pays must be charged.
    """
    plant = optima[0].plant
    multipliers = np.array([optimum.bound_prices[: len(plant.states)] for optimum in optima])
    x, u, d, p = plant.symbols()
    states, constraints, added = list(plant.states), list(plant.constraints), []
    for side, sign in (("upper", 1), ("lower", -1)):
        for index in np.flatnonzero((sign * multipliers > 0).any(axis=0)):
            state = states[index]
            added.append(sign * (x[int(index)] - getattr(state, side)))
            name = f"{state.name}.{side}"
            constraints.append(Constraint(name, name, state.unit))
            states[index] = (
                replace(state, upper=np.inf) if sign > 0 else replace(state, lower=-np.inf)
            )
    if not added:
        return None
    at = plant.equations(x, u, d, p)
    at = at._replace(constraints=column([at.constraints, *added]))
    function = function_like(plant, [x, u, d, p], at)
    return replace(plant, states=tuple(states), constraints=tuple(constraints), function=function)
