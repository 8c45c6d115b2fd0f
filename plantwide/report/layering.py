"""Placing the boxes of a diagram in columns, with few crossings (after Sugiyama's method)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from statistics import fmean

PORT_PITCH = 20.0
_GAP = 14.0
_SORTING_SWEEPS, _SWEEPS = 3, 8


@dataclass(eq=False)
class Node:
    """A box, or the passage of a wire through a column. `y` is its middle."""

    column: int
    height: float = 4.0
    y: float = 0.0
    incoming: list["Link"] = field(default_factory=list)
    outgoing: list["Link"] = field(default_factory=list)

    def port(self, link: "Link") -> float:
        """The height at which a link arrives."""
        return self.y + PORT_PITCH * (self.incoming.index(link) - (len(self.incoming) - 1) / 2)


@dataclass(eq=False)
class Link:
    """A wire from one column to the next. Without a `source`, it adapts to its `target`."""

    source: Node | None
    target: Node

    def __post_init__(self) -> None:
        self.target.incoming.append(self)
        if self.source:
            self.source.outgoing.append(self)

    @property
    def slope(self) -> float:
        """How much lower it ends than it starts."""
        return self.target.port(self) - self.source.y if self.source else 0.0


def connect(source: Node | None, target: Node, nodes: list[Node]) -> list[Link]:
    """The links to `target` from `source`, or from the left edge. Passages join `nodes`."""
    passages = [Node(c) for c in range(source.column + 1 if source else 0, target.column)]
    nodes += passages
    return [Link(a, b) for a, b in zip([source, *passages], [*passages, target], strict=True)]


def arrange(nodes: Sequence[Node]) -> None:
    """Set each node's `y` so that none overlap, and links are as level as can be."""
    order = _depth_first(nodes)
    columns: list[list[Node]] = [[] for _ in range(1 + max(node.column for node in nodes))]
    for node in sorted(nodes, key=order.__getitem__):
        columns[node.column].append(node)
    for column in columns:
        _pack(column)
    for sweep in range(_SWEEPS + 1):
        backward = sweep % 2 == 0
        for column in reversed(columns) if backward else columns:
            for node in column:
                links = node.outgoing if backward else [k for k in node.incoming if k.source]
                if 0 < sweep <= _SORTING_SWEEPS and not backward:
                    _untangle(node)
                if links:
                    node.y += (1 if backward else -1) * fmean(link.slope for link in links)
            if 1 < sweep <= _SORTING_SWEEPS and backward:
                column.sort(key=lambda node: node.y)
            _pack(column)
    for node in nodes:
        _untangle(node)


def _depth_first(nodes: Sequence[Node]) -> dict[Node, int]:
    """An order from the ends of the wires backward, in which a tree has no crossings."""
    order: dict[Node, int] = {}
    numbers = count()
    waiting = [node for node in reversed(nodes) if not node.outgoing]
    while waiting:
        if (node := waiting.pop()) not in order:
            order[node] = next(numbers)
            waiting += [link.source for link in reversed(node.incoming) if link.source]
    return order


def _untangle(node: Node) -> None:
    heights = {link: link.source.y if link.source else node.port(link) for link in node.incoming}
    node.incoming.sort(key=heights.__getitem__)


def _pack(column: Sequence[Node]) -> None:
    """Move nodes as little as it takes to keep them in order and apart, by pooling neighbours."""
    offsets, bottom = [], 0.0
    pools: list[list[float]] = []
    for node in column:
        offsets.append(bottom + node.height / 2)
        bottom += node.height + _GAP
        pools.append([node.y - offsets[-1]])
        while len(pools) > 1 and fmean(pools[-2]) > fmean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    shifts = (fmean(pool) for pool in pools for _ in pool)
    for node, offset, shift in zip(column, offsets, shifts, strict=True):
        node.y = offset + shift
