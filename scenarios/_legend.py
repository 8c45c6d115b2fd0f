"""The one legend that a publication's figure has."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def legend_below(figure: Figure, panel: Axes, columns: int) -> None:
    """The entries of one panel, beneath the whole figure."""
    entries = panel.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
