"""What a study's numbers were computed with."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import plantwide
from plantwide.imports import LIBRARIES

_PACKAGES = ("analysis", "controllers", "design", "engine", "model", "study")


def source_digest() -> str:
    """It changes with the code that computes a run, also between releases."""
    folders = (Path(root, package) for package in _PACKAGES for root in plantwide.__path__)
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources).replace(b"\r", b"")).hexdigest()


CODE = source_digest()
"""Taken on import, as the files may be upgraded under a process that goes on with the old ones."""


@cache
def versions() -> dict[str, str]:
    """Those of plantwide, of Python and of the libraries that do the arithmetic."""
    own = {"plantwide": plantwide.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in LIBRARIES}
