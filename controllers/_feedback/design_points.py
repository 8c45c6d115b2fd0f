"""The model's optima across the disturbances' ranges, where optimizing blocks are designed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column, entries
from plantwide.controllers._inventories import gradient_function, with_level_loops
from plantwide.controllers._linear_model import Lineariser, LinearModel
from plantwide.controllers._model_signals import estimate_signals, gradient_table
from plantwide.toolkit import TRUE


@dataclass(frozen=True, eq=False)
class Site:
    """One optimum, with the values and the linear model of all signals that a block may read.

    The estimate is taken to be exact. `gradients` has a row for the cost and for each constraint,
    and `hessian` is that of the Lagrangian in all inputs.
    """

    optimum: pw.Optimum
    names: dict[str, int]
    values: Array
    linear: LinearModel
    gradients: Array
    hessian: Array

    def response(self, signals: Sequence[str]) -> LinearModel:
        """The linear model from the inputs to `signals`."""
        rows, n_u, whole = [self.names[name] for name in signals], len(self.optimum.u), self.linear
        return LinearModel(whole.A, whole.B[:, :n_u], whole.C[rows], whole.D[rows, :n_u])


@lru_cache(maxsize=2)
def survey(optimum: pw.Optimum, inventories: tuple[tuple[str, str], ...], dt: float) -> list[Site]:
    """`optimum` first, then those with one or all disturbances at an end, or all in the middle."""
    plant, symbols = with_level_loops(optimum, dict(inventories), dt), optimum.plant.symbols()
    gains = gradient_function(replace(optimum, plant=plant))
    kept = [state.name in dict(inventories) for state in plant.states]
    table, truth = gradient_table(plant), plant.signals(*symbols)
    groups = [*table, *estimate_signals(plant)]
    values = entries(column([ca.vec(gains(*symbols).T), *symbols]))
    signals = dict(zip((name for group in groups for name in group), values, strict=True))
    signals |= {sensor.name: truth[sensor.name] for sensor in plant.sensors}
    signals |= {TRUE + name: value for name, value in truth.items()}
    outputs, names = column(signals.values()), {name: i for i, name in enumerate(signals)}
    linearise, evaluate = Lineariser(plant, symbols, outputs), ca.Function("y", symbols, [outputs])

    def site(point: pw.Optimum) -> Site:
        point = replace(point, plant=plant, x=np.where(kept, optimum.x, point.x))
        numbers = evaluate(point.x, point.u, point.d, point.p).full().ravel()
        linear, n_u = linearise(point), len(point.u)
        count = len(table) * n_u
        curvatures = linear.response(0.0)[:count, :n_u].reshape(len(table), n_u, n_u)
        hessian = np.tensordot(np.r_[1.0, point.prices], curvatures, 1)
        gradients = numbers[:count].reshape(len(table), n_u)
        return Site(point, names, numbers, linear, gradients, (hessian + hessian.T) / 2)

    sites = [site(optimum)]
    for d in _extremes(optimum):
        # An extreme at which the plant cannot run at all has nothing to say about tunings.
        with suppress(pw.SolveError, np.linalg.LinAlgError):
            changes = {v.name: value for v, value in zip(plant.disturbances, d, strict=True)}
            sites.append(site(pw.optimize(optimum.plant.with_values(changes))))
    return [found for found in sites if np.isfinite(found.hessian).all()]


def _extremes(optimum: pw.Optimum) -> Iterator[tuple[float, ...]]:
    ranges = np.reshape([(v.lower, v.upper) for v in optimum.plant.disturbances], (-1, 2))
    ends = np.where(np.isfinite(ranges.T), ranges.T, optimum.d)
    moved = [np.ones(len(ranges), bool), *np.eye(len(ranges), dtype=bool)]
    points = (tuple(np.where(which, end, optimum.d).tolist()) for which in moved for end in ends)
    distinct = dict.fromkeys([*points, tuple(ends.mean(axis=0).tolist())])
    return (point for point in distinct if not np.allclose(point, optimum.d, atol=0))
