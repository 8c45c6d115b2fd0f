"""`check_block`: whether a block keeps the contract that the engines rely on."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from plantwide.analysis.linear.model import linear_model
from plantwide.analysis.steady.inferred import Reading
from plantwide.analysis.steady.inventories import integrating_states
from plantwide.analysis.steady.optimum import optimize
from plantwide.analysis.steady.sensitivity import steady_gains
from plantwide.engine.failure import NOT_FINITE
from plantwide.engine.simulator import Simulator, Watch
from plantwide.errors import InputError, located
from plantwide.model.algebra import Array, column, entries
from plantwide.model.block import Block, Signals, State
from plantwide.model.calls import check_declarations
from plantwide.model.plant import Plant, names
from plantwide.model.signals import (
    ESTIMATE,
    EVENT,
    GRADIENT,
    TRUE,
    exact_signals,
    gradient_signals,
    stacked,
)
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

    Its keys, what it reads, `derive`, `tune` and `settings` must be sound, and its outputs finite
    after a small step in the disturbances. A run must depend on its seed and number alone.

    `others` are blocks that it needs around it; exact estimates and gradients are supplied unless
    they write them. `sample_time` defaults to a twentieth of the plant's time constant.
    """
    plant = load_plant(plant)
    if isinstance(block, type) or not isinstance(others, list | tuple):
        raise InputError("give a block such as MyBlock(), not its class, and others as a list")
    blocks = [make_block(table, plant.time_unit, Path()) for table in (*others, block)]
    with located(f"check_block({type(blocks[-1]).__name__})"):
        setup = Setup(load_scenario(_scenario(plant, blocks, sample_time)))
        blocks += _sources(blocks, setup)
        together, alone = _outputs(blocks, setup, [0, 1]), _outputs(blocks, setup, [1])
        if not np.array_equal(together[1], alone[0], equal_nan=True):
            raise InputError(
                "the same run gives other results when it is repeated; keep all that changes in "
                "the state, make that anew in initial(), and draw no random numbers"
            )


@dataclass(frozen=True)
class _Exact(Block):
    """Writes `outputs`, a function of the true states, inputs and disturbances of the plant."""

    outputs: Sequence[str]
    reading: Reading

    def reads(self) -> Sequence[str]:
        return self.reading.signals

    def writes(self) -> Sequence[str]:
        return self.outputs

    def step(self, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
        return state, dict(zip(self.outputs, entries(self.reading(signals)), strict=True))


def _scenario(
    plant: Plant, blocks: Sequence[Block], sample_time: float | str | None
) -> dict[str, Any]:
    """A small step in each disturbance, toward the middle of its range."""
    periods = (getattr(block, key, None) for block in blocks for key in ("period", "dt"))
    period = min(filter(None, periods), default=None)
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
    """A stand-in for the estimates and the gradients that no block writes."""
    plant, done = setup.plant, derived(blocks, setup.design_point, setup.document.sample_time)
    for index, block in enumerate(done):
        with blamed(index, block):
            check_declarations(block)
    missing = {n for b in done for n in b.reads()} - {n for b in done for n in b.writes()}
    x, u, d, _ = plant.symbols()
    exact = exact_signals(plant, x, u, d, setup.design_point.p)
    if any(name.startswith(GRADIENT) for name in missing):
        # Where the plant has levels, the loops among the blocks hold them.
        levels = set(compress(names(plant.states), integrating_states(setup.design_point)))
        loops = [s for s in (block.settings() for block in done) if "cv" in s and levels]
        held = {s["cv"]: s["mv"] for s in loops if s["cv"] in levels}
        held = getattr(blocks[-1], "inventories", None) or held
        outputs = ["cost", *(c.signal for c in plant.constraints)]
        gains = steady_gains(setup.design_point, outputs, held=held)(x, u, d, setup.design_point.p)
        exact |= zip(chain(*gradient_signals(plant).values()), entries(gains.T), strict=True)
    supplied = sorted(
        name for name in missing & exact.keys() if name.startswith((ESTIMATE, GRADIENT))
    )
    function = ca.Function("exact", [column([x, u, d])], [stacked(exact, supplied)])
    truth = tuple(TRUE + name for name in names(plant.states + plant.inputs + plant.disturbances))
    return [_Exact(supplied, Reading(truth, function))] if supplied else []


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
    timeline, slots = setup.experiment.timeline, simulator.loop.program.index
    kept = [name for name in slots if name.startswith((EVENT, "memory."))]
    watch = Watch([len(timeline) - 1], kept, timeline.rows, ["cost", *signals])
    outcome = simulator.simulate(0, numbers, setup.own_values(0, numbers), watch)
    # A plant that runs away is no fault of the block, but an output that fails first is.
    running = np.isfinite(outcome.recorded[..., :1])
    undefined = running & ~np.isfinite(outcome.recorded[..., 1:])
    faulty = [name for i, name in enumerate(signals) if undefined[..., i].any()]
    faulty += [f.signal for f in outcome.failures.values() if f.reason == NOT_FINITE]
    if not outcome.failures:
        faulty += [name for i, name in enumerate(kept) if np.isnan(outcome.marked[..., i]).any()]
    if faulty:
        raise InputError(f"{faulty[0]!r} is not finite; guard its divisions and roots")
    return outcome.recorded
