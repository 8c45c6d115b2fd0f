"""The pictures of a comparison."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from plantwide.model.symbolic import Array
from plantwide.model.times import readable_unit
from plantwide.report.style import dressed, label, line_style, panels, save
from plantwide.study.comparison import Comparison
from plantwide.study.store import writing

_WIDE_RANGE = 30  # ratio of losses past which a linear axis hides the small ones
_BINS = 30


def plot(result: Comparison, out: str | Path | None = None) -> dict[str, Figure]:
    """The figures "trajectories" and, for more than one run, "losses"; as PNG files in `out`."""
    figures = {"trajectories": _trajectories(result)}
    if len(result.runs) > 1:
        figures["losses"] = _losses(result)
    for name, figure in figures.items() if out is not None else ():
        with writing(Path(str(out))):
            save(figure, Path(str(out)) / f"{name}.png")
    return figures


def _trajectories(result: Comparison) -> Figure:
    about, structures = result.about, list(result.summary["structure"])
    unit, per_unit = readable_unit(about["duration"], about["time_unit"])
    bands = dict(iter(result.bands.groupby(["structure", "signal"], sort=False)))
    signals = [name for name in result.bands["signal"].unique() if name != "optimal_cost"]
    figure, axes = panels(len(signals), 2 if len(signals) < 13 else 3, share_x=True)
    legend = {}
    for panel, signal in zip(axes, signals, strict=True):
        for index, name in reversed(list(enumerate(structures))):
            band, (colour, dashes) = bands[name, signal], line_style(index)
            time, low, median, high = band[["time", "p5", "p50", "p95"]].to_numpy().T
            panel.fill_between(time / per_unit, low, high, color=colour, alpha=0.2, linewidth=0)
            (legend[name],) = panel.plot(time / per_unit, median, color=colour, ls=dashes, lw=1.3)
        for limit in (limit for limit in about["limits"].values() if limit["signal"] == signal):
            legend["\0limit"] = panel.axhline(limit["value"], color="black", ls="--", lw=1)
        if signal == "cost":
            best = bands[structures[0], "optimal_cost"]
            (legend["\0optimum"],) = panel.plot(best["time"] / per_unit, best["p50"], "k:", lw=1.3)
        if signal == "total.loss":
            panel.set_ylabel(label("loss so far", about["loss_unit"]))
            _spread_out(panel, result.summary["loss"].to_numpy(dtype=float))
        else:
            panel.set_ylabel(label(signal, about["units"][signal]))
        if panel.xaxis.get_tick_params()["labelbottom"]:
            panel.set_xlabel(label("time", unit))
    axes[0].set_xlim(0, about["duration"] / per_unit)
    names = [*structures, *(name for name in legend if name not in structures)]
    texts = [
        *(_caption(row) for _, row in result.summary.iterrows()),
        *(n[1:] for n in names[len(structures) :]),
    ]
    figure.legend(
        [legend[n] for n in names], texts, loc="outside lower center", ncols=4, frameon=False
    )
    shown = "median and 5 to 95 % of the runs" if result.summary["runs"].max() > 1 else "one run"
    figure.suptitle(label(f"{about['name']}: {shown}"))
    return figure


def _losses(result: Comparison) -> Figure:
    """The structures' means on one axis, and the runs of each on an axis of its own."""
    summary, unit = result.summary, result.about["loss_unit"]
    losses = result.runs.groupby("structure")["loss"]
    spread = bool((losses.nunique() > 1).any())
    figure = Figure(figsize=(10.4 if spread else 8.0, 0.8 * len(summary) + 1), layout="constrained")
    grid = figure.add_gridspec(len(summary), 2 if spread else 1)
    means = dressed(figure.add_subplot(grid[:, 0]))
    for index, (_, row) in enumerate(summary.iterrows()):
        _mean_with_interval(means, index, row)
        if spread:
            panel = dressed(figure.add_subplot(grid[index, 1]))
            runs = losses.get_group(row["structure"]).dropna().to_numpy()
            _histogram(panel, runs, line_style(index)[0])
    if summary["loss"].max() > _WIDE_RANGE * summary["loss"].min() > 1e-6 * summary["loss"].max():
        means.set_xscale("log")
    means.margins(x=0.12)
    means.set_yticks(range(len(summary)), [_caption(row) for _, row in summary.iterrows()])
    means.set(ylim=(len(summary) - 0.6, -0.6), xlabel=label("mean loss", unit))
    if spread:
        panel.set_xlabel(label("loss of each run", unit))
    figure.suptitle(label(f"{result.about['name']}: economic loss, best first"))
    return figure


def _mean_with_interval(panel: Axes, place: int, row: "pd.Series[float]") -> None:
    loss, colour = row["loss"], line_style(place)[0]
    if np.isnan(loss):
        panel.text(
            0.5, place, "all runs failed", transform=panel.get_yaxis_transform(), ha="center"
        )
        return
    panel.plot([row["loss_low"], row["loss_high"]], [place, place], color=colour, lw=2.5)
    panel.plot(loss, place, "o", color=colour, mfc=colour if row["feasible"] else "white")
    text = f"{loss:,.0f}" if 1e3 <= abs(loss) < 1e9 else f"{loss:.4g}"
    panel.annotate(text, (loss, place), (0, 6), textcoords="offset points", ha="center", size=9)


def _histogram(panel: Axes, losses: Array, colour: str) -> None:
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    if len(losses) and np.ptp(losses) > 1e-9 * np.abs(losses).max():
        panel.stairs(*np.histogram(losses, _BINS), fill=True, color=colour)
        panel.locator_params(axis="x", nbins=5)
    else:
        panel.set_xticks([])
        text = "the same in every run" if len(losses) else ""
        panel.text(0.5, 0.4, text, transform=panel.transAxes, ha="center", fontsize=9)


def _spread_out(panel: Axes, finals: Array) -> None:
    """A logarithmic axis, linear near zero, if one loss dwarfs the others."""
    sizes = np.abs(finals[np.isfinite(finals)])
    sizes = sizes[sizes > 1e-6 * sizes.max(initial=0.0)]
    if len(sizes) and sizes.max() > _WIDE_RANGE * sizes.min():
        decades = 10.0 ** np.arange(np.floor(np.log10(sizes.min())), np.log10(sizes.max()))
        panel.set_yscale("symlog", linthresh=decades[0])
        panel.yaxis.set_major_locator(FixedLocator([*-decades, 0.0, *decades]))
        panel.autoscale_view()


def _caption(row: "pd.Series[float]") -> str:
    state = "failed" if row["failed"] else "" if row["feasible"] else "infeasible"
    marks = ", ".join(mark for mark in ("ideal" if row["ideal"] else "", state) if mark)
    return label(f"{row['structure']} ({marks})" if marks else str(row["structure"]))
