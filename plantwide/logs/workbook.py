"""Tables in Excel workbooks, as the text that a CSV file would hold."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from plantwide.errors import InputError, located
from plantwide.logs import names
from plantwide.logs.cells import Notes
from plantwide.logs.layout import Row, Table, find_table

# Both XML parsers that openpyxl may use raise kinds of SyntaxError.
_DAMAGE = (BadZipFile, EOFError, KeyError, OSError, SyntaxError, TypeError, ValueError, zlib.error)
_DAMAGED = "it is not a readable Excel workbook; save it again as .xlsx or CSV"


def unpacked_size(path: Path) -> int:
    """The size of a workbook's content in bytes."""
    with _reporting_damage(), ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


@contextmanager
def open_workbook(path: Path, column: str, sheet: str | None, notes: Notes) -> Iterator[Table]:
    """The table on `sheet` or, without one, on the first sheet that has `column`."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        fix = 'install the excel extra (pip install "plantwide[excel]"), or save it as CSV'
        raise InputError(f"reading Excel files needs openpyxl; {fix}") from None
    with path.open("rb") as file, warnings.catch_warnings():
        # It warns of styles and extensions that it drops, none of which holds data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _reporting_damage():
            book = load_workbook(file, read_only=True, data_only=True)
        with closing(book):
            sheets = {page.title: page for page in book.worksheets}
            title = _chosen(sheets, column, sheet, notes)
            with located(f"sheet {title!r}"):
                yield find_table(_rows(sheets[title]), column, "")


def _chosen(sheets: dict[str, Any], column: str, sheet: str | None, notes: Notes) -> str:
    titles = list(sheets)
    if sheet is not None:
        return titles[names.find(sheet, titles, "sheet")]
    headers = {}
    for title in titles:
        with suppress(InputError):
            headers[title] = find_table(_rows(sheets[title]), column, "").header
    fitting = [title for title, header in headers.items() if names.matches(column, header)]
    first, *others = fitting or list(headers) or titles[:1]
    if others:
        notes.append(f'Read sheet {first!r} only; for another, add sheet = "{others[0]}".')
    return first


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some exporters state a size that cuts the data short.
    with _reporting_damage():
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, [_text(cell) for cell in row]


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    text = "" if cell is None else str(cell)
    # A fourth decimal keeps 1.234 from looking like a thousand and more.
    return (
        f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
    )


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise InputError(_DAMAGED) from None
