"""`plantwide simc`."""

from pathlib import Path
from typing import Annotated

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.options import valued
from plantwide.cli.output import print_json, print_table, say, say_notes


def command(
    file: Annotated[Path, typer.Argument(help="The log of an open-loop test, in CSV or Excel.")],
    input: Annotated[
        list[str] | None, valued("COLUMN", "What was stepped; else guessed. Repeat for others.")
    ] = None,
    output: Annotated[str | None, valued("COLUMN", "What responded; else guessed.")] = None,
    input_before: Annotated[
        float | None, valued("VALUE", "The input before the first row; else fitted.")
    ] = None,
    model: Annotated[
        str, valued("FORM", "first-order, second-order, underdamped or integrating.")
    ] = "auto",
    tau_c: Annotated[str | None, valued("TIME", "The closed-loop time constant.")] = None,
    sample_time: Annotated[
        str | None, valued("TIME", "The controller's, and that of rows with no time.")
    ] = None,
    time_unit: Annotated[
        str | None, valued("UNIT", "Of the results; else the file's, or s.")
    ] = None,
    time_column: Annotated[str | None, valued("COLUMN", "Where the time is.")] = None,
    elapsed_unit: Annotated[str | None, valued("UNIT", "Of numbers in the time column.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    decimal: Annotated[str | None, valued("MARK", "The decimal mark: . or ,")] = None,
    timezone: Annotated[str | None, valued("ZONE", "Of timestamps, such as Europe/Oslo.")] = None,
    encoding: Annotated[str | None, valued("NAME", "Of the text, such as cp1250.")] = None,
    sheet: Annotated[str | None, valued("NAME", "Of the workbook.")] = None,
    out: options.Out = options.DEFAULT_OUT,
    overwrite: options.Overwrite = False,
    format: options.Format = options.FormatName.png,
    as_json: options.Json = False,
) -> None:
    """Fit a model with dead time to a logged step test, and give SIMC tunings."""
    from plantwide.study.results.store import save_data

    fit = pw.fit_step_test(
        file,
        input,
        output,
        input_before=input_before,
        model=model,
        tau_c=tau_c,
        sample_time=sample_time,
        time_unit=time_unit,
        time_column=time_column,
        elapsed_unit=elapsed_unit,
        day_first=day_first,
        decimal=decimal,
        timezone=timezone,
        encoding=encoding,
        sheet=sheet,
    )
    folder = save_data(out, f"simc-{file.stem}", overwrite, fit=fit.to_dict())
    pw.plot(fit, folder, format=format.value, overwrite=True)
    picture = folder / f"step-test.{format.value}"
    if as_json:
        print_json(fit.to_dict() | {"plot": str(picture)})
    else:
        _print(fit)
    say_notes(fit.notes)
    say(f"The plot of the fit is {picture}")


def _print(fit: "pw.StepFit") -> None:
    unit, path = fit.units["time"], f"from {fit.input.name} to {fit.output.name}"
    print(f"{fit.model.capitalize()} model {path}, with time in {unit}:\n\n    {fit!r}\n")
    if fit.damping_ratio is not None:
        print(f"The damping ratio is {fit.damping_ratio:.3g}.\n")
    for other in fit.other_inputs:
        print(f"Fitted with it, from {other.input.name}:\n\n    {other!r}\n")
    error = f"{fit.rms_error:.3g} {fit.units['output']}".strip()
    print(f"R² is {fit.r_squared:.4f} and the RMS error {error}, on {len(fit.output):,} samples.\n")
    rows = ([name, *(float(f"{v:.4g}") for v in row)] for name, *row in fit.tunings.to_numpy())
    title = f"SIMC tunings for a sample time of {fit.sample_time:.4g} {unit}"
    print_table(title, list(fit.tunings.columns), rows)
    print("They act on setpoint - measurement, in series form.")
