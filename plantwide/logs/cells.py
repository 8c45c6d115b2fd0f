"""A column of text cells, and the notes that say what became of them."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from plantwide.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_ZEROED = str.maketrans("123456789", "0" * 9)
_LOOKALIKES = str.maketrans("−–‑’", "---'", "\u200b\u200e\u200f\ufeff")
_LONGEST_CELL = 64


@dataclass(frozen=True, eq=False)
class Cells:
    """The `texts` of one column, each with the number of its line in the file."""

    texts: NDArray[np.object_]
    lines: Indices

    @classmethod
    def of(cls, texts: list[str], lines: Indices) -> Self:
        """Cells from raw text."""
        return cls(np.array([tidy(text) for text in texts], dtype=object), lines)

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, rows: NDArray[Any] | slice) -> Self:
        return type(self)(self.texts[rows], self.lines[rows])

    def by_shape(self) -> Iterator[tuple[str, Indices]]:
        """Each shape, such as "00:00" for "12:30", with its rows.

        A million cells have a handful of shapes, so a pattern is matched once for each shape.
        """
        return (item for item in self._shapes.items() if len(item[0]) <= _LONGEST_CELL)

    @cached_property
    def _shapes(self) -> dict[str, Indices]:
        if not len(self):
            return {}
        zeroed = "\n".join(self.texts).translate(_ZEROED).split("\n")
        codes, shapes = pd.factorize(np.array(zeroed, dtype=object))
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return dict(zip(shapes, rows, strict=True))

    def first(self, where: Mask) -> str:
        """The earliest of the marked cells in words, as in "line 7: 'Bad'"."""
        row = np.flatnonzero(where)[self.lines[where].argmin()]
        return f"line {self.lines[row]}: {self.texts[row][:_LONGEST_CELL]!r}"

    def refuse(self, where: Mask, problem: str) -> None:
        """Raise an error that names the first marked cell, if there is one."""
        if where.any():
            raise InputError(f"{self.first(where)} {problem}")


class Notes(list[str]):
    """Sentences about what was skipped, filled or assumed."""

    def tally(self, cells: Cells, where: Mask, sentence: str, noun: str = "row") -> None:
        """Add `sentence`, with "3 rows" for its {} and the first of them, if any are marked."""
        if number := int(where.sum()):
            counted = f"1 {noun}" if number == 1 else f"{number} {noun}s"
            place = cells.first(where) if number == 1 else f"first on {cells.first(where)}"
            self.append(f"{sentence.format(counted)} ({place}).")


def tidy(text: str) -> str:
    """Text on one line, without padding, and with plain digits, spaces and signs."""
    if text.isascii() and text.isprintable():
        return text.strip()
    plain = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return re.sub(r"[\s\x00-\x1f]+", " ", plain).strip()
