"""The geometry of a block diagram, in pixels, for the template diagram.html.

Signals flow from left to right, from the plant's measurements to its inputs, and the plant
closes the loop below. Delayed signals between blocks return above.
"""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from plantwide.report.page.layering import PORT_PITCH, Link, Node, arrange, connect
from plantwide.report.page.wires import Wire, Wiring, columns_of, wires_of
from plantwide.report.words import shortened, width

_FONT, _LINE = 12.0, 15.0
_EDGE, _BEND, _LANE, _PLANT_DROP = 8.0, 34.0, 9.0, 34.0
_LABEL_EMS, _TITLE_LETTERS = 13, 12


@dataclass(frozen=True)
class Box:
    """A block: its number, its corner and size, and its lines of text with their baselines."""

    number: int
    x: float
    y: float
    width: float
    height: float
    lines: list[tuple[float, str]]


@dataclass(frozen=True)
class Arrow:
    """A wire: its SVG path, the point where it ends, and its label."""

    wire: Wire
    path: str
    x: float
    y: float
    text: str


class Diagram:
    """The `boxes` and `arrows` of a structure with at least one block.

    The measurements rise at `left` up to `left_top`, the inputs descend at `right` from
    `right_top`, and the plant lies at `plant_y`.
    """

    def __init__(self, wiring: Wiring, sensors: Sequence[str], inputs: Sequence[str]) -> None:
        wires = wires_of(wiring, sensors, inputs)
        self._titles = [_title(block["block"]) for block in wiring]
        self._blocks = [Node(column) for column in columns_of(len(wiring), wires)]
        self._delayed = [wire for wire in wires if wire.kind == "delayed"]
        self._last = 1 + max(node.column for node in self._blocks)
        nodes, self._routes = self._wired(wires)
        arrange(nodes)
        top = min(node.y - node.height / 2 for node in nodes)
        for node in nodes:
            node.y += _EDGE + 10 + _LANE * len(self._delayed) - top
        self._measure_columns()

        self.boxes = [self._box(index) for index in range(len(wiring))]
        self.arrows = [self._arrow(wire) for wire in wires]
        self.plant_y = max(node.y + node.height / 2 for node in nodes) + _PLANT_DROP
        self.left, self.right = _EDGE, self._box_x[-1]
        self.width, self.height = self.right + _EDGE, self.plant_y + 16 + _EDGE
        starts = (r[0].target.port(r[0]) for w, r in self._routes.items() if w.source is None)
        self.left_top = min(starts, default=None)
        self.right_top = min((a.y for a in self.arrows if a.wire.target is None), default=None)

    def _wired(self, wires: Sequence[Wire]) -> tuple[list[Node], dict[Wire, list[Link]]]:
        nodes: list[Node] = []
        routes = {}
        for wire in wires:
            if wire.target is None:
                nodes.append(target := Node(self._last))
            else:
                target = self._blocks[wire.target]
            source = None if wire.source is None else self._blocks[wire.source]
            delayed = wire.kind == "delayed"
            routes[wire] = [Link(None, target)] if delayed else connect(source, target, nodes)
        for node, title in zip(self._blocks, self._titles, strict=True):
            node.height = max(PORT_PITCH * len(node.incoming) + 8, _LINE * len(title) + 22)
        return [*nodes, *self._blocks], routes

    def _measure_columns(self) -> None:
        """Each column has room for wires to bend, then for their labels, then for its boxes."""
        labels, self._widths = [0.0] * (self._last + 1), [0.0] * (self._last + 1)
        for wire, route in self._routes.items():
            column = route[-1].target.column
            labels[column] = max(labels[column], _FONT * width(_label(wire.signals)) + 16)
        for node, title in zip(self._blocks, self._titles, strict=True):
            needed = _FONT * max(map(width, title)) + 20
            self._widths[node.column] = max(self._widths[node.column], needed, 56)
        bends = [8.0, *[_BEND] * self._last]
        bends = [bend + 4 * len(self._delayed) for bend in bends]
        sizes = map(sum, zip(bends, labels, self._widths, strict=True))
        self._start_x = list(accumulate(sizes, initial=_EDGE))[:-1]
        self._label_x = [x + bend for x, bend in zip(self._start_x, bends, strict=True)]
        self._box_x = [x + label for x, label in zip(self._label_x, labels, strict=True)]

    def _box(self, index: int) -> Box:
        node, title = self._blocks[index], self._titles[index]
        first = node.y + 7 - _LINE * (len(title) - 1) / 2
        lines = [(first + _LINE * row, text) for row, text in enumerate(title)]
        x, y = self._box_x[node.column], node.y - node.height / 2
        return Box(index + 1, x, y, self._widths[node.column], node.height, lines)

    def _arrow(self, wire: Wire) -> Arrow:
        route = self._routes[wire]
        x, y = self._box_x[route[-1].target.column], route[-1].target.port(route[-1])
        if wire.source is None:
            path = f"M{_EDGE:.0f} {route[0].target.port(route[0]):.0f}"
        else:
            source = self._blocks[wire.source]
            column = source.column + 1
            path = f"M{self._start_x[column]:.0f} {source.y:.0f}"
            if wire.kind == "delayed":
                lane = self._delayed.index(wire)
                up, down = self._start_x[column] + 5, self._label_x[route[0].target.column] - 2
                path += f"H{up + 4 * lane:.0f}V{_EDGE + _LANE * lane:.0f}"
                path += f"H{down - 4 * lane:.0f}V{y:.0f}"
        for link in route:
            if link.source:
                start, end = self._start_x[link.target.column], self._label_x[link.target.column]
                middle, a, b = (start + end) / 2, link.source.y, link.target.port(link)
                path += f"H{start:.0f}C{middle:.0f} {a:.0f} {middle:.0f} {b:.0f} {end:.0f} {b:.0f}"
        return Arrow(wire, f"{path}H{x - 6:.0f}", x, round(y), _label(wire.signals))


def _title(kind: str) -> list[str]:
    """A class's name as words, on a few short lines."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", kind)
    return textwrap.wrap(words, _TITLE_LETTERS, max_lines=4, placeholder="…") or [""]


def _label(signals: Sequence[str]) -> str:
    """The signals' names or, if they are too long, their family or the first, and a count."""
    text = ", ".join(signals)
    if len(signals) == 1 or width(text) <= _LABEL_EMS:
        return shortened(text, _LABEL_EMS)
    family, dot, _ = signals[0].partition(".")
    if all(name.startswith(family + dot) for name in signals) and dot:
        return f"{shortened(family, _LABEL_EMS - 3)}.* ({len(signals)})"
    return f"{shortened(signals[0], _LABEL_EMS - 5)} + {len(signals) - 1} more"
