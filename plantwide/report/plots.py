"""Drawing any result, and writing its figures with the page or the tables that go with them."""

from pathlib import Path
from typing import TypeAlias

from matplotlib.figure import Figure

import plantwide as pw
from plantwide.errors import InputError
from plantwide.files import writing
from plantwide.report.earlier_output import is_earlier_output, others_files
from plantwide.report.figures import designs, league, region_picture, selection
from plantwide.report.figures.charts import charts
from plantwide.report.figures.step_chart import step_chart
from plantwide.report.figures.style import check_format, rendered
from plantwide.report.figures.sweep_plot import plot_sweep
from plantwide.report.page import league_page
from plantwide.report.page.document import page
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.store import check_unchanged, owner, write_files
from plantwide.study.results.sweep_result import Sweep

_Result: TypeAlias = (
    "Comparison | Sweep | pw.StepFit | pw.Regions | pw.Selection | pw.League | pw.Design"
)


def plot(
    result: _Result, out: str | Path | None = None, *, format: str = "png", overwrite: bool = False
) -> dict[str, Figure]:
    """The figures of a result, by name.

    The folder `out` gets them in the `format` "png", "pdf" or "svg", and the files that go with
    them. They replace those of an earlier call, but other files only with `overwrite`.

        result      figures                                 beside them
        Comparison  trajectories, accumulated-loss, losses  report.html
        Sweep       sweep
        StepFit     step-test
        Regions     regions                                 regions.csv, points.csv, boundaries.csv
        Selection   loss                                    subsets.csv, H.csv, nonlinear.csv
        Design      blocks
        League      league                                  league.md and its two tables
    """
    check_format(format)
    figures = _figures(result)
    if out is None:
        return figures
    folder = Path(out)
    if isinstance(result, Comparison | Sweep) and (stored := owner(folder)) is not None:
        if stored != result.about["id"]:
            raise InputError(f"{folder} holds another study; choose another folder for the figures")
        overwrite = True
    files = {f"{name}.{format}": rendered(figure, format) for name, figure in figures.items()}
    match result:
        case Comparison():
            pngs = {n: files.get(f"{n}.png") or rendered(f) for n, f in figures.items()}
            files["report.html"] = page(result, pngs).encode()
        case pw.Regions():
            files |= region_picture.files(result)
        case pw.Selection():
            files |= selection.files(result)
        case pw.League():
            files |= league_page.files(result, picture=f"league.{format}")
    with writing(folder):
        if not overwrite:
            check_unchanged(folder, {name: files[name] for name in others_files(folder, files)})
        # An earlier check would pass for part of a selection that has none.
        stale = "subsets.csv" in files and is_earlier_output(folder / "nonlinear.csv")
    write_files(folder, {"nonlinear.csv": None, **files} if stale else files, overwrite=True)
    return figures


def to_html(result: Comparison, *, brief: bool = False) -> str:
    """The text of report.html or, if `brief`, its verdict, ranking and figures for a notebook."""
    return page(result, {name: rendered(f) for name, f in charts(result).items()}, brief)


def _figures(result: _Result) -> dict[str, Figure]:
    # A class of `pw` is imported only once its case is reached, so a comparison waits for none.
    match result:
        case Comparison():
            return charts(result)
        case Sweep():
            return {"sweep": plot_sweep(result)}
        case pw.Regions():
            return {"regions": region_picture.plot_regions(result)}
        case pw.Selection():
            return {"loss": selection.loss_against_size(result)}
        case pw.StepFit():
            return {"step-test": step_chart(result)}
        case pw.League():
            return {"league": league.plot_league(result)}
        case pw.Design():
            return {"blocks": designs.loss_against_blocks(result)}
    raise InputError(f"plot cannot draw a {type(result).__name__}; see help(plantwide.plot)")
