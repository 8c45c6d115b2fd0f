"""What the publications' figures share: block diagrams, and the legend."""

from typing import TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import plantwide as pw

Point: TypeAlias = tuple[float, float]

_INK, _HEIGHT = "#333333", 0.8


class Sheet:
    """Boxes and arrows, at places from (0, 0) to `grid`."""

    def __init__(self, title: str, grid: Point, inches: Point) -> None:
        self.figure, (self.axes,) = pw.panels(1, size=inches)
        self.axes.set(xlim=(0, grid[0]), ylim=(0, grid[1]), title=title)
        self.axes.set_axis_off()

    def box(self, x: float, y: float, width: float, text: str, colour: str = _INK) -> None:
        """A box around (x, y)."""
        corner = (x - width / 2, y - _HEIGHT / 2)
        self.axes.add_patch(Rectangle(corner, width, _HEIGHT, fc="white", ec=colour, lw=1.5))
        self.axes.text(x, y, text, ha="center", va="center", fontsize=10)

    def arrow(self, *path: Point, text: str = "", colour: str = _INK) -> None:
        """A line through `path`, with `text` beside its first leg."""
        self.axes.plot(*zip(*path[:-1], strict=True), color=colour, lw=1.2)
        style = {"arrowstyle": "-|>", "color": colour, "lw": 1.2, "shrinkA": 0, "shrinkB": 0}
        self.axes.annotate("", path[-1], path[-2], arrowprops=style)
        (x0, y0), (x1, y1) = path[:2]
        x, y = (x0 + x1) / 2, (y0 + y1) / 2
        if x0 == x1:
            self.axes.text(x + 0.12, y, text, va="center", color=colour)
        else:
            self.axes.text(x, y + 0.1, text, ha="center", va="bottom", color=colour)


def legend_below(figure: Figure, panel: Axes, columns: int) -> None:
    """The entries of one panel, beneath the whole figure."""
    entries = panel.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
