"""A primal-dual interior-point method, as stages in which each lane solves its own problem.

It follows Wächter and Biegler, Mathematical Programming 106, 2006, with a null-space Newton step, a
line search without a filter's memory, and a cold start in place of the restoration phase.
"""

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from plantwide.engine.optimizer.basis import choose_basis
from plantwide.engine.optimizer.newton_step import newton_step
from plantwide.engine.optimizer.standard_form import StandardForm, is_bound
from plantwide.engine.optimizer.terms import Terms
from plantwide.engine.program import Program
from plantwide.errors import InputError
from plantwide.model.algebra import Expr, clip, column, entries, finite
from plantwide.model.nlp import Request

_WARM_ITERATIONS, _COLD_ITERATIONS, _USUAL_ITERATIONS = 40, 150, 4
_FIRST_BARRIER, _LAST_BARRIER = 1e-4, 1e-9
_COLD_PUSH, _WARM_PUSH = 1e-3, 1e-10  # how far inside its bounds a start lies
_SOFTNESS = 1e-10  # keeps z/s below its inverse, where rounding would swamp the curvature
_TO_BOUNDARY = 0.995
_OVERSHOOT = 1e-2  # of a step's length: see _step_length
_LONGEST_STEP, _SAFE_STEP, _LAST_STEP = 0.5, 1e-2, 1e-4  # a safe step needs no line search
_SHORTEST_SHARE = 1e-4  # of a step, in the line search
_TOLERANCE, _MOST_RESIDUAL = 1e-8, 0.1


