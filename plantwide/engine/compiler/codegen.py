"""A program as LLVM IR, in which each SIMD lane is one run.

    kernel(slots, scratch, table, n_groups, first, last,
           positions, picks, n_picks, out, stride, peek)

runs ticks `first` to `last` for each group of lanes in `slots`, shape (groups, slots, lanes).
Where `positions[tick − first]` is not negative, the recorded values with the numbers `picks` go to
that row of `out`, shape (groups, rows, picks, lanes), whose groups are `stride` vectors apart.
With `peek`, a tick ends at the record stage. `scratch` has `scratch_size()` vectors, which include
those that the modules work in.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, TypeAlias

from llvmlite import ir

from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.draws import draw
from plantwide.engine.compiler.elimination import Elimination
from plantwide.engine.compiler.emit import copy, counted_loop, declared, new_function, table_of
from plantwide.engine.compiler.frame import Bundle, Frame
from plantwide.engine.compiler.lanes import DOUBLE, INT64
from plantwide.engine.compiler.routine import Routine
from plantwide.engine.compiler.straight import Pacing, StraightCode
from plantwide.engine.compiler.subroutine import Subroutine
from plantwide.engine.compiler.tape import Pace
from plantwide.engine.program import Assign, Delay, Draw, Eliminate, Loop, Program, Record, Stage

_MOST_DRAWS_IN_PLACE = 12

Module: TypeAlias = Routine | Elimination | Subroutine
Values: TypeAlias = Mapping[int, Computation | Module]
"""How the values of each stage that has any are computed, by the stage's number."""


def kernel_ir(program: Program, values: Values, ticking: set[int], width: int, bundled: int) -> str:
    """The module's text. So many groups of `width` lanes go through each tick as one `Bundle`.

    Only a program without modules and loops can have several. `ticking` is `program.written()`.
    """
    return str(_Writer(program, values, ticking, width, bundled).module)


