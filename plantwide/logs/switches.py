"""Signals that are logged as words for two states, such as ON and OFF."""

import numpy as np

from plantwide.logs.cells import Cells, Floats, Notes

_PAIRS = (
    "on/off true/false yes/no high/low open/closed opened/close open/shut run/stop "
    "running/stopped start/stop started/stopped active/inactive enabled/disabled "
    "ein/aus an/aus wahr/falsch auf/zu ja/nein vrai/faux verdadero/falso vero/falso waar/onwaar "
    "sann/usann sant/falskt"
)
_STATES = {
    word: value
    for pair in _PAIRS.split()
    for word, value in zip(pair.split("/"), (1.0, 0.0), strict=True)
}


def is_state(text: str) -> bool:
    """Whether the text is a word for on or off."""
    return text.casefold() in _STATES


def with_states(cells: Cells, numbers: Floats, notes: Notes) -> Floats:
    """The `numbers` in the cells, with 1 and 0 for the words.

    Among other numbers, a word like "High" or "Off" stands for a missing value, and stays NaN.
    """
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        return numbers
    values, read = numbers.copy(), {}
    for word, rows in cells.by_shape():
        if is_state(word):
            values[rows] = _STATES[word.casefold()]
            read[word.casefold()] = f"{word!r} as {values[rows[0]]:g}"
    if read:
        notes.append(f"Read {' and '.join(read.values())}.")
    return values
