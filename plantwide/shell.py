"""Command lines that a user can paste into a shell."""

import re
import shlex
import sys
from collections.abc import Iterable

_BARE = re.compile(r"[\w+:./-]+")
_BARE_ON_WINDOWS = re.compile(r"[\w+:./\\-]+")
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(r'[$`"\\!]')  # to a POSIX shell


def command_line(words: Iterable[str]) -> str:
    """`words` in double quotes where needed, which cmd.exe, PowerShell and POSIX shells all remove.

    A word that they would read differently is quoted for cmd.exe on Windows, and else for POSIX.
    """
    return " ".join(map(_for_windows if sys.platform == "win32" else _for_posix, words))


def _for_posix(word: str) -> str:
    if _SPECIAL_IN_DOUBLE_QUOTES.search(word):
        return shlex.quote(word)
    return word if _BARE.fullmatch(word) else f'"{word}"'


def _for_windows(word: str) -> str:
    if _BARE_ON_WINDOWS.fullmatch(word):
        return word
    # A backslash escapes only where a quote follows it.
    escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'
