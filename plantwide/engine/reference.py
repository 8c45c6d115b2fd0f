"""The reference engine: the same program around CVODES or IDAS, in a plain Python loop.

It is slow and simple, and the tests hold the compiled engine against it.
"""

import math
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from plantwide.engine import noise
from plantwide.engine.columns import Table
from plantwide.engine.loop.dynamics import DIVERGED, Dynamics
from plantwide.engine.loop.roots import with_finite_jacobian
from plantwide.engine.loop.totals import Fault
from plantwide.engine.loop.trips import trip_rounding
from plantwide.engine.machine import Sink
from plantwide.engine.program import Assign, Call, Delay, Draw, Loop, Program, Record, Stage
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.buffered import Buffered
from plantwide.model.inlining.inline import callees

_POINTS, _POINTS_WITH_TRIPS = 4, 16  # in a tick, at which peaks, violated time and trips are read
_SHORTEST = 2.0**-24  # of a tick: how closely a trip is located
_MOST_SOLVES, _STEPS_OF_A_SPAN = 2000, 300  # of a tick with trips; a span that needs more is halved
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
        self.table: Table | Array = program.table(())
        self._stages = [
            (
                s,
                _evaluator(program.function(s.results()))
                if isinstance(s, Assign | Record)
                else None,
            )
            for s in program.stages
        ]

    def run(self, slots: Array, first: int, last: int, sink: Sink, *, peek: bool = False) -> None:
        """See `Machine.run`."""
        rows = self.table[first:last]
        for own, out in zip(slots[:, :, 0], sink.out[..., 0], strict=True):
            for row, position in zip(rows, sink.positions, strict=True):
                for stage, function in self._in_turn(own, 0, len(self._stages)):
                    if not isinstance(stage, Record):
                        _execute(stage, function, own, row)
                        continue
                    if position >= 0:
                        assert function is not None
                        out[position] = function(own, row)[sink.picks]
                    if peek:
                        break

    def _in_turn(self, slots: Array, first: int, last: int) -> Iterator[tuple[Stage, Expr]]:
        """Some stages, with those of each `Loop` as often as a run's `slots` call for them."""
        while first < last:
            stage, function = self._stages[first]
            first += 1
            if not isinstance(stage, Loop):
                yield stage, function
                continue
            while slots[stage.while_slot]:
                yield from self._in_turn(slots, first, first + stage.count)
            first += stage.count


def _execute(stage: Stage, values: Expr, slots: Array, row: Array) -> None:
    assert isinstance(stage, Assign | Draw | Delay | Call)
    if isinstance(stage, Delay):
        slots[stage.first + int(row[stage.write])] = slots[stage.source]
        slots[stage.target] = slots[stage.first + int(row[stage.read])]
    elif not row[stage.when]:
        return
    elif isinstance(stage, Call):
        stage.function(slots, row)
    elif isinstance(stage, Draw):
        key = slots[[stage.key]].view(np.uint64)
        slots[stage.targets] = [noise.normal(key, 2 * int(row[stage.pair]) + i)[0] for i in (0, 1)]
    else:
        slots[stage.targets] = values(slots, row)
        while stage.while_slot is not None and slots[stage.while_slot]:
            slots[stage.targets] = values(slots, row)


def _evaluator(function: ca.Function) -> Callable[[Array, Array], Array]:
    """A buffer is quicker, but would not pass on the errors of what a block calls."""
    if callees(function):
        return lambda slots, row: np.array(function(slots, row).nonzeros())
    buffered = Buffered(function)
    return lambda slots, row: buffered(slots, row)[0]


def integrate_with_sundials(dynamics: Dynamics) -> None:
    """Add the stage that integrates over each tick."""
    when = dynamics.program.column_number(dynamics.timeline.lengths > 0)
    dynamics.program.stages.append(Call(_Sundials(dynamics), when))


