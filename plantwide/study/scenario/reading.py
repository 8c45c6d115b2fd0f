"""Reading a scenario, and checking its names against its plant."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias
from unicodedata import category

import casadi as ca

from plantwide import registry
from plantwide.errors import InputError, check_known, located, unknown
from plantwide.imports import imported
from plantwide.model.block import Block
from plantwide.model.dead_time import with_delayed_inputs
from plantwide.model.plant import (
    Constraint,
    Output,
    Plant,
    Sensor,
    Variable,
    dead_times_in,
    hidden_signals,
    names,
)
from plantwide.model.schedule import Schedule, schedules_of
from plantwide.study.scenario.blocks import make_block
from plantwide.study.scenario.schedules import as_given
from plantwide.study.scenario.schema import FORMAT, Document, Random, validated, with_known_keys
from plantwide.study.scenario.script import Script
from plantwide.study.scenario.toml_file import check_sizes, read_toml

MOST_SAMPLES = 10_000_000
_Named: TypeAlias = Variable | Sensor | Output | Constraint


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario. `load_scenario` makes one.

    Its public attributes are `name`, `plant`, `structures` and `source`. `plant` is the
    controllers' model: it has the scenario's parameters, sensors and limits, but not its mismatch.
    `source` holds the keys as they were given.
    """

    name: str
    plant: Plant
    structures: Mapping[str, tuple[Block, ...]]
    source: Mapping[str, Any]

    # The rest is for plantwide's own modules, and may change.
    origin: str
    """How messages and the command line name it."""
    folder: Path
    """What its paths are relative to."""
    document: Document
    """Its keys, checked and with their defaults."""
    script: Script
    as_filed: bool
    """Whether `origin` gives it unchanged, so that a command can repeat the study."""

    def structure_named(self, name: str | None) -> str:
        """`name` if there is such a structure; for None, the only one that there is."""
        if name is None and len(self.structures) > 1:
            raise InputError(f"structure: name one of {', '.join(self.structures)}")
        if name is not None and name not in self.structures:
            raise unknown("structure", name, self.structures)
        return next(iter(self.structures)) if name is None else name

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {', '.join(self.structures)}>"


Source: TypeAlias = str | Path | Mapping[str, Any] | Scenario


def load_scenario(source: Source, /, **changes: Any) -> Scenario:
    """A scenario from a built-in name, a TOML file, or a dict with the same keys.

    `changes` replace whole top-level keys. In Python, `plant` may be a `Plant`, and a structure
    may list `Block` objects. A scenario that names a Python file runs the code in it.
    """
    if isinstance(source, Scenario):
        if not changes:
            return source
        name, origin, folder, keys = source.name, source.origin, source.folder, source.source
    elif isinstance(source, Mapping):
        name, origin, folder, keys = "scenario", "scenario", Path(), source
    else:
        is_file = registry.is_file_name(source)
        path = Path(source) if is_file else registry.lookup("scenario", str(source))
        name, origin, folder, keys = path.stem, str(source), path.parent, read_toml(path)
    with located(origin):
        check_sizes({**keys, **changes})
        imported()  # before any code of the user's
        known = list(Document.model_fields)
        if isinstance(version := keys.get("format"), int) and version > FORMAT:
            raise InputError(f"format {version} is newer than this plantwide reads; upgrade it")
        keys, changes = with_known_keys(keys, known), with_known_keys(changes, known)
        if isinstance(changes.get("plant"), Plant):  # The arguments built the one it replaces.
            keys = {key: value for key, value in keys.items() if key != "arguments"}
        keys = keys | changes
        if "structures" in keys:
            keys["structures"] = as_given(keys["structures"])
        plant = _plant(keys, folder)
        document = validated({**keys, "plant": plant.name}, plant.time_unit)
        _check_names(document, plant)
        _check_extent(document)
        _check_dead_times(document, plant)
        with located("parameters"):
            plant = plant.with_values(document.parameters)
        plant = _fitted(plant, document)
        script = Script(plant, document, folder)
        structures = _structures(document, plant, folder, script)
    as_filed = not changes and isinstance(source, str | Path)
    return Scenario(name, plant, structures, keys, origin, folder, document, script, as_filed)


def _plant(keys: Mapping[str, Any], folder: Path) -> Plant:
    source, arguments = keys.get("plant"), keys.get("arguments", {})
    if not isinstance(source, str | Path | Plant):
        raise InputError('plant: give a built-in name or a file, as in plant = "tank.py"')
    if not isinstance(arguments, Mapping):
        raise InputError("arguments: give a table of the arguments of plant()")
    if not isinstance(source, Plant) and registry.is_file_name(source):
        source = folder / str(source).replace("\\", "/")
    with located("plant"):
        return registry.load_plant(source, **arguments)


