"""Loss against a swept number."""

import numpy as np
from matplotlib.figure import Figure

from plantwide.report.figures.style import label, line_style, panels
from plantwide.study.results.sweep_result import Sweep

_WIDE_RANGE = 30


def plot_sweep(sweep: Sweep) -> Figure:
    """A line for each structure with its 95 % band. Hollow points are infeasible or failed."""
    figure, (panel,) = panels(1, size=(9.0, 4.4))
    table, lines, names = sweep.table, [], []
    for index, (name, rows) in enumerate(table.groupby("structure", sort=False)):
        colour, dashes = line_style(index)
        value, loss, low, high = rows[["value", "loss", "loss_low", "loss_high"]].to_numpy(float).T
        panel.fill_between(value, low, high, color=colour, alpha=0.2, linewidth=0)
        lines += panel.plot(value, loss, color=colour, ls=dashes)
        fill = np.where(rows["feasible"], colour, "white")
        panel.scatter(value, loss, facecolors=list(fill), edgecolors=colour, s=28, zorder=3)
        names.append(label(f"{name} (ideal)" if rows["ideal"].any() else str(name)))
        # A structure that trips has no loss, so its marks stand along the top.
        if (tripping := value[rows["tripped"] > 0]).size:
            top, along = np.full(len(tripping), 0.97 - 0.04 * index), panel.get_xaxis_transform()
            panel.plot(tripping, top, "X", color=colour, transform=along)
    if table["tripped"].any():
        lines, names = [*lines, *panel.plot([], [], "kX")], [*names, "trips, so has no loss"]
    for after, by in sweep.flips[["after", "by"]].to_numpy():
        span = panel.axvspan(after, by, color="0.9", zorder=0)
    if len(sweep.flips):
        lines, names = [*lines, span], [*names, "the lead changes"]  # type: ignore[list-item]
    for column, set_scale in (("value", panel.set_xscale), ("loss", panel.set_yscale)):
        if table[column].max() > _WIDE_RANGE * table[column].min() > 1e-6 * table[column].max():
            set_scale("log")
    if panel.get_xscale() == "log":
        panel.xaxis.set_major_formatter("{x:g}")
    key = "scale of the noise" if sweep.key == "noise" else sweep.key
    panel.set(xlabel=label(key), ylabel=label("mean loss", sweep.about["loss_unit"]))
    hollow = "" if table["feasible"].all() else " (hollow: infeasible or failed)"
    panel.set_title(label(f"{sweep.about['name']}: loss against {key}{hollow}"))
    figure.legend(lines, names, loc="outside lower center", ncols=4, frameon=False)
    return figure
