"""What the names in a header say: which column is meant, and its unit."""

import re
from collections.abc import Callable, Sequence

from plantwide.errors import InputError, unknown
from plantwide.logs.cells import tidy
from plantwide.model.times import seconds_in

_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\)|, (\S+))")
_TIME = "time|timestamp|datetime|date|elapsed|zeit|datum|tid|tijd|temps|tiempo|tempo|hora|heure"
_TIME_WORDS = {*_TIME.split("|"), "t", "ts", "epoch", "zeitstempel", "uhrzeit", "runtime"}
_TIME_WORDS |= {"uptime"}
_FILLERS = {"in", "since", "from", "start"}
_SPELLINGS = {
    1e-9: "ns nanos nanoseconds",
    1e-6: "us μs usec micros microseconds",
    1e-3: "msec msecs millis millisec millisecs millisekunden",
    1.0: "sek sekunden sekunder secondes segundos",
    60.0: "minuten minutter minutos",
    3600.0: "std stunden heures horas",
}
_MORE_UNITS = {name: size for size, spelled in _SPELLINGS.items() for name in spelled.split()}
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=time)(?=ms|sec|min))")


def find(name: str, header: Sequence[str], kind: str = "column") -> int:
    """The position of the one column that `name` means. A number counts from 1."""
    found = matches(name, header)
    if not found and is_position(name):
        if not 1 <= int(name) <= len(header):
            raise InputError(f"there is no {kind} {name}; give a name, or 1 to {len(header)}")
        return int(name) - 1
    if not found:
        raise unknown(kind, name, filter(None, header))
    if len(found) > 1:
        listed = " and ".join(f"{header[n]!r} (number {n + 1})" for n in found)
        raise InputError(f"{kind} {name!r} may be {listed}; give its number")
    return found[0]


def is_position(name: str) -> bool:
    """Whether `name` could be the number of a column."""
    return bool(re.fullmatch(r"[0-9]{1,4}", name))


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The positions of the names that fit `name` best, ignoring case, padding and units."""
    spellings: tuple[tuple[str, Callable[[str], str]], ...] = (
        (tidy(name), tidy),
        (folded(name), folded),
        (folded(name), lambda cell: folded(split_unit(cell)[0])),
    )
    for wanted, spelled in spellings:
        if found := [n for n, cell in enumerate(header) if wanted and spelled(cell) == wanted]:
            return found
    return []


def folded(name: str) -> str:
    """A name without letter case, spaces, hyphens and underscores."""
    return re.sub(r"[-_ ]", "", tidy(name).casefold())


def split_unit(name: str) -> tuple[str, str]:
    """The name and the unit in "FI-101 [kg/h]", "FI-101 (kg/h)" or "FI-101, kg/h"."""
    match = _UNIT.fullmatch(name)
    return (match[1], "".join(filter(None, match.groups()[1:])).strip()) if match else (name, "")


def words(name: str) -> list[str]:
    """The words of a name in lower case, split also at a capital as in TimeSec."""
    return re.findall(r"[^\W\d_]+", _WORD_BREAK.sub(" ", tidy(name)).casefold())


def time_likeness(name: str) -> int:
    """2 for a name that says time and no more, 1 for one that mentions it, else 0."""
    stem, unit = split_unit(name)
    said = [word for word in words(stem) if word not in _FILLERS]
    if folded(stem) == "xvalue":  # LabVIEW's
        return 2
    if re.search(r"\d", name) and not re.search(_TIME, name, re.I):
        return 0  # T1 and T-101 are temperatures.
    if said and all(word in _TIME_WORDS or seconds_per(word) for word in said):
        # T may be a temperature, h a level and Min a minimum.
        is_symbol = stem == "T" or (len(stem) <= 3 and seconds_per(stem))
        is_doubtful = not seconds_per(unit) if unit else is_symbol
        return 1 if is_doubtful else 2
    return int(any(len(word) > 2 and word in _TIME_WORDS for word in said))


def time_unit_in(name: str) -> str:
    """The unit in "time [s]", "t_h", "millis" or "Minutes since start", or ""."""
    *others, last = words(name) or [""]
    if unit := split_unit(name)[1] or (last if last == "m" or seconds_per(last) else ""):
        return unit.removeprefix("in ")
    return next((word for word in others if len(word) > 1 and seconds_per(word)), "")


def seconds_per(unit: str) -> float | None:
    """The length of a time unit in seconds, or None if it is not one."""
    unit = tidy(unit).rstrip(".")
    try:
        return seconds_in(unit)
    except InputError:
        return _MORE_UNITS.get(unit.casefold())
