"""The reference engine: the same program around CVODES or IDAS, in a plain Python loop.

It is slow and simple, and the tests hold the compiled engine against it.
"""

import math
import threading
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from plantwide.engine import noise
from plantwide.engine.columns import Table
from plantwide.engine.loop.dynamics import DIVERGED, Dynamics
from plantwide.engine.loop.roots import with_finite_jacobian
from plantwide.engine.loop.totals import Fault
from plantwide.engine.machine import Sink
from plantwide.engine.program import Assign, Call, Delay, Draw, Program, Record
from plantwide.model.algebra import Array, Expr, column

_GRID = (0.25, 0.5, 0.75, 1.0)  # shares of a tick at which peaks and violated time are read
_UNDERFLOW = 1e-50  # of a state's size; the solver fails where its norms round to zero
_NO_MORE_ARGUMENTS = [ca.DM()] * (ca.integrator_n_in() - 3)
_OPTIONS = {
    "reltol": 1e-9,
    "abstol": 1e-11,
    "max_num_steps": 100_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


class ReferenceMachine:
    """A `Machine` that interprets the program, one run and one tick at a time."""

    lanes = 1
    seconds_per_tick = 1e-3

    def __init__(self, program: Program) -> None:
        self.table: Table | Array = program.table(optional=False)
        self._stages = [
            (stage, program.function(stage.values) if isinstance(stage, Assign | Record) else None)
            for stage in program.stages
        ]

    def run(self, slots: Array, first: int, last: int, sink: Sink, *, peek: bool = False) -> None:
        """See `Machine.run`."""
        for own, out in zip(slots[:, :, 0], sink.out[..., 0], strict=True):
            for row, position in zip(self.table[first:last], sink.positions, strict=True):
                for stage, function in self._stages:
                    if not isinstance(stage, Record):
                        _execute(stage, function, own, row)
                        continue
                    if position >= 0:
                        out[position] = _evaluated(function, own, row)[sink.picks]
                    if peek:
                        break


def _execute(stage: Assign | Draw | Delay | Call, values: Expr, slots: Array, row: Array) -> None:
    if isinstance(stage, Delay):
        slots[int(row[stage.write])] = slots[stage.source]
        slots[stage.target] = slots[int(row[stage.read])]
    elif not row[stage.when]:
        return
    elif isinstance(stage, Call):
        stage.function(slots, row)
    elif isinstance(stage, Draw):
        key = slots[[stage.key]].view(np.uint64)
        slots[stage.targets] = [noise.normal(key, 2 * int(row[stage.pair]) + i)[0] for i in (0, 1)]
    else:
        slots[stage.targets] = _evaluated(values, slots, row)
        while stage.while_slot is not None and slots[stage.while_slot]:
            slots[stage.targets] = _evaluated(values, slots, row)


def _evaluated(function: Expr, *arguments: Array) -> Array:
    return np.array(function(*arguments).nonzeros())


def integrate_with_sundials(dynamics: Dynamics) -> None:
    """Add the stage that integrates over each tick."""
    when = dynamics.program.column_number(dynamics.timeline.lengths > 0)
    dynamics.program.stages.append(Call(_Sundials(dynamics), when))


class _Sundials:
    """Advances the states and the totals' integrals, all under the solver's error control."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._local = dynamics, threading.local()
        program, totals = dynamics.program, dynamics.totals
        self._integrals = column(
            [totals.raw_loss, totals.charge, totals.integral, totals.violation]
        )
        targets = column([dynamics.x, self._integrals, totals.time_violated, totals.peak])
        self._targets = program.positions(targets)
        self._origin = program.positions(dynamics.origin)
        self._failure = program.positions([totals.failed_at, totals.fault])
        self._time = program.column_number(dynamics.timeline.times)
        self._length = program.column(dynamics.timeline.lengths)

    def __call__(self, slots: Array, row: Array) -> None:
        if math.isfinite(slots[self._failure[0]]):
            return
        # Two threads in one solver crash the process, so each thread builds its own.
        before, problem, afterwards = self._parts
        if not hasattr(self._local, "solver"):
            kind = "idas" if "z" in problem else "cvodes"
            self._local.solver = ca.integrator("tick", kind, problem, 0.0, _GRID, _OPTIONS)
        given = ca.DM(slots), ca.DM(row)
        try:
            # Nested in another function, a solver that fails would print all its arguments.
            ys, zs, *_ = self._local.solver.call([*before.call(given), *_NO_MORE_ARGUMENTS])
            after = np.array(afterwards.call([*given, ys, zs])[0].nonzeros())
        except RuntimeError:
            after = np.array([np.nan])
        if not np.isfinite(after).all():
            slots[self._failure] = row[self._time], Fault.STEP_TOO_SMALL
            return
        slots[self._targets] = after
        origin, size = slots[self._origin], self._dynamics.size
        moved = np.abs(after[: len(size)] - origin) / np.maximum(np.abs(origin), size)
        if moved.sum() > DIVERGED:
            slots[self._failure] = row[self._time], Fault.DIVERGED

    @cached_property
    def _parts(self) -> tuple[ca.Function, dict[str, Expr], ca.Function]:
        """The solver's arguments, its problem in scaled states, and the slots that follow."""
        dynamics, totals, n = self._dynamics, self._dynamics.totals, self._dynamics.n_differential
        size, n_integrals = dynamics.size, self._integrals.numel()
        s, y, z = ca.SX.sym("s"), ca.SX.sym("y", n + n_integrals), ca.SX.sym("z", len(size) - n)

        def states(y: Expr, z: Expr) -> Expr:
            return column([y[:n, :], z]) * size

        now = dynamics.at(states(y, z), s)
        excess = totals.excess(now.constraints)
        means = column([now.excess_cost, now.charge(excess), now.constraints, excess])
        ode, alg = column([self._length * now.rates[:n, :] / size[:n], means]), now.rates[n:, :]
        ode, alg = with_finite_jacobian(ode), with_finite_jacobian(alg)
        own = {symbol.element_hash() for symbol in ca.symvar(column([s, y, z]))}
        p = column(v for v in ca.symvar(column([ode, alg])) if v.element_hash() not in own)
        problem = {"t": s, "x": y, "p": p, "ode": ode} | ({"z": z, "alg": alg} if z.numel() else {})
        scaled = dynamics.x / size
        scaled = ca.if_else(ca.fabs(scaled) < _UNDERFLOW, 0, scaled)
        x0 = column([scaled[:n, :], ca.SX.zeros(n_integrals)])
        before = dynamics.program.function(x0, scaled[n:, :], p)

        ys, zs = (ca.SX.sym("path", vector.numel(), len(_GRID)) for vector in (y, z))
        path = [dynamics.x, *(states(ys[:, k], zs[:, k]) for k in range(len(_GRID)))]
        g = [
            dynamics.at(x, share).constraints for x, share in zip(path, (0.0, *_GRID), strict=True)
        ]
        violated, peak = 0, totals.peak_with(*g)
        for start, end in pairwise(g):
            violated += totals.along_line((start + end) / 2, end - start)[1] / len(_GRID)
        integrals = self._integrals + self._length * ys[n:, -1]
        after = column([path[-1], integrals, totals.time_violated + self._length * violated, peak])
        return before, problem, ca.Function("after", [*before.sx_in(), ys, zs], [after])
