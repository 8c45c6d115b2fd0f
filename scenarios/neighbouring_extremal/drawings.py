"""Figures 1 to 3, which are drawings."""

from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse, Rectangle

from plantwide.scenarios._drawing import Point, Sheet


def loop() -> Figure:
    """Figure 1: static feedback of the deviations from the nominal optimum."""
    sheet = _sheet("Neighbouring-extremal control", (1.2, 3.4), (8.6, 1), (3.3, 1))
    sheet.box(5.5, 3.4, 1.4, "plant")
    sheet.box(5.5, 1, 1.4, "$K_y$")
    sheet.box(3.3, 2.2, 1.4, "$K_u$")
    sheet.arrow((0.1, 3.4), (1, 3.4), text="$u_n$")
    sheet.arrow((1.4, 3.4), (4.8, 3.4), text="$u_m$")
    sheet.arrow((5.5, 4.7), (5.5, 3.8), text="$d$")
    sheet.arrow((6.2, 3.4), (8.6, 3.4), (8.6, 1.2), text="$y_m$")
    sheet.arrow((9.9, 1), (8.8, 1), text="$-y_n$")
    sheet.arrow((8.4, 1), (6.2, 1), text=r"$\Delta y_m$")
    sheet.arrow((4.8, 1), (3.5, 1))
    sheet.arrow((1.2, 2.2), (2.6, 2.2), text=r"$\Delta u_m$")
    sheet.arrow((3.3, 1.8), (3.3, 1.2))
    sheet.arrow((3.1, 1), (1.9, 1), text="next")
    sheet.box(1.2, 1, 1.4, "wait")
    sheet.arrow((1.2, 1.4), (1.2, 3.2))
    return sheet.figure


def errors() -> Figure:
    """Figure 2: what lies between the controller and the plant."""
    title = "The plant with its disturbance, input error and sensor noise"
    sheet = _sheet(title, (2.2, 1.8), (7.8, 1.8))
    sheet.box(5, 1.8, 1.4, "plant")
    for x, label in ((2.2, r"$\eta_u$"), (7.8, r"$\eta_y$")):
        sheet.arrow((x, 3.6), (x, 2), text=label)
    sheet.arrow((5, 3.6), (5, 2.2), text="$d$")
    stretches = {"$u_m$": (0.3, 2), "$u$": (2.4, 4.3), "$y$": (5.7, 7.6), "$y_m$": (8, 9.7)}
    for label, (start, end) in stretches.items():
        sheet.arrow((start, 1.8), (end, 1.8), text=label)
    return sheet.figure


def tank() -> Figure:
    """Figure 3: the reactor."""
    sheet = _sheet("The stirred tank")
    sheet.axes.add_patch(Rectangle((3.5, 0.3), 3, 2.6, color="#DCEEF8"))
    sheet.axes.plot([3.5, 3.5, 6.5, 6.5], [3.4, 0.3, 0.3, 3.4], [5, 5], [4.5, 0.8], color="black")
    for x in (4.7, 5.3):
        sheet.axes.add_patch(Ellipse((x, 0.8), 0.6, 0.2, fill=False))
    sheet.axes.text(4.25, 1.9, "A + B → C", ha="center", fontsize=10)
    sheet.axes.text(5.75, 1.9, "2 B → D", ha="center", fontsize=10)
    sheet.arrow((1.2, 4.1), (4.1, 4.1), (4.1, 3), text=r"$q_A,\ c_{Ain}$")
    sheet.arrow((8.8, 4.1), (5.9, 4.1), (5.9, 3), text=r"$q_B,\ c_{Bin}$")
    sheet.arrow((6.5, 0.6), (9.7, 0.6), text=r"$q_A + q_B,\ c_A,\ c_B,\ c_C$")
    return sheet.figure


def _sheet(title: str, *junctions: Point) -> Sheet:
    sheet = Sheet(title, grid=(10, 5), inches=(6.6, 3.1))
    sheet.axes.set_aspect("equal")
    for centre in junctions:
        sheet.axes.add_patch(Circle(centre, 0.2, fill=False))
        sheet.axes.text(*centre, "+", ha="center", va="center")
    return sheet
