"""The sensors' dead times as part of a Kalman filter's model."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import column, entries, value_at


def with_sensor_delays(point: pw.Optimum, sensors: Sequence[int], dt: float) -> pw.Optimum:
    """The point on a plant with two more states, listed first, for each of `sensors` that is late.

    They are the Padé approximation of second order, in a form where both rest at the reading.
    """
    plant = point.plant
    late = [i for i in sensors if plant.sensors[i].delay > dt / 2]
    if not late:
        return point
    x, u, d, p = symbols = plant.symbols()
    at, memory = plant.equations(x, u, d, p), ca.SX.sym("memory", 2, len(late))
    resting = value_at(point, symbols, at.measurements).ravel()
    slopes = value_at(point, symbols, ca.jacobian(at.measurements, column([x, u, d])))
    sizes = np.abs(slopes) @ [v.size for v in plant.states + plant.inputs + plant.disturbances]
    readings, rates, states = entries(at.measurements), [], []
    for i, (q, r) in zip(late, map(entries, ca.horzsplit(memory)), strict=True):
        sensor = plant.sensors[i]
        rates += [(r - q) / sensor.delay, (12 * (readings[i] - q) - 5 * (r - q)) / sensor.delay]
        readings[i] = readings[i] - (r - q)
        state = replace(plant.inputs[0], value=sizes[i], lower=-np.inf, upper=np.inf)
        states += [replace(state, name=f"{sensor.name}.delay{k}") for k in (1, 2)]
    results = at._replace(rates=column([*rates, at.rates]), measurements=column(readings))
    names = plant.function.name_in(), plant.function.name_out()
    delayed = replace(
        plant,
        states=(*states, *plant.states),
        n_differential=len(states) + plant.n_differential,
        function=ca.Function("plant", [column([ca.vec(memory), x]), u, d, p], results, *names),
    )
    return replace(
        point,
        plant=delayed,
        x=np.r_[np.repeat(resting[late], 2), point.x],
        bound_prices=np.r_[np.zeros(len(states)), point.bound_prices],
    )
