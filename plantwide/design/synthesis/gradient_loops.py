"""Candidates that drive estimated gradients to zero, and what the sensors let them estimate."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import scipy.linalg

from plantwide.analysis.derivatives import jacobian
from plantwide.analysis.regions.design_points import MOST_STATES
from plantwide.design.synthesis.constraint_loops import ConstraintLayer
from plantwide.design.synthesis.loops import Loop, LoopSet, Reading, Rejected, Table, rounded
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.design.synthesis.systems import Weights
from plantwide.errors import PlantwideError
from plantwide.model.algebra import divisor
from plantwide.model.block import Block
from plantwide.model.plant import names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED, TRUE, estimate_signals, exact_signals
from plantwide.study.scenario.blocks import make_block

_UNSEEN = 1e-6
_SPEED_UP = 3  # the most by which a gradient loop is faster than the plant


def visible(layer: RegulatoryLayer) -> list[str]:
    """As many of the disturbances as the sensors can tell apart at steady state."""
    window, system = layer.window, layer.anchors[0].system
    varying = names(window.box.variables)
    gains = (system.gains * layer.expected_move)[[system.outputs[name] for name in window.readable]]
    expected = [window.expected_move[name] for name in system.inputs]
    spread = (np.abs(system.response(1j / window.lag)) @ expected)[: len(gains)]
    sizes = divisor(np.maximum(spread, np.abs(gains).sum(axis=1)))
    moved = gains[:, [system.inputs.index(name) for name in varying]] / sizes[:, None]
    form, order = scipy.linalg.qr(moved.round(12), mode="r", pivoting=True)
    return [varying[i] for i in sorted(order[: np.sum(np.abs(np.diag(form)) > _UNSEEN)])]


def on_gradients(constraints: ConstraintLayer) -> Iterator[LoopSet]:
    """Each free MV holds the cost's gradient at zero, as the model has it at an EKF's estimate."""
    layer, window, pairing = constraints.layer, constraints.window, constraints.pairing
    variables = {s: layer.signal(s).removeprefix(APPLIED) for s in names(window.plant.inputs)}
    limits: dict[str, dict[str, None]] = {}
    for holding in pairing.holders.values():
        for mv, limit in holding.items():
            if limit.name not in pairing.helped or pairing.mvs[limit.name] == mv:
                limits.setdefault(variables[mv], {})[limit.name] = None
    gradient: Table = {"block": "cost-slopes", "variables": list(variables.values())}
    if limits:
        gradient["constraints"] = {variable: list(held) for variable, held in limits.items()}
    blocks = (_estimator(layer), gradient)
    try:
        block = make_block(gradient, window.plant.time_unit, Path())
        derived = block.derive(window.nominal, window.dt)
    except PlantwideError:
        raise Rejected(
            "the inputs alone do not fix the steady state, so it has no gradient"
        ) from None
    assert isinstance(derived, Block)
    why = "at the optimum the cost's gradient is zero; an EKF and the model estimate it"
    loops = []
    for mv, regions in constraints.free.items():
        reading = _reading(derived, f"slope.{variables[mv]}", window.nominal, blocks)
        loops.append(Loop(mv, reading, 0.0, regions, why, slowest=window.lag / _SPEED_UP))
    yield LoopSet(tuple(loops))


def primal_dual(layer: RegulatoryLayer) -> Iterator[list[Table]]:
    """The blocks of primal-dual control, first as it tunes itself, and then more slowly."""
    if layer.loops:
        raise Rejected("its gradient loops take all the inputs, so it needs a plant that is stable")
    gradients = [_estimator(layer), {"block": "model-gradient"}]
    yield [*gradients, {"block": "primal-dual"}]
    yield [*gradients, {"block": "primal-dual", "tau": rounded(2 * layer.window.lag)}]


def _estimator(layer: RegulatoryLayer) -> Table:
    if layer.window.large:
        raise Rejected(
            f"with more than {MOST_STATES} states, an estimator is too slow to try unasked"
        )
    return {"block": "ekf", "estimate": visible(layer)}


def _reading(block: Block, signal: str, nominal: Optimum, blocks: tuple[Table, ...]) -> Reading:
    """A block's output. An estimator with the right model follows what the inputs do exactly."""
    plant = nominal.plant
    symbols = plant.symbols()
    signals = exact_signals(plant, *symbols)
    value = block.step(block.initial(signals), signals, 1.0)[1][signal]
    function = ca.Function("output", symbols, [value])
    outputs = [*(TRUE + name for name in names(plant.states)), *estimate_signals(plant).u]

    @cache
    def weights(at: Optimum) -> Weights:
        found = np.nan_to_num(jacobian(at, function, "xu")[0])
        return dict(zip(outputs, found.tolist(), strict=True))

    return Reading(signal, weights, blocks)
