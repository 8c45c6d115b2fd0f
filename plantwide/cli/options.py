"""The arguments and options that several commands share."""

from enum import StrEnum
from typing import Annotated

import typer

from plantwide.errors import InputError

DEFAULT_OUT = "results/runs/{id}"


class EngineName(StrEnum):
    compiled = "compiled"
    reference = "reference"


Scenario = Annotated[str, typer.Argument(help="A built-in scenario, or a TOML file.")]
Plant = Annotated[str, typer.Argument(help="A built-in plant, or a Python file with plant().")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace other results in --out.")]
Seed = Annotated[int | None, typer.Option(help="Seed of all that is random; else the scenario's.")]
Threads = Annotated[int | None, typer.Option(help="Threads to use; else one for each core.")]
Noise = Annotated[float, typer.Option(metavar="SCALE", help="Scales noise and bias; 0 is none.")]
Engine = Annotated[EngineName, typer.Option(help="The reference engine is slow and simple.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON on stdout, and no tables.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a disturbance or a parameter."),
]


def parse_settings(settings: list[str] | None) -> dict[str, float]:
    """The values of --set by name."""
    values = {}
    for setting in settings or ():
        name, _, text = setting.partition("=")
        try:
            values[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"--set {setting}: write NAME=NUMBER, as in --set F_A=1.3") from None
    return values
