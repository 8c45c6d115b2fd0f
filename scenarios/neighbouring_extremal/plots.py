"""Figures 4 and 5."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import plantwide as pw
from plantwide.scenarios._drawing import legend_below
from plantwide.scenarios.neighbouring_extremal import study

# The paper's black, red, green and blue, in shades that colour-blind readers tell apart.
_COLOURS = dict(zip(study.POLICIES, ("#222222", "#D55E00", "#009E73"), strict=True))
_OPTIMUM = "#0072B2"
_CASE, _LEVELS = 4, (5, 20)  # the paper names neither
_LABELS = {
    "c_A": "c_A [mol/L]",
    "c_B": "c_B [mol/L]",
    "q_A": "q_A [L/h]",
    "q_B": "q_B [L/h]",
    "share": "profit / optimal",
}


def single_runs(plant: pw.Plant) -> Figure:
    """Figure 4: one run of each policy at two levels of noise."""
    nominal, d = pw.optimize(plant), study.disturbances(plant, _CASE)
    best = {**pw.optimize(plant.with_values(d)).signals, "share": 1.0}
    figure, axes = pw.panels(2 * len(_LABELS), 2, size=(5.2, 1.7), share_x=True)
    for column, level in enumerate(_LEVELS):
        keys = study.scenario(nominal, "A", level, duration=study.ITERATIONS, disturbances=d)
        result = pw.compare(keys, runs=1)
        for policy, colour in _COLOURS.items():
            run = result.trajectory(policy).assign(share=lambda r: r["cost"] / r["optimal_cost"])
            for panel, name in zip(axes[column::2], _LABELS, strict=True):
                dashes = "--" if policy == "open loop" else "-"
                shown = run.get(f"measured.{name}", run[name])
                panel.step(run["time"], shown, dashes, where="post", color=colour, label=policy)
        for panel, (name, label) in zip(axes[column::2], _LABELS.items(), strict=True):
            panel.axhline(best[name], color=_OPTIMUM, lw=1, label="optimum")
            panel.set_ylabel(label)
        axes[column].set_title(f"{level} % noise")
        axes[column - 2].set(xlabel="iteration", xlim=(0, study.ITERATIONS))
    for left, right in zip(axes[::2], axes[1::2], strict=True):
        left.set_ylim(right.get_ylim())
    figure.suptitle(
        f"Case {_CASE}: concentrations as the controllers measure them, feeds and profit"
    )
    legend_below(figure, axes[0], columns=4)
    return figure


def mean_losses(losses: pd.DataFrame, reading: str) -> Figure:
    """Figure 5: the mean loss of each policy in each case, a panel for each level of noise."""
    figure, axes = pw.panels(len(study.LEVELS), 2, size=(4.6, 2.6))
    rows = losses[losses["reading"] == reading]
    highest = 2 * np.max(rows[list(study.POLICIES)].to_numpy())
    for panel, level in zip(axes, study.LEVELS, strict=True):
        table = rows[rows["level"] == level]
        for offset, (policy, colour) in enumerate(_COLOURS.items(), start=-1):
            panel.bar(table["case"] + offset / 4, table[policy], 0.23, color=colour, label=policy)
        panel.set(title=f"{level} % noise", yscale="log", ylim=(0.005, highest))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
        panel.set_xticks(table["case"], [f"case {case}" for case in table["case"]])
        panel.set_ylabel("mean loss [µmol/h]")
    figure.suptitle(f"Reading {reading}: {study.READINGS[reading]}")
    legend_below(figure, axes[0], columns=3)
    return figure
