"""A scenario's keys from TOML, and the refusal of what is too deep or too large to handle."""

import re
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from plantwide.errors import InputError, shown
from plantwide.files import read_text

MOST_LEVELS = 32

_TOO_DEEP = f"lists or tables are nested over {MOST_LEVELS} levels deep; flatten them"
_KEY = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
# The parser's time and memory grow with the square of the number of parts in a dotted key.
_LONG_KEY = re.compile(rf"^[ \t\[]*+(?:{_KEY}[ \t]*+\.[ \t]*+){{{MOST_LEVELS}}}", re.MULTILINE)


def read_toml(path: Path) -> dict[str, Any]:
    """The keys in a scenario file."""
    if path.suffix.casefold() == ".py":
        raise InputError(f'{path} is not a scenario; write a TOML file with plant = "{path.name}"')
    text = read_text(path)
    if deep := _LONG_KEY.search(text):
        raise InputError(f"{path}: {_place(deep)}: {_TOO_DEEP}")
    # Word processors and web pages swap in these look-alikes.
    plain = text.translate(str.maketrans("“”„‘’\u00a0−", '"""\'\' -'))
    for attempt in (text, plain):
        try:
            return tomllib.loads(attempt)
        except tomllib.TOMLDecodeError as error:
            problem = error
        except RecursionError:
            raise InputError(f"{path}: {_TOO_DEEP}") from None
        except ValueError:  # Python reads no integer past some thousand digits.
            longest = max(re.finditer(r"[\d_]+", text), key=lambda digits: len(digits[0]))
            raise InputError(
                f"{path}: {_place(longest)}: an integer of {len(longest[0]):,} digits is too "
                "large; give a smaller number"
            ) from None
    raise InputError(f"{path} is not valid TOML: {problem}; text and times with units need quotes")


def check_sizes(value: object, field: str = "", level: int = 0) -> None:
    """Refuse keys that are nested too deeply, and integers beyond the range of floating point."""
    if level > MOST_LEVELS:
        raise InputError(f"{field[:40]}...: {_TOO_DEEP}")
    if isinstance(value, Mapping):
        for key, item in value.items():
            check_sizes(item, f"{field}.{key}" if field else str(key), level + 1)
    elif isinstance(value, list | tuple):
        for number, item in enumerate(value, start=1):
            check_sizes(item, f"{field}[{number}]", level + 1)
    elif isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{field}: {shown(value)} is too large; give a smaller number")


def _place(found: re.Match[str]) -> str:
    """The number of the line, and how it begins."""
    before = found.string[: found.start()].split("\n")
    beginning = (before[-1] + found[0])[:30]
    return f"line {len(before)} ({beginning}...)"
