"""Dead time in a plant's equations.

The equations hold each dead time as its Padé approximant of order (3, 4), so that every analysis
and every model-based block allows for it. A run replaces that by the true history.
"""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.plant import DeadTime, Output, Plant, Variable, function_like, names


def radau_points() -> Array:
    """The share of the dead time by which each state of the approximant is late."""
    return np.asarray(
        (np.polynomial.legendre.legroots([0] * (DeadTime.ORDER - 1) + [-1, 1]) + 1) / 2
    )


def pade_matrix() -> Array:
    """K of θ dq/dt = K (value − q), whose last state is the value after the dead time θ.

    It collocates plug flow at the Radau points, so each state settles at the value. Its transfer
    function is that of Radau's method: Hairer and Wanner, Solving ODEs II, section IV.5.
    """
    points, powers = radau_points(), np.arange(1, DeadTime.ORDER + 1)
    values = points[:, None] ** powers
    return np.asarray((powers * values / points[:, None]) @ np.linalg.inv(values))


def pade_rates(states: Expr, value: Expr, time: Expr) -> Expr:
    """dq/dt of the column of `states` that stand for a dead time."""
    return ca.mtimes(ca.DM(pade_matrix()), value - states) / time


def with_delayed_inputs(plant: Plant, times: Mapping[str, float]) -> Plant:
    """The plant with a dead time between each of the named inputs and all its equations."""
    if not times:
        return plant
    x, u, d, p = plant.symbols()
    delays = [DeadTime(f"delay.{name}", name) for name in times]
    q = ca.SX.sym("q", DeadTime.ORDER, len(delays))
    received, states, rates, outputs = entries(u), list[Variable](), [], []
    for number, delay in enumerate(delays):
        index = names(plant.inputs).index(delay.input)
        variable, time = plant.inputs[index], times[delay.input]
        states += [
            Variable(name, variable.value, least_size=variable.size) for name in delay.states
        ]
        rates.append(pade_rates(q[:, number], u[index], time))
        outputs += [u[index], time]
        received[index] = q[-1, number]
    at = plant.equations(x, column(received), d, p)
    at = at._replace(rates=column([*rates, at.rates]), outputs=column([at.outputs, *outputs]))
    return replace(
        plant,
        states=(*states, *plant.states),
        n_differential=len(states) + plant.n_differential,
        outputs=(*plant.outputs, *(Output(name) for delay in delays for name in delay.outputs)),
        dead_times=(*delays, *plant.dead_times),
        function=function_like(plant, [column([ca.vec(q), x]), u, d, p], at),
    )
