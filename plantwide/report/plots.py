"""Writing the figures and the page of a comparison."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from plantwide.errors import InputError
from plantwide.report.charts import charts
from plantwide.report.page import page
from plantwide.report.step_chart import step_chart
from plantwide.report.style import check_format, rendered
from plantwide.report.sweep_plot import plot_sweep
from plantwide.study.comparison import Comparison
from plantwide.study.store import owner, write_files
from plantwide.study.sweep_result import Sweep

if TYPE_CHECKING:
    from plantwide.design.step_test import StepFit


def plot(
    result: "Comparison | Sweep | StepFit", out: str | Path | None = None, *, format: str = "png"
) -> dict[str, Figure]:
    """The figures "trajectories", "accumulated-loss" and, for more than one run, "losses".

    The folder `out` gets them in the `format` "png", "pdf" or "svg", and gets report.html. It must
    not be another study's. A sweep has the one figure "sweep" and a fitted step test the one
    figure "step-test"; neither has a page.
    """
    check_format(format)
    figures = _figures(result)
    if out is None:
        return figures
    folder = Path(out)
    if isinstance(result, Comparison | Sweep) and owner(folder) not in (None, result.about["id"]):
        raise InputError(f"{folder} holds another study; choose another folder for the figures")
    files = {f"{name}.{format}": rendered(figure, format) for name, figure in figures.items()}
    if isinstance(result, Comparison):
        pictures = {name: files.get(f"{name}.png") or rendered(f) for name, f in figures.items()}
        files["report.html"] = page(result, pictures).encode()
    write_files(folder, files, overwrite=True)
    return figures


def _figures(result: "Comparison | Sweep | StepFit") -> dict[str, Figure]:
    if isinstance(result, Comparison):
        return charts(result)
    if isinstance(result, Sweep):
        return {"sweep": plot_sweep(result)}
    return {"step-test": step_chart(result)}


def to_html(result: Comparison, *, brief: bool = False) -> str:
    """The text of report.html or, if `brief`, its verdict, ranking and figures for a notebook."""
    return page(result, {name: rendered(f) for name, f in charts(result).items()}, brief)