class _Writer:
    def __init__(
        self, program: Program, values: Values, ticking: set[int], width: int, bundled: int
    ):
        self.module, self._program, self._stages = ir.Module("plantwide"), program, program.stages
        n_shown = sum(s.values.numel() for s in self._stages if isinstance(s, Record))
        self._shown, self._n_scratch = range(n_shown), n_shown
        draws = {i for i, stage in enumerate(self._stages) if isinstance(stage, Draw)}
        self._few_draws = len(draws - program.switches.keys()) <= _MOST_DRAWS_IN_PLACE
        self._codes = {
            i: how if isinstance(how, Module) else self._straight(self._stages[i], how, ticking)
            for i, how in values.items()
        }
        if bundled > 1:
            self._cut()

        vectors = ir.VectorType(DOUBLE, width).as_pointer()
        doubles, ints = DOUBLE.as_pointer(), INT64.as_pointer()
        kinds = [vectors, vectors, doubles, *[INT64] * 3, ints, ints, INT64, vectors, INT64, INT64]
        self._builder = builder = new_function(self.module, "kernel", kinds)
        memory, scratch, rows, n_groups, first, last, positions = builder.function.args[:7]
        self._picks, self._n_picks, out, self._stride, self._peek = builder.function.args[7:]
        self._share_out(builder.gep(scratch, [INT64(bundled * self._n_scratch)]))
        sizes, most = (len(program.defaults), self._n_scratch), INT64(bundled)
        with counted_loop(builder, INT64(0), n_groups, bundled) as group:
            left = builder.sub(n_groups, group)
            count = builder.select(builder.icmp_signed("<", left, most), left, most)
            slots = builder.gep(memory, [builder.mul(group, INT64(sizes[0]))])
            span = (INT64(0), count) if bundled > 1 else None
            bundle = Bundle(Frame(builder, slots, scratch, rows), sizes, span)
            own_out = builder.gep(out, [builder.mul(group, self._stride)])
            for number in self._codes:
                self._compute_ahead(bundle, number, Pace.RUN)
            with counted_loop(builder, first, last) as tick:
                row = builder.gep(rows, [builder.mul(tick, INT64(program.n_columns))])
                position = builder.gep(positions, [builder.sub(tick, first)])
                self._tick(bundle._replace(frame=bundle.frame._replace(row=row)), position, own_out)
        builder.ret_void()
        self._write_scratch_size(bundled * self._n_scratch)

    def _straight(self, stage: Stage, how: Computation, ticking: set[int]) -> StraightCode:
        pacing = Pacing.of(stage, how, ticking, self._program.defined)
        code = StraightCode(how.function, how.slots, how.columns, pacing, self._n_scratch)
        self._n_scratch = code.end_cell
        return code

    def _share_out(self, cells: Any) -> None:
        """Each subroutine has cells of its own, and the routines use those behind them."""
        builder, self._starts = self._builder, {}
        for number, code in self._codes.items():
            if isinstance(code, Subroutine):
                # In memory, since LLVM would take minutes to analyse a long sum of addresses.
                self._starts[number] = start = builder.alloca(cells.type)
                builder.store(cells, start)
                cells = builder.gep(builder.load(start), [self._n_cells(builder, code)])
        self._cells = cells

    def _write_scratch_size(self, own: int) -> None:
        """The end of the cells that `_share_out` gives away."""
        builder = new_function(self.module, "scratch_size", [], INT64)
        kept, shared = INT64(own), INT64(0)
        for code in (code for code in self._codes.values() if isinstance(code, Module)):
            count = self._n_cells(builder, code)
            if isinstance(code, Subroutine):
                kept = builder.add(kept, count)
            else:
                shared = builder.select(builder.icmp_signed(">", count, shared), count, shared)
        builder.ret(builder.add(kept, shared))

    def _n_cells(self, builder: ir.IRBuilder, module: Module) -> Any:
        return builder.call(declared(self.module, f"{module.name}_cells", [], INT64), [])

    def _cut(self) -> None:
        """The pieces of all stages share the cells behind those that last."""
        lasting = self._n_scratch
        for number, code in self._codes.items():
            if isinstance(code, StraightCode) and isinstance(stage := self._stages[number], Assign):
                self._n_scratch = max(self._n_scratch, code.cut(stage.targets, lasting))

    def _tick(self, bundle: Bundle, position: Any, out: Any) -> None:
        builder, done = self._builder, self._builder.append_basic_block()
        outermost = self._outermost(0, len(self._stages))
        for switch, numbers in groupby(outermost, self._program.switches.get):
            if switch is not None:  # one test skips a whole row of optional stages
                with self._when(bundle, switch):
                    for number in numbers:
                        self._stage(bundle, number)
                continue
            for number in numbers:
                if not isinstance(self._stages[number], Record):
                    self._stage(bundle, number)
                    continue
                self._record(bundle, number, builder.load(position), out)
                with builder.if_then(builder.icmp_signed("!=", self._peek, INT64(0))):
                    builder.branch(done)
        builder.branch(done)
        builder.position_at_end(done)

    def _outermost(self, first: int, last: int) -> Iterator[int]:
        """The numbers of some stages, without those inside their loops."""
        while first < last:
            yield first
            stage = self._stages[first]
            first += 1 + (stage.count if isinstance(stage, Loop) else 0)

    def _stage(self, bundle: Bundle, number: int) -> None:
        stage = self._stages[number]
        if isinstance(stage, Loop):
            self._loop(bundle, stage, number + 1)
        elif isinstance(stage, Eliminate):
            self._compute(bundle, number, stage.targets)
        elif isinstance(stage, Delay):
            with bundle.each() as frame:
                self._delay(frame, stage)
        elif isinstance(stage, Draw):
            in_place = self._few_draws and number not in self._program.switches
            with self._when(bundle, stage.when), bundle.each() as frame:
                draw(frame, stage, self._integer(frame, stage.pair), in_place=in_place)
        else:
            assert isinstance(stage, Assign)
            with self._when(bundle, stage.when):
                self._assign(bundle, stage, number)

    def _loop(self, bundle: Bundle, loop: Loop, first: int) -> None:
        builder = self._builder
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        goes_on, _ = bundle.where(loop.while_slot)
        builder.cbranch(goes_on, body, after)
        builder.position_at_end(body)
        for number in self._outermost(first, first + loop.count):
            self._stage(bundle, number)
        builder.branch(head)
        builder.position_at_end(after)

    def _when(self, bundle: Bundle, column: int) -> Any:
        builder = self._builder
        return builder.if_then(builder.fcmp_ordered("!=", bundle.frame.cell(column), DOUBLE(0)))

    def _delay(self, frame: Frame, stage: Delay) -> None:
        builder = self._builder
        places = (self._integer(frame, number) for number in (stage.write, stage.read))
        write, read = (builder.gep(frame.slots, [place]) for place in places)
        frame.store(write, stage.first, frame.load(frame.slots, stage.source))
        frame.store(frame.slots, stage.target, frame.load(read, stage.first))

    def _assign(self, bundle: Bundle, stage: Assign, number: int) -> None:
        if stage.while_slot is None:
            self._compute(bundle, number, stage.targets)
            return
        builder, groups = self._builder, bundle
        again, after = builder.append_basic_block(), builder.append_basic_block()
        if stage.seldom:
            needed, (goes_on, groups) = builder.append_basic_block(), bundle.where(stage.while_slot)
            builder.cbranch(goes_on, needed, after)
            builder.position_at_end(needed)
        self._compute_ahead(bundle, number, Pace.TICK)
        before = builder.block
        builder.branch(again)
        builder.position_at_end(again)
        ends = [builder.phi(INT64) for _ in groups.span or ()]
        self._compute(bundle._replace(span=tuple(ends) or None), number, stage.targets)
        goes_on, following = bundle.where(stage.while_slot)
        for end, at_first, later in zip(ends, groups.span or (), following.span or (), strict=True):
            end.add_incoming(at_first, before)
            end.add_incoming(later, builder.block)
        builder.cbranch(goes_on, again, after)
        builder.position_at_end(after)

    def _record(self, bundle: Bundle, number: int, position: Any, out: Any) -> None:
        builder, code = self._builder, self._codes[number]
        with builder.if_then(builder.icmp_signed(">=", position, INT64(0))), bundle.each() as frame:
            if isinstance(code, StraightCode):
                code.deliver(frame, frame.scratch, self._shown)
            else:
                assert isinstance(code, Routine)
                self._call(frame, code, frame.scratch, self._shown)
            offset = builder.mul(frame.group, self._stride)
            row = builder.gep(out, [builder.add(offset, builder.mul(position, self._n_picks))])
            with counted_loop(builder, INT64(0), self._n_picks) as pick:
                place = builder.load(builder.gep(self._picks, [pick]))
                shown = builder.load(builder.gep(frame.scratch, [place]))
                builder.store(shown, builder.gep(row, [pick]))

    def _compute_ahead(self, bundle: Bundle, number: int, pace: Pace) -> None:
        if isinstance(code := self._codes[number], StraightCode):
            code.compute_ahead(bundle, pace)
        elif isinstance(code, Subroutine):
            code.call(bundle.frame, self._builder.load(self._starts[number]), pace)

    def _compute(self, bundle: Bundle, number: int, targets: Sequence[int]) -> None:
        """Compute a stage's results into slots."""
        if isinstance(code := self._codes[number], StraightCode):
            code.assign(bundle, targets)
        elif isinstance(code, Subroutine):
            code.call(bundle.frame, self._builder.load(self._starts[number]), code.pace)
        else:
            self._call(bundle.frame, code, bundle.frame.slots, targets)

    def _call(
        self, frame: Frame, module: Routine | Elimination, base: Any, places: Sequence[int]
    ) -> None:
        builder, cells = self._builder, self._cells
        taken, put = (table_of(builder, own, frame.vector) for own in (module.slots, places))
        copy(builder, frame.slots, taken, cells, None, len(module.slots))
        for place, column in enumerate(module.columns, len(module.slots)):
            frame.store(cells, place, frame.spread(column))
        builder.call(declared(self.module, module.name, [cells, base, put]), [cells, base, put])

    def _integer(self, frame: Frame, column: int) -> Any:
        return self._builder.fptosi(frame.cell(column), INT64)
