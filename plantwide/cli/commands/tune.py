"""`plantwide tune`."""

from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.comparison_view import print_ranking, write_report
from plantwide.cli.options import valued
from plantwide.cli.output import (
    cell,
    print_frame,
    print_json,
    progress_bar,
    resumable,
    say,
    say_notes,
)


def command(
    scenario: options.Scenario,
    structure: Annotated[str | None, valued("NAME", "The one to tune.")] = None,
    max_violation: Annotated[
        list[str] | None, valued("CONSTRAINT=LIMIT", "Limit on a violation's integral over a run.")
    ] = None,
    only: Annotated[list[str] | None, valued("KEY", "Only this, as gain or 2.setpoint.")] = None,
    generations: Annotated[int, typer.Option(help="Rounds of the search.")] = 40,
    search_runs: Annotated[int, typer.Option(help="Runs that each candidate is judged on.")] = 8,
    allow_fragile: Annotated[
        bool, typer.Option("--allow-fragile", help="Accept any Ms, and oscillation within limits.")
    ] = False,
    runs: Annotated[int | None, typer.Option(help="Fresh runs that measure the gain.")] = None,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    seed: options.Seed = None,
    threads: options.Threads = None,
    noise: options.Noise = 1.0,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Search a structure's tunings and setpoints for the least loss."""
    with resumable(), progress_bar("Tuning") as progress:
        tuned = pw.tune(
            scenario,
            structure,
            max_violation=options.parse_settings(max_violation, "--max-violation"),
            only=only,
            generations=generations,
            search_runs=search_runs,
            allow_fragile=allow_fragile,
            runs=runs,
            seed=seed,
            noise=noise,
            threads=threads,
            scheduler=scheduler,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    data = tuned.to_dict()
    if as_json:
        print_json(data)
    else:
        print_frame(f"Best of {tuned.candidates:,} candidates", tuned.tunings)
        if len(tuned.robustness):
            print_frame("Robustness, Ms", tuned.robustness.round(2))
        print_ranking(data)
        gain, low, high = (cell(value, 4) for value in tuned.gain)
        if not any(structure["tripped"] for structure in data["structures"]):
            print(f"On fresh runs, tuning saves {gain} (95 %: {low} to {high}).")
    say_notes(data["notes"])
    write_report(tuned.comparison, format.value)
    say(f"The tuned scenario is {data['folder']}/scenario.toml")