class InteriorPoint:
    """The stages that answer one request. v, λ and z stay in their slots for the next warm start.

    z are the multipliers of the bounds, whose distances from v are s. μ is the barrier parameter.
    """

    def __init__(self, program: Program, name: str, request: Request) -> None:
        self._program, self._name, self._request = program, name, request
        self._p = self._slots("p", request.p.numel())
        terms = Terms(program, name, request.problem)
        self._form = form = StandardForm(request.problem, terms, self._p)
        self._below, self._above = (np.flatnonzero(is_bound(b)).tolist() for b in form.bounds)
        sizes = len(form.decisions), len(form.rows), len(self._below) + len(self._above)
        self._point = list(map(self._slots, ("v", "lambda", "z"), sizes))
        self._step = list(map(self._slots, ("dv", "dlambda"), sizes))
        self._mu, self._iterations = self._slots("mu"), self._slots("iterations")
        self._warm, self._iterating = self._slots("warm"), self._slots("iterating")
        self._merit, self._residual = self._slots("merit"), self._slots("residual")
        self._error, self._length = self._slots("error"), self._slots("length")
        self._share = self._slots("share")

    def add_stages(self, due: Expr) -> None:
        """Solve in the lanes that are `due`: from the last solution, and else from the guess."""
        program, (_, p, when, result) = self._program, self._request
        trying, warm, success = self._slots("trying"), self._warm, result.success
        program.assign([(self._p, p), (trying, ca.logic_and(due, when)), (success, 0)])
        with program.loop(trying):
            self._start(trying)
            with program.loop(self._iterating, rounds=_USUAL_ITERATIONS):
                self._newton_step()
                self._step_length()
                self._advance()
            again = trying * warm * (1 - success)
            program.assign([(trying, again), (warm, ca.if_else(trying, success, warm))])
        v, multipliers, _ = self._point
        found = self._form.unknowns(v), self._form.multipliers(multipliers)
        program.assign([(result.x, found[0]), (result.multipliers, found[1])])

    def _slots(self, name: str, count: int = 1) -> Expr:
        return self._program.vector(f"{self._name}.{name}", count)

    def _along_bounds(self, vector: Expr) -> Expr:
        """How s changes with v."""
        return column([vector[self._below, :], -vector[self._above, :]])

    def _distances(self, v: Expr) -> Expr:
        lower, upper = self._form.bounds
        return column([(v - lower)[self._below, :], (upper - v)[self._above, :]])

    def _by_unknown(self, of_bounds: Expr, sign: float) -> Expr:
        """For each of v, the entry of its lower bound plus `sign` times that of its upper."""
        total = ca.SX.zeros(self._point[0].numel())
        total[self._below, :] += of_bounds[: len(self._below), :]
        total[self._above, :] += sign * of_bounds[len(self._below) :, :]
        return total

    def _barrier(self) -> Expr:
        """What each s × z aims at."""
        return self._mu + _SOFTNESS * self._point[2] ** 2

    def _start(self, trying: Expr) -> None:
        (v, multipliers, z), warm, (lower, upper) = self._point, self._warm, self._form.bounds
        push = ca.fmin(ca.if_else(warm, _WARM_PUSH, _COLD_PUSH), 0.01 * (upper - lower))
        inside = clip(ca.if_else(warm, v, self._form.guess()), lower + push, upper - push)
        mu = ca.if_else(warm, _LAST_BARRIER, _FIRST_BARRIER)
        first_z = ca.fmax(ca.if_else(warm, z, 0), mu / self._distances(inside))
        first = inside, ca.if_else(warm, multipliers, 0), first_z
        updates = self._changes(trying, first)
        allowed = ca.if_else(warm, _WARM_ITERATIONS, _COLD_ITERATIONS)
        going = trying * finite(self._p)
        self._program.assign(
            [*updates, (self._mu, mu), (self._iterations, allowed), (self._iterating, going)]
        )

    def _newton_step(self) -> None:
        program, (v, multipliers, z) = self._program, self._point
        f, c, jacobian, gradient, hessian = self._form.derivatives(v, multipliers)
        lagrangian = f + ca.dot(multipliers, c)
        inverse = 1 / self._distances(v)
        hessian = hessian + ca.diag(self._by_unknown(z * inverse, 1))
        residual = gradient - self._by_unknown(self._barrier() * inverse, -1)
        values = column([*jacobian.nonzeros(), *hessian.nonzeros(), c, residual])
        system = self._slots("system", values.numel())
        stationarity = gradient - self._by_unknown(z, -1)
        gap = ca.fmax(self._distances(v) * z - self._barrier(), 0)
        error = _largest(column([stationarity, gap]))
        program.assign(
            [
                *((system, values), (self._merit, lagrangian)),
                *((self._residual, _largest(c)), (self._error, error)),
            ]
        )
        patterns = jacobian.sparsity(), hessian.sparsity()
        typical = self._form.typical_jacobian()
        if not np.isfinite(typical).all():
            raise InputError('its NLP has no derivatives at the guess; set solver = "ipopt"')
        basis = choose_basis(patterns[0], typical, self._form.decisions)
        identity = repr((*(pattern.serialize() for pattern in patterns), basis))
        operations = partial(newton_step, *patterns, basis)
        program.eliminate(system, column(self._step), identity, operations)

    def _step_length(self) -> None:
        """The share of the step that keeps s positive, and then the line search.

        A variable that would pass its bound by little stops short by itself. Otherwise each trace
        of a component would hold back the whole step.
        """
        program, (v, multipliers, _), (dv, _) = self._program, self._point, self._step
        length, searching = _largest(dv / ca.fmax(ca.fabs(v), 1)), self._slots("searching")
        losses = -self._along_bounds(dv) / (
            self._distances(v) + _OVERSHOOT * ca.fmin(length, _SAFE_STEP)
        )
        share = ca.fmin(
            _TO_BOUNDARY / ca.fmax(_TO_BOUNDARY, _highest(losses)), _LONGEST_STEP / length
        )
        long = share * length > ca.if_else(self._warm, _SAFE_STEP, _LAST_STEP)
        program.assign(
            [(self._length, length), (self._share, share), (searching, self._iterating * long)]
        )
        with program.loop(searching, rounds=0.1):
            trial = self._slots("trial", v.numel())
            program.assign([(trial, self._moved())])
            f, c = self._form.equations(trial)
            # The Lagrangian, unlike the cost, falls along a good step that bends the constraints.
            barrier = self._mu * ca.sum1(ca.log(self._distances(trial) / self._distances(v)))
            cheaper = f + ca.dot(multipliers, c) - barrier < self._merit
            allowed = ca.if_else(cheaper, ca.fmax(self._residual, _MOST_RESIDUAL), self._residual)
            accepted = finite(f, c) * (_largest(c) <= allowed)
            shorter = searching * (1 - accepted) * (self._share * self._length > _SHORTEST_SHARE)
            halved = ca.if_else(shorter, self._share / 2, self._share)
            program.assign([(self._share, halved), (searching, shorter)])

    def _moved(self) -> Expr:
        """v after its share of the step."""
        v, below, above = self._point[0], self._below, self._above
        move, most = self._share * self._step[0], _TO_BOUNDARY * self._distances(v)
        move[below, :] = ca.fmax(move[below, :], -most[: len(below), :])
        move[above, :] = ca.fmin(move[above, :], most[len(below) :, :])
        return v + move

    def _advance(self) -> None:
        iterating, mu, success = self._iterating, self._mu, self._request.result.success
        (v, multipliers, z), (dv, multipliers_step) = self._point, self._step
        s, ds = self._distances(v), self._along_bounds(dv)
        # z only weighs the bounds in the next step, so each may take a step length of its own.
        wanted = (self._barrier() - z * ds) / s
        new_z = ca.fmax(wanted, (1 - _TO_BOUNDARY) * z)
        whole = (self._share >= 1) * (_highest(new_z - wanted) <= _TOLERANCE)

        defined, last = finite(self._merit, *self._step), mu <= _LAST_BARRIER
        # Along a flat direction the steps stay long, though nothing is left to gain.
        error = ca.fmax(self._error, self._residual)
        stationary = last * finite(self._merit) * (error <= _TOLERANCE)
        small = ca.fmax(self._length, self._residual) <= _LAST_STEP
        converged = ca.logic_or(stationary, last * defined * whole * small)
        moving = iterating * defined * (1 - stationary)
        new = self._moved(), multipliers + self._share * multipliers_step, new_z
        near = (self._share >= 1) * (self._length <= _SAFE_STEP)
        lower = ca.fmax(ca.fmin(0.2 * mu, mu * ca.sqrt(mu)), _LAST_BARRIER)
        going = iterating * defined * (1 - converged) * (self._iterations > 1)
        self._program.assign(
            [
                *self._changes(moving, new),
                *((mu, ca.if_else(near, lower, mu)), (self._iterations, self._iterations - 1)),
                *((success, ca.if_else(iterating, converged, success)), (iterating, going)),
                (self._slots("spent"), self._slots("spent") + iterating),  # DEBUG
            ]
        )

    def _changes(self, where: Expr, point: Sequence[Expr]) -> list[tuple[Expr, Expr]]:
        """The assignments that give v, λ and z new values in some lanes."""
        old = column(self._point)
        return [(old, ca.if_else(where, column(point), old))]


def _largest(vector: Expr) -> Expr:
    """The largest magnitude. NaN is passed over."""
    return _highest(ca.fabs(vector))


def _highest(vector: Expr) -> Expr:
    """The largest entry, or 0. Starting from 0 makes each comparison one instruction."""
    highest = ca.SX(0)
    for entry in entries(vector):
        highest = ca.fmax(highest, entry)
    return highest
