"""Finding a plant's regulatory loops among the structures of its scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from plantwide.analysis.linear.model import linear_model
from plantwide.analysis.steady.inventories import levels_to_hold
from plantwide.errors import PlantwideError
from plantwide.model.block import Block
from plantwide.model.plant import Plant, names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED, IDEAL, PREVIOUS
from plantwide.study.scenario.blocks import make_block
from plantwide.study.setup.setup import Setup

Table: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class OuterLoop:
    """The controller at the top of a cascade, or a single one: it keeps `sensor` with `input`.

    `position` is that of its table. Its setpoint is `scripted` if it is not just a number.
    """

    position: int
    sensor: str
    input: str
    scripted: bool


@dataclass(frozen=True)
class Layer:
    """Some of a structure's tables by position, and the outer loops among them."""

    tables: dict[int, Table]
    loops: tuple[OuterLoop, ...] = ()

    @property
    def sensors(self) -> list[str]:
        """Those that it controls."""
        return [loop.sensor for loop in self.loops]


def regulatory_layer(setup: Setup) -> Layer:
    """The loops that a plant needs beneath every method: none, if it settles by itself.

    Otherwise they are those on the sensors that all the structures control, and on the levels,
    with whatever is wired to them. An unstable plant whose structures share only level loops
    keeps all its loops. They come from the first structure that leaves the fewest levels open.
    """
    point = setup.design_point
    linear, levels = linear_model(point), levels_to_hold(point)
    if not levels and np.all(linear.poles.real < 0):
        return Layer({})
    structures = [_Structure(setup, tables) for tables in setup.document.structures.values()]
    structures = [structure for structure in structures if structure.controlled]
    if not structures:
        return Layer({})
    shared = set.intersection(*(structure.controlled for structure in structures))
    of_levels = level_sensors(point, names(point.plant.sensors))

    def needed(structure: _Structure) -> set[str]:
        if linear.growth > 0 and shared <= of_levels:
            return structure.controlled
        return shared if not levels_to_hold(point, list(shared)) else shared | of_levels

    def lacks(layer: Layer) -> tuple[int, int, bool]:
        open_levels = levels_to_hold(point, layer.sensors)
        return len(open_levels), len(shared.difference(layer.sensors)), not layer.loops

    return min((structure.layer(needed(structure)) for structure in structures), key=lacks)


def level_sensors(point: Optimum, sensors: Sequence[str]) -> set[str]:
    """Those of `sensors` with which, held constant, one inventory fewer integrates."""
    count = len(levels_to_hold(point))
    return {name for name in sensors if count and len(levels_to_hold(point, [name])) < count}


class _Structure:
    """A structure as a graph of its blocks. `controlled` are the sensors that have a loop."""

    def __init__(self, setup: Setup, tables: Sequence[object]) -> None:
        plant = setup.scenario.plant
        self._tables, self._inputs = tables, names(plant.inputs)
        self._sensors, self._blocks = names(plant.sensors), _plain_blocks(setup, plant, tables)
        self._writers = {
            name: position
            for position, block in self._blocks.items()
            for name in block.writes()
            if name in self._inputs or name not in self._sensors
        }
        self._controllers = {i for i, block in self._blocks.items() if hasattr(block, "cv")}
        controlled = (self._table(i).get("cv") for i in self._controllers)
        self.controlled = {name for name in controlled if name in self._sensors}
        self._feeds = np.zeros((len(tables), len(tables)), bool)
        for position, block in self._blocks.items():
            for name in map(_source, block.reads()):
                if name in self._writers and name not in self._sensors:
                    self._feeds[self._writers[name], position] = self._writers[name] != position

    def layer(self, sensors: set[str]) -> Layer:
        """The groups of blocks that control any of `sensors`, as far as each stands by itself."""
        _, groups = connected_components(csr_array(self._feeds), directed=False)
        wanted = {groups[i] for i in self._controllers if self._table(i).get("cv") in sensors}
        tables, loops = dict[int, Table](), list[OuterLoop]()
        for group in wanted:
            members = np.flatnonzero(groups == group).tolist()
            if found := self._outer_loops(members):
                tables |= {position: self._table(position) for position in members}
                loops += found
        if len({loop.sensor for loop in loops}) < len(loops):  # as under split range
            return Layer({})
        return Layer(dict(sorted(tables.items())), tuple(sorted(loops, key=lambda k: k.position)))

    def _outer_loops(self, members: list[int]) -> list[OuterLoop]:
        """Those of a group, if they control sensors, one for each input that the group drives."""
        known = {*self._sensors, *self._inputs, *self._writers, "time"}
        reads = [name for i in members for name in self._blocks[i].reads() if type(name) is str]
        if any(name.startswith(IDEAL) or _source(name) not in known for name in reads):
            return []
        below = {i: self._downstream(i) for i in members if i in self._controllers}
        outer = [i for i in below if not any(i in below[other] for other in below if other != i)]
        driven = [name for name in self._inputs if self._writers.get(name) in members]
        if len(outer) != len(driven) or any(
            self._table(i).get("cv") not in self._sensors for i in outer
        ):
            return []
        reaches = [[self._writers[name] in below[i] for name in driven] for i in outer]
        paired = maximum_bipartite_matching(csr_array(np.array(reaches)), perm_type="column")
        return [
            OuterLoop(i, self._table(i)["cv"], driven[j], bool(self._blocks[i].relays()))
            for i, j in zip(outer, paired, strict=True)
            if paired.min() >= 0
        ]

    def _downstream(self, position: int) -> set[int]:
        """A block, and all that its output passes through."""
        found, newest = {position}, {position}
        while newest:
            newest = set(np.flatnonzero(self._feeds[list(newest)].any(axis=0)).tolist()) - found
            found |= newest
        return found

    def _table(self, position: int) -> Table:
        table = self._tables[position]
        assert isinstance(table, Mapping)
        return table


def _plain_blocks(setup: Setup, plant: Plant, tables: Sequence[object]) -> dict[int, Block]:
    """By position, the blocks whose signals are known without a model, such as PI loops."""
    blocks = {}
    for position, table in enumerate(tables):
        if isinstance(table, Mapping):
            try:
                block = make_block(table, plant.time_unit, setup.scenario.folder)
                block.reads(), block.writes()
            except (PlantwideError, AttributeError, TypeError):  # it needs `derive` first
                continue
            blocks[position] = block
    return blocks


def _source(name: str) -> str:
    return name.removeprefix(APPLIED).removeprefix(PREVIOUS)
