"""Reading text as people save it, and writing files so that none is left half done."""

import codecs
import errno
import io
import os
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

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
_PAUSES = (0.02, 0.1, 0.3)  # seconds; a virus scanner holds a new file for a moment

Content: TypeAlias = bytes | Callable[[BinaryIO], None] | None
"""What a file is to hold, or a function that writes that. None removes the file."""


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


class _InUse(PermissionError):
    """Windows lets nobody rename or replace a file that a program has open."""


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file of which a reader sees either all of the old or all of the new."""
    with _draft(path, data) as draft:
        _move(draft, path, blame=path)


def write_together(changes: Sequence[tuple[Path, Content]]) -> None:
    """Change files in the order given. If one cannot be changed, all stay as they were."""
    with ExitStack() as cleanup:
        drafts = [
            None if content is None else cleanup.enter_context(_draft(path, content))
            for path, content in changes
        ]
        replaced = []
        with ExitStack() as undo:
            for (path, _), draft in zip(changes, drafts, strict=True):
                if path.is_dir():
                    raise IsADirectoryError(errno.EISDIR, f"{path.name} is a folder")
                with suppress(FileNotFoundError):
                    _move(path, old := _beside(path, "old"), blame=path)
                    undo.callback(_move, old, path, blame=path)
                    replaced.append(old)
                if draft is not None:
                    _move(draft, path, blame=path)
                    undo.callback(_move, path, draft, blame=path)
            undo.pop_all()
        for old in replaced:
            with suppress(OSError):
                old.unlink()


def check_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Refuse, before the work is done, a folder that cannot be written or these files if open."""
    with writing(folder):
        whole = folder.resolve()
        nearest = next((parent for parent in (whole, *whole.parents) if parent.exists()), None)
        if nearest is None:
            raise FileNotFoundError(errno.ENOENT, "there is no such drive")
        # Not by tempfile: on Windows it takes a refusal for a name in use, and tries without end.
        trial = _beside(nearest / "trial", "part")
        try:
            (trial / whole.relative_to(nearest)).mkdir(parents=True)
        finally:
            shutil.rmtree(trial, ignore_errors=True)
        for name in names:
            with suppress(FileNotFoundError):
                _move(folder / name, folder / name, blame=folder / name)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Report a folder or a file that cannot be written as bad input."""
    try:
        yield
    except _InUse as error:
        raise InputError(
            f"cannot replace {error.filename}; close it in the program that has it open, "
            "or choose another --out"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; choose another --out"
        ) from None


@contextmanager
def _draft(path: Path, content: bytes | Callable[[BinaryIO], None]) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path, "part")
    try:
        with draft.open("wb") as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                content(file)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{os.urandom(4).hex()}.{suffix}")


def _move(source: Path, target: Path, blame: Path) -> None:
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        with suppress(PermissionError):
            source.replace(target)
            return
    raise _InUse(errno.EACCES, "it is in use", str(blame))
