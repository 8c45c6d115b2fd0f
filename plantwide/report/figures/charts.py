"""The figures of a comparison."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from plantwide.model.algebra import Array
from plantwide.model.signals import SETPOINT
from plantwide.model.times import readable_unit
from plantwide.report.figures.sheet import (
    EM,
    MARGIN,
    WIDTH,
    X_AXIS_HEIGHT,
    Scale,
    Sheet,
    x_axis,
    y_axis,
)
from plantwide.report.figures.style import label, line_style
from plantwide.report.words import named, number, shortened, width
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.ranking import status_of

_WIDE_RANGE = 30  # ratio of losses past which a linear axis hides the small ones
_MOST_BINS = 30
_ROW, _NAME_ROOM, _LOSS_HEIGHT, _STRUCTURE_ROW = 1.75, 0.3, 3.0, 0.46
_LIMIT: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1}
_OPTIMUM: dict[str, Any] = {"color": "black", "ls": ":", "lw": 1.3}
_SETPOINT: dict[str, Any] = {"color": "0.4", "ls": "-.", "lw": 1, "label": "setpoint"}
_TRIP: dict[str, Any] = {"color": "black", "ls": "", "marker": "X", "ms": 8, "zorder": 3}


def charts(result: Comparison) -> dict[str, Figure]:
    """The figures by name."""
    series = _Series(result)
    figures = {"trajectories": _trajectories(series), "accumulated-loss": _accumulated(series)}
    return figures | ({"losses": _losses(result)} if len(result.runs) > 1 else {})


class _Series:
    """The bands of a comparison as arrays with the rows time, low, median and high."""

    def __init__(self, result: Comparison) -> None:
        self.about, self.rows = result.about, result.summary.to_dict("records")
        unit, size = readable_unit(self.about["duration"], self.about["time_unit"])
        self.time = Scale.linear([0, self.about["duration"] / size], margin=0, steps=7)
        self._time_size = size
        self.time_name = named("time", unit)
        values = result.bands[["time", "p5", "p50", "p95"]].to_numpy() / [size, 1, 1, 1]
        places = result.bands.groupby(["structure", "signal"], sort=False).indices
        self.bands: dict[Any, Array] = {key: values[rows].T for key, rows in places.items()}
        self.signals = list(dict.fromkeys(signal for _, signal in self.bands))
        self.legend = [(_caption(row), _line(index)) for index, row in enumerate(self.rows)]
        if any(row["tripped"] for row in self.rows):
            self.legend.append(("first trip", _TRIP | {"markevery": [1]}))
        self.setpoints = list(_setpoints(result, self.signals, size))
        several = any(row["runs"] > 1 for row in self.rows)
        self.shown = "median and 5 to 95 % of the runs" if several else "one run"

    def values(self, signal: str) -> Array:
        """What an axis has to hold: a structure with runs that failed may leave it."""
        held = [row for row in self.rows if not row["failed"]] or self.rows
        return np.concatenate([self.bands[row["structure"], signal][1:].ravel() for row in held])

    def draw(self, panel: Axes, signal: str) -> None:
        """Each structure's band and median, the best on top."""
        outlines, colours = [], []
        for index, row in reversed(list(enumerate(self.rows))):
            band = self.bands[row["structure"], signal]
            time, low, median, high = band[:, np.isfinite(band).all(axis=0)]
            panel.add_artist(Line2D(time, median, label=row["structure"], **_line(index)))
            if row["tripped"] and len(time):
                at = row["tripped_at"] / self._time_size
                mark: dict[str, Any] = _TRIP | {"color": line_style(index)[0]}
                panel.add_artist(Line2D([at], [np.interp(at, time, median)], **mark))
            if (high > low).any():
                outlines.append(np.c_[np.r_[time, time[::-1]], np.r_[low, high[::-1]]])
                colours.append(line_style(index)[0])
        bands = PolyCollection(outlines, facecolors=colours, alpha=0.2, linewidths=0)
        panel.add_collection(bands, autolim=False)


