"""The memory that a stretch of code works on: one group of lanes, or several in turn."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir

from plantwide.engine.compiler.emit import counted_loop
from plantwide.engine.compiler.lanes import INT64, Lanes, broadcast

FAR = 2**32


class Frame(NamedTuple):
    """Where code is being written, and the addresses of a group's `slots`, `scratch` and `row`."""

    builder: ir.IRBuilder
    slots: Any
    scratch: Any
    row: Any
    group: Any = None
    """Its number in the bundle."""
    far_slots: Any = None
    """In a subroutine, the address of the slots from `FAR` on."""

    @property
    def vector(self) -> ir.VectorType:
        """The type of a value."""
        return self.slots.type.pointee

    def load(self, base: Any, place: int) -> Lanes:
        """What `slots` or `scratch` holds at a place."""
        return Lanes(self.builder, self.builder.load(self.address(base, place)))

    def store(self, base: Any, place: int, value: Lanes) -> None:
        """Put a value there."""
        number = value.number()
        # LLVM would make a masked store of a selection, which is very slow in AMD's AVX2.
        if isinstance(number.value, ir.SelectInstr):
            number = number.opaque()
        self.builder.store(number.value, self.address(base, place))

    def address(self, base: Any, place: int) -> Any:
        """That of a place."""
        if base is self.slots and place >= FAR:
            base, place = self.far_slots, place - FAR
        return self.builder.gep(base, [INT64(place)])

    def cell(self, column: int) -> Any:
        """The row's number in a column."""
        return self.builder.load(self.builder.gep(self.row, [INT64(column)]))

    def spread(self, column: int) -> Lanes:
        """That number in every lane."""
        return broadcast(self.builder, self.cell(column), self.vector.count)


class Bundle(NamedTuple):
    """Groups that take turns at each stretch of code, while the processor has it decoded.

    They lie behind that of `frame`, `sizes` places apart in slots and scratch. `span` has the
    number of the first and of the one after the last; without it, there is only that of `frame`.
    """

    frame: Frame
    sizes: tuple[int, int] = (0, 0)
    span: tuple[Any, Any] | None = None

    @contextmanager
    def each(self) -> Iterator[Frame]:
        """The code that is written inside runs for each group."""
        frame, builder = self.frame, self.frame.builder
        if self.span is None:
            yield frame._replace(group=INT64(0))
            return
        with counted_loop(builder, *self.span) as group:
            slots, scratch = (
                builder.gep(base, [builder.mul(group, INT64(size))])
                for base, size in zip((frame.slots, frame.scratch), self.sizes, strict=True)
            )
            yield Frame(builder, slots, scratch, frame.row, group)

    def where(self, slot: int) -> tuple[Any, "Bundle"]:
        """Whether a slot is not zero in some lane, and the first adjacent groups with one."""
        builder = self.frame.builder
        if self.span is None:
            return self.frame.load(self.frame.slots, slot).truth().any(), self
        with builder.goto_entry_block():
            found = builder.alloca(INT64)
        builder.store(INT64(0), found)
        with self.each() as frame:
            bit = builder.zext(frame.load(frame.slots, slot).truth().any(), INT64)
            builder.store(builder.or_(builder.load(found), builder.shl(bit, frame.group)), found)
        bits, never_zero = builder.load(found), ir.IntType(1)(1)
        first = builder.cttz(builder.or_(bits, INT64(2**62)), never_zero)
        last = builder.add(first, builder.cttz(builder.not_(builder.lshr(bits, first)), never_zero))
        return builder.icmp_unsigned("!=", bits, INT64(0)), self._replace(span=(first, last))
