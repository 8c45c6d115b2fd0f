"""Writing the figures and the page of a comparison."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from plantwide.files import write_atomically
from plantwide.report.charts import charts
from plantwide.report.page import page
from plantwide.report.step_chart import step_chart
from plantwide.report.style import check_format, rendered
from plantwide.study.comparison import Comparison
from plantwide.study.store import writing

if TYPE_CHECKING:
    from plantwide.design.step_test import StepFit


def plot(
    result: "Comparison | StepFit", out: str | Path | None = None, *, format: str = "png"
) -> dict[str, Figure]:
    """The figures "trajectories", "accumulated-loss" and, for more than one run, "losses".

    The folder `out` gets them in the `format` "png", "pdf" or "svg", and gets report.html.
    A fitted step test has the one figure "step-test", and no page.
    """
    check_format(format)
    figures = (
        charts(result) if isinstance(result, Comparison) else {"step-test": step_chart(result)}
    )
    if out is not None:
        folder, pictures = Path(out), {name: rendered(f) for name, f in figures.items()}
        with writing(folder):
            for name, figure in figures.items():
                content = pictures[name] if format == "png" else rendered(figure, format)
                write_atomically(folder / f"{name}.{format}", content)
            if isinstance(result, Comparison):
                write_atomically(folder / "report.html", page(result, pictures).encode())
    return figures


def to_html(result: Comparison, *, brief: bool = False) -> str:
    """The text of report.html or, if `brief`, its verdict, ranking and figures for a notebook."""
    return page(result, {name: rendered(f) for name, f in charts(result).items()}, brief)
