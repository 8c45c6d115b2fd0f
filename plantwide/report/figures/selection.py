"""The tables and the plot of a measurement selection."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import plantwide as pw
from plantwide.analysis.selection.nonlinear import FEASIBLE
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
    """The best loss of each size, with marks on what is next best, not proven or failed.

    A line below a subset that is not proven reaches to the least loss that another could have.
    """
    table, (figure, (panel,)) = selection.subsets, panels(1, size=(6.4, 3.8))
    series = table.groupby("loops") if "loops" in table else [(None, table)]
    for index, (loops, rows) in enumerate(series):
        best, name = rows[rows["rank"] == 1], "best" if loops is None else f"{loops!s} loop(s)"
        colour, dashes = line_style(index)
        panel.plot(best["size"], best["loss"], "o", color=colour, ls=dashes, ms=4, label=name)
    if len(bounded := table[(table["gap"] > 0) & (table["gap"] < 1)]):
        least = bounded["loss"] * (1 - bounded["gap"])
        panel.vlines(bounded["size"], least, bounded["loss"], color="black", linewidth=0.8)
    largest = _largest_nonlinear(selection)
    if len(largest):
        name, sizes = "largest in the nonlinear check", table["size"][largest.index]
        panel.plot(sizes, largest, "^", color=line_style(2)[0], ms=4, label=name)
    marks: dict[str, tuple[Any, dict[str, Any]]] = {
        "next best": (table["rank"] > 1, {"marker": "_", "color": "0.45"}),
        "not proven": (~table["proven"], {"marker": "s", "color": "black", "mfc": "none"}),
        "fails in some case of that check": (
            table.get("failed", 0 * table["size"]) > 0,
            {"marker": "x", "color": line_style(1)[0]},
        ),
    }
    for name, (marked, style) in marks.items():
        if marked.any():
            panel.plot("size", "loss", data=table[marked], ls="", ms=7, label=name, **style)
    if max([*table["loss"], *largest]) > 10 * table["loss"].min() > 0:
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="number of measurements", ylabel=label("average loss", selection.unit))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _largest_nonlinear(selection: "pw.Selection") -> "pd.Series[float]":
    """For the best subset of each size, its largest loss at a feasible end of a range."""
    if (cases := selection.nonlinear).empty:
        return pd.Series(dtype=float)
    best = cases["subset"].map(selection.subsets["rank"]) == 1
    counted = cases[best & (cases["status"] == FEASIBLE) & ~cases["sampled"]]
    return counted.groupby("subset")["loss"].max()
