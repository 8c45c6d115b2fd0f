"""The data of a CasADi function, such as a table's grid, for which CasADi has no accessor."""

import casadi as ca
import numpy as np

from plantwide.model.algebra import Array

_TYPES = {ord("d"): "<f8", ord("J"): "<i8"}


class Fields:
    """Reads a function's serialization, in which the option `debug` puts a name before each field.

    A field is a letter for its type and then its bytes. A vector is V, its length and its entries.
    """

    def __init__(self, function: ca.Function) -> None:
        text = function.serialize({"debug": True})
        halves = np.frombuffer(text.encode(), np.uint8) - np.uint8(ord("a"))
        self._bytes = (halves[::2] | halves[1::2] << 4).tobytes()

    def integer(self, name: str) -> int:
        """The first field of this name."""
        return int(self._entries(self._start(name), 1)[0])

    def vector(self, name: str, *, last: bool = False) -> Array:
        """The first field of this name, or the `last`."""
        start = self._start(name, last) + 1
        (length,) = self._entries(start, 1)
        return self._entries(start + 9, length) if length else np.zeros(0)

    def _start(self, name: str, last: bool = False) -> int:
        key = len(name).to_bytes(4, "little") + name.encode()
        return (self._bytes.rindex if last else self._bytes.index)(key) + len(key)

    def _entries(self, start: int, count: int) -> Array:
        layout = np.dtype([("type", "u1"), ("value", _TYPES[self._bytes[start]])])
        return np.array(np.frombuffer(self._bytes, layout, count, start)["value"])
