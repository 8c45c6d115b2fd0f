"""Placing the boxes of a diagram in columns, with few crossings (after Sugiyama's method)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from random import Random
from statistics import fmean

PORT_PITCH = 20.0
_GAP = 14.0
_SWEEPS = 8
_EFFORT = 2000  # orders tried, times nodes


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
    """Set each node's `y` so that none overlap, few links cross, and all are as level as can be."""
    columns = _ordered(nodes)
    for column in columns:
        _pack(column)
    for sweep in range(_SWEEPS + 1):
        backward = sweep % 2 == 0
        for column in reversed(columns) if backward else columns:
            for node in column:
                _untangle(node)
                if links := node.outgoing if backward else [k for k in node.incoming if k.source]:
                    node.y += (1 if backward else -1) * fmean(link.slope for link in links)
            _pack(column)


def _ordered(nodes: Sequence[Node]) -> list[list[Node]]:
    """The columns from top to bottom: the order with the fewest crossings among some tried."""
    ends, random = [node for node in nodes if not node.outgoing], Random(0)
    tried = []
    for _ in range(max(1, _EFFORT // len(nodes))):
        columns: list[list[Node]] = [[] for _ in range(1 + max(node.column for node in nodes))]
        for node in _depth_first(ends):
            columns[node.column].append(node)
        ports = {node: list(node.incoming) for node in nodes}
        tried.append((sum(map(_crossings, columns, columns[1:])), columns, ports))
        if not tried[-1][0]:
            break
        random.shuffle(ends)
        for node in nodes:
            random.shuffle(node.incoming)
    _, columns, ports = min(tried, key=lambda attempt: attempt[0])
    for node in nodes:
        node.incoming = ports[node]
    return columns


def _crossings(left: list[Node], right: list[Node]) -> int:
    place = {node: index for index, node in enumerate(right)}
    links = [(i, place[link.target]) for i, node in enumerate(left) for link in node.outgoing]
    return sum((a - c) * (b - d) < 0 for (a, b), (c, d) in combinations(links, 2))


def _depth_first(ends: Sequence[Node]) -> list[Node]:
    """An order from the ends of the wires backward, in which a tree has no crossings."""
    order: dict[Node, None] = {}
    waiting = list(reversed(ends))
    while waiting:
        if (node := waiting.pop()) not in order:
            order[node] = None
            waiting += [link.source for link in reversed(node.incoming) if link.source]
    return list(order)


def _untangle(node: Node) -> None:
    heights = {link: link.source.y if link.source else node.port(link) for link in node.incoming}
    node.incoming.sort(key=heights.__getitem__)


def _pack(column: Sequence[Node]) -> None:
    """Move nodes as little as it takes to keep them in order and apart: isotonic regression."""
    # SciPy has it, but importing scipy.optimize would add an eighth to the time of `compare`.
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
