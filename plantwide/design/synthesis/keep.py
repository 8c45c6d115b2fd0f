"""The loops that a user has already, from a structure of a scenario."""

import math
from pathlib import Path

from plantwide.design.synthesis.loops import Loop, Loops, direct
from plantwide.errors import InputError, located
from plantwide.model.block import Block
from plantwide.model.plant import Plant, names
from plantwide.study.scenario.reading import load_scenario
from plantwide.study.setup.setup import Setup

_DERIVED = ("cv", "mv", "setpoint", "tau_c", "process_gain", "process_lag", "process_delay", "Ms")


def kept_loops(source: str, plant: Plant) -> tuple[Loops, float]:
    """The PI and PID loops of SCENARIO:STRUCTURE, inner ones first, and their sample time."""
    file, _, name = source.rpartition(":")
    if not file or Path(source).is_file():  # a scenario with one structure, or a Windows path
        file, name = source, ""
    with located("keep"):
        scenario = load_scenario(file)
        name = scenario.structure_named(name or None)
        if scenario.plant.time_unit != plant.time_unit or names(scenario.plant.inputs) != names(
            plant.inputs
        ):
            raise InputError(
                f"{file} is for another plant, {scenario.plant.name}; name one of {plant.name}"
            )
        with located(f"{scenario.origin}: structures.{name}"):
            blocks = Setup(scenario).blocks(name)
            return _ordered(blocks, plant), scenario.document.sample_time


def _ordered(blocks: list[Block], plant: Plant) -> Loops:
    mvs, loops = {name: name for name in names(plant.inputs)}, list[Loop]()
    waiting = dict(enumerate(blocks, start=1))
    while waiting:
        number = next((n for n, b in waiting.items() if b.writes()[0] in mvs), min(waiting))
        block = waiting.pop(number)
        keys, kind = block.settings(), type(block).__name__.lower()
        outer = any(keys.get("setpoint") in other.writes() for other in waiting.values())
        constant = isinstance(keys.get("setpoint"), int | float)
        if (
            kind not in ("pi", "pid")
            or keys["cv"] not in names(plant.sensors)
            or keys["mv"] not in mvs
            or not (outer or constant)
        ):
            raise InputError(
                f"block {number} ({type(block).__name__}) cannot be kept; give a structure of pi "
                "and pid blocks that hold sensors at constant setpoints, alone or in cascades. "
                "The design adds selectors and feedforward itself"
            )
        if any(loop.cv == keys["cv"] for loop in loops):
            raise InputError(
                f"block {number} is a second loop on {keys['cv']}; keep one of them, "
                "as the design adds the loops that take over"
            )
        own = {"block": kind} | {key: value for key, value in keys.items() if key not in _DERIVED}
        tuning = (
            keys["gain"],
            keys.get("integral_time", math.inf),
            keys["setpoint"] if constant else math.nan,
        )
        loops.append(Loop(direct(keys["cv"]), mvs[keys["mv"]], *tuning, kept=own))
        mvs |= {keys["setpoint"]: loops[-1].port} if outer else {}
    return tuple(loops)
