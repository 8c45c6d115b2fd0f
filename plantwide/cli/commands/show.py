"""`plantwide show`."""

import json
from typing import Annotated

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import print_frame, print_json

_HELP = "A built-in name, a plant file or a scenario file."


def command(
    name: Annotated[str, options.named(_HELP, "plant", "block", "scenario", "publication")],
    as_json: options.Json = False,
) -> None:
    """Show one plant, block or scenario in full."""
    found = pw.describe(name)
    if as_json:
        data = {item.kind: {"name": item.name, "text": item.text} for item in found}
        for item in found:
            for title, table in item.tables.items():
                rows = table.to_json(orient="records", double_precision=15)
                data[item.kind][title] = json.loads(rows)
        print_json(data)
        return
    for item in found:
        heading = f"{item.kind} {item.name}"
        print(f"{heading}\n{'=' * len(heading)}\n{item.text}\n")
        for title, table in item.tables.items():
            print_frame(title, table)
