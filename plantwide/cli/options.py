"""The arguments and options that several commands share."""

import os
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, TypeVar

import typer

import plantwide as pw
from plantwide import registry
from plantwide.errors import InputError, located

DEFAULT_OUT = "results/runs/{id}"
_SUFFIXES = {"plant": ".py", "scenario": ".toml"}
_T = TypeVar("_T")


class EngineName(StrEnum):
    compiled = "compiled"
    reference = "reference"


class FormatName(StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


def valued(metavar: str, help: str) -> object:
    """An option whose value the help calls `metavar`."""
    return typer.Option(metavar=metavar, help=help)


def named(help: str, *kinds: registry.Kind, metavar: str | None = None) -> object:
    """An argument that the shell completes to built-in names of these kinds, or to their files."""

    def complete(incomplete: str) -> list[str]:
        names = {name for kind in kinds for name in registry.entries(kind)}
        suffixes = {_SUFFIXES[kind] for kind in kinds if kind in _SUFFIXES}
        start = incomplete[: max(incomplete.rfind("/"), incomplete.rfind(os.sep)) + 1]
        for suffix in suffixes:
            # A shell ends a completed word, so files are offered one folder ahead.
            for pattern in (f"[!.]*{suffix}", f"[!.]*/*{suffix}"):
                folder = Path(start).expanduser()
                names |= {start + p.relative_to(folder).as_posix() for p in folder.glob(pattern)}
        return sorted(name for name in names if name.startswith(incomplete))

    return typer.Argument(metavar=metavar, help=help, autocompletion=complete)


Scenario = Annotated[str, named("A built-in scenario, or a TOML file.", "scenario")]
Plant = Annotated[str, named("A built-in plant, or a Python file with plant().", "plant")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace other results in --out.")]
Seed = Annotated[int | None, typer.Option(help="Seed of all that is random; else the scenario's.")]
Threads = Annotated[int | None, typer.Option(help="Threads to use; else one for each core.")]
Scheduler = Annotated[str | None, valued("ADDRESS", "Run on the Dask cluster there.")]
Noise = Annotated[float, typer.Option(metavar="SCALE", help="Scales noise and bias; 0 is none.")]
Engine = Annotated[EngineName, typer.Option(help="The reference engine is slow and simple.")]
Format = Annotated[FormatName, typer.Option(help="The file format of the figures.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON on stdout, and no tables.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a disturbance or a parameter."),
]


def parse_pairs(
    option: str, given: list[str] | None, parse: Callable[[str], _T], form: str
) -> dict[str, _T]:
    """The values of a repeated option, by name. `form` says how to write one."""
    values = {}
    for text in given or ():
        try:
            name, value = text.rsplit("=", 1)
            values[name.strip()] = parse(value)
        except ValueError:
            raise InputError(f"{option} {text}: write {form}") from None
    return values


def parse_settings(settings: list[str] | None, option: str = "--set") -> dict[str, float]:
    """The numbers of an option such as --set, by name."""
    return parse_pairs(option, settings, float, f"NAME=NUMBER, as in {option} x=1.3")


def plant_with(source: str, settings: list[str] | None) -> "pw.Plant":
    """A plant with the values of --set."""
    plant, values = pw.load_plant(source), parse_settings(settings)
    with located("--set"):
        return plant.with_values(values)
