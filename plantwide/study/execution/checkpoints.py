"""Finished chunks on disk, so that a study that was stopped goes on where it was."""

import hashlib
import io
import json
import shutil
import time
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from plantwide.engine.failure import Failure
from plantwide.files import write_atomically, writing
from plantwide.study.execution.chunks import Tally
from plantwide.study.execution.executors import Finished
from plantwide.study.execution.versions import CODE, versions

_GRACE_SECONDS = 1.0  # a study that is over by then is quicker redone than stored
_ARRAYS = ("segment_loss", "settled_excess", "beyond_bounds", "band", "whole")


class Checkpoints:
    """The chunks of the study `study_id`, kept in a `folder` inside its output folder.

    Only the same code and libraries find them again, since others may give other numbers.
    """

    def __init__(self, out: Path, study_id: str) -> None:
        self._out, self._prefix = out, f".chunks-{study_id}"
        maker = hashlib.sha256(f"{CODE}{versions()}".encode()).hexdigest()[:12]
        self.folder = out / f"{self._prefix}-{maker}"

    def found(self, chunks: Sequence[range]) -> Finished:
        """Those of `chunks` that are there. A damaged one is not, and so is run again."""
        for chunk in chunks if self.folder.is_dir() else ():
            try:
                tallies = _unpacked(self._path(chunk))
            except (OSError, ValueError, KeyError, EOFError, BadZipFile):
                continue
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
            with writing(self._out):
                write_atomically(self._path(chunk), _packed(tallies))

    def _path(self, chunk: range) -> Path:
        return self.folder / f"{chunk.start}-{chunk.stop}.npz"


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