class _Sundials:
    """Advances the states and the totals' integrals, all under the solver's error control.

    A span of the tick in which a trip may lie is halved, and so is one in which the solver fails.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._local = dynamics, threading.local()
        program, totals = dynamics.program, dynamics.totals
        optimal = [dynamics.optimal_cost.slot] if dynamics.optimal_cost else []
        self._integrals = column(
            [totals.raw_loss, totals.charge, totals.integral, totals.violation, *optimal]
        )
        targets = column([dynamics.x, self._integrals, totals.time_violated, totals.peak])
        self._targets = program.positions(targets)
        self._origin = program.positions(dynamics.origin)
        self._failure = program.positions([totals.failed_at, totals.fault])
        self._time = program.column_number(dynamics.timeline.times)
        self._length = program.column(dynamics.timeline.lengths)
        self._duration = program.column_number(dynamics.timeline.lengths)
        self._n_trips, self._rounding = dynamics.n_trips, trip_rounding(dynamics)
        self._span = program.slots("span", {"start": 0, "share": 1} if self._n_trips else {})
        self._span_slots = program.positions(self._span)
        points = _POINTS_WITH_TRIPS if self._n_trips else _POINTS
        self._grid = [(k + 1) / points for k in range(points)]

    def __call__(self, slots: Array, row: Array) -> None:
        start, share, solves = 0.0, 1.0, 0
        while start < 1 and math.isinf(slots[self._failure[0]]):
            if self._n_trips:
                slots[self._span_slots] = start, share
            after, suspect, trips = self._solved(slots, row)
            solves += 1
            defined = np.isfinite(after).all() and solves < _MOST_SOLVES
            if self._n_trips and share > _SHORTEST and (suspect or not defined):
                share /= 2
                continue
            time = row[self._time] + start * row[self._duration]
            if not defined:
                slots[self._failure] = time, Fault.STEP_TOO_SMALL
                return
            slots[self._targets] = after
            origin, size = slots[self._origin], self._dynamics.size
            moved = np.abs(after[: len(size)] - origin) / np.maximum(np.abs(origin), size)
            if (trips > 0).any():
                slots[self._failure] = time, Fault.TRIPPED - (trips > 0).argmax() % self._n_trips
            elif moved.sum() > DIVERGED:
                slots[self._failure] = time, Fault.DIVERGED
            start += share
            while share < 1 and start % (2 * share) == 0:
                share *= 2

    def _solved(self, slots: Array, row: Array) -> tuple[Array, bool, Array]:
        """The targets after the span, whether a trip may lie in it, and each g at each point."""
        # Two threads in one solver crash the process, so each thread builds its own.
        before, problem, afterwards = self._parts
        if not hasattr(self._local, "solver"):
            kind = "idas" if "z" in problem else "cvodes"
            options = _OPTIONS | ({"max_num_steps": _STEPS_OF_A_SPAN} if self._n_trips else {})
            self._local.solver = ca.integrator("tick", kind, problem, 0.0, self._grid, options)
        try:
            # Nested in another function, a solver that fails would print all its arguments.
            given = [ca.DM(vector.tolist()) for vector in before(slots, row)]
            ys, zs, *_ = self._local.solver.call([*given, *_NO_MORE_ARGUMENTS])
        except RuntimeError:
            return np.array([np.nan]), False, np.zeros(0)
        after, suspect, trips = afterwards(slots, row, *(np.array(v.nonzeros()) for v in (ys, zs)))
        return after, bool(suspect.any()), trips

    @cached_property
    def _parts(self) -> tuple[Buffered, dict[str, Expr], Buffered]:
        """The solver's arguments, its problem in scaled states, and the slots that follow."""
        dynamics, totals, n = self._dynamics, self._dynamics.totals, self._dynamics.n_differential
        size, n_integrals = dynamics.size, self._integrals.numel() + self._n_trips
        start, share = entries(self._span) or (0, 1)
        length = share * self._length
        s, y, z = ca.SX.sym("s"), ca.SX.sym("y", n + n_integrals), ca.SX.sym("z", len(size) - n)

        def states(y: Expr, z: Expr) -> Expr:
            return column([y[:n, :], z]) * size

        now = dynamics.at(states(y, z), start + share * s)
        excess = totals.excess(now.constraints)
        means = column([now.excess_cost, now.charge(excess), now.constraints, excess])
        if dynamics.optimal_cost:
            means = column([means, dynamics.optimal_cost.at(start + share * s)])
        # The solver's own steps see a trip that lies between the points of the grid.
        means = column([means, ca.fmax(now.trips, 0)])
        ode, alg = column([length * now.rates[:n, :] / size[:n], means]), now.rates[n:, :]
        ode, alg = with_finite_jacobian(ode), with_finite_jacobian(alg)
        own = {symbol.element_hash() for symbol in ca.symvar(column([s, y, z]))}
        p = column(v for v in ca.symvar(column([ode, alg])) if v.element_hash() not in own)
        problem = {"t": s, "x": y, "p": p, "ode": ode} | ({"z": z, "alg": alg} if z.numel() else {})
        scaled = dynamics.x / size
        scaled = ca.if_else(ca.fabs(scaled) < _UNDERFLOW, 0, scaled)
        x0 = column([scaled[:n, :], ca.SX.zeros(n_integrals)])
        before = dynamics.program.function(x0, scaled[n:, :], p)

        ys, zs = (ca.SX.sym("path", vector.numel(), len(self._grid)) for vector in (y, z))
        path = [dynamics.x, *(states(ys[:, k], zs[:, k]) for k in range(len(self._grid)))]
        points = zip(path, (0.0, *self._grid), strict=True)
        instants = [dynamics.at(x, start + share * part) for x, part in points]
        g, trips = [at.constraints for at in instants], [at.trips for at in instants]
        violated, peak = 0, totals.peak_with(*g)
        for first, last in pairwise(g):
            violated += totals.along_line((first + last) / 2, last - first)[1] / len(self._grid)
        _, sums, beyond = ca.vertsplit(ys[:, -1], [0, n, y.numel() - self._n_trips, y.numel()])
        integrals = self._integrals + length * sums
        after = column([path[-1], integrals, totals.time_violated + length * violated, peak])
        results = list(map(ca.densify, (after, self._suspects(trips, beyond), column(trips))))
        afterwards = ca.Function("after", [*before.sx_in(), ys, zs], results)
        return Buffered(before), problem, Buffered(afterwards)

    def _suspects(self, trips: list[Expr], beyond: Expr) -> Expr:
        """Signs of a trip, from g at evenly spaced points, and from the mean of max(g, 0)."""
        signs = [beyond > self._rounding + _OPTIONS["abstol"], *(g > 0 for g in trips)]
        for first, middle, last in zip(trips, trips[1:], trips[2:], strict=False):
            bend = ca.fabs(first - 2 * middle + last)
            near = ca.fmax(ca.fmax(first, last), middle) + bend > 0
            signs.append(near * (bend > self._rounding))
        return column(signs)
