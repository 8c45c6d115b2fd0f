"""The league as a spreadsheet, a Markdown page and a picture."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import plantwide as pw
from plantwide.report.figures.style import label, line_style, panels
from plantwide.report.words import number, shortened
from plantwide.study.results.formats import as_csv

_KINDS = {
    "own": "the scenario's own",
    "feedback": "general feedback method",
    "rival": "RTO, MPC or experiments",
    "ideal": "ideal reference",
}
_COLOURS = {kind: line_style(index)[0] for kind, index in zip(_KINDS, (0, 2, 1, 6), strict=True)}
_LEGEND = (
    "Ranks on each plant, by feasibility and then by loss; structures that tie share one. "
    "Brackets mark a structure that is infeasible, has failed or trips, and a dash one that does "
    "not apply or was left out. The general methods have their default settings."
)


def files(league: "pw.League", picture: str) -> dict[str, bytes]:
    """league.csv, and league.md, which shows the file `picture`."""
    page = "\n".join(_page(league.table, picture))
    return {"league.csv": as_csv(league.table), "league.md": page.encode()}


def _page(table: pd.DataFrame, picture: str) -> Iterator[str]:
    plants = list(dict.fromkeys(table["plant"]))
    general = table[table["kind"].isin(["feedback", "rival"])].sort_values(["kind", "structure"])
    best = table[table["kind"] == "own"].drop_duplicates("plant")
    groups = [("best of the scenario's own", best), *general.groupby("structure", sort=False)]
    rows = []
    for name, group in groups:
        ranks = {row["plant"]: _rank(row) for row in group.to_dict("records")}
        rows.append([name, *(ranks.get(plant, "") for plant in plants)])
    yield from ("# League", "", _LEGEND, "", *_markdown(["", *plants], rows))
    yield from (f"![The loss of each structure on each plant]({picture})", "")
    for plant, division in table.groupby("plant", sort=False):
        unit, runs = division["unit"].iloc[0], division["runs"].iloc[0]
        yield from (f"## {_text(plant)}", "", f"Paired runs of each structure: {runs}.", "")
        loss = f"loss [{unit}]" if unit else "loss"
        headings = ["rank", "structure", "kind", loss, "± 95 %", "µs a step", "note"]
        yield from _markdown(headings, map(_cells, division.to_dict("records")))


def _rank(row: Mapping[Any, Any]) -> str:
    if pd.isna(row["rank"]):
        return "–"
    return str(row["rank"]) if row["status"] == "feasible" else f"({row['rank']})"


def _cells(row: Mapping[Any, Any]) -> list[str]:
    notes = [] if row["status"] == "feasible" else [f"{row['status']}: {row['reason']}"]
    if pd.notna(row.get("remark")) and row["remark"]:
        notes.append(row["remark"])
    if pd.notna(row["failed_solves"]) and row["failed_solves"]:
        notes.append(f"failed solves in a run: {row['failed_solves']:g}")
    spread, time = row["loss_high"] - row["loss"], 1e6 * row["seconds_per_step"]
    numbers = [number(row["loss"]), number(spread, 2), number(float(f"{time:.2g}"))]
    return [_rank(row), row["structure"], row["kind"], *numbers, "; ".join(notes)]


def _markdown(headings: list[str], rows: Iterable[list[Any]]) -> Iterator[str]:
    for cells in (headings, ["---"] * len(headings), *rows):
        yield f"| {' | '.join(map(_text, cells))} |"
    yield ""


def _text(value: object) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\|*`<\[$]|(?<!\w)_)", r"\\\1", " ".join(str(value).split()))


def plot_league(league: "pw.League") -> Figure:
    """A panel for each plant, with a bar for each structure's loss."""
    divisions = list(league.table.dropna(subset="loss").groupby("plant", sort=False))
    height = 0.9 + 0.2 * max((len(rows) for _, rows in divisions), default=1)
    count = max(len(divisions), 1)
    figure, axes = panels(count, min(count, 2), size=(6.0, height))
    for panel, (plant, rows) in zip(axes, divisions, strict=False):
        _bars(panel, str(plant), rows)
    keys = [Patch(color=_COLOURS[kind], label=words) for kind, words in _KINDS.items()]
    keys.append(Patch(facecolor="white", edgecolor="0.3", label="hollow: infeasible or failed"))
    columns = 5 if count > 1 else 3
    figure.legend(
        handles=keys, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )
    return figure


def _bars(panel: Axes, plant: str, rows: pd.DataFrame) -> None:
    """Losses span decades and may be negative, so the axis is linear only near zero."""
    sizes, colours = rows["loss"].abs(), [_COLOURS[kind] for kind in rows["kind"]]
    fills = np.where(rows["status"] == "feasible", colours, "white").tolist()
    bars = panel.barh(range(len(rows)), rows["loss"], 0.7, color=fills, edgecolor=colours)
    for place, bar in enumerate(bars):
        where = (max(bar.get_width(), 0), place)
        text = number(bar.get_width(), 3)
        panel.annotate(text, where, (3, 0), textcoords="offset points", va="center", fontsize=8)
    largest = sizes.max() or 1.0
    linear = 10.0 ** int(f"{max(sizes.min(), 1e-3 * largest):e}".partition("e")[2])
    panel.set_xscale("symlog", linthresh=linear)
    decades = [linear * 10**power for power in range(5)]  # any lower tick would sit on the zero
    panel.set_xticks([*(-tick for tick in decades), 0.0, *decades])
    panel.set_xlim(min(0.0, 1.5 * rows["loss"].min()), 4 * largest)
    panel.set_yticks(range(len(rows)), [label(shortened(name, 14)) for name in rows["structure"]])
    panel.set_ylim(len(rows) - 0.4, -0.6)
    panel.grid(False, axis="y")
    panel.set_title(label(plant), fontsize=10, loc="left")
    panel.set_xlabel(label("loss", rows["unit"].iloc[0]), fontsize=9)
