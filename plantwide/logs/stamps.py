"""The spellings of dates and clock times, split into numeric fields."""

import re
from dataclasses import dataclass, fields
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from plantwide.logs.cells import Cells, Floats, Indices
from plantwide.logs.numbers import is_number, is_quantity

# The starts of month names in English, German, French, Spanish, Italian, Dutch and the Nordics.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei|maj",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|déc|dic|des",
)
# Hours east of UTC. CST and CDT are the American ones.
_ZONE_NAMES = {
    -8: "PST",
    -7: "PDT MST",
    -6: "MDT CST",
    -5: "CDT EST",
    -4: "EDT",
    0: "Z UTC GMT WET",
    1: "WEST BST CET MEZ",
    2: "CEST MESZ EET",
    3: "EEST",
    10: "AEST",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_ZONES = {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}

_NAME = rf"(?P<name>(?:{'|'.join(_MONTHS)})[^\W\d]*)\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = (
    r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",
    rf"(?P<left>\d\d?)[-/.] ?(?P<right>\d\d?)[-/.] ?{_YEAR}",
    rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?)",
)
_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,? )??"
_SECONDS = r"(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\.?)?"
_ZONE = (
    r"(?: ?(?P<zone>[a-z]{1,5}))?"
    r"(?: ?(?P<sign>[-+])(?P<east>\d\d?)(?::?(?P<east_minutes>\d\d))?)?(?: [a-z]{3,5}|\[\S+\])?"
)
_TIME = rf"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d){_SECONDS}|(?= ?[ap]m)){_HALF}{_ZONE}"
_PACKED = (
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    rf"(?:[T_ ]?(?P<hour>\d\d):?(?P<minute>\d\d)(?::?(?P<second>\d\d))?{_ZONE})?"
)
_CLOCK = (
    r"(?:(?P<days>\d+)(?: ?d|\.| days?,?) ?)?(?P<hour>\d+):(?P<minute>\d\d?)"
    rf"(?::(?P<second>\d\d?))?(?:[.,](?P<fraction>\d+))?{_HALF}{_ZONE}"
)
_STAMPS = [
    *(
        re.compile(rf"{_WEEKDAY}{date}(?:(?:[T_:]|,? +(?:- |at )?){_TIME})?", re.I)
        for date in _DATES
    ),
    re.compile(rf"{_WEEKDAY}{_NAME} +(?P<day>\d\d?) {_TIME} (?P<year>\d{{4}})", re.I),
    re.compile(_PACKED, re.I),
]
_CLOCKS = [re.compile(_CLOCK, re.I)]
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")


class Kind(Enum):
    """What a cell holds. A `DATE` has no time of day, or midnight."""

    STAMP = auto()
    DATE = auto()
    CLOCK = auto()
    NUMBER = auto()


@dataclass(frozen=True, eq=False)
class Fields:
    """The parts of each cell, NaN where it lacks one.

    `left` and `right` are a day and a month in unknown order. `clock` is the time since
    midnight and `offset` the lead over UTC, both in seconds.
    """

    year: Floats
    month: Floats
    day: Floats
    left: Floats
    right: Floats
    clock: Floats
    offset: Floats


def kind_of(text: str) -> Kind | None:
    """What the tidy text holds, or None for words."""
    if is_number(text) and not _PACKED_DATE.fullmatch(text):
        return Kind.NUMBER
    if match := _match(_STAMPS, text):
        has_time = any(int(match[part] or 0) for part in ("hour", "minute", "second"))
        return Kind.STAMP if has_time else Kind.DATE
    if _match(_CLOCKS, text):
        return Kind.CLOCK
    return Kind.NUMBER if is_quantity(text) else None


def split_stamps(cells: Cells) -> Fields:
    """The fields of dates with or without a time of day."""
    return _split(cells, _STAMPS, longest=86400)


def split_clocks(cells: Cells) -> Fields:
    """The fields of times like 8:30 PM or 125:00:30."""
    return _split(cells, _CLOCKS, longest=np.inf)


def _match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)


def _split(cells: Cells, patterns: list[re.Pattern[str]], longest: float) -> Fields:
    parts = {field.name: np.full(len(cells), np.nan) for field in fields(Fields)}
    for shape, rows in cells.by_shape():
        if match := _match(patterns, shape):
            for name, values in _Group(match, cells, rows).parts().items():
                parts[name][rows] = values
    parts["clock"][parts["clock"] > longest] = np.nan
    return Fields(**parts)


class _Group:
    """Cells of one shape, whose digits therefore stand in the same places."""

    def __init__(self, match: re.Match[str], cells: Cells, rows: Indices) -> None:
        self._match = match
        self._found = {name: text for name, text in match.groupdict().items() if text}
        letters = cells.texts[rows].astype(f"U{len(match.string)}")
        self._codes: NDArray[np.uint32] = letters.view(np.uint32).reshape(len(rows), -1)

    def parts(self) -> dict[str, Floats | float]:
        date = ("year", "month", "day", "left", "right")
        parts = {name: self._number(name) for name in date if name in self._found}
        if name := self._found.get("name"):
            parts["month"] = next(n for n, m in enumerate(_MONTHS, 1) if re.match(m, name, re.I))
        return parts | {"clock": self._clock(), "offset": self._offset()}

    def _number(self, name: str) -> Floats | float:
        if name not in self._found:
            return 0.0
        start, end = self._match.span(name)
        digits = self._codes[:, start:end] - ord("0")
        return digits @ 10.0 ** np.arange(end - start)[::-1]

    def _clock(self) -> Floats:
        hour, minute, second = map(self._number, ("hour", "minute", "second"))
        if half := self._found.get("half"):
            hour = hour % 12 + 12 * (half in "pP")
        fraction = self._number("fraction") / 10 ** len(self._found.get("fraction", ""))
        if "fraction" in self._found and "second" not in self._found:
            fraction = fraction * 60  # 12:30.5 is thirty and a half of the smaller unit.
        clock = 86400 * self._number("days") + 3600 * hour + 60 * minute + second + fraction
        return np.where((minute < 60) & (second <= 60), clock, np.nan)

    def _offset(self) -> Floats | float:
        if sign := self._found.get("sign"):
            size = 3600 * self._number("east") + 60 * self._number("east_minutes")
            return size if sign == "+" else -size
        return 3600 * _ZONES.get(self._found.get("zone", "").upper(), np.nan)
