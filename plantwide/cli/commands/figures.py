"""`plantwide figures`."""

from typing import Annotated

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.options import named
from plantwide.cli.output import print_frame, print_json, progress_bar, say


def command(
    publication: Annotated[str | None, named("One publication; else all.", "publication")] = None,
    out: options.Out = "results",
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Regenerate a publication's figures and tables, and check its numbers."""
    with progress_bar("Reproducing") as progress:
        checks = pw.figures(publication, out=out, format=format.value, progress=progress)
    if as_json:
        print_json({"checks": checks.to_dict("records")})
    else:
        for name, rows in checks.groupby("publication"):
            differing = rows[rows["status"] == "differs"]
            title = f"{name}: {len(rows) - len(differing)} match print, {len(differing)} differ"
            print_frame(title, differing[["item", "printed", "recomputed"]])
    say(f"Figures, tables and checks.csv, with the cause of each difference, are in {out}")
