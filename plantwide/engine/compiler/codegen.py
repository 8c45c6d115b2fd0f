"""A program as LLVM IR, in which each SIMD lane is one run.

    kernel(slots, scratch, table, n_groups, first, last,
           positions, picks, n_picks, out, stride, peek)

runs ticks `first` to `last` for each group of lanes in `slots`, shape (groups, slots, lanes).
Where `positions[tick − first]` is not negative, the recorded values with the numbers `picks` go to
that row of `out`, shape (groups, rows, picks, lanes), whose groups are `stride` vectors apart.
With `peek`, a tick ends at the record stage. Routines work in the part of `scratch` that follows
the first `scratch_size()` vectors.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
from llvmlite import ir

from plantwide.engine.compiler import vector_math
from plantwide.engine.compiler.elimination import Elimination
from plantwide.engine.compiler.emit import copy, counted_loop, new_function
from plantwide.engine.compiler.lanes import DOUBLE, INT64, Lanes, broadcast
from plantwide.engine.compiler.routine import Routine
from plantwide.engine.compiler.tape import LEAVES, Pace, Tape
from plantwide.engine.noise import GOLDEN
from plantwide.engine.program import Assign, Delay, Draw, Eliminate, Loop, Program, Record, Stage

Module: TypeAlias = Routine | Elimination
Values: TypeAlias = Mapping[int, ca.Function | Module]
"""How the values of each stage that has any are computed, by the stage's number."""


class _Frame(NamedTuple):
    """Where code is being written, and the addresses that it works on."""

    builder: ir.IRBuilder
    slots: Any
    scratch: Any
    row: Any


class _Plan(NamedTuple):
    """A tape's operations for each pace. Those that a faster pace uses go through `scratch`."""

    tape: Tape
    operations: dict[Pace, list[int]]
    scratch: dict[int, int]


def kernel_ir(program: Program, values: Values, width: int) -> str:
    """The module's text."""
    return str(_Writer(program, values, width).module)


