"""Candidates that drive estimated gradients to zero, and what the sensors let them estimate."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import scipy.linalg

from plantwide.design.constraint_loops import Frame
from plantwide.design.layer import Layer
from plantwide.design.loops import Loop, Plan, Reading, Table, Unfit, rounded
from plantwide.design.survey import MOST_STATES
from plantwide.design.systems import Weights
from plantwide.errors import PlantwideError
from plantwide.model.block import Block
from plantwide.model.plant import names
from plantwide.model.point import Optimum
from plantwide.model.symbolic import column, entries
from plantwide.study.blocks import make_block

_UNSEEN = 1e-6
_SPEED_UP = 3  # the most by which a gradient loop is faster than the plant


def visible(layer: Layer) -> list[str]:
    """As many of the disturbances as the sensors can tell apart at rest."""
    survey, system = layer.survey, layer.anchors[0].system
    varying = names(survey.box.variables)
    gains = (system.gains * layer.reach)[[system.outputs[name] for name in survey.readable]]
    rows = np.maximum(
        survey.spread(system, 1j / survey.lag)[: len(gains)], np.abs(gains).sum(axis=1)
    )
    moved = gains[:, [system.inputs.index(name) for name in varying]]
    form, order = scipy.linalg.qr(
        (moved / np.maximum(rows, 1e-300)[:, None]).round(12), mode="r", pivoting=True
    )
    return [varying[i] for i in sorted(order[: np.sum(np.abs(np.diag(form)) > _UNSEEN)])]


def on_gradients(frame: Frame) -> Iterator[Plan]:
    """Each free slot holds the cost's slope at zero, as the model has it at an EKF's estimate."""
    layer, survey = frame.layer, frame.survey
    variables = {s: layer.signal(s).removeprefix("applied.") for s in names(survey.plant.inputs)}
    limits: dict[str, dict[str, None]] = {}
    for slot, limit in (pair for held in frame.pairing.holders.values() for pair in held.items()):
        if limit.name not in frame.pairing.helped or frame.pairing.slots[limit.name] == slot:
            limits.setdefault(variables[slot], {})[limit.name] = None
    slopes: Table = {"block": "cost-slopes", "variables": list(variables.values())}
    if limits:
        slopes["constraints"] = {variable: list(held) for variable, held in limits.items()}
    blocks = (_estimator(layer), slopes)
    try:
        block = make_block(slopes, survey.plant.time_unit, Path()).derive(survey.nominal, survey.dt)
    except PlantwideError:
        raise Unfit("the inputs alone do not fix the steady state, so it has no slopes") from None
    assert isinstance(block, Block)
    why = "at the optimum the cost's slope is zero; an EKF and the model estimate it"
    loops = (
        Loop(
            slot,
            _reading(block, f"slope.{variables[slot]}", survey.nominal, blocks),
            0.0,
            regions,
            why,
            slowest=survey.lag / _SPEED_UP,
        )
        for slot, regions in frame.free.items()
    )
    yield Plan(tuple(loops))


def primal_dual(layer: Layer) -> Iterator[list[Table]]:
    """The blocks of primal-dual control, first as it tunes itself, and then more slowly."""
    if layer.loops:
        raise Unfit("its gradient loops take all the inputs, so it needs a plant that is stable")
    gradients = [_estimator(layer), {"block": "model-gradient"}]
    yield [*gradients, {"block": "primal-dual"}]
    yield [*gradients, {"block": "primal-dual", "tau": rounded(2 * layer.survey.lag)}]


def _estimator(layer: Layer) -> Table:
    if layer.survey.large:
        raise Unfit(f"with more than {MOST_STATES} states, an estimator is too slow to try unasked")
    return {"block": "ekf", "estimate": visible(layer)}


def _reading(block: Block, signal: str, nominal: Optimum, blocks: tuple[Table, ...]) -> Reading:
    """A block's output. An estimator with the right model follows what the inputs do exactly."""
    plant = nominal.plant
    x, u, d, p = symbols = plant.symbols()
    estimates = zip(
        names(plant.states + plant.disturbances + plant.parameters),
        entries(column([x, d, p])),
        strict=True,
    )
    signals = {f"estimate.{name}": value for name, value in estimates}
    signals |= {
        f"applied.{n}": value for n, value in zip(names(plant.inputs), entries(u), strict=True)
    }
    value = block.step(block.initial(signals), signals, 1.0)[1][signal]
    slopes = ca.Function("slopes", symbols, [ca.gradient(value, column([x, u]))])
    outputs = [
        *(f"true.{n}" for n in names(plant.states)),
        *(f"applied.{n}" for n in names(plant.inputs)),
    ]

    @cache
    def weights(at: Optimum) -> Weights:
        found = np.nan_to_num(slopes(at.x, at.u, at.d, at.p).full().ravel())
        return dict(zip(outputs, found.tolist(), strict=True))

    return Reading(signal, weights, blocks)
