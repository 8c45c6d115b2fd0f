"""The league's picture: each structure's four losses, with their intervals."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

import plantwide as pw
from plantwide.design.league.entry import CASES, DEFAULT, TRUE, TUNED, WRONG
from plantwide.report.figures.style import label, line_style, panels
from plantwide.report.league_rows import Division, Row, divisions
from plantwide.report.words import number, shortened

_COLOURS = {TRUE: line_style(0)[0], WRONG: line_style(1)[0]}
_HEIGHTS = {
    (DEFAULT, TRUE): -0.3,
    (TUNED, TRUE): -0.12,
    (DEFAULT, WRONG): 0.12,
    (TUNED, WRONG): 0.3,
}
_FOOTNOTE = (
    "General methods are in bold, ideal references in italics. "
    "The number is the loss when tuned, with a true model."
)
_DECADES = 6  # past so many below the largest loss, the axis is linear


def plot_league(league: "pw.League") -> Figure:
    """A panel for each plant, with a row for each structure, best first once tuned."""
    plants = list(divisions(league))
    height = 0.9 + 0.3 * max((len(plant.lines) for plant in plants), default=1)
    count = max(len(plants), 1)
    figure, axes = panels(count, min(count, 2), size=(6.6, height))
    for panel, plant in zip(axes, plants, strict=False):
        _division(panel, plant)
    keys = [Line2D([], [], label=f"{case[0]}, {case[1]} model", **_marker(*case)) for case in CASES]
    keys.append(Line2D([], [], color="0.3", marker="|", label="95 % interval"))
    keys.append(Line2D([], [], color="0.3", marker="x", ls="", label="infeasible or failed"))
    keys.append(Line2D([], [], color="0.5", ls="--", lw=1, label="regulatory layer alone"))
    figure.supxlabel(_FOOTNOTE, fontsize=9, color="0.3", wrap=True)
    figure.legend(
        handles=keys, loc="outside upper center", ncols=7 if count > 1 else 3, frameon=False,
        fontsize=9,
    )  # fmt: skip
    return figure


def _marker(tuning: str, model: str) -> dict[str, Any]:
    fill = _COLOURS[model] if tuning == TUNED else "white"
    return {"color": _COLOURS[model], "marker": "o", "ms": 4.5, "mfc": fill, "ls": ""}


def _division(panel: Axes, plant: Division) -> None:
    for place, line in enumerate(plant.lines):
        rows = dict(zip(CASES, line.cases, strict=True))
        if place % 2 == 0:
            panel.axhspan(place - 0.5, place + 0.5, color="0.96", zorder=0)
        for case, row in rows.items():
            if "loss" in row:
                _loss(panel, row, place + _HEIGHTS[case], *case)
        if line.first("baseline") and "loss" in line.cases[0]:
            panel.axvline(line.cases[0]["loss"], color="0.5", ls="--", lw=1, zorder=1)
        # At the right, the number that the rows are sorted by, or why there is none.
        shown = rows[TUNED, TRUE] or rows[DEFAULT, TRUE]
        text = number(shown["loss"], 3) if "loss" in shown else shown["status"]
        where = panel.get_yaxis_transform()
        panel.text(1.01, place, text, transform=where, va="center", size=8, color=_COLOURS[TRUE])
        lost = dict.fromkeys(row["status"] for row in line.cases if row and "loss" not in row)
        if lost and "loss" in shown:
            cases = [f"{t}, {m}" for (t, m), row in rows.items() if row and "loss" not in row]
            text = f"{' or '.join(lost)}: {'; '.join(cases)}"
            panel.text(0.99, place, text, transform=where, va="center", ha="right", size=7)
    _scale(panel, [row for line in plant.lines for row in line.cases if "loss" in row])
    names = [label(shortened(line.structure, 14)) for line in plant.lines]
    panel.set_yticks(range(len(names)), names)
    for text, line in zip(panel.get_yticklabels(), plant.lines, strict=True):
        text.set_fontweight("bold" if line.kind in ("feedback", "rival") else "normal")
        text.set_fontstyle("italic" if line.kind == "ideal" else "normal")
    panel.set_ylim(len(names) - 0.5, -0.5)
    panel.tick_params(axis="y", length=0)
    panel.grid(False, axis="y")
    panel.grid(color="0.88", axis="x")
    panel.set_title(label(f"{plant.plant}, {plant.runs} runs"), fontsize=10, loc="left")
    panel.set_xlabel(label(plant.loss), fontsize=9)


def _loss(panel: Axes, row: Row, height: float, tuning: str, model: str) -> None:
    if "loss_low" in row:
        ends = [row["loss_low"], row["loss_high"]]
        panel.plot(ends, [height] * 2, color=_COLOURS[model], lw=1, marker="|", ms=4)
    marker = _marker(tuning, model)
    if row["status"] != "feasible":
        marker |= {"marker": "X", "ms": 6.5, "mew": 0.7}
    panel.plot(row["loss"], height, **marker)


def _scale(panel: Axes, rows: list[Row]) -> None:
    """Losses span decades and may be negative, so the axis is linear only near zero."""
    if not rows:
        return
    losses = np.array([row["loss"] for row in rows])
    ends = [row.get(end, row["loss"]) for row in rows for end in ("loss_low", "loss_high")]
    largest = max(np.abs(ends).max(), 1e-300)
    if losses.min() > largest * 10.0**-_DECADES:
        # An interval that reaches far below all losses runs off the axis.
        low, high = max(min(ends), losses.min() / 3), max(ends)
        margin = max((high / low) ** 0.04, 1.02)
        panel.set_xscale("log")
        panel.set_xlim(low / margin, high * margin)
        crowded = high > (300 if high < 1e5 else 30) * low  # long numbers need more room
        steps = (1,) if crowded else (1, 2, 5) if high > 5 * low else range(1, 10)
        panel.xaxis.set_major_locator(LogLocator(subs=tuple(steps)))
        if high < 1.5 * low:
            panel.set_xscale("linear")
    else:
        power = math.floor(math.log10(max(np.abs(losses).min(), largest * 10.0 ** (2 - _DECADES))))
        decades = 10.0 ** np.arange(power, math.log10(largest) + 1)
        panel.set_xscale("symlog", linthresh=10.0**power, linscale=0.7)
        panel.set_xticks([*-decades[::-1], 0.0, *decades])
        panel.set_xlim(min(1.5 * min(ends), -0.2 * 10.0**power), max(1.5 * max(ends), 10.0**power))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))
    panel.xaxis.set_minor_formatter(NullFormatter())
