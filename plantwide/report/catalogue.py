"""What there is, and one thing in full."""

import inspect
from dataclasses import MISSING, Field, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from plantwide import registry
from plantwide.errors import unknown
from plantwide.files import read_text
from plantwide.registry import listing

if TYPE_CHECKING:
    from plantwide.model.block import Block
    from plantwide.model.plant import Plant


@dataclass(frozen=True)
class Description:
    """A plant, block, scenario or publication: its text, and tables by title."""

    kind: str
    name: str
    text: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def catalogue() -> pd.DataFrame:
    """The `kind`, `name` and `summary` of every plant, block, scenario and publication."""
    rows = [(kind, *item) for kind, summaries in listing().items() for item in summaries.items()]
    return pd.DataFrame(rows, columns=["kind", "name", "summary"])


def describe(name: str | Path) -> list[Description]:
    """All that goes by a built-in name, or what is in a plant, block or scenario file."""
    text = str(name)
    if ".py:" in text:
        return [_block(text, registry.load_block(text, Path()))]
    if registry.is_file_name(name):
        is_plant = Path(name).suffix == ".py"
        return [_plant(registry.load_plant(name)) if is_plant else _scenario(text, Path(name))]
    known, wanted = listing(), registry.canonical(text)
    if found := [_built_in(kind, wanted) for kind in known if wanted in known[kind]]:
        return found
    raise unknown("name", text, (name for names in known.values() for name in names))


def _built_in(kind: str, name: str) -> Description:
    if kind == "plant":
        return _plant(registry.load_plant(name))
    if kind == "block":
        return _block(name, registry.lookup("block", name))
    if kind == "scenario":
        return _scenario(name, registry.lookup("scenario", name))
    module = inspect.getmodule(registry.lookup("publication", name))
    return Description(kind, name, inspect.getdoc(module) or "")


def _plant(plant: "Plant") -> Description:
    from plantwide.model.plant import dead_time_lengths, hidden_signals  # late, as CasADi is slow

    n, hidden = plant.n_differential, hidden_signals(plant)
    groups = {
        "states": (plant.states[:n], {"value": "guess"}),
        "algebraic states": (plant.states[n:], {"value": "guess"}),
        "inputs": (plant.inputs, {"value": "guess"}),
        "disturbances": (plant.disturbances, {"value": "nominal"}),
        "parameters": (plant.parameters, {"note": "source"}),
        "sensors": (plant.sensors, {}),
        "outputs": (plant.outputs, {}),
        "constraints": (plant.constraints, {}),
    }
    tables = {}
    for title, (items, headings) in groups.items():
        if shown := [row for row in map(vars, items) if row["name"] not in hidden]:
            table = (
                pd.DataFrame(shown)
                .drop(columns="least_size", errors="ignore")
                .rename(columns=headings)
            )
            empty = table.isna() | table.isin(["", float("inf"), -float("inf")])
            tables[title] = table.loc[:, ~empty.all()]
    units = f"Time is in {plant.time_unit}, and the cost in {plant.units['cost']}."
    if plant.dead_times:
        times = ", ".join(f"{time:g}" for time in dead_time_lengths(plant))
        units += f" Its dead times are {times}."
    text = f"{inspect.cleandoc(plant.description)}\n\n{units}".strip()
    return Description("plant", plant.name, text, tables)


def _block(name: str, kind: "type[Block]") -> Description:
    rows = [(key.name, _default(key)) for key in fields(kind) if not key.name.startswith("_")]
    tables = {"keys": pd.DataFrame(rows, columns=["key", "default"])} if rows else {}
    return Description("block", name, inspect.getdoc(kind) or "", tables)


def _default(key: Field[Any]) -> str:
    default = key.default if key.default_factory is MISSING else key.default_factory()
    if default is MISSING:
        return "required"
    if default in (None, ()):
        return "optional"
    return str(default).lower() if isinstance(default, bool) else str(default)


def _scenario(name: str, path: Path) -> Description:
    from plantwide.study.scenario.reading import load_scenario

    load_scenario(path)
    return Description("scenario", name, read_text(path).strip())
