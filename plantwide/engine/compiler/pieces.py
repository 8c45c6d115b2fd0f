"""A stage's operations cut into pieces that fit the registers, with scratch cells between them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from plantwide.engine.compiler.tape import Operation, Tape

_SHORTEST, _LONGEST = 24, 56  # instructions
_INSTRUCTIONS: dict[Operation, int] = {"exp": 22, "log": 30, "pow": 70, "constpow": 70}


class Piece(NamedTuple):
    """Its `operations`, the cells in which it `keeps` nodes, and the `results` that it stores."""

    operations: list[int]
    keeps: dict[int, int]
    results: list[tuple[int, int]]
    """A place and a node each."""


def cut(
    tape: Tape,
    operations: list[int],
    targets: Sequence[int],
    old: Mapping[int, int],
    first_cell: int,
) -> list[Piece]:
    """The pieces, which put the tape's results in the slots `targets`.

    `old` gives the nodes that read slots. A slot is not overwritten before its last reader.
    """
    pieces = [Piece(own, {}, []) for own in _partition(tape, operations)]
    made = {index: number for number, piece in enumerate(pieces) for index in piece.operations}
    needed = {index: len(pieces) - 1 for index in tape.results if index not in made}
    for index in made:
        for argument in tape.nodes[index].arguments:
            needed[argument] = max(needed.get(argument, 0), made[index])
    for place, index in zip(targets, tape.results, strict=True):
        number = max(made.get(index, len(pieces) - 1), needed.get(old.get(place, -1), 0))
        pieces[number].results.append((place, index))
        needed[index] = max(needed.get(index, 0), number)

    free, released, next_cell = list[int](), defaultdict(list), first_cell
    for number, piece in enumerate(pieces):
        for index in (index for index in piece.operations if needed[index] > number):
            piece.keeps[index] = cell = free.pop() if free else next_cell
            next_cell = max(next_cell, cell + 1)
            released[needed[index]].append(cell)
        free += released.pop(number, [])
    return pieces


def _partition(tape: Tape, operations: list[int]) -> list[list[int]]:
    """Each piece ends where the fewest of its values, for its length, are still needed."""
    last_use = {a: k for k, index in enumerate(operations) for a in tape.nodes[index].arguments}
    pieces, start = [], 0
    while start < len(operations):
        length, ends = 0, {}
        for end in range(start + 1, len(operations) + 1):
            length += _INSTRUCTIONS.get(tape.nodes[operations[end - 1]].operation, 1)
            if length >= _SHORTEST or end == len(operations):
                ends[end] = sum(last_use.get(i, 0) >= end for i in operations[start:end]) / length
            if length >= _LONGEST:
                break
        end = min(ends, key=ends.__getitem__)
        pieces.append(operations[start:end])
        start = end
    return pieces
