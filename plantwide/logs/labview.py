"""Tables in LabVIEW measurement files (.lvm), whose preambles hold the time step and units."""

import math
import re
from collections.abc import Iterator
from itertools import islice

from plantwide.errors import InputError
from plantwide.logs.cells import tidy
from plantwide.logs.layout import HEAD_ROWS, Row, Table, cell_at
from plantwide.logs.numbers import is_number

_HEADER = re.compile(r'\*End_of_Header\*.*\n[\s,;"]*X_Value"? *([\t,;|])', re.I)
_TIME = "x_value"


def labview_separator(text: str) -> str | None:
    """The separator of the cells if `text` is such a file."""
    match = _HEADER.search(text, 0, 100_000)
    return match[1] if match else None


def read_labview(rows: Iterator[Row], separator: str) -> Table:
    """The segments of the file as one table, with a row of units and a time in every row."""
    preamble: dict[str, list[str]] = {}
    for line, row in rows:  # noqa: B007
        preamble[_key(row)] = row
        if _key(row) == _TIME:
            break
    header = [tidy(cell) for cell in preamble.get(_TIME, [])]
    dimension = tidy(cell_at(preamble.get("x_dimension", []), 1)) or "Time"
    if dimension.casefold() != "time":
        raise InputError(f"its X_Dimension is {dimension!r}; log the signals against time")
    labels = preamble.get("y_unit_label", [])
    # A preamble has its key in the first column, and each channel's entry above the channel.
    units = [
        "s" if name.casefold() == _TIME else cell_at(labels, n) for n, name in enumerate(header)
    ]
    data = _timed(rows, preamble.get("delta_x", []))
    return Table(header, [(line, units), *islice(data, HEAD_ROWS)], data, separator)


def _key(row: list[str]) -> str:
    return tidy(cell_at(row, 0)).casefold()


def _timed(rows: Iterator[Row], steps: list[str]) -> Iterator[Row]:
    """The rows of data. Those without a time follow each other at the Delta_X in `steps`."""
    time = 0.0
    for line, row in rows:
        key = _key(row)
        if key == "delta_x":
            steps = row
        elif not key and any(map(str.strip, row)):
            yield line, [f"{time:.9f}", *row[1:]]
            time += _time_step(steps)
        elif is_number(key):
            yield line, row


def _time_step(row: list[str]) -> float:
    try:
        (step,) = {float(cell.replace(",", ".")) for cell in row[1:] if cell.strip()}
    except ValueError:
        step = math.nan
    if not 0 < step < math.inf:
        raise InputError(
            "it has neither times nor one Delta_X for all channels; save it with a time column"
        )
    return step
