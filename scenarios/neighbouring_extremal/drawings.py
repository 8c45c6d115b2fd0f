"""Figures 1 to 3, which are drawings."""

from itertools import pairwise
from typing import TypeAlias

from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse, Rectangle

import plantwide as pw

Point: TypeAlias = tuple[float, float]
_FILL = "#DCEEF8"


def loop() -> Figure:
    """Figure 1: static feedback of the deviations from the nominal optimum."""
    sheet = _Sheet("Neighbouring-extremal control")
    sheet.box((5.5, 3.4), "plant")
    sheet.box((5.5, 1), "$K_y$")
    sheet.box((3.3, 2.2), "$K_u$")
    for point in ((1.2, 3.4), (8.6, 1), (3.3, 1)):
        sheet.junction(point)
    sheet.arrow((0.1, 3.4), (1, 3.4), label="$u_n$")
    sheet.arrow((1.4, 3.4), (4.8, 3.4), label="$u_m$")
    sheet.arrow((5.5, 4.7), (5.5, 3.8), label="$d$")
    sheet.arrow((6.2, 3.4), (8.6, 3.4), (8.6, 1.2), label="$y_m$")
    sheet.arrow((9.9, 1), (8.8, 1), label="$-y_n$")
    sheet.arrow((8.4, 1), (6.2, 1), label=r"$\Delta y_m$")
    sheet.arrow((4.8, 1), (3.5, 1))
    sheet.arrow((1.2, 2.2), (2.6, 2.2), label=r"$\Delta u_m$")
    sheet.arrow((3.3, 1.8), (3.3, 1.2))
    sheet.arrow((3.1, 1), (1.9, 1), label="next")
    sheet.box((1.2, 1), "wait")
    sheet.arrow((1.2, 1.4), (1.2, 3.2))
    return sheet.figure


def errors() -> Figure:
    """Figure 2: what lies between the controller and the plant."""
    sheet = _Sheet("The plant with its disturbance, input error and sensor noise")
    sheet.box((5, 1.8), "plant")
    for x, label in ((2.2, r"$\eta_u$"), (7.8, r"$\eta_y$")):
        sheet.junction((x, 1.8))
        sheet.arrow((x, 3.6), (x, 2), label=label)
    sheet.arrow((5, 3.6), (5, 2.2), label="$d$")
    stretches = {"$u_m$": (0.3, 2), "$u$": (2.4, 4.3), "$y$": (5.7, 7.6), "$y_m$": (8, 9.7)}
    for label, (start, end) in stretches.items():
        sheet.arrow((start, 1.8), (end, 1.8), label=label)
    return sheet.figure


def tank() -> Figure:
    """Figure 3: the reactor."""
    sheet = _Sheet("The stirred tank")
    sheet.axes.add_patch(Rectangle((3.5, 0.3), 3, 2.6, color=_FILL))
    sheet.axes.plot([3.5, 3.5, 6.5, 6.5], [3.4, 0.3, 0.3, 3.4], [5, 5], [4.5, 0.8], color="black")
    for x in (4.7, 5.3):
        sheet.axes.add_patch(Ellipse((x, 0.8), 0.6, 0.2, fill=False))
    sheet.axes.text(4.25, 1.9, "A + B → C", ha="center", fontsize=10)
    sheet.axes.text(5.75, 1.9, "2 B → D", ha="center", fontsize=10)
    sheet.arrow((1.2, 4.1), (4.1, 4.1), (4.1, 3), label=r"$q_A,\ c_{Ain}$")
    sheet.arrow((8.8, 4.1), (5.9, 4.1), (5.9, 3), label=r"$q_B,\ c_{Bin}$")
    sheet.arrow((6.5, 0.6), (9.7, 0.6), label=r"$q_A + q_B,\ c_A,\ c_B,\ c_C$")
    return sheet.figure


class _Sheet:
    """A drawing area 10 wide and 5 high."""

    def __init__(self, title: str) -> None:
        self.figure, (self.axes,) = pw.panels(1, size=(6.6, 3.1))
        self.axes.set(title=title, xlim=(0, 10), ylim=(0, 5), aspect="equal")
        self.axes.set_axis_off()

    def box(self, centre: Point, text: str) -> None:
        corner = (centre[0] - 0.7, centre[1] - 0.4)
        self.axes.add_patch(Rectangle(corner, 1.4, 0.8, facecolor=_FILL, edgecolor="black"))
        self.axes.text(*centre, text, ha="center", va="center", fontsize=12)

    def junction(self, centre: Point) -> None:
        self.axes.add_patch(Circle(centre, 0.2, fill=False))
        self.axes.text(*centre, "+", ha="center", va="center")

    def arrow(self, *points: Point, label: str = "") -> None:
        """A line through `points`, with the label beside its first stretch."""
        for start, end in pairwise(points):
            style = "-|>" if end == points[-1] else "-"
            line = {"arrowstyle": style, "color": "black", "shrinkA": 0, "shrinkB": 0}
            self.axes.annotate("", end, start, arrowprops=line)
        (x0, y0), (x1, y1) = points[:2]
        if x0 == x1:
            self.axes.text(x0 + 0.12, (y0 + y1) / 2, label, va="center", fontsize=12)
        else:
            self.axes.text((x0 + x1) / 2, y0 + 0.15, label, ha="center", fontsize=12)
