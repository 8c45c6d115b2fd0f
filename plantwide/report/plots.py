"""Writing the figures and the page of a comparison."""

from pathlib import Path

from matplotlib.figure import Figure

from plantwide.files import write_atomically
from plantwide.report.charts import charts
from plantwide.report.page import page
from plantwide.report.style import check_format, rendered
from plantwide.study.comparison import Comparison
from plantwide.study.store import writing


def plot(
    result: Comparison, out: str | Path | None = None, *, format: str = "png"
) -> dict[str, Figure]:
    """The figures "trajectories", "accumulated-loss" and, for more than one run, "losses".

    The folder `out` gets them in the `format` "png", "pdf" or "svg", and gets report.html.
    """
    check_format(format)
    figures = charts(result)
    if out is not None:
        folder, pictures = Path(out), {name: rendered(f) for name, f in figures.items()}
        with writing(folder):
            for name, figure in figures.items():
                content = pictures[name] if format == "png" else rendered(figure, format)
                write_atomically(folder / f"{name}.{format}", content)
            write_atomically(folder / "report.html", page(result, pictures).encode())
    return figures


def to_html(result: Comparison, *, brief: bool = False) -> str:
    """The text of report.html or, if `brief`, its verdict, ranking and figures for a notebook."""
    return page(result, {name: rendered(f) for name, f in charts(result).items()}, brief)
