"""`plantwide design`."""

from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.comparison_view import print_ranking, write_report
from plantwide.cli.output import print_json, print_table, progress_bar, rounded, say, say_notes


def command(
    plant: options.Plant,
    settings: options.Settings = None,
    runs: Annotated[int | None, typer.Option(help="Monte Carlo runs; else up to 48.")] = None,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    seed: options.Seed = None,
    threads: options.Threads = None,
    noise: options.Noise = 1.0,
    engine: options.Engine = options.EngineName.compiled,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Design, tune and verify control structures for a plant, and compare them."""
    with progress_bar("Designing") as progress:
        result = pw.design_structures(
            plant,
            options.parse_settings(settings),
            runs=runs,
            seed=seed,
            noise=noise,
            engine=engine.value,
            threads=threads,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    data = result.to_dict()
    if as_json:
        print_json(data)
        say(result.conclusion)
    else:
        _print_reasons(result)
        print_ranking(data)
        print(f"\n{result.conclusion}")
    say_notes(data["notes"])
    write_report(result.comparison, format.value)
    say(f"To edit and run again: {data['folder']}/scenario.toml")


def _print_reasons(result: "pw.Design") -> None:
    shared = result.loops.groupby(["moves", "holds", "why"], sort=False, as_index=False)
    rows = shared.agg({"structure": ", ".join}).to_dict("split")["data"]
    if rows:
        print_table("Loops", ["moves", "holds", "why", "in"], rows)
    shown = ["structure", "kept", "steady_loss", "reason"]
    rows = [
        [name, "kept" if kept else "dropped", rounded(loss, 3), reason]
        for name, kept, loss, reason in result.candidates[shown].itertuples(index=False)
    ]
    unit = result.scenario.plant.units["cost"]
    title = f"Steady-state loss [{unit}], as the mean over the corners, without noise"
    print_table(title, ["candidate", "", "loss", "outcome"], rows)
