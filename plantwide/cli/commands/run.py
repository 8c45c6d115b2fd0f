"""`plantwide run`."""

from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.comparison_view import preparing_report, present
from plantwide.cli.options import valued
from plantwide.cli.output import progress_bar


def command(
    scenario: options.Scenario,
    structure: Annotated[str | None, valued("NAME", "Needed if the scenario has several.")] = None,
    number: Annotated[int, typer.Option(help="Which of the runs of `compare` to replay.")] = 0,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    seed: options.Seed = None,
    threads: Annotated[int | None, typer.Option(hidden=True)] = None,  # one run uses one thread
    noise: options.Noise = 1.0,
    engine: options.Engine = options.EngineName.compiled,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Simulate one run of one structure, and write its trajectory."""
    with progress_bar("Running") as progress:
        result = pw.run(
            scenario,
            structure,
            number=number,
            seed=seed,
            noise=noise,
            engine=engine.value,
            out=out,
            overwrite=overwrite,
            progress=preparing_report(progress),
        )
    present(result, as_json, format.value)
