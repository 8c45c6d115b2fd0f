"""Numbers as any locale writes them."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from plantwide.logs.cells import Cells, Floats, Mask, Notes


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|\d{{1,3}}(?:[{grouping} ']\d{{3}})+)"
    size = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]? ?{size}|{size}-|\({size}\)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '()"), ",": str.maketrans(",", ".", ". '()")}
_BELOW_ONE = re.compile(r"[-+( ]*0([.,])")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]*\d) ?((?![eE][-+\d])(?:[^\W\d]|[%°])\S*)")


@dataclass(frozen=True)
class Style:
    """What is known about a file's decimal mark.

    `given` is the user's word. `nearby` holds cells of other columns, which may show the mark.
    `separator` is that of the columns, or "" in a workbook.
    """

    given: str | None
    nearby: tuple[str, ...]
    separator: str


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return bool(_possible_marks(text))


def is_quantity(text: str) -> bool:
    """Whether the text is a number with a unit, such as "12.5 %"."""
    return bool(_WITH_UNIT.fullmatch(text))


def without_unit(cells: Cells) -> tuple[Cells, str]:
    """The cells without the unit that most of them end in, and that unit, or ""."""
    units: Counter[str] = Counter()
    for shape, rows in cells.by_shape():
        if is_number(shape):
            units[""] += len(rows)
        elif match := _WITH_UNIT.fullmatch(cells.texts[rows[0]]):
            units[match[2]] += len(rows)
    unit = units.most_common(1)[0][0] if units else ""
    if not unit:
        return cells, ""
    return Cells.of([text.removesuffix(unit) for text in cells.texts], cells.lines), unit


def read_numbers(cells: Cells, style: Style, notes: Notes) -> Floats:
    """The value of each cell, or NaN where it holds no finite number."""
    marks = np.full(len(cells), "", dtype="U2")
    for shape, rows in cells.by_shape():
        marks[rows] = _possible_marks(shape)
    shown = {mark for mark in _PATTERNS if (marks == mark).any()}
    if (doubtful := marks == ".,").any():
        mark = style.given or _shown_mark(cells[doubtful], shown, style)
        marks[doubtful] = mark or _assumed_mark(cells, doubtful, bool(shown), style, notes)
    values = np.full(len(cells), np.nan)
    for shape, rows in cells.by_shape():
        if mark := marks[rows[0]]:
            values[rows] = _converted(cells.texts[rows], shape, "." if mark == "-" else mark)
    return np.where(np.isfinite(values), values, np.nan)


def _possible_marks(text: str) -> str:
    """The decimal marks that make the text a number, or "-" for a number that has no mark."""
    marks = "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))
    return "-" if marks and "." not in text and "," not in text else marks


def _shown_mark(doubtful: Cells, shown: set[str], style: Style) -> str:
    """The mark for cells like 1,234 if their column (`shown`) or the file shows one, else ""."""
    # A workbook stores true numbers without a locale, so they say nothing about its text cells.
    if not style.separator:
        return ""
    shown = shown or _marks_below_one(doubtful.texts) or _marks_shown(style.nearby)
    return next(iter(shown)) if len(shown) == 1 else ""


def _assumed_mark(cells: Cells, doubtful: Mask, is_mixed: bool, style: Style, notes: Notes) -> str:
    """A point for cells like 1.234, where nothing speaks for thousands."""
    shapes = {shape.lstrip("+-") for shape, _ in cells.by_shape()}
    has_commas = any("," in text for text in cells.texts[doubtful])
    has_hundreds = style.separator != "," and "000" in shapes  # as in 990, 1.010
    if is_mixed or has_commas or has_hundreds or style.separator in ("", ";"):
        cells.refuse(doubtful, 'may have decimals or thousands; add decimal = "," or decimal = "."')
    if style.separator != ",":
        sentence = 'Took the point for a decimal point in {}; add decimal = "," if it is not'
        notes.tally(cells, doubtful, sentence)
    return "."


def _marks_below_one(texts: Iterable[str]) -> set[str]:
    return {match[1] for text in texts if (match := _BELOW_ONE.match(text))}


def _marks_shown(texts: tuple[str, ...]) -> set[str]:
    numbers = [text for text in texts if is_number(text)]
    return ({_possible_marks(text) for text in numbers} & {".", ","}) | _marks_below_one(numbers)


def _converted(texts: Iterable[str], shape: str, mark: str) -> Floats:
    plain = "\n".join(texts).translate(_TO_PYTHON[mark]).split("\n")
    if shape.endswith(("-", ")")):
        return -np.array([text.rstrip("-") for text in plain], dtype=float)
    return np.array(plain, dtype=float)
