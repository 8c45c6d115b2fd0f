"""Figures laid out from the lengths of their labels, so that one draw is enough.

Matplotlib's layout engines measure every text by drawing it, which takes longer than a study.
All lengths are in inches, from the top left corner.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from plantwide.report.figures.style import Picture, label
from plantwide.report.words import number, shortened, width

WIDTH, MARGIN, EM = 10.0, 0.15, 9 / 72
TITLE_HEIGHT, X_AXIS_HEIGHT = 0.4, 0.5
_LEGEND_ROW, _LEGEND_LINE, _LEGEND_EMS = 0.22, 0.3, 33
_FLAT = 1e-7  # of a signal's size: less variation than this is rounding
_MOST_DECADES = 6

Legend = Sequence[tuple[str, Mapping[str, Any]]]
"""Each entry's text, and the properties of its line."""


@dataclass(frozen=True)
class Scale:
    """The range and the ticks of an axis, which is logarithmic past `linear_up_to` if given."""

    low: float
    high: float
    ticks: Sequence[float]
    linear_up_to: float | None = None

    @classmethod
    def linear(cls, values: ArrayLike, margin: float = 0.06, steps: int = 5) -> "Scale":
        """The scale that holds the finite `values`, with at most `steps` between its ticks."""
        low, high = _extent(values)
        size = max(abs(low), abs(high))
        pad = margin * (high - low) if high - low > _FLAT * size else 0.05 * size or 1.0
        low, high = low - pad, high + pad
        ticks = MaxNLocator(steps, steps=[1, 2, 5, 10]).tick_values(low, high)
        return cls(low, high, [float(t) for t in ticks if low <= t <= high + 1e-9 * (high - low)])

    @classmethod
    def in_decades(cls, values: ArrayLike, smallest: float, pad: float) -> "Scale":
        """A logarithmic scale that turns linear below the decade of `smallest`, through zero."""
        low, high = _extent(values)
        first, last = math.floor(math.log10(smallest)), math.log10(max(-low, high, smallest) * pad)
        decades = 10.0 ** np.arange(first, last, math.ceil((last - first) / _MOST_DECADES))
        low, high = min(low * pad, -0.1 * decades[0]), max(high * pad, 0.1 * decades[0])
        ticks = [float(t) for t in (*-decades[::-1], 0.0, *decades) if low <= t <= high]
        return cls(low, high, ticks, decades[0])

    @property
    def texts(self) -> list[str]:
        """The label of each tick."""
        return [number(tick, 10) for tick in self.ticks]

    @property
    def room(self) -> float:
        """The width that the labels need beside a vertical axis."""
        return EM * max(map(width, self.texts), default=0.0) + 0.12


class Sheet:
    """A figure with a title above, a legend below, and `height` between them for panels."""

    def __init__(self, title: str, height: float, legend: Legend = ()) -> None:
        texts = [shortened(text, _LEGEND_EMS) for text, _ in legend]
        column = _LEGEND_LINE + 0.25 + EM * max(map(width, texts), default=0.0)
        per_row = int((WIDTH - 2 * MARGIN) // column)
        rows = math.ceil(len(legend) / per_row)
        self._height = TITLE_HEIGHT + height + rows * _LEGEND_ROW + 0.08
        self.figure = Picture(WIDTH, self._height)
        self.text(MARGIN, TITLE_HEIGHT / 2, shortened(title, 62), size=11)
        for index, (text, (_, line)) in enumerate(zip(texts, legend, strict=True)):
            x = MARGIN + index % per_row * column
            y = TITLE_HEIGHT + height + (index // per_row + 0.5) * _LEGEND_ROW
            ends = [x / WIDTH, (x + _LEGEND_LINE) / WIDTH], [1 - y / self._height] * 2
            self.figure.add_artist(Line2D(*ends, **line))
            self.text(x + _LEGEND_LINE + 0.08, y, text)

    def text(self, x: float, y: float, text: str, size: float = 9) -> None:
        """A line that starts at `x` and is centred on `y`."""
        self.figure.text(x / WIDTH, 1 - y / self._height, label(text), size=size, va="center")

    def panel(self, left: float, top: float, right: float, bottom: float) -> Axes:
        """Axes without ticks. `top` and `bottom` count from below the title."""
        y = 1 - (TITLE_HEIGHT + bottom) / self._height
        panel = self.figure.add_axes(
            (left / WIDTH, y, (right - left) / WIDTH, (bottom - top) / self._height),
            autoscale_on=False,
            axisbelow=True,
        )
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_title("", y=1)  # A place that is given is not searched for.
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(NullLocator())
        panel.xaxis.set_label_coords(0.5, -0.28 / (bottom - top))
        panel.yaxis.set_label_coords(0, 1 + 0.06 / (bottom - top))
        return panel


def x_axis(panel: Axes, scale: Scale, name: str | None) -> None:
    """Rule the horizontal axis. Without a `name`, it leaves its labels to a panel below."""
    if scale.linear_up_to:
        panel.set_xscale("symlog", linthresh=scale.linear_up_to, linscale=0.9)
    panel.set_xlim(scale.low, scale.high)
    _rule(panel.xaxis, scale, labelled=name is not None)
    panel.set_xlabel(label(shortened(name or "", _ems_across(panel))), size=9)


def y_axis(panel: Axes, scale: Scale, name: str) -> None:
    """Rule the vertical axis. Its name stands above it, where a long one has room."""
    if scale.linear_up_to:
        panel.set_yscale("symlog", linthresh=scale.linear_up_to, linscale=0.9)
    panel.set_ylim(scale.low, scale.high)
    _rule(panel.yaxis, scale, labelled=True)
    text = label(shortened(name, _ems_across(panel)))
    panel.set_ylabel(text, size=9, rotation=0, ha="left", va="bottom")


def _rule(axis: Axis, scale: Scale, labelled: bool) -> None:
    axis.set_major_locator(FixedLocator(scale.ticks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FixedFormatter(scale.texts))
    axis.set_tick_params(
        labelsize=9, label1On=labelled, tick1On=False, pad=1, gridOn=True, grid_color="0.92"
    )


def _ems_across(panel: Axes) -> float:
    return panel.get_position().width * WIDTH / EM


def _extent(values: ArrayLike) -> tuple[float, float]:
    numbers = np.asarray(values, dtype=float)
    numbers = numbers[np.abs(numbers) < 1e150]  # What a diverging run reached would overflow.
    return (float(numbers.min()), float(numbers.max())) if numbers.size else (0.0, 0.0)
