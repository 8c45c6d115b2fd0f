"""`plantwide compare`."""

from typing import Annotated, Any

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.comparison_view import preparing_report, present
from plantwide.cli.options import valued
from plantwide.cli.output import progress_bar, resumable
from plantwide.cli.sweep_view import parse_sweep, present_sweep


def command(
    scenario: options.Scenario,
    runs: Annotated[int | None, typer.Option(help="Monte Carlo runs; else the scenario's.")] = None,
    structure: Annotated[list[str] | None, valued("NAME", "Only this; may be repeated.")] = None,
    sweep: Annotated[
        str | None, valued("KEY=A,B,C", "Repeat for these values of a number, or FIRST:LAST:COUNT.")
    ] = None,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    seed: options.Seed = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    noise: options.Noise = 1.0,
    engine: options.Engine = options.EngineName.compiled,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Rank a scenario's control structures on economic loss."""
    keys: dict[str, Any] = {
        "runs": runs,
        "structures": structure,
        "seed": seed,
        "noise": noise,
        "engine": engine.value,
        "threads": threads,
        "scheduler": scheduler,
        "out": out,
        "overwrite": overwrite,
    }
    if sweep is None:
        with resumable(), progress_bar("Comparing") as progress:
            result = pw.compare(scenario, **keys, progress=preparing_report(progress))
        present(result, as_json, format.value)
    else:
        with resumable(), progress_bar("Sweeping") as progress:
            swept = pw.sweep(scenario, *parse_sweep(sweep), **keys, progress=progress)
        present_sweep(swept, as_json, format.value)
