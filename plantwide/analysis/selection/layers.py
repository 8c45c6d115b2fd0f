"""Regulatory layers: as few loops as keep the states from drifting (chapter 5 of the thesis)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from plantwide.analysis.selection.information import Indices
from plantwide.analysis.selection.methods import Choice, Method
from plantwide.analysis.selection.restrictions import Names, Restrictions, amount, positions
from plantwide.analysis.steady.local import LocalModel, independent, local_model
from plantwide.errors import InputError
from plantwide.model.algebra import divisor
from plantwide.model.point import Optimum


def drift_model(optimum: Optimum, drift: Names | Mapping[str, float]) -> tuple[LocalModel, float]:
    """The local model for the cost ‖W x‖², and the mean of that cost which no input can remove.

    x are the deviations of the signals `drift`, and W their weights, by default one.
    """
    signals, weights = list(optimum.plant.units), dict[str, float]()
    for group, weight in drift.items() if isinstance(drift, Mapping) else [(drift, 1.0)]:
        weight = amount(f"the weight of {group}", weight)
        weights |= {signals[i]: weight for i in positions(group, signals, "signal")}
    sensors = [sensor.name for sensor in optimum.plant.sensors]
    both = local_model(optimum, measurements=list(dict.fromkeys([*sensors, *weights])))
    states, W = both.only(list(weights)), np.array(list(weights.values()))[:, None]
    Gx, Gxd = W * states.Gy, W * states.Gyd
    if both.inputs and not independent(np.eye(len(Gx)), Gx / divisor(np.linalg.norm(Gx, axis=0))):
        raise InputError(
            f"some move of the free inputs ({', '.join(both.inputs)}) leaves these signals "
            "unchanged at steady state; name more of them"
        )
    left = Gxd - Gx @ np.linalg.lstsq(Gx, Gxd)[0]
    local = replace(both.only(sensors), Juu=2 * Gx.T @ Gx, Jud=2 * Gx.T @ Gxd)
    with np.errstate(invalid="ignore"):  # an infinite Wd is reported by the check that follows
        return local, float(((left * local.Wd) ** 2).sum())


def layer(
    local: LocalModel,
    method: Method,
    allowed: Restrictions,
    sizes: tuple[int, int],
    valves: Sequence[int],
    loops: int,
    deadline: float,
) -> list[Choice]:
    """The best structures that close `loops` loops and leave the other inputs to constant `valves`.

    With more measurements than inputs it takes two steps, which proves nothing: keep the valves of
    the best layer of single measurements, then combine measurements for the inputs that remain.
    """
    n_u = len(local.inputs)
    singles = ("constant valves", valves, n_u - loops, n_u - loops)
    if sizes[1] == n_u:
        return method.choose(local, allowed.taking(*singles), sizes, deadline)
    if loops == n_u:
        return method.choose(local, allowed, sizes, deadline)
    partly = replace(allowed, lower=np.zeros_like(allowed.lower)).taking(*singles)
    first = Method().choose(local, partly, (n_u, n_u), deadline) if loops else []
    if not first:
        return []
    held = np.intersect1d(first[0].subset, valves)
    allowed = allowed.taking("constant valves", held.tolist(), len(held), len(held))
    found = []
    for choice in method.choose(_with_constant(local, held), allowed, sizes, deadline):
        constants = held[:, None] == choice.subset
        H = np.vstack([choice.H * ~constants.any(axis=0), constants])
        found.append(Choice(choice.subset, H, proven=False, gap=math.nan))
    return sorted(found, key=lambda choice: local.loss(choice.table(local)))


def _with_constant(local: LocalModel, held: Indices) -> LocalModel:
    """The problem that is left when the measurements `held` stay exactly constant."""
    gains, n = local.scaled_gains, len(local.inputs) - len(held)
    basis, factor = np.linalg.qr(gains[held].T, mode="complete")
    # The directions that the held ones fix are orthogonal to the rest, so they move no optimum.
    forced = -basis[:, : len(held)] @ np.linalg.solve(factor[: len(held)].T, local.F[held])
    Gy, F = gains @ basis[:, len(held) :], local.F + gains @ forced
    Gy[held], F[held] = 0.0, 0.0
    Juu, Jud = np.eye(n), np.zeros((n, F.shape[1]))
    return replace(local, Gy=Gy, Gyd=F, Juu=Juu, Jud=Jud, inputs=local.inputs[:n])
