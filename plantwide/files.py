"""Reading text as people save it, and writing files so that none is left half done."""

import codecs
import io
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from plantwide.errors import InputError, unknown

MOST_BYTES = 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_CODE_PAGES = (_WESTERN, "cp1250", "cp1251", "cp932", "cp949", "cp950", "gb18030")
# Western accents stand alone or in pairs; other scripts fill whole words with such bytes.
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_VALID_NON_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
_MOST_LINES_SAMPLED = 200


class Decoded(NamedTuple):
    """A file's `text`, and the code page that was guessed for it, or "" if there was no doubt."""

    text: str
    guess: str = ""


def read_text(path: Path) -> str:
    """A file's text with plain line ends, whatever its encoding."""
    with suppress(OSError):  # Reading it reports that.
        if path.stat().st_size > MOST_BYTES:
            raise InputError(
                f"{path} is over {MOST_BYTES / 2**30:g} GiB; check that it is the file"
            )
    return decode(read_bytes(path), path).text


def read_bytes(path: Path, most: int = -1) -> bytes:
    """A file's content, or no more than its first `most` bytes."""
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def decode(data: bytes, name: object, encoding: str | None = None) -> Decoded:
    """`data` as text with plain line ends. Errors call it `name`."""
    try:
        text, guess = Decoded(data.decode(encoding)) if encoding else _detected(data)
    except LookupError:
        raise unknown("encoding", str(encoding), ("utf-8", "utf-16", *_CODE_PAGES)) from None
    except UnicodeError:
        kind = encoding or "a known encoding"
        raise InputError(f"{name} is not text in {kind}; save it as UTF-8") from None
    return Decoded(text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), guess)


def _detected(data: bytes) -> Decoded:
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return Decoded(data.decode(marked))
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(odd - even) > len(data[:4096]) // 4:
        return Decoded(data.decode("utf-16-le" if odd > even else "utf-16-be"))
    try:
        return Decoded(data.decode())
    except UnicodeDecodeError:
        return _guessed(data)


def _guessed(data: bytes) -> Decoded:
    foreign_lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(foreign_lines, _MOST_LINES_SAMPLED))
    if data.startswith(codecs.BOM_UTF8) or _is_mostly_utf8(sample):
        text = data.decode(errors="surrogateescape")
        return Decoded(_STRAY_BYTE.sub(_as_western, text), "utf-8")
    code_page = _code_page(sample)
    return Decoded(data.decode(code_page, errors="replace"), code_page)


def _is_mostly_utf8(sample: bytes) -> bool:
    text = sample.decode(errors="surrogateescape")
    return len(_VALID_NON_ASCII.findall(text)) >= len(_STRAY_BYTE.findall(text))


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(_WESTERN, errors="replace")


def _code_page(sample: bytes) -> str:
    if not _FOREIGN_WORD.search(sample):
        return _WESTERN
    from charset_normalizer import from_bytes  # Few files need it, and it is slow to import.

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else _WESTERN


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file to write, of which a reader sees either all of the old or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}.part")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    """Write `data` by way of `atomically`."""
    with atomically(path) as file:
        file.write(data)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Report a folder that cannot be written as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; choose another --out"
        ) from None


def cache_folder() -> Path:
    """Where what can be computed again is kept: `PLANTWIDE_CACHE`, or the user's cache folder."""
    import platformdirs

    return Path(os.environ.get("PLANTWIDE_CACHE") or platformdirs.user_cache_dir("plantwide"))
