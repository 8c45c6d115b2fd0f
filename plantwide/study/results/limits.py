"""Constraints as limits on signals, which is how people read them."""

from typing import NamedTuple

import casadi as ca

from plantwide.model.algebra import Expr, column, entries
from plantwide.model.plant import Plant, hidden_signals, names, values


class Limit(NamedTuple):
    """A constraint is met while `signal` stays on one side of `value`."""

    signal: str
    value: float


def limits_of(plant: Plant) -> dict[str, Limit]:
    """For each constraint, the variable that it bounds or else its own g with the limit 0."""
    x, u, d, _ = plant.symbols()
    variables, labels = column([x, u, d]), names(plant.states + plant.inputs + plant.disturbances)
    g = entries(plant.equations(x, u, d, values(plant.parameters)).constraints)
    limits, hidden = {}, hidden_signals(plant)
    for constraint, expression in zip(plant.constraints, g, strict=True):
        bound = _bound(expression, variables, labels)
        if bound is None or bound.signal in hidden:
            bound = Limit(constraint.signal, 0.0)
        limits[constraint.name] = bound
    return limits


def _bound(g: Expr, variables: Expr, labels: list[str]) -> Limit | None:
    gradient = ca.jacobian(g, variables)
    if gradient.nnz() != 1 or not gradient.is_constant():
        return None
    at_zero = ca.evalf(ca.substitute(g, variables, ca.SX.zeros(variables.shape)))
    (index,), (coefficient,) = gradient.sparsity().get_col(), gradient.nonzeros()
    return Limit(labels[index], -float(at_zero) / float(coefficient))
