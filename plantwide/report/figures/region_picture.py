"""The tables and the picture of a map of active constraint sets."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import plantwide as pw
from plantwide.model.signals import MULTIPLIER
from plantwide.report.figures.style import label, line_style, panels
from plantwide.study.results.formats import as_csv

_MOST_MULTIPLIERS, _MOST_AXES = 5, 3
_TINT, _NO_OPTIMUM = 0.35, {"infeasible": "black", "unsolved": "0.6"}
_NUMBER: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold"}
_GRID = np.linspace(0, 1, 300)


def files(found: "pw.Regions") -> dict[str, bytes]:
    """The tables, by the names of their files."""
    table = found.table.assign(active=found.table["active"].map(", ".join))
    tables = {"regions": table, "points": found.points, "boundaries": found.boundaries}
    return {f"{name}.csv": as_csv(table) for name, table in tables.items()}


def plot_regions(found: "pw.Regions") -> Figure:
    """The regions and the multipliers over the disturbances.

    With more than two disturbances, the points are projected on those that matter most.
    """
    multipliers = [str(name) for name in found.points if str(name).startswith(MULTIPLIER)]
    draw = {1: _on_a_line, 2: _on_a_plane}.get(len(found.disturbances), _projected)
    figure = draw(found, multipliers[:_MOST_MULTIPLIERS])
    alpha = _TINT if len(found.disturbances) <= 2 else 1.0
    handles = [
        Patch(color=colour, alpha=alpha, linewidth=0, label=_caption(found, number))
        for number, colour in _colours(found).items()
    ]
    figure.legend(handles=handles, loc="outside lower center", frameon=False, ncols=2, fontsize=9)
    figure.suptitle(label(f"Active constraints of {found.plant.name}"))
    figure.set_figheight(figure.get_figheight() + 0.12 * len(handles))
    return figure


def _on_a_line(found: "pw.Regions", multipliers: list[str]) -> Figure:
    (name,), colours = found.disturbances, _colours(found)
    points, shown = found.points.sort_values(name), ["cost", *multipliers]
    figure, axes = panels(len(shown), size=(7.0, 1.8), share_x=True)
    runs = points.groupby((points["region"] != points["region"].shift()).cumsum())
    for panel, column in zip(axes, shown, strict=True):
        for _, run in runs:
            colour = colours[run["region"].iloc[0]]
            panel.axvspan(run[name].min(), run[name].max(), color=colour, alpha=_TINT, linewidth=0)
        panel.plot(points[name], points[column], color="black", linewidth=1.4)
        panel.set_ylabel(_quantity(found, column))
        panel.grid(visible=False)
        panel.margins(x=0)
    axes[-1].set_xlabel(_quantity(found, name))
    return figure


def _on_a_plane(found: "pw.Regions", multipliers: list[str]) -> Figure:
    # Late, as SciPy would delay the report of every study.
    from plantwide.report.figures.borders import depths, interpolated, middles

    figure, axes = panels(1 + len(multipliers), 2 if multipliers else 1, size=(5.2, 3.6))
    places = found.points[list(found.disturbances)].to_numpy()
    low, high = places.min(axis=0), places.max(axis=0)
    scaled, colours = (places - low) / (high - low), _colours(found)
    across, up = np.outer(high - low, _GRID) + low[:, None]
    regions = found.points["region"].to_numpy()
    inside = depths(scaled, regions, _GRID)
    for number, depth in inside.items():
        axes[0].contourf(across, up, depth, [0, np.inf], colors=colours[number], alpha=_TINT)
        for row, column in middles(depth):
            axes[0].text(across[column], up[row], str(number), **_NUMBER)
    axes[0].plot(*found.boundaries[list(found.disturbances)].to_numpy().T, "k.", markersize=3)
    extent = (low[0], high[0], low[1], high[1])
    for panel, name in zip(axes[1:], multipliers, strict=True):
        values = interpolated(scaled, regions, found.points[name].to_numpy(), inside, _GRID)
        shading = panel.imshow(values, "Blues", aspect="auto", origin="lower", extent=extent)
        figure.colorbar(shading, ax=panel, label=_quantity(found, name))
    for panel in axes:
        for depth in (depth for depth in inside.values() if depth.min() < 0 < depth.max()):
            panel.contour(across, up, depth, [0], colors="black", linewidths=0.6)
        panel.set(xlim=extent[:2], ylim=extent[2:])
        panel.locator_params(axis="x", nbins=5)
        panel.grid(visible=False)
        _name_axes(panel, found, *found.disturbances)
    return figure


def _projected(found: "pw.Regions", multipliers: list[str]) -> Figure:
    points, colours = found.points, _colours(found)

    def influence(name: str) -> float:
        """The share of a disturbance's variance that lies between the regions."""
        return float(points.groupby("region")[name].transform("mean").var() / points[name].var())

    leading = sorted(found.disturbances, key=influence, reverse=True)[:_MOST_AXES]
    pairs = list(itertools.combinations(leading, 2))
    for column in multipliers:
        spread = points[list(found.disturbances)].corrwith(points[column].rank()).abs()
        pairs.append((str(spread.fillna(0).idxmax()), column))
    figure, axes = panels(len(pairs), 3, size=(3.9, 3.1))
    for panel, (across, up) in zip(axes, pairs, strict=True):
        panel.scatter(points[across], points[up], s=9, c=[colours[n] for n in points["region"]])
        _name_axes(panel, found, across, up)
    return figure


def _name_axes(panel: Axes, found: "pw.Regions", across: str, up: str) -> None:
    panel.set(xlabel=_quantity(found, across), ylabel=_quantity(found, up))


def _quantity(found: "pw.Regions", column: str) -> str:
    if column.startswith(MULTIPLIER):
        return label(f"λ of {column.removeprefix(MULTIPLIER)}")
    return label(column, found.plant.units[column])


def _colours(found: "pw.Regions") -> dict[int, str]:
    rows = zip(found.table["region"], found.table["status"], strict=True)
    return {number: _NO_OPTIMUM.get(status, line_style(number - 1)[0]) for number, status in rows}


def _caption(found: "pw.Regions", number: int) -> str:
    row = found.table.iloc[number - 1]
    what = (", ".join(row["active"]) or "none") if row["status"] == "optimal" else row["status"]
    return textwrap.fill(label(f"{number}: {what} ({row['share']:.0%})"), 50)
