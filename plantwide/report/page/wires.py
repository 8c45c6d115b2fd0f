"""The wires of a structure: which signals go from where to where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any, Literal, TypeAlias

from plantwide.model.signals import APPLIED, DELAYED, FRESH, IDEAL

Kind: TypeAlias = Literal["plain", "ideal", "delayed"]
Wiring: TypeAlias = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Wire:
    """All signals of one kind between two blocks, by their indices. None is the plant."""

    source: int | None
    target: int | None
    kind: Kind
    signals: tuple[str, ...]


def wires_of(wiring: Wiring, sensors: Sequence[str], inputs: Sequence[str]) -> list[Wire]:
    """The wires, but for those that serve a block's own anti-windup or mark a fresh sample."""
    writers = {name: index for index, block in enumerate(wiring) for name in block["writes"]}
    bundles: dict[tuple[int | None, int | None, Kind], list[str]] = {}
    for index, block in enumerate(wiring):
        for name in sorted(dict.fromkeys(block["reads"]), key=lambda n: n.startswith(DELAYED)):
            signal = name.partition(".")[2] if name.startswith(DELAYED) else name
            is_applied = name.startswith(APPLIED)
            if name.startswith(FRESH) or (is_applied and writers.get(signal) == index):
                continue
            source = None if signal in (inputs if is_applied else sensors) else writers.get(signal)
            kind: Kind = "ideal" if name.startswith(IDEAL) else "plain"
            if source is not None and signal != name:
                kind = "delayed"
            bundles.setdefault((source, index, kind), []).append(name)
    for name in inputs:
        if name in writers:
            bundles.setdefault((writers[name], None, "plain"), []).append(name)
    return [Wire(*ends, tuple(signals)) for ends, signals in bundles.items()]


def columns_of(count: int, wires: Sequence[Wire]) -> list[int]:
    """For each block, a column to the right of all that it reads without delay."""
    sources: dict[int, list[int]] = {index: [] for index in range(count)}
    for wire in wires:
        if wire.source is not None and wire.target is not None and wire.kind != "delayed":
            sources[wire.target].append(wire.source)
    order, columns = list(TopologicalSorter(sources).static_order()), [0] * count
    for index in order:
        columns[index] = max((columns[source] + 1 for source in sources[index]), default=0)
    for index in reversed(order):  # A block belongs next to its first reader.
        readers = [columns[other] for other in order if index in sources[other]]
        columns[index] = min(readers, default=columns[index] + 1) - 1
    return columns
