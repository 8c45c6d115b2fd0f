"""All that decides a study's result, and the record of it that is stored with the result."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from plantwide.engine.loop.closed_loop import ClosedLoop
from plantwide.engine.program import Assign
from plantwide.engine.simulator import Engine
from plantwide.errors import check_known, check_list, check_range, located
from plantwide.model.block import Block, HostBlock
from plantwide.model.plant import names
from plantwide.shell import command_line
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.kept_rows import check_fits
from plantwide.study.execution.trip_notes import trip_notes
from plantwide.study.execution.versions import versions
from plantwide.study.results.formats import plain
from plantwide.study.results.limits import limits_of
from plantwide.study.results.store import FORMAT, identify
from plantwide.study.scenario.reading import Scenario
from plantwide.study.setup.setup import Setup

DEFAULT_RUNS, MOST_RUNS = 100, 10_000_000
_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True)
class StudySpec:
    """A scenario and the options of `compare`. With `number`, it is that one run alone."""

    scenario: Scenario
    structures: Sequence[str] | None = None
    runs: int | None = None
    seed: int | None = None
    noise: float = 1.0
    engine: Engine = "compiled"
    number: int | None = None

    def __post_init__(self) -> None:
        check_list("structures", self.structures)
        for name in self.structures or ():
            self.scenario.structure_named(name)
        check_known("engine", [self.engine], get_args(Engine))
        runs = self.scenario.document.runs if self.runs is None else self.runs
        check_range("runs", runs, 1, MOST_RUNS)
        check_range("number", self.number, 0, MOST_RUNS)
        check_range("seed", self.seed, 0, 2**64)
        check_range("noise", self.noise, 0.0, 1e12)

    def prepare(self) -> Runner:
        """Solve, tune and compile."""
        document, plant = self.scenario.document, self.scenario.plant
        alone = self.number is not None
        with located(self.scenario.origin):
            if alone:  # The blocks add signals, but most that is too large shows before any work.
                signals = len(plant.signals(*plant.symbols()))
                check_fits(document.duration / document.sample_time + 1, signals)
            setup = Setup(self.scenario, self.noise)
            simulators = {
                name: setup.simulator(name, self.engine, alone=alone)
                for name in self.structures or self.scenario.structures
            }
        if self.number is not None:
            runs = range(self.number, self.number + 1)
        elif setup.is_random(simulators.values()):
            runs = range(self.runs or document.runs or DEFAULT_RUNS)
        else:
            runs = range(self.runs or 1)
        seed = document.seed if self.seed is None else self.seed
        with located(self.scenario.origin):
            return Runner(setup, simulators, seed, runs, every_row=alone)

    @property
    def identifiable(self) -> bool:
        """Whether the id covers all that decides the result; it cannot see into a Python object."""
        structures = self.scenario.document.structures.values()
        return not any(isinstance(block, HostBlock) for blocks in structures for block in blocks)

    def about(self, runner: Runner) -> dict[str, Any]:
        """What is known of the study before it is run."""
        plant = runner.setup.plant
        loops = {name: simulator.loop for name, simulator in runner.simulators.items()}
        options = {
            "scenario": plain(dict(self.scenario.source)),
            "seed": runner.seed,
            "runs": [runner.runs.start, runner.runs.stop],
            "noise": float(self.noise),
            "engine": self.engine,
            "tunings": {
                name: plain([{"block": type(b).__name__, **b.settings()} for b in loop.blocks])
                for name, loop in loops.items()
            },
        }
        prints = [part for loop in loops.values() for part in _fingerprint(loop)]
        return {
            "format": FORMAT,
            "id": identify(self.scenario.name, [options, prints], plant),
            "name": self.scenario.name,
            "command": self._command(runner),
            **options,
            "wiring": {name: list(map(_wiring, loop.blocks)) for name, loop in loops.items()},
            "signals": {name: loop.recorded for name, loop in loops.items()},
            "sensors": names(plant.sensors),
            "inputs": names(plant.inputs),
            "time_unit": plant.time_unit,
            "duration": runner.setup.document.duration,
            "loss_unit": plant.cost_unit,
            "cost_scale": plant.cost_scale,
            "units": plant.units,
            "limits": {name: limit._asdict() for name, limit in limits_of(plant).items()},
            "notes": [*runner.setup.notes, *trip_notes(runner.setup.profile.optima), *runner.notes],
            "versions": dict(versions()),
        }

    def _command(self, runner: Runner) -> str | None:
        if not self.scenario.as_filed:
            return None
        words = ["plantwide", "compare" if self.number is None else "run", self.scenario.origin]
        words += [word for name in self.structures or () for word in ("--structure", name)]
        options = {
            "runs": len(runner.runs) if self.number is None else None,
            "number": self.number or None,
            "seed": runner.seed,
            "noise": None if self.noise == 1 else self.noise,
            "engine": None if self.engine == "compiled" else self.engine,
        }
        given = (word for k, v in options.items() if v is not None for word in (f"--{k}", str(v)))
        return command_line([*words, *given])


def _wiring(block: Block) -> dict[str, object]:
    return {"block": type(block).__name__, "reads": block.reads(), "writes": block.writes()}


def _fingerprint(loop: ClosedLoop) -> list[str]:
    """What the scenario's text does not show: logged data, and the code of users' blocks."""
    program = loop.program
    digest, table = hashlib.sha256(), program.table()
    for first in range(0, table.shape[0], _ROWS_AT_ONCE):
        digest.update(table[first : first + _ROWS_AT_ONCE].tobytes())
    digest.update(np.array(program.defaults).tobytes())
    # A host block has no equations, but the name of a user's module holds a hash of its file.
    modules = (type(block).__module__ for block in loop.blocks)
    users = [module for module in modules if not module.startswith("plantwide.")]
    # Built-in blocks follow from their settings. The equations also change with the engine's code,
    # and a study that is run again after an upgrade would then be refused its own folder.
    if users:
        traced = (stage.results() for stage in program.stages if isinstance(stage, Assign))
        digest.update(program.function(*traced).serialize().encode())
    return [digest.hexdigest(), *users]
