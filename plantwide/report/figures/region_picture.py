"""The tables and the picture of a map of active constraint sets."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import plantwide as pw
from plantwide.analysis.regions.disturbance_box import MANY_DISTURBANCES
from plantwide.analysis.regions.region_map import along_axes, always_active
from plantwide.model.signals import MULTIPLIER
from plantwide.report.figures.style import label, line_style, panels
from plantwide.study.results.formats import as_csv

_MOST_MULTIPLIERS, _MOST_AXES = 5, 3
_TINT, _NO_OPTIMUM = 0.35, {"infeasible": "black", "unsolved": "0.6"}
_NUMBER: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold"}
_BAR_TINT = 0.65  # a stretch too narrow for its number is known by its colour alone
_ROOM_FOR_NUMBER = 0.02  # of a bar
# Beyond the colours of the lines, which would repeat: five hues in each of four shades.
_MORE = [
    to_hex(colormaps["tab20b"](4 * hue + shade)) for shade in range(4) for hue in (2, 1, 4, 3, 0)
]
_PALETTE = [*dict.fromkeys(line_style(index)[0] for index in range(len(_MORE))), *_MORE]
_GRID = np.linspace(0, 1, 300)


def files(found: "pw.Regions") -> dict[str, bytes]:
    """The tables, by the names of their files."""
    table = found.table.assign(active=found.table["active"].map(", ".join))
    tables = {"regions": table, "points": found.points, "boundaries": found.boundaries}
    return {f"{name}.csv": as_csv(table) for name, table in tables.items()}


def plot_regions(found: "pw.Regions") -> Figure:
    """The regions and the multipliers over the disturbances.

    With more than two disturbances, the points are projected on those that matter most. With
    many, each has a bar that shows the regions along it, with the others nominal.
    """
    if len(found.disturbances) > MANY_DISTURBANCES:
        return _by_disturbance(found)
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


def _by_disturbance(found: "pw.Regions") -> Figure:
    stretches, common = along_axes(found), always_active(found)
    figure, (panel,) = panels(1, size=(8.0, 0.3 * len(stretches) + 1.0))
    met = sorted({number for line in stretches.values() for number, _, _ in line})
    colours = dict(zip(met, itertools.cycle(_PALETTE)))
    colours |= {
        n: colour for n, colour in _colours(found).items() if colour in _NO_OPTIMUM.values()
    }
    nominal = {variable.name: variable.value for variable in found.plant.disturbances}
    for row, (name, line) in enumerate(stretches.items()):
        low, high = line[0][1], line[-1][2]
        for number, start, end in line:
            left, width = (start - low) / (high - low), (end - start) / (high - low)
            panel.barh(row, width, 0.7, left, color=colours[number], alpha=_BAR_TINT, linewidth=0)
            if width > _ROOM_FOR_NUMBER:
                panel.text(left + min(width, 0.06) / 2, row, str(number), size=8, **_NUMBER)
        panel.plot((nominal[name] - low) / (high - low), row, "k|", markersize=11)
        panel.text(-0.01, row, f"{low:.4g}", ha="right", va="center", size=8)
        panel.text(1.01, row, f"{high:.4g}", ha="left", va="center", size=8)
    panel.set_yticks(range(len(stretches)), [_quantity(found, name) for name in stretches])
    panel.set(xlim=(-0.09, 1.09), ylim=(len(stretches) - 0.4, -0.6), xticks=[])
    panel.set_xlabel(
        "each disturbance over its range, with the others at their nominal values ( | )"
    )
    panel.grid(visible=False)
    panel.spines[["left", "bottom"]].set_visible(False)
    handles = [
        Patch(color=colours[n], alpha=_BAR_TINT, linewidth=0, label=_caption(found, n, common))
        for n in met
    ]
    title = label(f"Active in every region: {', '.join(common)}") if common else None
    figure.legend(
        handles=handles, title=title, loc="outside lower center", frameon=False, ncols=2, fontsize=9
    )
    figure.suptitle(label(f"Active constraints of {found.plant.name}"))
    figure.set_figheight(figure.get_figheight() + 0.12 * len(handles))
    return figure


def _name_axes(panel: Axes, found: "pw.Regions", across: str, up: str) -> None:
    panel.set(xlabel=_quantity(found, across), ylabel=_quantity(found, up))


def _quantity(found: "pw.Regions", column: str) -> str:
    if column.startswith(MULTIPLIER):
        return label(f"λ of {column.removeprefix(MULTIPLIER)}")
    return label(column, found.plant.units[column])


def _colours(found: "pw.Regions") -> dict[int, str]:
    rows = zip(found.table["region"], found.table["status"], strict=True)
    return {n: _NO_OPTIMUM.get(status, _PALETTE[(n - 1) % len(_PALETTE)]) for n, status in rows}


def _caption(found: "pw.Regions", number: int, left_out: Sequence[str] = ()) -> str:
    row = found.table.iloc[number - 1]
    active = [name for name in row["active"] if name not in left_out]
    what = (", ".join(active) or "none") if row["status"] == "optimal" else row["status"]
    share = f"{row['share']:.0%}" if row["share"] > 0.005 else "<1%"
    return textwrap.fill(label(f"{number}: {what} ({share})"), 50)
