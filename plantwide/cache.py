"""What can be computed again, such as a kernel, on disk. No failure here is an error.

Processes share the folder without a lock: an entry appears by a rename, is read whole and is
checked against its digest, and one that is gone is computed again.
"""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Literal

import platformdirs

from plantwide.files import write_atomically

MOST_BYTES = 256 * 2**20
Kind = Literal["kernel", "starts"]

_DIGEST = hashlib.sha256().digest_size
# Entries, and the drafts of a process that was killed. The folder may hold a user's files too.
_OWN_FILE = re.compile(r"\.?[0-9a-f]{40}\.(kernel|starts)(\..*\.part)?")


def cache_folder() -> Path:
    """Where the entries are kept. It can be deleted at any time."""
    return Path(os.environ.get("PLANTWIDE_CACHE") or platformdirs.user_cache_dir("plantwide"))


def load(kind: Kind, identity: str) -> bytes | None:
    """What was kept for `identity`, unless it is gone or damaged."""
    path = _path(kind, identity)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # Many file systems do not record when a file was read.
    content = stored[_DIGEST:]
    return content if hashlib.sha256(content).digest() == stored[:_DIGEST] else None


def keep(kind: Kind, identity: str, content: bytes, *, then_trim: bool = True) -> None:
    """Store an entry. Whoever stores many may `trim` once, after the last."""
    with suppress(OSError):
        write_atomically(_path(kind, identity), hashlib.sha256(content).digest() + content)
    if then_trim:
        trim()


def trim() -> None:
    """Remove the least recently used entries past `MOST_BYTES`."""
    with suppress(OSError):
        _trim()


def _path(kind: Kind, identity: str) -> Path:
    return cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:40]}.{kind}"


def _trim() -> None:
    files = []
    with os.scandir(cache_folder()) as entries:
        for entry in (entry for entry in entries if _OWN_FILE.fullmatch(entry.name)):
            with suppress(OSError):
                status = entry.stat()
                files.append((status.st_mtime_ns, status.st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                Path(path).unlink()
