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

_OUTPUT_PANEL = (0.3, 3.2)  # top and bottom, in inches
_GAP, _INPUT_HEIGHT = 0.35, 1.2
_LOGGED: dict[str, Any] = {"color": line_style(0)[0], "ls": "", "marker": ".", "markersize": 3.5}
_MODEL: dict[str, Any] = {"color": line_style(1)[0], "lw": 1.8}
_INPUT: dict[str, Any] = {"color": line_style(0)[0], "lw": 1.4, "drawstyle": "steps-post"}


def step_chart(fit: "StepFit") -> Figure:
    """The output with the model's, above each input."""
    title = f"{fit.model} model {fit!r}, R² = {fit.r_squared:.3f}"
    fits = (fit, *fit.other_inputs)
    bottoms = [_OUTPUT_PANEL[1] + (n + 1) * (_GAP + _INPUT_HEIGHT) for n in range(len(fits))]
    sheet = Sheet(title, bottoms[-1] + X_AXIS_HEIGHT, [("logged", _LOGGED), ("model", _MODEL)])
    end = max(fit.output.index[-1], fit.input.index[-1])
    time = Scale.linear([0, end], margin=0, steps=8)
    output_scale = Scale.linear(np.r_[fit.output, fit.fitted])
    scales = [Scale.linear(each.input, margin=0.15) for each in fits]
    left, right = MARGIN + max(scale.room for scale in (output_scale, *scales)), WIDTH - 0.35
    upper = sheet.panel(left, _OUTPUT_PANEL[0], right, _OUTPUT_PANEL[1])
    upper.add_artist(Line2D(fit.output.index, fit.output, **_LOGGED))
    upper.add_artist(Line2D(fit.fitted.index, fit.fitted, **_MODEL))
    x_axis(upper, time, None)
    y_axis(upper, output_scale, named(str(fit.output.name), fit.units["output"]))
    for each, scale, bottom in zip(fits, scales, bottoms, strict=True):
        panel = sheet.panel(left, bottom - _INPUT_HEIGHT, right, bottom)
        held = np.r_[each.input.index, end], np.r_[each.input, each.input.iloc[-1]]
        panel.add_artist(Line2D(*held, **_INPUT))
        x_axis(panel, time, named("time", fit.units["time"]) if each is fits[-1] else None)
        name = named(str(each.input.name), each.units["input"])
        y_axis(panel, scale, name if each is fit else f"{name}, which acts as {each!r}")
    return sheet.figure
