"""`plantwide league`."""

from pathlib import Path
from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.options import named
from plantwide.cli.output import print_json, print_table, progress_bar, resumable, say, say_notes
from plantwide.errors import InputError
from plantwide.files import check_writable

_HELP = "Built-in plants or scenario files; else all built-in plants."


def command(
    plants: Annotated[list[str] | None, named(_HELP, "scenario", metavar="[PLANT]...")] = None,
    runs: Annotated[int | None, typer.Option(help="Paired runs; else 100, or 32 if large.")] = None,
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Tune with eight times the budget.")
    ] = False,
    out: options.Out = "results/league",
    seed: options.Seed = None,
    threads: options.Threads = None,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Rank every method that applies, RTO and MPC included, on every plant."""
    from plantwide.report.league_rows import HEADINGS, brief, divisions
    from plantwide.study.results.formats import plain

    _check_folder(Path(out), format)  # before minutes of work
    with resumable(), progress_bar("Running the league") as bar:
        league = pw.league(
            plants or (),
            runs=runs,
            thorough=thorough,
            seed=seed,
            threads=threads,
            checkpoints=out,
            progress=bar,
        )
    if as_json:
        tables = {"league": league.table, "results": league.results}
        cells = {key: t.astype(object).where(t.notna(), None) for key, t in tables.items()}
        print_json({key: plain(table.to_dict("records")) for key, table in cells.items()})
    else:
        for division in divisions(league):
            title = f"{division.plant}: rank and {division.loss}, paired runs: {division.runs}"
            rows = [[line.structure, line.kind, *map(brief, line.cases)] for line in division.lines]
            print_table(title, ["structure", "kind", *HEADINGS], rows)
    say_notes(league.notes)
    pw.plot(league, out, format=format.value)
    say(f"league.md, with the reason for each status, the tables and the picture are in {out}")


def _check_folder(folder: Path, format: str) -> None:
    """An earlier league is regenerated, but other files of the same names are left alone."""
    from plantwide.report.earlier_output import others_files

    files = ("league.csv", "league-results.csv", "league.md", f"league.{format}")
    check_writable(folder, files)
    if others := others_files(folder, files):
        raise InputError(
            f"{folder / others[0]} is not a league's; move it, or choose another --out"
        )
