"""A program as LLVM IR, in which each SIMD lane is one run.

    kernel(slots, scratch, table, n_groups, first, last,
           positions, picks, n_picks, out, stride, peek)

runs ticks `first` to `last` for each group of lanes in `slots`, shape (groups, slots, lanes).
Where `positions[tick − first]` is not negative, the recorded values with the numbers `picks` go to
that row of `out`, shape (groups, rows, picks, lanes), whose groups are `stride` vectors apart.
With `peek`, a tick ends at the record stage. Routines work in the part of `scratch` that follows
the first `scratch_size()` vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
from llvmlite import ir

from plantwide.engine import vector_math
from plantwide.engine.emit import copy, counted_loop, new_function
from plantwide.engine.lanes import DOUBLE, INT64, Lanes, broadcast
from plantwide.engine.noise import GOLDEN
from plantwide.engine.program import Assign, Delay, Draw, Program, Record, Stage
from plantwide.engine.routine import Routine
from plantwide.engine.tape import LEAVES, Pace, Tape

_PIECE = 5000  # operations in one function; LLVM's time grows faster than a function's length

Values: TypeAlias = ca.Function | Routine | None
"""How a stage's values are computed, if it has any."""


class _Frame(NamedTuple):
    """Where code is being written, and the addresses that it works on."""

    builder: ir.IRBuilder
    slots: Any
    scratch: Any
    row: Any


@dataclass
class _Plan:
    """A tape cut into pieces for each pace. Values that cross a cut go through `scratch`."""

    tape: Tape
    pieces: dict[Pace, list[list[int]]]
    scratch: dict[int, int]


def kernel_ir(program: Program, functions: Sequence[Values], width: int) -> str:
    """The module's text. `functions` has an entry for each stage."""
    return str(_Writer(program, functions, width).module)


