"""The tables and the plot of a measurement selection."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from plantwide.analysis.selection.result import Selection
from plantwide.report.style import label, line_style, panels, save
from plantwide.study.store import write_csv, writing


def save_selection(selection: Selection, out: str | Path) -> Figure:
    """Write a selection into the folder `out`, and return its plot of loss against size.

    The files are subsets.csv, H.csv (a line for each weight), loss.png, and nonlinear.csv if the
    nonlinear plant was checked. The column `subset` joins the tables.
    """
    out, figure = Path(out), _loss_against_size(selection)
    subsets = selection.subsets.assign(
        measurements=selection.subsets["measurements"].map(", ".join)
    )
    weights = [
        (index, row, name, weight)
        for index, H in enumerate(selection.H)
        for row, entries in H.iterrows()
        for name, weight in entries.items()
    ]
    with writing(out):
        write_csv(subsets.reset_index(names="subset"), out / "subsets.csv")
        write_csv(pd.DataFrame(weights, columns=["subset", "c", "y", "weight"]), out / "H.csv")
        if selection.nonlinear.empty:
            (out / "nonlinear.csv").unlink(missing_ok=True)  # it would be an earlier selection's
        else:
            write_csv(selection.nonlinear, out / "nonlinear.csv")
        save(figure, out / "loss.png")
    return figure


def _loss_against_size(selection: Selection) -> Figure:
    table, (figure, (panel,)) = selection.subsets, panels(1, size=(6.4, 3.4))
    series = table.groupby("loops") if "loops" in table else [(None, table)]
    for index, (loops, rows) in enumerate(series):
        best, name = rows[rows["rank"] == 1], "best" if loops is None else f"{loops!s} loop(s)"
        colour, dashes = line_style(index)
        panel.plot(best["size"], best["loss"], "o", color=colour, ls=dashes, ms=4, label=name)
    marks: dict[str, tuple[Any, dict[str, Any]]] = {
        "next best": (table["rank"] > 1, {"marker": "_", "color": "0.45"}),
        "not proven": (~table["proven"], {"marker": "s", "color": "black", "mfc": "none"}),
        "fails on the nonlinear plant": (
            table.get("failed", 0 * table["size"]) > 0,
            {"marker": "x", "color": line_style(1)[0]},
        ),
    }
    for name, (marked, style) in marks.items():
        if marked.any():
            panel.plot(
                table["size"][marked], table["loss"][marked], ls="", ms=9, label=name, **style
            )
    if table["loss"].max() > 10 * table["loss"].min() > 0:
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="number of measurements", ylabel=label("average loss", selection.unit))
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure
