"""The reactor's optimum and controlled variables against k1, and the run that tracks them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd
from matplotlib.figure import Figure

import plantwide as pw
from plantwide.scenarios._drawing import legend_below

_TARGET = "optimum, limit or setpoint"
_LIMITS = {"F/F_max": "F / F_max", "q/q_max": "q / q_max"}


def optimum(optima: pd.DataFrame, edges: Sequence[float]) -> Figure:
    """The plot beside the table of regions."""
    labels = {"F_A": "F_A [L/h]", "F_B": "F_B [L/h]", **_LIMITS}
    return _against_k1(optima, edges, labels, "Optimal feeds and constraints")


def controlled_variables(optima: pd.DataFrame, edges: Sequence[float]) -> Figure:
    """The plot beside the table of controlled variables."""
    labels = {"c1": "c1 [mol/L]", "c3": "c3 [mol/L]", **_LIMITS}
    title = "At the optimum, each variable meets its setpoint where its region begins"
    return _against_k1(optima, edges, labels, title)


def tracking(run: pd.DataFrame, steps: pd.DataFrame) -> Figure:
    """The closed loop against time."""
    labels = {
        "k1": "k1 [L/(mol h)]",
        "region": "region",
        "F_A": "F_A [L/h]",
        "F_B": "F_B [L/h]",
        "F": "F [L/h]",
        "q": "q [kJ/h]",
        "c1": "c1 [mol/L]",
        "c3": "c3 [mol/L]",
    }
    figure, axes = pw.panels(len(labels), 2, size=(5.2, 1.8), share_x=True)
    panels = dict(zip(labels, axes, strict=True))
    for name, panel in panels.items():
        panel.plot(run["time"], run[name], label="closed loop")
        panel.set_ylabel(labels[name])
    for name in ("F_A", "F_B"):
        panels[name].hlines(steps[name], steps["start"], steps["end"], "black", "dashed", lw=1)
    for name, level in {"F": 22, "q": 1000, "c1": 0, "c3": 0}.items():
        panels[name].axhline(level, color="black", ls="--", lw=1, label=_TARGET)
    panels["region"].set_yticks([1, 2, 3])
    for panel in axes[-2:]:
        panel.set(xlabel="time [h]", xlim=(0, run["time"].iloc[-1]))
    legend_below(figure, axes[-1], columns=2)
    figure.suptitle("Tracking the region by the neighbours' controlled variables")
    return figure


def _against_k1(
    optima: pd.DataFrame, edges: Sequence[float], labels: Mapping[str, str], title: str
) -> Figure:
    figure, axes = pw.panels(len(labels), 2, size=(5.0, 2.3), share_x=True)
    ends = [optima["k1"].min(), *edges, optima["k1"].max()]
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        panel.axvspan(edges[0], edges[1], color="0.93")
        panel.plot(optima["k1"], optima[name])
        panel.set(ylabel=label, xlim=(ends[0], ends[-1]))
    for top, bottom in zip(axes[:2], axes[2:], strict=True):
        bottom.set_xlabel("k1 [L/(mol h)]")
        for number, span in enumerate(pairwise(ends), start=1):
            place = top.get_xaxis_transform()
            top.text(sum(span) / 2, 1.03, f"region {number}", ha="center", transform=place)
    figure.suptitle(title)
    return figure