def _check_names(document: Document, plant: Plant) -> None:
    hidden = hidden_signals(plant)
    variables = plant.states + plant.inputs + plant.sensors + plant.outputs
    signals = [variable for variable in variables if variable.name not in hidden]
    differential = [s for s in plant.states[: plant.n_differential] if s.name not in hidden]
    tables: dict[str, tuple[Iterable[str], str, Iterable[_Named]]] = {
        "parameters": (document.parameters, "parameter", plant.parameters),
        "mismatch": (document.mismatch, "parameter", plant.parameters),
        "disturbances": (document.disturbances, "disturbance", plant.disturbances),
        "noise": (document.noise, "sensor", plant.sensors),
        "sensors": (document.sensors, "sensor", plant.sensors),
        "actuators": (document.actuators, "input", plant.inputs),
        "start.disturbances": (document.start.disturbances, "disturbance", plant.disturbances),
        "start.signals": (document.start.signals, "signal", signals),
        "start.inputs": (document.start.inputs, "input", plant.inputs),
        "start.states": (document.start.states, "state", differential),
        "loss.tolerance": (document.loss.tolerance, "constraint", plant.constraints),
        "loss.peak": (document.loss.peak, "constraint", plant.constraints),
    }
    for table, (given, kind, known) in tables.items():
        with located(table):
            check_known(kind, given, names(known))


def _check_dead_times(document: Document, plant: Plant) -> None:
    if not plant.dead_times:
        return
    symbols = plant.symbols()
    times = dead_times_in(plant, plant.equations(*symbols))
    for name, amount in document.mismatch.items():
        parameter = symbols[3][names(plant.parameters).index(name)]
        if isinstance(amount, Random) and ca.depends_on(times, parameter):
            raise InputError(
                f"mismatch.{name}: it sets a dead time, which all runs must share; "
                "give a number, and try others with a sweep"
            )


def _check_extent(document: Document) -> None:
    samples = document.duration / document.sample_time
    if samples < 1 - 1e-9:
        raise InputError("sample_time: it is longer than the duration; shorten it")
    if samples > MOST_SAMPLES:
        raise InputError(
            f"duration: it is {samples:.3g} samples, and the limit is {MOST_SAMPLES:,}; "
            "lengthen sample_time"
        )
    if not document.structures:
        raise InputError("structures: there is none; add one, such as hold = []")


def _fitted(plant: Plant, document: Document) -> Plant:
    """The plant with the scenario's sensors, and its actuators' limits and dead times."""
    sensors = []
    for sensor in plant.sensors:
        given: dict[str, Any] = {"noise": document.noise.get(sensor.name, sensor.noise)}
        if table := document.sensors.get(sensor.name):
            given |= table.model_dump(include={"bias", "period", "delay"}, exclude_none=True)
        sensors.append(replace(sensor, **given))
    inputs = tuple(_limited(variable, document) for variable in plant.inputs)
    delays = {name: table.delay for name, table in document.actuators.items() if table.delay}
    return with_delayed_inputs(replace(plant, sensors=tuple(sensors), inputs=inputs), delays)


def _limited(variable: Variable, document: Document) -> Variable:
    if (table := document.actuators.get(variable.name)) is None:
        return variable
    lower = max(variable.lower, -math.inf if table.lower is None else table.lower)
    upper = min(variable.upper, math.inf if table.upper is None else table.upper)
    if lower > upper or table.lower not in (None, lower) or table.upper not in (None, upper):
        raise InputError(
            f"actuators.{variable.name}: give lower <= upper, both within the input's own limits, "
            f"{variable.lower:g} to {variable.upper:g}"
        )
    return replace(variable, value=min(max(variable.value, lower), upper), lower=lower, upper=upper)


def _structures(
    document: Document, plant: Plant, folder: Path, script: Script
) -> dict[str, tuple[Block, ...]]:
    structures = {}
    for name, tables in document.structures.items():
        if not name.strip() or any(category(letter) == "Cc" for letter in name):
            raise InputError(f"structures: {name!r} cannot be a name; give one line of text")
        blocks, schedules = [], dict[str, Schedule]()
        for number, table in enumerate(tables, start=1):
            with located(f"structures.{name}, block {number}"):
                blocks.append(make_block(table, plant.time_unit, folder, schedules))
                for schedule in schedules_of(blocks[-1]):
                    script.setpoint(schedule)
        structures[name] = tuple(blocks)
    return structures
