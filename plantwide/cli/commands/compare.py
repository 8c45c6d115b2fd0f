"""`plantwide compare`."""

from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import progress_bar
from plantwide.cli.ranking import present


def command(
    scenario: options.Scenario,
    runs: Annotated[int | None, typer.Option(help="Monte Carlo runs; else the scenario's.")] = None,
    structure: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this one; may be repeated.")
    ] = None,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    seed: options.Seed = None,
    threads: options.Threads = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    noise: options.Noise = 1.0,
    engine: options.Engine = options.EngineName.compiled,
    as_json: options.Json = False,
) -> None:
    """Rank a scenario's control structures on economic loss."""
    with progress_bar("Comparing") as progress:
        result = pw.compare(
            scenario,
            runs=runs,
            structures=structure,
            seed=seed,
            noise=noise,
            engine=engine.value,
            threads=threads,
            scheduler=scheduler,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    present(result, as_json)
