"""Finished chunks on disk, so that a study that was stopped goes on where it was."""

import hashlib
import io
import json
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import numpy as np

from plantwide.engine.failure import Failure
from plantwide.files import write_atomically, writing
from plantwide.study.execution.chunks import Tally
from plantwide.study.execution.executors import Finished
from plantwide.study.execution.provenance import Marks, Provenance

_MARKS = "code.json"
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile)
_T = TypeVar("_T")
_GRACE_SECONDS = 1.0  # a study that is over by then is quicker redone than stored
_ARRAYS = ("segment_loss", "settled_excess", "beyond_bounds", "band", "whole", "performance")


class Checkpoints:
    """The finished parts of the study `study_id`, in folders inside its output folder.

    Each folder holds the marks of the code that computed its parts. Only the same code finds them
    again, since other code may give other numbers.
    """

    def __init__(self, out: Path, study_id: str, provenance: Provenance) -> None:
        self._out, self._prefix, self._provenance = out, f".chunks-{study_id}-", provenance
        self._marks: Marks | None = None
        self._folder = out
        self._usable: dict[Path, Marks] = {}
        self.notes: list[str] = []
        """What was found but not used."""
        for folder in sorted(out.glob(".chunks-*")):
            if not folder.name.startswith(self._prefix):
                self._note(f"the finished runs in {folder} are of another study or other code")
                continue
            try:
                self._usable[folder] = json.loads((folder / _MARKS).read_bytes())
            except _UNREADABLE:
                self._note("the runs that were done are discarded, as their code is not known")
        self.outdated()

    def outdated(self) -> bool:
        """Give up the folders of other code, and tell whether there were any.

        Ask again once the rest is done: only a module that is imported shows where it comes from.
        """
        before = len(self._usable)
        for folder, marks in list(self._usable.items()):
            try:
                change = self._provenance.change_since(marks)
            except _UNREADABLE:
                change = _MARKS
            if change:
                del self._usable[folder]
                self._note(f"the runs that were done are discarded, as {change} has changed")
        return len(self._usable) < before

    def read(self, name: str, reader: Callable[[Path], _T]) -> _T | None:
        """What `reader` makes of a stored file. A damaged one is None, and so is computed again."""
        for folder in self._usable:
            try:
                return reader(folder / name)
            except _UNREADABLE:
                continue
        return None

    def write(self, files: Mapping[str, bytes]) -> None:
        """Store files by name, as the work of the code that has run until now."""
        with writing(self._out):
            if (marks := self._provenance.marks()) != self._marks:
                text = json.dumps(marks, sort_keys=True).encode()
                self._folder = self._out / (self._prefix + hashlib.sha256(text).hexdigest()[:12])
                write_atomically(self._folder / _MARKS, text)
                self._marks = marks
            for name, content in files.items():
                write_atomically(self._folder / name, content)

    def found(self, chunks: Sequence[range]) -> Finished:
        """Those of `chunks` that are there."""
        for chunk in chunks:
            if (tallies := self.read(_name(chunk), _unpacked)) is not None:
                yield chunk, tallies

    def keeping(self, finished: Finished) -> Finished:
        """Pass chunks on, and store them once the study has lasted, or if it is interrupted."""
        started, unsaved = time.monotonic(), dict[range, dict[str, Tally]]()
        try:
            for chunk, tallies in finished:
                unsaved[chunk] = tallies
                if time.monotonic() - started > _GRACE_SECONDS:
                    self._store(unsaved)
                yield chunk, tallies
        except KeyboardInterrupt:
            self._store(unsaved)
            raise

    def clear(self) -> None:
        """Remove them, and those that other code left, once the results are stored."""
        for folder in self._out.glob(f"{self._prefix}*"):
            shutil.rmtree(folder, ignore_errors=True)

    def _store(self, unsaved: dict[range, dict[str, Tally]]) -> None:
        while unsaved:
            chunk, tallies = unsaved.popitem()
            self.write({_name(chunk): _packed(tallies)})

    def _note(self, text: str) -> None:
        if (note := f"not resumed: {text}") not in self.notes:
            self.notes.append(note)


def _name(chunk: range) -> str:
    return f"{chunk.start}-{chunk.stop}.npz"


def _packed(tallies: dict[str, Tally]) -> bytes:
    arrays: dict[str, Any] = {}
    index = []
    for number, (name, tally) in enumerate(tallies.items()):
        arrays |= {f"{number}.{key}": getattr(tally, key) for key in _ARRAYS}
        arrays[f"{number}.columns"] = np.array(list(tally.columns.values()))
        failures = [(run, *astuple(failure)) for run, failure in tally.failures.items()]
        index.append((name, list(tally.columns), failures, tally.seconds))
    np.savez(buffer := io.BytesIO(), index=json.dumps(index), **arrays)
    return buffer.getvalue()


def _unpacked(path: Path) -> dict[str, Tally]:
    with path.open("rb") as file, np.load(file) as arrays:
        index = json.loads(arrays["index"].item())
        return {
            name: Tally(
                columns=dict(zip(columns, arrays[f"{number}.columns"], strict=True)),
                failures={run: Failure(*failure) for run, *failure in failures},
                seconds=seconds,
                **{key: arrays[f"{number}.{key}"] for key in _ARRAYS},
            )
            for number, (name, columns, failures, seconds) in enumerate(index)
        }
