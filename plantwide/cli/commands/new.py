"""`plantwide new`."""

from pathlib import Path
from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import print_json
from plantwide.shell import command_line


def command(
    name: Annotated[str, typer.Argument(help="The study's name, and that of its new folder.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="Where to make that folder.")] = ".",
    as_json: options.Json = False,
) -> None:
    """Write a working plant and scenario to edit."""
    scenario = pw.new_study(Path(out) / name if name.strip() else name)
    plant = scenario.with_name("plant.py")
    if as_json:
        print_json({"plant": str(plant), "scenario": str(scenario)})
        return
    print(f"Wrote {plant} and {scenario}. They work as they are:\n")
    for name, file in (("optimize", plant), ("compare", scenario)):
        print("    " + command_line(["plantwide", name, file.as_posix()]))