class _Writer:
    def __init__(self, program: Program, values: Values, width: int):
        self.module, self._width = ir.Module("plantwide"), width
        self._vector = ir.VectorType(DOUBLE, width)
        self._n_scratch, self._defined = 0, program.defined
        self._stages = stages = program.stages
        ticking = {slot for stage in stages for slot in _written(stage)}
        self._plans = plans = {
            i: how if isinstance(how, Module) else self._plan(stages[i], how, ticking)
            for i, how in values.items()
        }
        self._shown = self._reserve(sum(s.values.numel() for s in stages if isinstance(s, Record)))

        vectors, doubles, ints = (kind.as_pointer() for kind in (self._vector, DOUBLE, INT64))
        kinds = [vectors, vectors, doubles, *[INT64] * 3, ints, ints, INT64, vectors, INT64, INT64]
        builder = new_function(self.module, "kernel", kinds)
        memory, scratch, rows, n_groups, first, last = builder.function.args[:6]
        positions, picks, n_picks, out, stride, peek = builder.function.args[6:]
        with counted_loop(builder, INT64(0), n_groups) as group:
            slots = builder.gep(memory, [builder.mul(group, INT64(len(program.defaults)))])
            for hoisted in (plan for plan in plans.values() if isinstance(plan, _Plan)):
                self._compute(_Frame(builder, slots, scratch, rows), hoisted, Pace.RUN)
            with counted_loop(builder, first, last) as tick:
                row = builder.gep(rows, [builder.mul(tick, INT64(program.n_columns))])
                frame, done = _Frame(builder, slots, scratch, row), builder.append_basic_block()
                for switch, numbers in groupby(
                    self._outermost(0, len(stages)), program.switches.get
                ):
                    if switch is not None:  # one test skips a whole row of optional stages
                        with self._when(frame, switch):
                            for i in numbers:
                                self._stage(frame, i)
                        continue
                    for i in numbers:
                        if not isinstance(stages[i], Record):
                            self._stage(frame, i)
                            continue
                        position = builder.load(builder.gep(positions, [builder.sub(tick, first)]))
                        with builder.if_then(builder.icmp_signed(">=", position, INT64(0))):
                            offset = builder.add(
                                builder.mul(group, stride), builder.mul(position, n_picks)
                            )
                            target = builder.gep(out, [offset])
                            self._record(frame, plans[i], picks, n_picks, target)
                        with builder.if_then(builder.icmp_signed("!=", peek, INT64(0))):
                            builder.branch(done)
                builder.branch(done)
                builder.position_at_end(done)
        builder.ret_void()
        new_function(self.module, "scratch_size", [], INT64).ret(INT64(self._n_scratch))

    def _plan(self, stage: Stage, function: ca.Function, ticking: set[int]) -> _Plan:
        repeats = isinstance(stage, Assign) and stage.while_slot is not None
        tape = Tape(function, ticking, set(_written(stage)) if repeats else set(), self._defined)
        computed = [i for i in tape.uses() if tape.nodes[i].operation not in LEAVES]
        operations = {pace: [i for i in computed if tape.paces[i] == pace] for pace in Pace}
        fastest = Pace.ROUND if repeats else Pace.TICK
        crossing = {i for i in tape.results if tape.paces[i] < fastest} | {
            a for i in computed for a in tape.nodes[i].arguments if tape.paces[a] < tape.paces[i]
        }
        kept = [i for i in computed if i in crossing]
        return _Plan(tape, operations, dict(zip(kept, self._reserve(len(kept)), strict=True)))

    def _outermost(self, first: int, last: int) -> Iterator[int]:
        """The numbers of some stages, without those inside their loops."""
        while first < last:
            yield first
            stage = self._stages[first]
            first += 1 + (stage.count if isinstance(stage, Loop) else 0)

    def _stage(self, frame: _Frame, number: int) -> None:
        stage, plan = self._stages[number], self._plans.get(number)
        if isinstance(stage, Loop):
            self._loop(frame, stage, number + 1)
        elif isinstance(stage, Eliminate):
            assert isinstance(plan, Elimination)
            self._call(frame, plan, frame.slots, stage.targets)
        elif isinstance(stage, Delay):
            self._delay(frame, stage)
        elif isinstance(stage, Draw):
            with self._when(frame, stage.when):
                self._draw(frame, stage)
        else:
            assert isinstance(stage, Assign) and plan is not None
            with self._when(frame, stage.when):
                self._assign(frame, stage, plan)

    def _loop(self, frame: _Frame, loop: Loop, first: int) -> None:
        builder = frame.builder
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(self._slot(frame, loop.while_slot).truth().any(), body, after)
        builder.position_at_end(body)
        for number in self._outermost(first, first + loop.count):
            self._stage(frame, number)
        builder.branch(head)
        builder.position_at_end(after)

    def _when(self, frame: _Frame, column: int) -> Any:
        builder = frame.builder
        return builder.if_then(builder.fcmp_ordered("!=", self._cell(frame, column), DOUBLE(0)))

    def _delay(self, frame: _Frame, stage: Delay) -> None:
        builder = frame.builder
        places = (self._integer(frame, number) for number in (stage.write, stage.read))
        write, read = (builder.add(place, INT64(stage.first)) for place in places)
        builder.store(self._slot(frame, stage.source).value, builder.gep(frame.slots, [write]))
        delayed = builder.load(builder.gep(frame.slots, [read]))
        self._store(frame, frame.slots, [stage.target], [Lanes(builder, delayed)])

    def _draw(self, frame: _Frame, stage: Draw) -> None:
        builder = frame.builder
        counter = builder.mul(self._integer(frame, stage.pair), INT64(GOLDEN))
        key = self._slot(frame, stage.key).reinterpreted()
        drawn = vector_math.normal_pair(key + broadcast(builder, counter, self._width))
        self._store(frame, frame.slots, stage.targets, drawn)

    def _assign(self, frame: _Frame, stage: Assign, plan: _Plan | Module) -> None:
        if stage.while_slot is None:
            self._deliver(frame, plan, Pace.TICK, frame.slots, stage.targets)
            return
        builder = frame.builder
        again, after = builder.append_basic_block(), builder.append_basic_block()
        if stage.seldom:
            needed = builder.append_basic_block()
            builder.cbranch(self._slot(frame, stage.while_slot).truth().any(), needed, after)
            builder.position_at_end(needed)
        if isinstance(plan, _Plan):
            self._compute(frame, plan, Pace.TICK)
        builder.branch(again)
        builder.position_at_end(again)
        self._deliver(frame, plan, Pace.ROUND, frame.slots, stage.targets)
        builder.cbranch(self._slot(frame, stage.while_slot).truth().any(), again, after)
        builder.position_at_end(after)

    def _record(
        self, frame: _Frame, plan: _Plan | Module, picks: Any, n_picks: Any, out: Any
    ) -> None:
        builder = frame.builder
        self._deliver(frame, plan, Pace.TICK, frame.scratch, self._shown)
        with counted_loop(builder, INT64(0), n_picks) as pick:
            place = builder.add(builder.load(builder.gep(picks, [pick])), INT64(self._shown[0]))
            builder.store(
                builder.load(builder.gep(frame.scratch, [place])), builder.gep(out, [pick])
            )

    def _deliver(
        self, frame: _Frame, plan: _Plan | Module, pace: Pace, base: Any, places: Sequence[int]
    ) -> None:
        """Compute a stage's results into these places behind the address `base`."""
        if isinstance(plan, Module):
            self._call(frame, plan, base, places)
            return
        tape, known, waiting = plan.tape, dict[int, Lanes](), defaultdict(list)
        old = {node.detail: i for i, node in enumerate(tape.nodes) if node.operation == "slot"}
        for place, index in zip(places, tape.results, strict=True):
            waiting[index].append(place)
        # Storing each result at once frees its register.
        for index in [*plan.operations[pace], *waiting]:
            value = self._value(frame, plan, known, index, pace)
            for place in waiting.pop(index, ()):
                if base is frame.slots and place in old:  # later operations may need its old value
                    self._value(frame, plan, known, old[place], pace)
                self._store(frame, base, [place], [value])

    def _call(self, frame: _Frame, routine: Module, base: Any, places: Sequence[int]) -> None:
        builder, n_slots = frame.builder, len(routine.slots)
        if routine.name not in self.module.globals:
            kind = ir.FunctionType(ir.VoidType(), [frame.scratch.type])
            ir.Function(self.module, kind, routine.name)
        cells = builder.gep(frame.scratch, [INT64(self._n_scratch)])
        copy(builder, frame.slots, routine.slots, cells, range(n_slots))
        row = [broadcast(builder, self._cell(frame, i), self._width) for i in routine.columns]
        self._store(frame, cells, range(n_slots, n_slots + len(row)), row)
        builder.call(self.module.globals[routine.name], [cells])
        copy(builder, cells, range(routine.n_results), base, places)

    def _compute(self, frame: _Frame, plan: _Plan, pace: Pace) -> None:
        """Compute what a faster pace needs of this one."""
        known: dict[int, Lanes] = {}
        for index in plan.operations[pace]:
            value = self._value(frame, plan, known, index, pace)
            if index in plan.scratch:
                self._store(frame, frame.scratch, [plan.scratch[index]], [value])

    def _value(
        self, frame: _Frame, plan: _Plan, known: dict[int, Lanes], index: int, pace: Pace
    ) -> Lanes:
        """A node in the code of `pace`, in which those that are `known` have been written."""
        if index not in known:
            builder, (operation, arguments, detail) = frame.builder, plan.tape.nodes[index]
            if operation == "const":
                constant = Lanes(builder, ir.Constant(self._vector, detail))
                # A zero that LLVM can see makes two instructions of a maximum.
                known[index] = constant if detail else constant.opaque()
            elif operation == "slot":
                known[index] = self._slot(frame, int(detail))
            elif operation == "column":
                known[index] = broadcast(builder, self._cell(frame, int(detail)), self._width)
            elif plan.tape.paces[index] < pace:
                address = builder.gep(frame.scratch, [INT64(plan.scratch[index])])
                known[index] = Lanes(builder, builder.load(address))
            else:
                operands = [self._value(frame, plan, known, a, pace) for a in arguments]
                known[index] = vector_math.apply(operation, operands)
        return known[index]

    def _slot(self, frame: _Frame, number: int) -> Lanes:
        builder = frame.builder
        return Lanes(builder, builder.load(builder.gep(frame.slots, [INT64(number)])))

    def _cell(self, frame: _Frame, number: int) -> Any:
        return frame.builder.load(frame.builder.gep(frame.row, [INT64(number)]))

    def _integer(self, frame: _Frame, number: int) -> Any:
        return frame.builder.fptosi(self._cell(frame, number), INT64)

    def _store(self, frame: _Frame, base: Any, places: Sequence[int], values: list[Lanes]) -> None:
        for place, value in zip(places, values, strict=True):
            # LLVM would make a masked store of a selection, which is very slow in AMD's AVX2.
            address = frame.builder.gep(base, [INT64(place)])
            frame.builder.store(value.number().opaque().value, address)

    def _reserve(self, count: int) -> range:
        self._n_scratch += count
        return range(self._n_scratch - count, self._n_scratch)


def _written(stage: Stage) -> list[int]:
    if isinstance(stage, Delay):
        return [stage.target]
    return stage.targets if isinstance(stage, Assign | Draw | Eliminate) else []