def _setpoints(
    result: Comparison, panels: list[str], time_size: float
) -> Iterator[tuple[str, Array, Array]]:
    """The panel, the times and the values of each scheduled setpoint, in the first run."""
    for structure, blocks in result.about["wiring"].items():
        read, written = ({n for b in blocks for n in b[key]} for key in ("reads", "writes"))
        for name in sorted(name for name in read - written if name.startswith(SETPOINT)):
            rows = result.trajectories[result.trajectories["structure"] == structure]
            rows, cv = rows[rows["run"] == rows["run"].min()], name.removeprefix(SETPOINT)
            cv = cv if cv in rows else cv.rpartition(".")[0]  # without a second schedule's number
            # A sensor on a variable has that variable's panel.
            for panel in (panel for panel in panels if cv in rows and rows[panel].equals(rows[cv])):
                yield panel, rows["time"].to_numpy() / time_size, rows[name].to_numpy()


def _trajectories(series: _Series) -> Figure:
    about = series.about
    signals = [name for name in series.signals if name not in ("optimal_cost", "total.loss")]
    optima = (series.bands[row["structure"], "optimal_cost"] for row in series.rows)
    optimum = max(optima, key=lambda band: band[0, np.isfinite(band[2])].max(initial=0.0))
    marks: dict[str, list[tuple[Any, Any, dict[str, Any]]]] = {name: [] for name in signals}
    marks["cost"].append((optimum[0], optimum[2], _OPTIMUM))
    limits = [limit for limit in about["limits"].values() if limit["signal"] in marks]
    for limit in limits:
        marks[limit["signal"]].append(([0, series.time.high], [limit["value"]] * 2, _LIMIT))
    for name, time, setpoint in series.setpoints:
        marks[name].append((time, setpoint, _SETPOINT))
    legend = [*series.legend, *([("setpoint", _SETPOINT)] if series.setpoints else [])]
    scales = [
        Scale.linear(np.concatenate([series.values(name), *(y for _, y, _ in marks[name])]))
        for name in signals
    ]

    columns = 1 if len(signals) == 1 else 2 if len(signals) < 13 else 3
    sheet = Sheet(
        f"{about['name']}: {series.shown}",
        math.ceil(len(signals) / columns) * _ROW + X_AXIS_HEIGHT,
        [*legend, *([("limit", _LIMIT)] if limits else []), ("optimum", _OPTIMUM)],
    )
    pitch = (WIDTH - MARGIN) / columns
    for index, (signal, scale) in enumerate(zip(signals, scales, strict=True)):
        row, column = divmod(index, columns)
        left = MARGIN + column * pitch + max(other.room for other in scales[column::columns])
        right = (column + 1) * pitch - 0.1
        panel = sheet.panel(left, row * _ROW + _NAME_ROOM, right, (row + 1) * _ROW)
        series.draw(panel, signal)
        for x, y, line in marks[signal]:
            panel.add_artist(Line2D(x, y, **line))
        x_axis(panel, series.time, series.time_name if index >= len(signals) - columns else None)
        y_axis(panel, scale, named(signal, about["units"][signal]))
    return sheet.figure


def _accumulated(series: _Series) -> Figure:
    scale = _loss_scale(series.values("total.loss"), [row["loss"] for row in series.rows])
    title = f"{series.about['name']}: accumulated loss, {series.shown}"
    sheet = Sheet(title, _LOSS_HEIGHT + X_AXIS_HEIGHT, series.legend)
    panel = sheet.panel(MARGIN + scale.room, _NAME_ROOM, WIDTH - MARGIN - 0.1, _LOSS_HEIGHT)
    series.draw(panel, "total.loss")
    x_axis(panel, series.time, series.time_name)
    y_axis(panel, scale, _loss_name("loss so far", series.about["loss_unit"], scale))
    return sheet.figure


