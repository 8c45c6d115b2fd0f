"""`plantwide select`."""

from typing import Annotated, Any

import typer

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.options import parse_pairs, valued
from plantwide.cli.output import (
    cell,
    print_frame,
    print_json,
    print_table,
    progress_bar,
    say,
    say_notes,
)
from plantwide.errors import InputError, check_range

_LONGEST_RUN = 100_000
_MOST_SHOWN = 4  # structures whose H is printed
_MOST_WARNINGS = 12  # beyond that, subsets that fail alike share a line


def command(
    source: Annotated[
        str, typer.Argument(help="A plant, or Gy, Gyd, Juu, Jud, Wd and Wn in a .npz or .mat file.")
    ],
    size: Annotated[str | None, valued("N", "Measurements: 4, or 2..6; else each size.")] = None,
    only: Annotated[str | None, valued("NAMES", "Score just this subset.")] = None,
    best: Annotated[int, valued("K", "Give the K best of each size.")] = 1,
    candidates: Annotated[str | None, valued("NAMES", "Choose among these.")] = None,
    require: Annotated[list[str] | None, valued("NAMES", "These must be used.")] = None,
    exclude: Annotated[list[str] | None, valued("NAMES", "These must not be used.")] = None,
    group: Annotated[list[str] | None, valued("NAMES=N", "Take N, or 1..2, of these.")] = None,
    price: Annotated[list[str] | None, valued("NAMES=PRICE", "What each of these costs.")] = None,
    budget: Annotated[float | None, valued("PRICE", "The most that a subset may cost.")] = None,
    time_limit: Annotated[float | None, valued("SECONDS", "Stop, and give the gap.")] = None,
    method: Annotated[
        str, valued("NAME", "exact, null-space, singular-value, or convex-1 to convex-3.")
    ] = "exact",
    row: Annotated[list[str] | None, valued("NAMES", "What one row of H may use.")] = None,
    polish: Annotated[bool, typer.Option("--polish", help="Refine a convex method's H.")] = False,
    drift: Annotated[str | None, valued("NAMES", "Minimise these signals' drift.")] = None,
    valves: Annotated[str | None, valued("NAMES", "These stay constant without a loop.")] = None,
    loops: Annotated[str | None, valued("N", "Loops to close: 1, or 0..2; else each.")] = None,
    check: Annotated[bool, typer.Option(help="Try the answer on the nonlinear plant.")] = True,
    samples: Annotated[int, valued("N", "Random cases to add to that check.")] = 0,
    seed: Annotated[int, typer.Option(help="Seed of all that is random.")] = 0,
    settings: options.Settings = None,
    out: Annotated[str | None, valued("DIR", "Write the tables and the plot here.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Find the best measurements to control, alone or combined as c = H y.

    NAMES are written A,B,C. T3..T9 is a run of them, and 'T*' a pattern.
    """
    with progress_bar("Selecting"):
        selection = pw.select(
            _with_settings(source, settings),
            _numbers("--size", size),
            only=only,
            best=best,
            candidates=candidates,
            require=require or (),
            exclude=exclude or (),
            groups=parse_pairs("--group", group, _ends, "it as in --group T1..T20=2"),
            prices=parse_pairs("--price", price, float, "it as in --price 'T*=300'"),
            budget=budget,
            time_limit=time_limit,
            method=method,
            rows=row or None,
            polish=polish,
            drift=drift,
            valves=valves,
            loops=_numbers("--loops", loops),
            check=check,
            samples=samples,
            seed=seed,
        )
    if out is not None:
        from plantwide.study.results.store import save_data

        folder = save_data(out, "selection", overwrite, selection=_as_data(selection))
        pw.plot(selection, folder, overwrite=True)
    if as_json:
        print_json(_as_data(selection))
    else:
        _show(selection)
    for warning in _warnings(selection):
        say(f"warning: {warning}")
    say_notes(selection.notes)
    if out is not None:
        say(f"The tables and the plot are in {folder}")
    elif len(selection.H) > _MOST_SHOWN and not as_json:
        say("Add --out DIR for each H and the plot of loss against size.")


def _warnings(selection: "pw.Selection") -> list[str]:
    from plantwide.analysis.selection.nonlinear import FEASIBLE

    if len(selection.warnings) <= _MOST_WARNINGS:
        return list(selection.warnings)
    failed = selection.nonlinear[selection.nonlinear["status"] != FEASIBLE]
    failed = failed.assign(case=failed["case"].mask(failed["sampled"], "some samples"))
    lines = []
    for _, rows in failed.groupby(["case", "status"], sort=False):
        first = rows.iloc[0]
        lines.append(
            f"{rows['subset'].nunique()} of {len(selection.H)} subsets: {first['status']} at "
            f"{first['case']}; with {', '.join(selection.H[first['subset']])}, {first['detail']}"
        )
    return lines


def _with_settings(source: str, settings: list[str] | None) -> "str | pw.Plant":
    from plantwide.analysis.selection.problem import holds_matrices

    if not settings:
        return source
    if holds_matrices(source):
        raise InputError(f"--set needs a plant, and {source} holds matrices; leave it out")
    return options.plant_with(source, settings)


def _ends(text: str) -> tuple[int, int]:
    first, dots, last = text.partition("..")
    return int(first), int(last if dots else first)


def _numbers(option: str, text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        ends = [sorted(_ends(part)) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} {text}: write a whole number, or a run such as 2..4") from None
    for first, last in ends:
        check_range(f"{option}, the length of a run", last - first + 1, 1, _LONGEST_RUN)
    return [number for first, last in ends for number in range(first, last + 1)]


def _as_data(selection: "pw.Selection") -> dict[str, Any]:
    from plantwide.study.results.formats import plain

    subsets = [
        row | {"H": H.to_numpy()}
        for row, H in zip(selection.subsets.to_dict("records"), selection.H, strict=True)
    ]
    for case in selection.nonlinear.to_dict("records"):
        subsets[case.pop("subset")].setdefault("nonlinear", []).append(case)
    remarks = {"warnings": selection.warnings, "notes": selection.notes}
    return {"subsets": plain(subsets), "unit": selection.unit, **remarks}


def _show(selection: "pw.Selection") -> None:
    table = selection.subsets.copy()
    table["measurements"] = table.pop("measurements").map(", ".join)
    dull = {"rank": table["rank"].max() == 1, "gap": not (table["gap"] > 0).any()}
    table = table.drop(columns=[name for name, dropped in dull.items() if dropped])
    title = f"Average and worst-case loss [{selection.unit}]" if selection.unit else ""
    print_frame(title, table.rename(columns=lambda name: name.replace("_", " ")))
    if (selection.subsets["proven"] & selection.subsets["gap"].isna()).any():
        print("Proven best by this method's own measure; another subset may lose less.\n")
    labels = table[[key for key in ("loops", "size", "rank") if key in table]].to_dict("records")
    for label, H in zip(labels, selection.H, strict=True) if len(labels) <= _MOST_SHOWN else ():
        if len(labels) > 1:
            print(", ".join(f"{key} {value}" for key, value in label.items()).capitalize() + ":")
        for name, row in H.iterrows():
            terms = (f"{cell(weight, 4)} {y}" for y, weight in row[row != 0].items())
            formula = " + ".join(term.removeprefix("1 ") for term in terms)
            print(f"{name} = {formula.replace('+ -', '- ')}")
        print()
    if len(selection.H) == 1 and not (cases := selection.nonlinear).empty:
        shown = cases.loc[~cases["sampled"], ["case", "loss", "local_loss", "status"]]
        headings = ["case", "loss", "local loss", "status"]
        print_table("On the nonlinear plant", headings, shown.to_dict("split")["data"])
