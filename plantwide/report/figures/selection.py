"""The tables and the plot of a measurement selection."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import plantwide as pw
from plantwide.report.figures.style import label, line_style, panels
from plantwide.study.results.formats import as_csv


def files(selection: "pw.Selection") -> dict[str, bytes]:
    """subsets.csv, H.csv with a line for each weight, and nonlinear.csv if that was checked.

    The column `subset` joins them.
    """
    listed = selection.subsets["measurements"].map(", ".join)
    subsets = selection.subsets.assign(measurements=listed)
    weights = [
        (index, row, name, weight)
        for index, H in enumerate(selection.H)
        for row, entries in H.iterrows()
        for name, weight in entries.items()
    ]
    tables = {
        "subsets": subsets.reset_index(names="subset"),
        "H": pd.DataFrame(weights, columns=["subset", "c", "y", "weight"]),
        **({} if selection.nonlinear.empty else {"nonlinear": selection.nonlinear}),
    }
    return {f"{name}.csv": as_csv(table) for name, table in tables.items()}


def loss_against_size(selection: "pw.Selection") -> Figure:
    """The best loss of each size, with marks on what is next best, not proven or failed."""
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
            panel.plot("size", "loss", data=table[marked], ls="", ms=9, label=name, **style)
    if table["loss"].max() > 10 * table["loss"].min() > 0:
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="number of measurements", ylabel=label("average loss", selection.unit))
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure
