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
    keep: Annotated[
        str | None, typer.Option(metavar="SCENARIO:STRUCTURE", help="Build on these PI loops.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Then go on with the best so far.")
    ] = None,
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
            keep=keep,
            time_limit=time_limit,
        )
    data = result.to_dict()
    if as_json:
        print_json(data)
        say(result.conclusion)
    else:
        _print_reasons(result)
        print_ranking(data)
        _print_checks(result)
        print(f"\n{result.conclusion}")
    say_notes(data["notes"])
    pw.plot(result, data["folder"], format=format.value)
    write_report(result.comparison, format.value)
    say(f"To edit and run again: {data['folder']}/scenario.toml")


def _print_reasons(result: "pw.Design") -> None:
    shared = result.loops.groupby(["moves", "holds", "why"], sort=False, as_index=False)
    rows = shared.agg({"structure": ", ".join}).to_dict("split")["data"]
    if rows:
        print_table("Loops", ["moves", "holds", "why", "in"], rows)
    shown = ["structure", "kept", "blocks", "steady_loss", "reason"]
    rows = [
        [name, "kept" if kept else "dropped", blocks, rounded(loss, 3), reason]
        for name, kept, blocks, loss, reason in result.candidates[shown].itertuples(index=False)
    ]
    unit = result.scenario.plant.units["cost"]
    title = f"Steady-state loss [{unit}], as the mean over the corners, without noise"
    print_table(title, ["candidate", "", "blocks", "loss", "outcome"], rows)


def _print_checks(result: "pw.Design") -> None:
    """How robust the winner is, and the best structure of plain blocks."""
    for name in dict.fromkeys([result.comparison.summary["structure"].iloc[0], result.best_plain]):
        loops = result.loops[result.loops["structure"] == name].dropna()
        margins = result.margins[result.margins["structure"] == name]
        rows = [[f"Ms, {k.moves} on {k.holds}", rounded(k.Ms, 3)] for k in loops.itertuples()]
        rows += [[f"margin to {k.trip}", rounded(k.margin, 3)] for k in margins.itertuples()]
        for wrong in result.mismatch[result.mismatch["structure"] == name].itertuples():
            rows.append(["loss with a wrong model", rounded(wrong.loss, 3)])
            rows.append(["feasible with it", "yes" if wrong.feasible else "no"])
        if rows:
            print_table(f"Robustness of {name}", ["check", "result"], rows)
    for words in set(result.mismatch["mismatch"]) - {""}:
        print(f"The wrong model: {words}.")
