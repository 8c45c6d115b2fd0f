"""Compiled kernels on disk. A run does not depend on them, so no failure here is an error.

Processes share the folder without a lock: a kernel appears by a rename, is read whole and is
checked against its digest, and one that is gone is compiled again.
"""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

from plantwide.files import write_atomically

MOST_BYTES = 256 * 2**20

_DIGEST = hashlib.sha256().digest_size
# Kernels, and the drafts of a process that was killed. The folder may hold a user's files too.
_OWN_FILE = re.compile(r"[0-9a-f]{40}\.kernel|\.[0-9a-f]{40}\.kernel\..*\.part")


def cache_folder() -> Path:
    """Where compiled kernels are kept. It can be deleted at any time."""
    return Path(os.environ.get("PLANTWIDE_CACHE") or platformdirs.user_cache_dir("plantwide"))


def load(identity: str) -> bytes | None:
    """The machine code that was kept for `identity`, unless it is gone or damaged."""
    path = _path(identity)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # Many file systems do not record when a file was read.
    code = stored[_DIGEST:]
    return code if hashlib.sha256(code).digest() == stored[:_DIGEST] else None


def keep(identity: str, code: bytes) -> None:
    """Store machine code, and remove the least recently used kernels past `MOST_BYTES`."""
    with suppress(OSError):
        write_atomically(_path(identity), hashlib.sha256(code).digest() + code)
    with suppress(OSError):
        _trim()


def _path(identity: str) -> Path:
    return cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:40]}.kernel"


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
