"""Numbers and names as the plots and the page show them."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from plantwide.model.times import readable_unit

_MOST_NAMED = 4


def number(value: float | None, digits: int = 4) -> str:
    """A number to `digits` digits, or to the last whole one; a dash if there is none."""
    if value is None or not math.isfinite(value):
        return "–"
    whole = 10 ** (digits - 1) <= abs(value) < 1e9 or 10**digits <= abs(value) + 0.5 < 1e9
    text = f"{value:,.0f}" if whole else f"{value + 0.0:,.{digits}g}"
    return text.replace("e-0", "e-").replace("e+0", "e+").replace("e+", "e").replace("-", "−")


def named(name: str, unit: str) -> str:
    """A name with its unit, if it has one."""
    return f"{name} [{unit}]" if unit else name


def span(about: Mapping[str, Any]) -> str:
    """The duration of a study, with a unit."""
    unit, size = _round_unit([about["duration"]], about["time_unit"])
    return f"{number(about['duration'] / size)} {unit}"


def spans(segments: Sequence[Mapping[str, float]], time_unit: str) -> list[str]:
    """From when to when each segment lasts."""
    unit, size = _round_unit([segment["end"] for segment in segments], time_unit)
    return [f"{number(s['start'] / size)}–{number(s['end'] / size)} {unit}" for s in segments]


def listed(names: Sequence[str]) -> str:
    """Names as "a, b and c", and the last of many as a count."""
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def width(text: str) -> float:
    """A little more than a line's width in ems, in Matplotlib's font and in a browser's."""
    return sum(map(_letter_width, text))


def shortened(text: str, ems: float) -> str:
    """`text` on one line of this width. The middle goes first, as names often differ at the end."""
    text = " ".join(text.split())
    keep, short = min(len(text) // 2, int(2 * ems)), text
    while width(short) > ems and keep > 0:
        short, keep = f"{text[:keep]}…{text[-keep:]}", keep - 1
    return short


def _round_unit(times: Sequence[float], unit: str) -> tuple[str, float]:
    """A longer unit, if it makes the times short and leaves them round."""
    longer, size = readable_unit(max(times), unit)
    is_round = all(math.isclose(time / size, round(time / size, 2)) for time in times)
    return (longer, size) if is_round else (unit, 1.0)


def _letter_width(letter: str) -> float:
    if letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    if letter in " ijlftrI.,:;'!|/()[]-":
        return 0.38
    return 0.64 if letter.islower() or letter.isdigit() or letter in "_$" else 0.78
