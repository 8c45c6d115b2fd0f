"""One look for every figure. Matplotlib's global settings are left as they are."""

import io
import math
import warnings
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from plantwide.errors import unknown
from plantwide.report.words import named

# Okabe and Ito's colours, which stay apart for colour-blind readers; their yellow is too pale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", "--", "-.")
_DOTS_PER_INCH = 110
_METADATA: dict[str, dict[str, None]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), _DOTS_PER_INCH)
        self.set_layout_engine("none")  # The user's Matplotlib settings may ask for one.

    def _repr_png_(self) -> bytes:
        return rendered(self)


def panels(
    count: int, columns: int = 1, *, size: tuple[float, float] = (5.2, 2.1), share_x: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in the house style, row by row. `size` is one's, in inches."""
    rows = math.ceil(count / columns)
    figure = Picture(size[0] * columns, size[1] * rows + 0.6)
    figure.set_layout_engine("constrained", w_pad=0.08)
    axes: list[Axes] = []
    for index in range(count):
        shared = axes[0] if share_x and axes else None
        panel = figure.add_subplot(rows, columns, index + 1, sharex=shared)
        panel.tick_params(labelbottom=not share_x or index >= count - columns)
        axes.append(_styled(panel))
    return figure, axes


def _styled(panel: Axes) -> Axes:
    panel.set_prop_cycle(color=_COLOURS)
    panel.grid(color="0.92")
    panel.set_axisbelow(True)
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize=9)
    panel.ticklabel_format(useOffset=False)
    return panel


def line_style(index: int) -> tuple[str, str]:
    """The colour and the dashes of the series with this number."""
    return _COLOURS[index % len(_COLOURS)], _DASHES[index // len(_COLOURS) % len(_DASHES)]


def label(name: str, unit: str = "") -> str:
    """A label in which a user's text stays text: between dollar signs it would be a formula."""
    return named(name, unit).replace("$", r"\$")


def check_format(format: str) -> None:
    """Refuse a format that figures do not come in."""
    if format not in _METADATA:
        raise unknown("format", format, _METADATA)


def rendered(figure: Figure, format: str = "png") -> bytes:
    """The content of a figure's file, from a single draw unless it has a layout engine."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes; a warning adds nothing.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        if format == "png" and figure.get_layout_engine() is None:
            canvas: Any = FigureCanvasAgg(figure)
            canvas.draw()
            picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            picture.save(buffer, "png", compress_level=1, dpi=(figure.dpi, figure.dpi))
        else:
            with rc_context({"svg.hashsalt": "plantwide"}):  # or its ids would be random
                figure.savefig(
                    buffer, format=format, dpi=_DOTS_PER_INCH, metadata=_METADATA[format]
                )
    return buffer.getvalue()