def _losses(result: Comparison) -> Figure:
    """The structures' means on one axis, and the runs of each over a range of their own."""
    rows, unit = result.summary.to_dict("records"), result.about["loss_unit"]
    losses = result.runs.groupby("structure")["loss"]
    runs = [losses.get_group(row["structure"]).dropna().to_numpy() for row in rows]
    runs = [
        values[:0] if row["tripped"] else values for row, values in zip(rows, runs, strict=True)
    ]
    spread = any(map(_varies, runs))
    captions = [shortened(_caption(row), 24) for row in rows]
    height = len(rows) * _STRUCTURE_ROW
    sheet = Sheet(f"{result.about['name']}: economic loss, best first", height + X_AXIS_HEIGHT)
    left, right = MARGIN + EM * max(map(width, captions)) + 0.2, 6.6 if spread else WIDTH - 0.4
    means = sheet.panel(left, 0, right, height)
    ends = result.summary[["loss", "loss_low", "loss_high"]].to_numpy(dtype=float)
    scale = _loss_scale(ends, list(ends[:, 0]), margin=0.15)
    x_axis(means, scale, _loss_name("mean loss", unit, scale))
    means.set_ylim(len(rows) - 0.6, -0.6)
    for place, (row, caption) in enumerate(zip(rows, captions, strict=True)):
        at = ((MARGIN - left) / (right - left), place)
        means.text(*at, label(caption), transform=means.get_yaxis_transform(), size=9, va="center")
        _mean_with_interval(means, place, row)
    if spread:
        panel = sheet.panel(right + 0.4, 0, WIDTH - MARGIN, height)
        x_axis(panel, Scale(0, 1, []), named("runs, from least to most loss", unit))
        panel.set_ylim(means.get_ylim())
        panel.spines[["left", "bottom"]].set_visible(False)
        for place, values in enumerate(runs):
            _histogram(panel, place, values)
    return sheet.figure


def _mean_with_interval(panel: Axes, place: int, row: dict[Any, Any]) -> None:
    loss, colour = row["loss"], line_style(place)[0]
    if np.isnan(loss):
        rows = panel.get_yaxis_transform()
        trips = f"{row['tripped']:,} of {row['runs']:,} runs tripped"
        text = trips if row["tripped"] else "all runs failed"
        panel.text(0.5, place, text, transform=rows, size=9, ha="center", va="center")
        return
    face = colour if row["feasible"] else "white"
    panel.add_artist(Line2D([row["loss_low"], row["loss_high"]], [place] * 2, color=colour, lw=2.5))
    panel.add_artist(Line2D([loss], [place], marker="o", color=colour, markerfacecolor=face))
    panel.text(loss, place - 0.19, number(loss), size=9, ha="center")


def _histogram(panel: Axes, place: int, losses: Array) -> None:
    if not _varies(losses):
        text = "the same in every run" if len(losses) > 1 else ""
        panel.text(0.5, place, text, size=9, color="0.35", ha="center", va="center")
        return
    counts, _ = np.histogram(losses, min(_MOST_BINS, round(1.5 * math.sqrt(len(losses)))))
    x = np.repeat(np.linspace(0.3, 0.7, len(counts) + 1), 2)
    y = place + 0.25 - 0.7 * np.r_[0, np.repeat(counts, 2), 0] / counts.max()
    colour = line_style(place)[0]
    panel.add_collection(PolyCollection([np.c_[x, y]], color=colour, linewidths=0.6), autolim=False)
    digits = min(max(4, 2 + math.ceil(math.log10(np.abs(losses).max() / np.ptp(losses)))), 7)
    panel.text(0.28, place + 0.25, number(losses.min(), digits), size=9, ha="right")
    panel.text(0.72, place + 0.25, number(losses.max(), digits), size=9)


def _varies(losses: Array) -> bool:
    return len(losses) > 1 and bool(np.ptp(losses) > 1e-6 * np.abs(losses).max())


def _loss_scale(values: Array, means: list[float], margin: float = 0.06) -> Scale:
    """Logarithmic if one structure's loss dwarfs another's."""
    sizes = np.abs([mean for mean in means if math.isfinite(mean)])
    sizes = sizes[sizes > 1e-6 * sizes.max(initial=0.0)]
    if len(sizes) and sizes.max() > _WIDE_RANGE * sizes.min():
        factor = (sizes.max() / sizes.min()) ** (1.5 * margin)
        return Scale.in_decades(values, sizes.min(), factor)
    return Scale.linear(values, margin)


def _loss_name(name: str, unit: str, scale: Scale) -> str:
    return named(name, unit) + (", logarithmic" if scale.linear_up_to else "")


def _line(index: int) -> dict[str, Any]:
    colour, dashes = line_style(index)
    return {"color": colour, "ls": dashes, "lw": 1.4}


def _caption(row: dict[Any, Any]) -> str:
    state = "" if row["feasible"] else status_of(row)
    kind = "ideal" if row["ideal"] and "ideal" not in row["structure"].casefold() else ""
    marks = ", ".join(filter(None, (kind, state)))
    return f"{row['structure']} ({marks})" if marks else str(row["structure"])
