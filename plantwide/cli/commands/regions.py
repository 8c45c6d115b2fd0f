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
    from plantwide.analysis.regions.disturbance_box import MANY_DISTURBANCES
    from plantwide.study.results.store import save_data

    found = pw.regions(plant, options.parse_settings(settings), points=points)
    data = found.to_dict()
    folder = save_data(out, f"{found.plant.name}-regions", overwrite, map=data)
    pw.plot(found, folder, overwrite=True)
    if as_json:
        print_json({**data, "folder": str(folder)})
    elif len(found.disturbances) > MANY_DISTURBANCES:
        _print_by_disturbance(found)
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


def _print_by_disturbance(found: "pw.Regions") -> None:
    """With many disturbances, the few points of a region say little about its extent."""
    from plantwide.analysis.regions.region_map import along_axes, always_active

    common, rows = always_active(found), []
    for row in found.table.to_dict("records"):
        active = ", ".join(name for name in row["active"] if name not in common) or "none"
        number = f"{row['region']}{' *' if row['nominal'] else ''}"
        what = active if row["status"] == "optimal" else row["status"]
        rows.append([number, what, round(100 * row["share"], 1)])
    heading = "also active" if common else "active"
    print_table(
        f"Active constraints of {found.plant.name}", ["region", heading, "% of range"], rows
    )
    rows = [
        [name, number, cell(start, 4), cell(end, 4)]
        for name, stretches in along_axes(found).items()
        for number, start, end in stretches
        if len(stretches) > 1
    ]
    if rows:
        print_table(
            "Where one disturbance alone changes the region",
            ["disturbance", "region", "from", "to"],
            rows,
        )
    if common:
        print(f"Active in every region: {', '.join(common)}.")
    print("* holds the nominal disturbances.")


def _ranges(numbers: dict[str, list[float]], digits: int = 4) -> str:
    def text(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(cell(pick(values), digits) for pick in (min, max)))

    return "\n".join(f"{name}: {text(values)}" for name, values in numbers.items())
