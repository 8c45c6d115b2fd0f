"""`plantwide league`."""

from pathlib import Path
from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.options import named
from plantwide.cli.output import print_frame, print_json, progress_bar, say
from plantwide.errors import InputError
from plantwide.files import check_writable

_HELP = "Built-in plants or scenario files; else all built-in plants."


def command(
    plants: Annotated[list[str] | None, named(_HELP, "scenario", metavar="[PLANT]...")] = None,
    runs: Annotated[int | None, typer.Option(help="Paired runs; else 3, or 2 if large.")] = None,
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Also what takes minutes on a large plant.")
    ] = False,
    out: options.Out = "results/league",
    seed: options.Seed = None,
    threads: options.Threads = None,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Rank every method that applies, RTO and MPC included, on every plant."""
    from plantwide.study.results.formats import plain

    _check_folder(Path(out), format)  # before minutes of work
    with progress_bar("Running the league") as bar:
        league = pw.league(
            plants or (), runs=runs, thorough=thorough, seed=seed, threads=threads, progress=bar
        )
    cells = league.table.astype(object).where(league.table.notna(), None)
    if as_json:
        print_json({"league": plain(cells.to_dict("records"))})
    else:
        for plant, rows in cells.groupby("plant", sort=False):
            unit, runs = rows["unit"].iloc[0] or "cost", rows["runs"].iloc[0]
            title = f"{plant}: loss [{unit}], paired runs: {runs}"
            shown = ["rank", "structure", "kind", "loss", "status"]
            print_frame(title, rows[[*shown, "settling"] if rows["settling"].any() else shown])
    pw.plot(league, out, format=format.value)
    say(f"league.md, with the reason for each status, league.csv and the picture are in {out}")


def _check_folder(folder: Path, format: str) -> None:
    """An earlier league is regenerated, but other files of the same names are left alone."""
    from plantwide.report.earlier_output import others_files

    files = ("league.csv", "league.md", f"league.{format}")
    check_writable(folder, files)
    if others := others_files(folder, files):
        raise InputError(
            f"{folder / others[0]} is not a league's; move it, or choose another --out"
        )
