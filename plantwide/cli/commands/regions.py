"""`plantwide regions`."""

from typing import Annotated, Any

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import cell, print_json, print_table, say, say_notes


def command(
    plant: options.Plant,
    settings: options.Settings = None,
    points: Annotated[
        int | None, typer.Option(help="Evenly spread points to solve; else up to 441.")
    ] = None,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Map the active constraint sets over the ranges of the disturbances."""
    from plantwide.study.results.store import save_data

    found = pw.regions(plant, options.parse_settings(settings), points=points)
    data = found.to_dict()
    folder = save_data(out, f"{found.plant.name}-regions", overwrite, map=data)
    pw.plot(found, folder, overwrite=True)
    if as_json:
        print_json({**data, "folder": str(folder)})
    else:
        _print(data)
    say_notes(found.notes)
    say(f"Tables and the picture are in {folder}")


def _print(data: dict[str, Any]) -> None:
    rows = [
        [
            f"{region['region']}{' *' if region['nominal'] else ''}",
            (", ".join(region["active"]) or "none") if region in data["regions"] else "",
            round(100 * region["share"], 1),
            _ranges(region["extent"]),
            _ranges(region["multipliers"]) if region in data["regions"] else region["status"],
        ]
        for region in data["regions"] + data["infeasible"]
    ]
    headings = ["region", "active", "% of range", "lies within", "multipliers"]
    print_table(f"Active constraints of {data['plant']}", headings, rows)
    rows = [
        [
            "{} and {}".format(*boundary["between"]),
            _ranges({n: [p[n] for p in boundary["points"]] for n in boundary["points"][0]}, 6),
        ]
        for boundary in data["boundaries"]
    ]
    if rows:
        print_table("Boundaries", ["between", "at"], rows)
    print("* holds the nominal disturbances.")


def _ranges(numbers: dict[str, list[float]], digits: int = 4) -> str:
    def text(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(cell(pick(values), digits) for pick in (min, max)))

    return "\n".join(f"{name}: {text(values)}" for name, values in numbers.items())
