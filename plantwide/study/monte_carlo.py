"""Running a scenario's structures through the same random runs."""

import math
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, get_args

from plantwide.engine.simulator import Engine, Simulator
from plantwide.errors import InputError, located, unknown
from plantwide.study import store
from plantwide.study.chunks import Runner, Tally, plan_chunks
from plantwide.study.comparison import Comparison, plain
from plantwide.study.limits import limits_of
from plantwide.study.scenario import Scenario, load_scenario
from plantwide.study.setup import Setup
from plantwide.study.spot_check import spot_check
from plantwide.study.tables import Record, tables

Source: TypeAlias = str | Path | Mapping[str, Any] | Scenario
Progress: TypeAlias = Callable[[float], None]

DEFAULT_RUNS = 100
MOST_RUNS = 10_000_000


def compare(
    scenario: Source,
    *,
    runs: int | None = None,
    structures: Sequence[str] | None = None,
    seed: int | None = None,
    noise: float = 1.0,
    engine: Engine = "compiled",
    threads: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Rank a scenario's structures, or those named, on their economic loss.

    `runs` and `seed` default to the scenario's; failing that, to 100 runs, or one if nothing is
    random. `noise` scales all noise and bias. `threads` defaults to all cores, and
    changes no result. The tables are stored in the folder `out`, where "{id}" stands for a name
    that is unique to the study; another study there is only replaced with `overwrite`.
    `progress` is told the share that is done.
    """
    study = _Study(load_scenario(scenario), structures, 0, runs, seed, noise, engine)
    return study.carry_out(threads, out, overwrite, progress)


def run(
    scenario: Source,
    structure: str | None = None,
    *,
    number: int = 0,
    seed: int | None = None,
    noise: float = 1.0,
    engine: Engine = "compiled",
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """One run of one structure, exactly as run `number` of `compare` with the same arguments.

    `structure` may be left out if the scenario has only one. The result's `trajectory()` holds
    every signal at every sample.
    """
    loaded = load_scenario(scenario)
    if structure is None and len(loaded.structures) > 1:
        raise InputError(f"structure: name one of {', '.join(loaded.structures)}")
    study = _Study(
        loaded, None if structure is None else [structure], number, 1, seed, noise, engine
    )
    return study.carry_out(1, out, overwrite, progress)


@dataclass(frozen=True)
class _Study:
    """All that decides a result."""

    scenario: Scenario
    structures: Sequence[str] | None
    first_run: int
    runs: int | None
    seed: int | None
    noise: float
    engine: Engine

    def __post_init__(self) -> None:
        for name in self.structures or ():
            if name not in self.scenario.structures:
                raise unknown("structure", name, self.scenario.structures)
        if self.engine not in get_args(Engine):
            raise unknown("engine", self.engine, get_args(Engine))
        runs = self.scenario._document.runs if self.runs is None else self.runs
        _check_range("runs", runs, 1, MOST_RUNS)
        _check_range("the run's number", self.first_run, 0, MOST_RUNS)
        _check_range("seed", self.seed, 0, 2**64)
        _check_range("noise", self.noise, 0, 1e12)

    def carry_out(
        self,
        threads: int | None,
        out: str | Path | None,
        overwrite: bool,
        progress: Progress | None,
    ) -> Comparison:
        _check_range("threads", threads, 1, 1024)
        with located(self.scenario._origin):
            runner, compile_s = self._prepare()
        about = self._about(runner)
        folder = None if out is None else store.claim(out, about, overwrite)

        started = time.perf_counter()
        with located(self.scenario._origin):
            chunks = _run_chunks(runner, threads or os.cpu_count() or 1, progress)
        samples = int(runner.setup.rig.timeline.is_sample[:-1].sum())
        about["timing"] = {
            "compile_s": compile_s,
            "simulate_s": time.perf_counter() - started,
            "steps": samples * len(runner.runs) * len(runner.simulators),
        }
        records = [
            Record(name, [chunk[name] for chunk in chunks], runner) for name in runner.simulators
        ]
        about["events"] = {
            r.name: {
                c.removeprefix("event."): r.mean(c) for c in r.columns if c.startswith("event.")
            }
            for r in records
        }
        made = tables(records, runner, exact=not _is_random(runner.setup, runner.simulators))
        if self.scenario._script.random:
            about["optimum_error"], notes = spot_check(
                runner, made["trajectories"], made["summary"]
            )
            about["notes"] += notes
        result = Comparison(**made, about=plain(about), folder=None)
        if folder is None:
            return result
        store.save(result, folder)
        return replace(result, folder=folder)

    def _prepare(self) -> tuple[Runner, float]:
        setup, document = Setup(self.scenario, self.noise), self.scenario._document
        simulators, compile_s = {}, 0.0
        for name in self.structures or self.scenario.structures:
            with located(f"structures.{name}"):
                blocks, started = setup.blocks(name), time.perf_counter()
                simulators[name] = Simulator(setup.rig, blocks, setup.integrator, self.engine)
                compile_s += time.perf_counter() - started
        count = self.runs or (
            (document.runs or DEFAULT_RUNS) if _is_random(setup, simulators) else 1
        )
        seed = document.seed if self.seed is None else self.seed
        return Runner(
            setup, simulators, seed, range(self.first_run, self.first_run + count)
        ), compile_s

    def _about(self, runner: Runner) -> dict[str, Any]:
        plant, loops = runner.setup.plant, {name: s.loop for name, s in runner.simulators.items()}
        about = {
            "name": self.scenario.name,
            "scenario": plain(dict(self.scenario.source)),
            "seed": runner.seed,
            "runs": [runner.runs.start, runner.runs.stop],
            "noise": float(self.noise),
            "engine": self.engine,
            "tunings": {
                name: [{"block": type(block).__name__, **block.settings()} for block in loop.blocks]
                for name, loop in loops.items()
            },
            "signals": {name: loop.recorded for name, loop in loops.items()},
            "time_unit": plant.time_unit,
            "duration": runner.setup.document.duration,
            "loss_unit": plant.cost_unit,
            "units": plant.units,
            "limits": {name: limit._asdict() for name, limit in limits_of(plant).items()},
            "notes": list(runner.setup.notes),
        }
        return store.stamped(about, [loop.program for loop in loops.values()])


def _is_random(setup: Setup, simulators: Mapping[str, Simulator]) -> bool:
    read = {name for simulator in simulators.values() for name in simulator.loop.structure.sensors}
    noisy = any(s.noise or s.bias for s in setup.plant.sensors if s.name in read)
    noisy = noisy or any(actuator.noise for actuator in setup.rig.actuators.values())
    return noisy or setup.scenario._script.random


def _run_chunks(runner: Runner, threads: int, progress: Progress | None) -> list[dict[str, Tally]]:
    n_ticks = len(runner.setup.rig.timeline)
    total, done = n_ticks * len(runner.runs) * len(runner.simulators), 0
    stop, lock = threading.Event(), threading.Lock()

    def on_progress(ticks: int) -> None:
        nonlocal done
        if stop.is_set():
            raise CancelledError
        with lock:
            done += ticks
            if progress is not None:
                progress(done / total)

    chunks = plan_chunks(runner.runs, list(runner.simulators.values()), n_ticks)
    # Even one thread is a worker: the solvers would swallow a Ctrl-C that reached them.
    with ThreadPoolExecutor(threads) as pool:
        try:
            return list(pool.map(lambda chunk: runner(chunk, on_progress), chunks))
        finally:
            stop.set()


def _check_range(name: str, value: float | None, lowest: float, highest: float) -> None:
    if value is not None and not (math.isfinite(value) and lowest <= value <= highest):
        raise InputError(f"{name}: got {value}; give a number from {lowest} to {highest:,.0f}")
