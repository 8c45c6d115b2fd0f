"""A stage as straight code, with an instruction for each operation."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, Self

import casadi as ca
from llvmlite import ir

from plantwide.engine.compiler import pieces, vector_math
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.frame import Bundle, Frame
from plantwide.engine.compiler.lanes import Lanes
from plantwide.engine.compiler.tape import LEAVES, Operation, Pace, Tape
from plantwide.engine.program import Assign, Stage

_FEWEST_TO_CUT = 100  # operations


class Pacing(NamedTuple):
    """How often a stage runs, and how often each of its slots and then its columns changes."""

    own: Pace
    inputs: list[Pace]
    defined: list[int]
    """The numbers of the inputs that are never NaN."""

    @classmethod
    def of(
        cls,
        stage: Stage,
        computation: Computation,
        ticking: Collection[int],
        defined: Collection[int],
    ) -> Self:
        """Given the slots that change between ticks, and those that are never NaN."""
        repeating = set(
            stage.targets if isinstance(stage, Assign) and stage.while_slot is not None else ()
        )
        paces = [
            Pace.ROUND if slot in repeating else Pace.TICK if slot in ticking else Pace.RUN
            for slot in computation.slots
        ]
        return cls(
            Pace.ROUND if repeating else Pace.TICK,
            paces + [Pace.TICK] * len(computation.columns),
            [number for number, slot in enumerate(computation.slots) if slot in defined],
        )


class StraightCode:
    """A `Computation`'s function, on these slots and columns.

    What changes less often than the stage runs is computed ahead, and kept in the scratch cells
    from `first_cell` to `end_cell`.
    """

    def __init__(
        self,
        function: ca.Function,
        slots: Sequence[int],
        columns: Sequence[int],
        pacing: Pacing,
        first_cell: int,
    ) -> None:
        self._slots, self._columns, self._pace = slots, columns, pacing.own
        self._tape = tape = Tape(function, pacing.inputs, set(pacing.defined))
        computed = [i for i in tape.uses() if tape.nodes[i].operation not in LEAVES]
        self._operations = {own: [i for i in computed if tape.paces[i] == own] for own in Pace}
        crossing = {i for i in tape.results if tape.paces[i] < pacing.own} | {
            a for i in computed for a in tape.nodes[i].arguments if tape.paces[a] < tape.paces[i]
        }
        kept = [i for i in computed if i in crossing]
        self._ahead = {index: cell for cell, index in enumerate(kept, first_cell)}
        self.end_cell = first_cell + len(kept)
        read = {int(node.detail): i for i, node in enumerate(tape.nodes) if node[0] == "input"}
        self._old = {slot: read[i] for i, slot in enumerate(self._slots) if i in read}
        self._pieces: list[pieces.Piece] = []

    def cut(self, targets: Sequence[int], first_cell: int) -> int:
        """Let `assign` work in pieces, if that pays. Returns the end of their cells."""
        if len(operations := self._operations[self._pace]) >= _FEWEST_TO_CUT:
            self._pieces = pieces.cut(self._tape, operations, targets, self._old, first_cell)
        return max(
            (cell + 1 for p in self._pieces for cell in p.keeps.values()), default=first_cell
        )

    def compute_ahead(self, bundle: Bundle, pace: Pace) -> None:
        """Compute what a faster pace needs of this one."""
        if operations := self._operations[pace]:
            slower = {i: cell for i, cell in self._ahead.items() if self._tape.paces[i] < pace}
            with bundle.each() as frame:
                self._write(frame, pieces.Piece(operations, self._ahead, []), slower, None)

    def assign(self, bundle: Bundle, targets: Sequence[int]) -> None:
        """Compute the results into slots."""
        if not self._pieces:
            with bundle.each() as frame:
                self.deliver(frame, frame.slots, targets)
        stored = dict(self._ahead)
        for piece in self._pieces:
            with bundle.each() as frame:
                self._write(frame, piece, stored, frame.slots)
            stored |= piece.keeps

    def deliver(self, frame: Frame, base: Any, places: Iterable[int]) -> None:
        """Compute one group's results into these places of its slots or its scratch."""
        results = list(zip(places, self._tape.results, strict=True))
        whole = pieces.Piece(self._operations[self._pace], {}, results)
        self._write(frame, whole, self._ahead, base)

    def _write(self, frame: Frame, piece: pieces.Piece, stored: dict[int, int], base: Any) -> None:
        """`stored` gives the cells of the nodes that earlier code has computed."""
        known, waiting = dict[int, Lanes](), defaultdict(list)
        for place, index in piece.results:
            waiting[index].append(place)

        def value(index: int) -> Lanes:
            if index not in known:
                operation, arguments, detail = self._tape.nodes[index]
                if operation in LEAVES:
                    known[index] = self._leaf(frame, operation, detail)
                elif index in stored:
                    known[index] = frame.load(frame.scratch, stored[index])
                else:
                    known[index] = vector_math.apply(operation, [value(a) for a in arguments])
            return known[index]

        # Storing each result at once frees its register.
        for index in [*piece.operations, *waiting]:
            result = value(index)
            if index in piece.keeps:
                frame.store(frame.scratch, piece.keeps[index], result)
            for place in waiting.pop(index, ()):
                if base is frame.slots and place in self._old:
                    value(self._old[place])  # later operations may need it
                frame.store(base, place, result)

    def _leaf(self, frame: Frame, operation: Operation, detail: float) -> Lanes:
        if operation == "const":
            constant = Lanes(frame.builder, ir.Constant(frame.vector, detail))
            # A zero that LLVM can see makes two instructions of a maximum.
            return constant if detail else constant.opaque()
        if (number := int(detail)) < len(self._slots):
            return frame.load(frame.slots, self._slots[number])
        return frame.spread(self._columns[number - len(self._slots)])