class _Writer:
    def __init__(self, program: Program, functions: Sequence[Values], width: int):
        self.module, self._width = ir.Module("plantwide"), width
        self._vector = ir.VectorType(DOUBLE, width)
        self._n_scratch = 0
        stages, table = program.stages, program.table()
        ticking = {slot for stage in stages for slot in _written(stage)}
        plans = [
            self._plan(stage, function, ticking) if isinstance(function, ca.Function) else function
            for stage, function in zip(stages, functions, strict=True)
        ]
        self._shown = {
            id(plan): self._reserve(len(plan.tape.results))
            for stage, plan in zip(stages, plans, strict=True)
            if isinstance(stage, Record) and isinstance(plan, _Plan)
        }

        vectors, doubles, ints = (kind.as_pointer() for kind in (self._vector, DOUBLE, INT64))
        kinds = [vectors, vectors, doubles, *[INT64] * 3, ints, ints, INT64, vectors, INT64, INT64]
        builder = new_function(self.module, "kernel", kinds)
        memory, scratch, rows, n_groups, first, last = builder.function.args[:6]
        positions, picks, n_picks, out, stride, peek = builder.function.args[6:]
        with counted_loop(builder, INT64(0), n_groups) as group:
            slots = builder.gep(memory, [builder.mul(group, INT64(len(program.defaults)))])
            for hoisted in (plan for plan in plans if isinstance(plan, _Plan)):
                self._compute(_Frame(builder, slots, scratch, rows), hoisted, Pace.RUN)
            with counted_loop(builder, first, last) as tick:
                row = builder.gep(rows, [builder.mul(tick, INT64(table.shape[1]))])
                frame, done = _Frame(builder, slots, scratch, row), builder.append_basic_block()
                for stage, plan in zip(stages, plans, strict=True):
                    if isinstance(stage, Record) and isinstance(plan, _Plan):
                        position = builder.load(builder.gep(positions, [builder.sub(tick, first)]))
                        with builder.if_then(builder.icmp_signed(">=", position, INT64(0))):
                            offset = builder.add(
                                builder.mul(group, stride), builder.mul(position, n_picks)
                            )
                            self._record(frame, plan, picks, n_picks, builder.gep(out, [offset]))
                        with builder.if_then(builder.icmp_signed("!=", peek, INT64(0))):
                            builder.branch(done)
                    else:
                        self._stage(frame, stage, plan)
                builder.branch(done)
                builder.position_at_end(done)
        builder.ret_void()
        new_function(self.module, "scratch_size", [], INT64).ret(INT64(self._n_scratch))

    def _plan(self, stage: Stage, function: ca.Function, ticking: set[int]) -> _Plan:
        repeats = isinstance(stage, Assign) and stage.while_slot is not None
        tape = Tape(function, ticking, set(_written(stage)) if repeats else set())
        computed = [i for i in tape.uses() if tape.nodes[i].operation not in LEAVES]
        pieces = {}
        for pace in Pace:
            nodes = [i for i in computed if tape.paces[i] == pace]
            pieces[pace] = [nodes[i : i + _PIECE] for i in range(0, len(nodes), _PIECE)]
        home = {i: id(piece) for cut in pieces.values() for piece in cut for i in piece}
        crossing = [a for i in computed for a in tape.nodes[i].arguments if home.get(a) != home[i]]
        final = pieces[Pace.ROUND if repeats else Pace.TICK]
        crossing += [i for i in tape.results if len(final) != 1 or home.get(i) != id(final[0])]
        shared = dict.fromkeys(i for i in crossing if i in home)
        return _Plan(tape, pieces, dict(zip(shared, self._reserve(len(shared)), strict=True)))

    def _stage(self, frame: _Frame, stage: Stage, plan: _Plan | Routine | None) -> None:
        builder = frame.builder
        if isinstance(stage, Delay):
            write, read = (self._integer(frame, number) for number in (stage.write, stage.read))
            builder.store(self._slot(frame, stage.source).value, builder.gep(frame.slots, [write]))
            delayed = builder.load(builder.gep(frame.slots, [read]))
            self._store(frame, frame.slots, [stage.target], [Lanes(builder, delayed)])
            return
        assert isinstance(stage, Assign | Draw)
        with builder.if_then(builder.fcmp_ordered("!=", self._cell(frame, stage.when), DOUBLE(0))):
            if isinstance(stage, Draw):
                counter = builder.mul(self._integer(frame, stage.pair), INT64(GOLDEN))
                state = self._slot(frame, stage.key).reinterpreted()
                drawn = vector_math.normal_pair(state + broadcast(builder, counter, self._width))
                self._store(frame, frame.slots, stage.targets, drawn)
            elif isinstance(plan, Routine):
                self._call(frame, stage, plan)
            elif plan and stage.while_slot is None:
                self._store(
                    frame, frame.slots, stage.targets, self._results(frame, plan, Pace.TICK)
                )
            elif plan and stage.while_slot is not None:
                self._compute(frame, plan, Pace.TICK)
                again, after = builder.append_basic_block(), builder.append_basic_block()
                builder.branch(again)
                builder.position_at_end(again)
                results = self._results(frame, plan, Pace.ROUND)
                self._store(frame, frame.slots, stage.targets, results)
                pending = results[stage.targets.index(stage.while_slot)]
                builder.cbranch(pending.truth().any(), again, after)
                builder.position_at_end(after)

    def _call(self, frame: _Frame, stage: Assign, routine: Routine) -> None:
        builder, n_slots = frame.builder, len(routine.slots)
        if routine.name not in self.module.globals:
            kind = ir.FunctionType(ir.VoidType(), [frame.scratch.type])
            ir.Function(self.module, kind, routine.name)
        cells = builder.gep(frame.scratch, [INT64(self._n_scratch)])
        again, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(again)
        builder.position_at_end(again)
        copy(builder, frame.slots, routine.slots, cells, range(n_slots))
        row = [broadcast(builder, self._cell(frame, i), self._width) for i in routine.columns]
        self._store(frame, cells, range(n_slots, n_slots + len(row)), row)
        builder.call(self.module.globals[routine.name], [cells])
        copy(builder, cells, range(routine.n_results), frame.slots, stage.targets)
        if stage.while_slot is None:
            builder.branch(after)
        else:
            builder.cbranch(self._slot(frame, stage.while_slot).truth().any(), again, after)
        builder.position_at_end(after)

    def _record(self, frame: _Frame, plan: _Plan, picks: Any, n_picks: Any, out: Any) -> None:
        builder, places = frame.builder, self._shown[id(plan)]
        self._store(frame, frame.scratch, places, self._results(frame, plan, Pace.TICK))
        with counted_loop(builder, INT64(0), n_picks) as pick:
            place = builder.add(builder.load(builder.gep(picks, [pick])), INT64(places[0]))
            builder.store(
                builder.load(builder.gep(frame.scratch, [place])), builder.gep(out, [pick])
            )

    def _results(self, frame: _Frame, plan: _Plan, pace: Pace) -> list[Lanes]:
        known = self._compute(frame, plan, pace)
        return [self._value(frame, plan, known, index) for index in plan.tape.results]

    def _compute(self, frame: _Frame, plan: _Plan, pace: Pace) -> dict[int, Lanes]:
        """Write the nodes of one pace. Returns those that are still in registers."""
        pieces = plan.pieces[pace]
        if len(pieces) == 1:
            return self._piece(frame, plan, pieces[0])
        for piece in pieces:
            name = f"piece{len(self.module.globals)}"
            builder = new_function(self.module, name, [address.type for address in frame[1:]])
            builder.function.linkage = "internal"
            self._piece(_Frame(builder, *builder.function.args), plan, piece)
            builder.ret_void()
            frame.builder.call(builder.function, frame[1:])
        return {}

    def _piece(self, frame: _Frame, plan: _Plan, piece: list[int]) -> dict[int, Lanes]:
        known: dict[int, Lanes] = {}
        for index in piece:
            operation, arguments, _ = plan.tape.nodes[index]
            operands = [self._value(frame, plan, known, argument) for argument in arguments]
            known[index] = vector_math.apply(operation, operands)
            if index in plan.scratch:
                self._store(frame, frame.scratch, [plan.scratch[index]], [known[index]])
        return known

    def _value(self, frame: _Frame, plan: _Plan, known: dict[int, Lanes], index: int) -> Lanes:
        if index not in known:
            builder, (operation, _, detail) = frame.builder, plan.tape.nodes[index]
            if operation == "const":
                known[index] = Lanes(builder, ir.Constant(self._vector, detail))
            elif operation == "slot":
                known[index] = self._slot(frame, int(detail))
            elif operation == "column":
                known[index] = broadcast(builder, self._cell(frame, int(detail)), self._width)
            else:
                address = builder.gep(frame.scratch, [INT64(plan.scratch[index])])
                known[index] = Lanes(builder, builder.load(address))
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
            frame.builder.store(value.number().value, frame.builder.gep(base, [INT64(place)]))

    def _reserve(self, count: int) -> range:
        self._n_scratch += count
        return range(self._n_scratch - count, self._n_scratch)


def _written(stage: Stage) -> list[int]:
    if isinstance(stage, Delay):
        return [stage.target]
    return stage.targets if isinstance(stage, Assign | Draw) else []
