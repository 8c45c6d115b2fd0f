"""Which code this process has imported, so that runs from different code can be told apart.

Python keeps a module as it was when it was imported, whatever happens to its file later. A digest
stands for the module only if the file has not changed since a time when it was not yet imported.
"""

import hashlib
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import plantwide

LIBRARIES = ("casadi", "llvmlite", "numpy", "pandas", "scipy")
"""They do the arithmetic. Like Python and plantwide, they are known by their versions."""

_KNOWN_BY_VERSION = frozenset((*LIBRARIES, "plantwide"))
_LOCK = threading.Lock()


@dataclass
class Imported:
    """One module, as it was first seen."""

    file: str
    spec: object
    """A reload makes a new one."""
    stamp: tuple[float, int] | None
    """The file's time and size."""
    certain: bool

    @cached_property
    def digest(self) -> str:
        """Of the code that runs. If the file may hold other code, one that matches no other."""
        digest = file_digest(self.file)
        return digest if self.certain and _stamp(self.file) == self.stamp else uuid.uuid4().hex


_seen: dict[str, Imported] = {}
_last_look = plantwide._IMPORTED_AT


def imported() -> dict[str, Imported]:
    """By name, all modules but those known by their versions. The main script goes by its file.

    Call it before importing a user's code too: it dates what is imported afterwards.
    """
    global _seen, _last_look
    with _LOCK:
        started, found = time.time(), {}
        for name, file, spec in _modules():
            module = _seen.get(name)
            if module is None or module.spec is not spec:
                stamp = _stamp(file)
                edited = stamp is not None and _last_look < stamp[0] <= time.time()
                module = Imported(file, spec, stamp, certain=not edited)
            found[name] = module
        _seen, _last_look = found, started
    return found


def file_digest(file: str) -> str:
    """It changes with a file's content, but not with its line ends."""
    try:
        return hashlib.sha256(Path(file).read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
    except OSError:
        return "absent"


def source_file(name: str) -> str | None:
    """The Python file that a module would be imported from, found without importing anything."""
    package, *rest = name.split(".")
    try:
        spec = find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec is None or not rest:
        return spec.origin if spec and spec.has_location else None
    for folder in spec.submodule_search_locations or ():
        for path in (Path(folder, *rest, "__init__.py"), Path(folder, *rest).with_suffix(".py")):
            if path.is_file():
                return str(path)
    return None


def _modules() -> Iterator[tuple[str, str, object]]:
    for name, module in sys.modules.copy().items():
        package = name.partition(".")[0]
        if package in _KNOWN_BY_VERSION or not issubclass(type(module), ModuleType):
            continue
        # Asking a lazy module for an attribute would import it.
        members: dict[str, Any] = object.__getattribute__(module, "__dict__")
        file = members.get("__file__")
        if not isinstance(file, str):
            continue
        if package in sys.stdlib_module_names and file.startswith(sys.base_prefix):
            continue
        file = getattr(members.get("__loader__"), "archive", file)  # a zip file
        is_script = name in ("__main__", "__mp_main__")
        yield file if is_script else name, file, members.get("__spec__")


def _stamp(file: str) -> tuple[float, int] | None:
    try:
        status = Path(file).stat()
    except OSError:
        return None
    return status.st_mtime, status.st_size
