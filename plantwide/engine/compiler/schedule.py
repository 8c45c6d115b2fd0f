"""A long tape as batches of equal expressions.

A large plant repeats itself, stage after stage, and so does the algebra of an implicit step. Cut
into small trees, its tape has few distinct shapes. Only those need machine code: a table says in
which order they run, and on which cells of memory.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, count
from typing import NamedTuple, TypeAlias

from plantwide.engine.compiler.guards import guards
from plantwide.engine.compiler.tape import LEAVES, Operation, Tape

_LARGEST_TREE = 6  # operations; larger trees touch memory less, but fewer of them are equal

Shape: TypeAlias = "int | tuple[Operation, tuple[Shape, ...]]"
"""The number of an operand, or an operation on shapes."""


class Batch(NamedTuple):
    """Trees of one shape. Each row has the cells of the operands, then that of the result."""

    shape: Shape
    rows: list[list[int]]


class Section(NamedTuple):
    """Batches that may be skipped if the cell `guard` is zero in all lanes; see `guards`."""

    guard: int | None
    batches: list[Batch]


class Schedule(NamedTuple):
    """The inputs are in the first cells, and `constants` in the next. `results` names cells."""

    constants: list[float]
    sections: list[Section]
    results: list[int]
    n_cells: int


class _Tree(NamedTuple):
    shape: Shape
    operands: list[int]
    guard: int | None
    kind: int
    """A number for the shape and the guard, which is far quicker to look up."""


def schedule(tape: Tape, n_inputs: int) -> Schedule:
    """The tape's batches in an order that can be executed. Cells are reused once they are free."""
    trees, nodes = _trees(tape), tape.nodes
    cell = {i: int(node.detail) for i, node in enumerate(nodes) if node.operation == "input"}
    constants = [i for i, node in enumerate(nodes) if node.operation == "const"]
    cell |= {index: n_inputs + place for place, index in enumerate(constants)}
    ordered = list(_in_sections(trees))
    lasting = [*tape.results, *(guard for guard, _ in ordered if guard is not None)]
    readers = [0] * len(nodes)
    for index in chain(lasting, *(tree.operands for tree in trees.values())):
        readers[index] += 1
    free, fresh = list[int](), count(n_inputs + len(constants))

    def row(root: int) -> list[int]:
        cells = []
        for operand in trees[root].operands:
            cells.append(cell[operand])
            readers[operand] -= 1
            if not readers[operand]:
                free.append(cell[operand])
        cell[root] = free.pop() if free else next(fresh)
        return [*cells, cell[root]]

    sections = []
    for guard, groups in ordered:
        batches = [Batch(trees[roots[0]].shape, list(map(row, roots))) for roots in groups]
        sections.append(Section(None if guard is None else cell[guard], batches))
    values = [nodes[index].detail for index in constants]
    return Schedule(values, sections, [cell[index] for index in tape.results], next(fresh))


def _trees(tape: Tape) -> dict[int, _Tree]:
    """The trees by their roots. A value that is used only once stays inside its user's tree."""
    nodes, uses, guarded = tape.nodes, tape.uses(), guards(tape)
    conditions = set(guarded.values())
    sizes, inside = dict[int, int](), set[int]()
    for index in uses:
        operation, arguments, _ = nodes[index]
        if operation in LEAVES:
            continue
        size = 1
        for argument in arguments:
            single = uses[argument] == 1 and argument in sizes
            if not single or size + sizes[argument] > _LARGEST_TREE or argument in conditions:
                continue
            if guarded.get(argument) == guarded.get(index):
                size += sizes[argument]
                inside.add(argument)
        sizes[index] = size

    def shape(index: int, operands: dict[int, int]) -> Shape:
        operation, arguments, _ = nodes[index]
        parts = [
            shape(a, operands) if a in inside else operands.setdefault(a, len(operands))
            for a in arguments
        ]
        return operation, tuple(parts)

    trees, kinds = {}, dict[tuple[Shape, int | None], int]()
    for root in (index for index in sizes if index not in inside):
        operands: dict[int, int] = {}
        own, guard = shape(root, operands), guarded.get(root)
        trees[root] = _Tree(own, list(operands), guard, kinds.setdefault((own, guard), len(kinds)))
    return trees


def _in_sections(trees: dict[int, _Tree]) -> Iterator[tuple[int | None, list[list[int]]]]:
    """A guard with the roots of its batches, which go on for as long as any of its trees can run.

    The most urgent tree goes next, and takes along all of its kind that can run by then.
    """
    users: dict[int, list[int]] = {root: [] for root in trees}
    missing, height = dict[int, int](), dict.fromkeys(trees, 1)
    for root, tree in trees.items():
        needed = [i for i in (*tree.operands, tree.guard) if i in users]
        missing[root] = len(needed)
        for index in needed:
            users[index].append(root)
    for root in reversed(trees):
        height[root] = 1 + max(map(height.__getitem__, users[root]), default=0)

    ready: dict[int, list[int]] = defaultdict(list)
    urgent: dict[int | None, list[tuple[int, int]]] = defaultdict(list)

    def release(root: int) -> None:
        tree = trees[root]
        ready[tree.kind].append(root)
        heapq.heappush(urgent[tree.guard], (-height[root], root))

    for root in (root for root in trees if not missing[root]):
        release(root)
    done = set[int]()
    while urgent:
        guard, batches = None if None in urgent else next(iter(urgent)), []
        while urgent[guard]:
            if (first := heapq.heappop(urgent[guard])[1]) in done:
                continue
            batch = ready[trees[first].kind]
            for root in batch:  # it grows as its members release others of their kind
                for user in users[root]:
                    missing[user] -= 1
                    if not missing[user]:
                        release(user)
            batches.append(ready.pop(trees[first].kind))
            done.update(batch)
        del urgent[guard]
        yield guard, batches
