"""Times with units, such as "20 min"."""

import math
import re

from plantwide.errors import InputError

_SPELLINGS = {
    0.001: ("ms", "millisecond", "milliseconds"),
    1.0: ("s", "sec", "secs", "second", "seconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hr", "hrs", "hour", "hours"),
    86400.0: ("d", "day", "days"),
}
_SECONDS = {name: size for size, names in _SPELLINGS.items() for name in names}
_TERM = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]*)\s*")


def seconds_in(unit: str) -> float:
    """The length of a time unit in seconds."""
    if str(unit).casefold() not in _SECONDS:
        known = ", ".join(names[0] for names in _SPELLINGS.values())
        raise InputError(f"unknown time unit {unit!r}; write one of {known}")
    return _SECONDS[unit.casefold()]


def parse_time(value: object, unit: str) -> float:
    """`value` in `unit`: a bare number is in `unit` already; text is "90 s" or "1 h 30 min"."""
    time = math.nan
    if isinstance(value, int | float) and not isinstance(value, bool):
        time = float(value)
    elif isinstance(value, str) and value.strip() and not _TERM.sub("", value):
        terms = _TERM.findall(value)
        if len(terms) == 1 or all(name for _, name in terms):
            time = sum(float(n) * seconds_in(name or unit) / seconds_in(unit) for n, name in terms)
    if not math.isfinite(time):
        raise InputError(f'{value!r} is not a time; write a number of {unit}, or text like "5 min"')
    return time


def parse_span(value: object, unit: str) -> float:
    """As `parse_time`, for a length of time, which must be above zero."""
    span = parse_time(value, unit)
    if span <= 0:
        raise InputError(f"{value!r} is not a length of time; give a time above zero")
    return span


def readable_unit(duration: float, unit: str) -> tuple[str, float]:
    """The unit in which to show times up to `duration`, and how many of `unit` make one of it."""
    longer = [name for name in (unit, "min", "h") if seconds_in(name) >= seconds_in(unit)]
    seconds = duration * seconds_in(unit)
    chosen = next((name for name in longer if seconds / seconds_in(name) <= 600), longer[-1])
    return chosen, seconds_in(chosen) / seconds_in(unit)
