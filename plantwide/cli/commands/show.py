"""`plantwide show`."""

import json
from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import print_frame, print_json


def command(
    name: Annotated[
        str,
        typer.Argument(
            help="A built-in name, a plant file or a scenario file.",
            autocompletion=options.completing("plant", "block", "scenario", "publication"),
        ),
    ],
    as_json: options.Json = False,
) -> None:
    """Show one plant, block or scenario in full."""
    found = pw.describe(name)
    if as_json:
        print_json(
            {
                item.kind: {"name": item.name, "text": item.text}
                | {
                    k: json.loads(t.to_json(orient="records", double_precision=15))
                    for k, t in item.tables.items()
                }
                for item in found
            }
        )
        return
    for item in found:
        heading = f"{item.kind} {item.name}"
        print(f"{heading}\n{'=' * len(heading)}\n{item.text}\n")
        for title, table in item.tables.items():
            print_frame(title, table)
