"""The sensors' dead times as part of a Kalman filter's model."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk


def with_sensor_delays(point: pw.Optimum, sensors: Sequence[int], dt: float) -> pw.Optimum:
    """The point on a plant with two more states, listed first, for each of `sensors` that is late.

    They are the Padé approximation of second order, in a form where both settle at the reading.
    """
    plant = point.plant
    late = [i for i in sensors if plant.sensors[i].delay > dt / 2]
    if not late:
        return point
    x, u, d, p = plant.symbols()
    at, memory = plant.equations(x, u, d, p), ca.SX.sym("memory", 2, len(late))
    sensor_names = [sensor.name for sensor in plant.sensors]
    steady = point.signals[sensor_names].to_numpy()
    variables = plant.states + plant.inputs + plant.disturbances
    sizes = np.abs(tk.jacobian(point, sensor_names, "xud")) @ [v.size for v in variables]
    readings, rates, states = tk.entries(at.measurements), [], []
    for i, (q, r) in zip(late, map(tk.entries, ca.horzsplit(memory)), strict=True):
        sensor = plant.sensors[i]
        rates += [(r - q) / sensor.delay, (12 * (readings[i] - q) - 5 * (r - q)) / sensor.delay]
        readings[i] = readings[i] - (r - q)
        state = replace(plant.inputs[0], value=sizes[i], lower=-np.inf, upper=np.inf)
        states += [replace(state, name=f"{sensor.name}.delay{k}") for k in (1, 2)]
    results = at._replace(rates=tk.column([*rates, at.rates]), measurements=tk.column(readings))
    names = plant.function.name_in(), plant.function.name_out()
    delayed = replace(
        plant,
        states=(*states, *plant.states),
        n_differential=len(states) + plant.n_differential,
        function=ca.Function("plant", [tk.column([ca.vec(memory), x]), u, d, p], results, *names),
    )
    return replace(
        point,
        plant=delayed,
        x=np.r_[np.repeat(steady[late], 2), point.x],
        bound_prices=np.r_[np.zeros(len(states)), point.bound_prices],
    )
