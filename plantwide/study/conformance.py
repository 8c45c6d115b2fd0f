"""`check_block`: whether a block keeps the contract that the engines rely on."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.analysis.linear.model import linear_model
from plantwide.analysis.steady.optimum import optimize
from plantwide.engine.failure import NOT_FINITE
from plantwide.engine.simulator import Simulator, Watch
from plantwide.errors import InputError, located
from plantwide.model.algebra import Array
from plantwide.model.block import Block, Signals, State
from plantwide.model.calls import check_declarations
from plantwide.model.plant import Plant, names
from plantwide.model.signals import ESTIMATE, GRADIENT, TRUE
from plantwide.model.times import parse_span
from plantwide.model.wiring import blamed
from plantwide.registry import load_plant
from plantwide.study.results.formats import plain
from plantwide.study.scenario.blocks import make_block
from plantwide.study.scenario.reading import load_scenario
from plantwide.study.setup.completion import complete, derived
from plantwide.study.setup.setup import Setup

_SAMPLES, _SAMPLES_PER_TIME_CONSTANT = 200, 20
_STEP = 0.02  # of a disturbance's range


def check_block(
    block: Block | Mapping[str, Any],
    plant: str | Path | Plant,
    *,
    others: Sequence[Block | Mapping[str, Any]] = (),
    sample_time: float | str | None = None,
) -> None:
    """Run a block, or its table, briefly on a plant. Raises `InputError` if it breaks the contract.

    Its keys, wiring, `derive`, `tune` and `settings` must be sound, and its outputs finite after a
    small step in the disturbances. A run must depend on its seed and number alone.

    `others` are blocks that it needs around it; exact estimates and gradients are supplied unless
    they write them. `sample_time` defaults to a twentieth of the plant's time constant.
    """
    plant = load_plant(plant)
    blocks = [make_block(table, plant.time_unit, Path()) for table in (*others, block)]
    setup = Setup(load_scenario(_scenario(plant, blocks[-1], sample_time)))
    blocks += _sources(blocks, setup)
    with located(f"check_block({type(blocks[len(others)]).__name__})"):
        together, alone = _outputs(blocks, setup, [0, 1]), _outputs(blocks, setup, [1])
        if not np.array_equal(together[1], alone[0], equal_nan=True):
            raise InputError(
                "the same run gives other results when it is repeated; keep all that changes in "
                "the state, make that anew in initial(), and draw no random numbers"
            )


@dataclass(frozen=True)
class _ExactEstimate(Block):
    """Writes `estimate.NAME` of the true `variables`, and of the `parameters` as they are given."""

    variables: Sequence[str]
    parameters: Mapping[str, float]

    def reads(self) -> Sequence[str]:
        return [TRUE + name for name in self.variables]

    def writes(self) -> Sequence[str]:
        return [ESTIMATE + name for name in (*self.variables, *self.parameters)]

    def step(self, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
        values = [*signals.values(), *self.parameters.values()]
        return state, dict(zip(self.writes(), values, strict=True))


def _scenario(plant: Plant, block: Block, sample_time: float | str | None) -> dict[str, Any]:
    """A small step in each disturbance, toward the middle of its range."""
    period = getattr(block, "period", None) or getattr(block, "dt", None)
    dt = linear_model(optimize(plant)).time_constant / _SAMPLES_PER_TIME_CONSTANT or 1.0
    if sample_time is not None:
        dt = parse_span(sample_time, plant.time_unit)
    elif period:
        dt = period / np.ceil(period / dt)
    steps = {}
    for v in plant.disturbances:
        step = _STEP * min(v.upper - v.lower, v.size)
        upward = v.upper - v.value >= v.value - v.lower
        steps[v.name] = [{"at": 10 * dt, "step_to": v.value + (step if upward else -step)}]
    times = {"duration": max(_SAMPLES * dt, 10 * (period or 0.0)), "sample_time": dt}
    return {"plant": plant, **times, "disturbances": steps, "structures": {"hold": []}}


def _sources(blocks: Sequence[Block], setup: Setup) -> list[Block]:
    """Stand-ins for an estimator and for a gradient block, if their signals are missing."""
    plant, done = setup.plant, derived(blocks, setup.design_point, setup.document.sample_time)
    for index, block in enumerate(done):
        with blamed(index, block):
            check_declarations(block)
    missing = {n for b in done for n in b.reads()} - {n for b in done for n in b.writes()}
    sources: list[Block] = []
    if any(name.startswith(ESTIMATE) for name in missing):
        parameters = {v.name: v.value for v in plant.parameters}
        sources.append(_ExactEstimate(names(plant.states + plant.disturbances), parameters))
    if any(name.startswith(GRADIENT) for name in missing):
        levels = {"inventories": getattr(blocks[-1], "inventories", {})}
        sources.append(make_block({"block": "ideal-gradient"} | levels, plant.time_unit, Path()))
    return sources


def _outputs(blocks: Sequence[Block], setup: Setup, runs: Sequence[int]) -> Array:
    """What the blocks write when they are completed anew and run, shape (runs, rows, signals)."""
    done = complete(blocks, setup.design_point, setup.experiment, all_used=False)
    for index, block in enumerate(done):
        with blamed(index, block):
            json.dumps(plain(block.settings()))
            if unread := {*block.relays(), block.follows()} - {*block.reads(), None}:
                raise InputError(f"it relays or follows {unread.pop()!r}; add that to its reads()")
    simulator, numbers = Simulator(setup.experiment, done, setup.integrator), np.array(runs)
    signals = [name for b in done for name in b.writes() if name in simulator.loop.recorded]
    watch = Watch(rows=setup.experiment.timeline.rows, signals=["cost", *signals])
    outcome = simulator.simulate(0, numbers, setup.own_values(0, numbers), watch)
    # A plant that runs away is no fault of the block, but an output that fails first is.
    running = np.isfinite(outcome.recorded[..., :1])
    undefined = running & ~np.isfinite(outcome.recorded[..., 1:])
    faulty = [name for i, name in enumerate(signals) if undefined[..., i].any()]
    faulty += [f.signal for f in outcome.failures.values() if f.reason == NOT_FINITE]
    if faulty:
        raise InputError(f"output {faulty[0]!r} is not finite; guard its divisions and roots")
    return outcome.recorded
