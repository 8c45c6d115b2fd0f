"""Candidates that drive estimated gradients to zero, and what the sensors let them estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import scipy.linalg

from plantwide.analysis.derivatives import jacobian
from plantwide.design.synthesis.loops import (
    Loop,
    Loops,
    Reading,
    Rejected,
    Table,
    Weights,
    acting,
    direct,
    input_of,
    rounded,
)
from plantwide.design.synthesis.self_optimizing import Freedom
from plantwide.design.synthesis.switching import Switching
from plantwide.errors import PlantwideError
from plantwide.model.algebra import divisor
from plantwide.model.block import Block
from plantwide.model.plant import names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED, SETPOINT, TRUE, estimate_signals, exact_signals
from plantwide.study.scenario.blocks import make_block

_UNSEEN, _SLOWER = 1e-5, 5.0


def visible(switching: Switching, regulatory: Loops) -> list[str]:
    """As many of the disturbances as the sensors can tell apart at steady state."""
    window, search = switching.window, switching.search(switching.nominal)
    closed, varying = (
        search.scored(acting(regulatory, switching.nominal)).closed,
        window.box.variables,
    )
    upsets = closed.responses(list(map(direct, window.readable)))[1][..., window.box.indices]
    inputs = np.abs(
        [
            search.model.response(direct(n))[0][0, search.model.contour.band][0]
            for n in window.readable
        ]
    )
    sizes = np.maximum(np.abs(upsets).max(axis=(0, 2)), 1e-3 * inputs @ search.model.moves)
    moved = upsets[0].real / divisor(sizes)[:, None]
    form, order = scipy.linalg.qr(moved.round(12), mode="r", pivoting=True)
    return [varying[i].name for i in sorted(order[: np.sum(np.abs(np.diag(form)) > _UNSEEN)])]


def on_gradients(freedom: Freedom, regulatory: Loops) -> Iterator[Loops]:
    """Each free MV holds the cost's gradient at zero, as the model has it at an EKF's estimate."""
    switching, loops = freedom.switching, freedom.loops
    window, variables = switching.window, _variables(switching, regulatory)
    limits: dict[str, dict[str, None]] = {}
    for region in switching.regions:
        model, own = switching.search(region).model, acting(loops, region)
        held = {k.reading.signal: name for name, k in model.held.items()}
        holders = {input_of(own, k.mv): held[k.cv] for k in own if k.feedback and k.cv in held}
        bounds = {n: f"{n}.{'upper' if side > 0 else 'lower'}" for n, side in model.fixed.items()}
        for moved, name in (holders | {n: b for n, b in bounds.items() if b in region}).items():
            limits.setdefault(variables[moved], {})[name] = None
    gradient: Table = {"block": "cost-slopes", "variables": list(variables.values())}
    if limits:
        gradient["constraints"] = {variable: list(held) for variable, held in limits.items()}
    blocks = (_estimator(switching, regulatory), gradient)
    try:
        block = make_block(gradient, window.plant.time_unit, Path())
        derived = block.derive(window.nominal, window.dt)
    except PlantwideError:
        raise Rejected(
            "the inputs alone do not fix the steady state, so it has no gradient"
        ) from None
    assert isinstance(derived, Block)
    slopes = {mv: f"slope.{variables[input_of(loops, mv)]}" for mv in freedom.free}
    economic = [
        Loop(_reading(derived, name, window.nominal, blocks), mv, 0.0, setpoint=0.0)
        for mv, name in slopes.items()
    ]
    if closed := freedom.closed_with(economic):
        yield closed
        # The linear model leaves out the estimator's lag.
        yield tuple(
            replace(k, gain=k.gain / _SLOWER) if k.cv in slopes.values() else k for k in closed
        )


def primal_dual(
    switching: Switching, regulatory: Loops, tables: Sequence[Table]
) -> Iterator[list[Table]]:
    """Primal-dual control above the regulatory loops' `tables`: as it tunes itself, then slower."""
    window, variables = switching.window, _variables(switching, regulatory)
    if any(loop.cv not in names(window.plant.sensors) for loop in regulatory):
        raise Rejected("it needs stabilising loops that hold single sensors")
    keys: Table = {}
    if regulatory:
        setpoints = {cv: name for name, cv in variables.items() if cv != name}
        free = Freedom(switching, regulatory).free
        limited = {
            switching.limits[n].reading.signal for n in window.active if n in switching.limits
        }
        led = [cv for cv in setpoints if f"{cv}.setpoint" in free or cv in limited]
        inputs = [name for name, cv in variables.items() if cv == name]
        keys = {"setpoints": setpoints, "inputs": inputs + [SETPOINT + cv for cv in led]}
        tables = [t | {"setpoint": SETPOINT + t["cv"]} if t.get("cv") in led else t for t in tables]
    gradients = [*tables, _estimator(switching, regulatory), {"block": "model-gradient", **keys}]
    yield [*gradients, {"block": "primal-dual", **keys}]
    yield [*gradients, {"block": "primal-dual", **keys, "tau": rounded(2 * window.lag)}]


def _estimator(switching: Switching, regulatory: Loops) -> Table:
    if switching.window.very_large:
        raise Rejected("on a plant of this size, an estimator is too slow to try unasked")
    return {"block": "ekf", "estimate": visible(switching, regulatory)}


def _variables(switching: Switching, regulatory: Loops) -> dict[str, str]:
    """For each input, itself or the sensor that it holds in the end."""
    loops = [loop for loop in acting(regulatory, switching.nominal) if loop.feedback]
    held = {input_of(regulatory, loop.mv): loop.cv.removeprefix(APPLIED) for loop in loops}
    return {name: held.get(name, name) for name in names(switching.window.plant.inputs)}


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
