"""Results go to stdout; progress and messages go to stderr."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from plantwide.cli.spelling import as_written

if TYPE_CHECKING:
    import pandas as pd

_PIPED_WIDTH = 160


def say(message: str) -> None:
    """One message on stderr."""
    print(message, file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    """What a result says was skipped, filled or assumed."""
    for note in notes:
        say(f"note: {note}")


def print_json(data: Any) -> None:
    """Strict JSON on stdout."""
    print(json.dumps(data, indent=2, allow_nan=False))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table on stdout. Columns of numbers are set flush right, and text stays text."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows, title = list(rows), as_written(title, sys.stdout)
    headings = [as_written(heading, sys.stdout) for heading in headings]
    table = Table(
        title=Text(title, "bold") if title else None,
        title_justify="left",
        min_width=len(title),  # or a narrow table would break its title
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
    )
    for index, heading in enumerate(headings):
        numeric = any(
            isinstance(row[index], int | float) and not isinstance(row[index], bool) for row in rows
        )
        table.add_column(
            Text(heading), justify="right" if numeric else "left", no_wrap=numeric, overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(as_written(cell(value), sys.stdout)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else _PIPED_WIDTH)
    console.print(table)
    console.print()


def print_frame(title: str, frame: "pd.DataFrame") -> None:
    """`print_table` for a data frame."""
    print_table(title, list(frame.columns), frame.to_dict("split")["data"])


def cell(value: Any, digits: int = 6) -> str:
    """A value as people read it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return "-"
    whole = 10 ** (digits - 1) <= abs(value) < 1e9
    return f"{value:,.0f}" if whole else f"{value + 0.0:,.{digits}g}"


def rounded(value: Any, digits: int = 5, least: float = 0.0) -> Any:
    """A number to so many digits, or zero if it is below `least`."""
    if not isinstance(value, float):
        return value
    return 0.0 if abs(value) < least else float(f"{value:.{digits}g}")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, which is gone afterwards. It yields what to tell the share done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_terminal:  # Older versions of rich print a line even for a bar that is off.
        yield lambda share: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda share: bar.update(task, total=1.0, completed=share)


@contextmanager
def resumable() -> Iterator[None]:
    """Say on Ctrl-C that the work is not lost."""
    try:
        yield
    except KeyboardInterrupt:
        say("Stopped. The same command resumes from the runs that are done.")
        raise
