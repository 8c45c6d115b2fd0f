"""`compare --sweep`: reading the option, and showing the result."""

from typing import Any

import plantwide as pw
from plantwide.cli.output import cell, print_json, print_table, say, say_notes
from plantwide.errors import InputError, check_range


def parse_sweep(text: str) -> tuple[str, list[float | str]]:
    """The key and the values of KEY=A,B,C or KEY=FIRST:LAST:COUNT."""
    from plantwide.study.sweep import MOST_VALUES

    key, _, values = (part.strip() for part in text.partition("="))
    if key and values and ":" not in values:
        return key, list(values.split(","))
    try:
        start, end, number = values.split(":")
        first, last, count = float(start), float(end), int(number)
    except ValueError:
        raise InputError(f"--sweep {text}: write KEY=A,B,C or KEY=FIRST:LAST:COUNT") from None
    check_range("the number of values", count, 2, MOST_VALUES)
    return key, [float(f"{first + (last - first) * i / (count - 1):.12g}") for i in range(count)]


def present_sweep(sweep: "pw.Sweep", as_json: bool, format: str) -> None:
    """Print the losses and the flips, and write the plot."""
    if as_json:
        print_json(sweep.to_dict())
    else:
        names, rows = list(sweep.table["structure"].unique()), []
        for value, ranking in sweep.table.groupby("value"):
            marked = {row["structure"]: _marked(row) for row in ranking.to_dict("records")}
            rows.append([value, *(marked[name] for name in names)])
        print_table(f"Mean loss on {sweep.about['name']}", [sweep.key, *names], rows)
        if not sweep.table["feasible"].all():
            print("! is infeasible, or has runs that failed or tripped.")
        for after, by, old, new in sweep.flips.to_numpy():
            print(f"Between {after:g} and {by:g}, the lead passes from {old} to {new}.")
        if sweep.flips.empty:
            print("The lead does not change.")
    say_notes(sweep.notes)
    pw.plot(sweep, sweep.folder, format=format)
    say(f"sweep.csv and its plot are in {sweep.folder}")


def _marked(row: dict[Any, Any]) -> str:
    loss = f"{row['tripped']} tripped" if row["tripped"] else cell(row["loss"], 4)
    return loss if row["feasible"] else f"{loss} !"
