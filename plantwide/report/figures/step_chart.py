"""The figure of a fitted step test."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from plantwide.report.figures.sheet import (
    MARGIN,
    WIDTH,
    X_AXIS_HEIGHT,
    Scale,
    Sheet,
    x_axis,
    y_axis,
)
from plantwide.report.figures.style import line_style
from plantwide.report.words import named

if TYPE_CHECKING:
    from plantwide.design.step_test import StepFit

_PANELS = ((0.3, 3.2), (3.55, 4.75))  # top and bottom, in inches
_LOGGED: dict[str, Any] = {"color": line_style(0)[0], "ls": "", "marker": ".", "markersize": 3.5}
_MODEL: dict[str, Any] = {"color": line_style(1)[0], "lw": 1.8}
_INPUT: dict[str, Any] = {"color": line_style(0)[0], "lw": 1.4, "drawstyle": "steps-post"}


def step_chart(fit: "StepFit") -> Figure:
    """The output with the model's, above the input."""
    title = f"{fit.model} model {fit!r}, R² = {fit.r_squared:.3f}"
    sheet = Sheet(title, _PANELS[1][1] + X_AXIS_HEIGHT, [("logged", _LOGGED), ("model", _MODEL)])
    end = max(fit.output.index[-1], fit.input.index[-1])
    time = Scale.linear([0, end], margin=0, steps=8)
    scales = Scale.linear(np.r_[fit.output, fit.fitted]), Scale.linear(fit.input, margin=0.15)
    left = MARGIN + max(scale.room for scale in scales)
    upper, lower = (sheet.panel(left, top, WIDTH - 0.35, bottom) for top, bottom in _PANELS)
    upper.add_artist(Line2D(fit.output.index, fit.output, **_LOGGED))
    upper.add_artist(Line2D(fit.fitted.index, fit.fitted, **_MODEL))
    held = np.r_[fit.input.index, end], np.r_[fit.input, fit.input.iloc[-1]]
    lower.add_artist(Line2D(*held, **_INPUT))
    x_axis(upper, time, None)
    x_axis(lower, time, named("time", fit.units["time"]))
    y_axis(upper, scales[0], named(str(fit.output.name), fit.units["output"]))
    y_axis(lower, scales[1], named(str(fit.input.name), fit.units["input"]))
    return sheet.figure
