"""A long tape as batches of equal expressions.

A large plant repeats itself, stage after stage, and so does the algebra of an implicit step. Cut
into small trees, its tape has few distinct shapes. Only those need machine code: a table says in
which order they run, and on which cells of memory.
"""

import heapq
from collections import Counter, defaultdict
from typing import NamedTuple, TypeAlias

from plantwide.engine.compiler.tape import LEAVES, Operation, Tape

_LARGEST_TREE = 6  # operations; larger trees touch memory less, but fewer of them are equal

Shape: TypeAlias = "int | tuple[Operation, tuple[Shape, ...]]"
"""The number of an operand, or an operation on shapes."""


class Batch(NamedTuple):
    """Trees of one shape. Each row has the cells of the operands, then that of the result."""

    shape: Shape
    rows: list[list[int]]


class Schedule(NamedTuple):
    """The inputs are in the first cells, and `constants` in the next. `results` names cells."""

    constants: list[float]
    batches: list[Batch]
    results: list[int]
    n_cells: int


class _Tree(NamedTuple):
    shape: Shape
    operands: list[int]
    kind: int
    """The shape's number, which is far quicker to look up."""


def schedule(tape: Tape, n_inputs: int) -> Schedule:
    """The tape's batches in an order that can be executed. Cells are reused once they are free."""
    trees, nodes = _trees(tape), tape.nodes
    cell = {i: int(node.detail) for i, node in enumerate(nodes) if node.operation == "input"}
    constants = [i for i, node in enumerate(nodes) if node.operation == "const"]
    cell |= {index: n_inputs + place for place, index in enumerate(constants)}
    readers = Counter([*tape.results, *(i for tree in trees.values() for i in tree.operands)])
    batches, free, n_cells = [], list[int](), n_inputs + len(constants)
    for roots in _in_batches(trees):
        rows = []
        for root in roots:
            operands = trees[root].operands
            for operand in operands:
                readers[operand] -= 1
                if not readers[operand]:
                    free.append(cell[operand])
            cell[root] = free.pop() if free else n_cells
            n_cells = max(n_cells, cell[root] + 1)
            rows.append([cell[i] for i in (*operands, root)])
        batches.append(Batch(trees[roots[0]].shape, rows))
    values = [nodes[index].detail for index in constants]
    return Schedule(values, batches, [cell[index] for index in tape.results], n_cells)


def _trees(tape: Tape) -> dict[int, _Tree]:
    """The trees by their roots. A value that is used only once stays inside its user's tree."""
    nodes, uses = tape.nodes, tape.uses()
    sizes, inside = dict[int, int](), set[int]()
    for index in uses:
        operation, arguments, _ = nodes[index]
        if operation not in LEAVES:
            sizes[index] = 1
            for argument in arguments:
                single = uses[argument] == 1 and argument in sizes
                if single and sizes[index] + sizes[argument] <= _LARGEST_TREE:
                    sizes[index] += sizes[argument]
                    inside.add(argument)

    def shape(index: int, operands: dict[int, int]) -> Shape:
        operation, arguments, _ = nodes[index]
        return operation, tuple(
            shape(a, operands) if a in inside else operands.setdefault(a, len(operands))
            for a in arguments
        )

    trees, kinds = {}, dict[Shape, int]()
    for root in (index for index in sizes if index not in inside):
        operands: dict[int, int] = {}
        own = shape(root, operands)
        trees[root] = _Tree(own, list(operands), kinds.setdefault(own, len(kinds)))
    return trees


def _in_batches(trees: dict[int, _Tree]) -> list[list[int]]:
    """The most urgent tree goes next, and takes along all of its shape that can run by then."""
    users, missing = defaultdict(list), Counter[int]()
    for root, tree in trees.items():
        for operand in (i for i in tree.operands if i in trees):
            users[operand].append(root)
            missing[root] += 1
    height: dict[int, int] = {}
    for root in reversed(trees):
        height[root] = 1 + max((height[user] for user in users[root]), default=0)

    ready: dict[int, list[int]] = defaultdict(list)
    urgent: list[tuple[int, int]] = []

    def release(root: int) -> None:
        ready[trees[root].kind].append(root)
        heapq.heappush(urgent, (-height[root], root))

    for root in (root for root in trees if not missing[root]):
        release(root)
    batches, done = [], set[int]()
    while urgent:
        if (first := heapq.heappop(urgent)[1]) in done:
            continue
        batch = ready[trees[first].kind]
        for root in batch:  # it grows as its members release others of their shape
            for user in users[root]:
                missing[user] -= 1
                if not missing[user]:
                    release(user)
        batches.append(ready.pop(trees[first].kind))
        done.update(batch)
    return batches
