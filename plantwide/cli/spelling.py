"""Symbols spelt out for a stream whose code page lacks them, such as a pipe on Windows."""

import codecs
import re
import unicodedata
from typing import TextIO

_HANDLER = "plantwide-spell"
_SYMBOLS = {
    "→": "->",
    "←": "<-",
    "≤": "<=",
    "≥": ">=",
    "±": "+/-",
    "≈": "~",
    "∞": "inf",
    "−": "-",
    "–": "-",
    "‑": "-",
    "×": "x",
    "·": "*",
    "∘": "o",
    "‖": "||",
    "′": "'",
    "∇": "grad ",
    "∂": "d",
    "√": "sqrt",
    "∫": "integral",
    "°": "deg",
    "½": "1/2",
    "µ": "u",
    "“": '"',
    "”": '"',
    "‘": "'",
    "’": "'",
    "λ": "lambda",
    "Λ": "Lambda",
}
_RAISED = re.compile("[⁰¹²³⁴-⁹⁺⁻ⁿᵀᵏʳ]+")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def spell_out(stream: TextIO) -> None:
    """Make `stream` spell what it cannot encode."""
    codecs.register_error(_HANDLER, _spelt)
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors=_HANDLER)


def as_written(text: str, stream: TextIO) -> str:
    """`text` as `stream` will show it, for those who need its width."""
    if getattr(stream, "errors", None) != _HANDLER:
        return text
    return text.encode(stream.encoding, _HANDLER).decode(stream.encoding)


def _spelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    if raised := _RAISED.match(error.object, error.start):
        return "^" + "".join(map(_in_ascii, raised[0])), raised.end()
    return _in_ascii(error.object[error.start]), error.start + 1


def _in_ascii(letter: str) -> str:
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    parts = unicodedata.normalize("NFKD", letter)
    bare = "".join(_SYMBOLS.get(part, part) for part in parts if not unicodedata.combining(part))
    # An escape still tells two names apart, which question marks do not.
    return bare if bare.isascii() else letter.encode("ascii", "backslashreplace").decode()
