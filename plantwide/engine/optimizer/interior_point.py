"""A primal-dual interior-point method, as stages in which each lane solves its own problem.

It follows Wächter and Biegler, Mathematical Programming 106, 2006, with a null-space Newton step, a
line search without a filter's memory, and a cold start in place of the restoration phase.
"""

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from plantwide.engine.optimizer.basis import Basis, choose_basis
from plantwide.engine.optimizer.newton_step import newton_step
from plantwide.engine.optimizer.standard_form import StandardForm
from plantwide.engine.optimizer.terms import Terms
from plantwide.engine.program import Program
from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr, clip, column, finite
from plantwide.model.nlp import Request

_WARM_ITERATIONS, _COLD_ITERATIONS, _USUAL_ITERATIONS = 40, 150, 3
_FIRST_BARRIER, _LAST_BARRIER = 1e-4, 1e-9
_COLD_PUSH, _WARM_PUSH = 1e-3, 1e-10  # how far inside its bounds a start lies
_ROUNDING = 1e-14  # a warm start that is nearer to a bound is pushed inside
_SOFTNESS = 1e-10  # keeps z/s below its inverse, past which rounding would swamp the curvature
_FIRMEST = 1e4  # a multiplier past which a bound gets no softer
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 2e-3, 1e6
_TO_BOUNDARY = 0.995
_OVERSHOOT = 1e-2  # of a step's length: see _step_length
_LONGEST_STEP, _SAFE_STEP = 0.5, 1e-2  # a safe step needs no line search
_LAST_STEP = 1e-3  # Newton's method leaves an error of about its square
_SHORTEST_CUT = 1e-4  # of a step in the line search
_TOLERANCE, _MOST_RESIDUAL = 1e-8, 0.1


class InteriorPoint:
    """The stages that answer one request. v, λ and z stay in their slots for the next warm start.

    z are the multipliers of the bounds, whose distances from v are s. μ is the barrier parameter.
    The damping is Levenberg and Marquardt's, on the degrees of freedom.
    """

    def __init__(self, program: Program, name: str, request: Request) -> None:
        self._program, self._name, self._request = program, name, request
        self._p = self._slots("p", request.p.numel())
        terms = Terms(program, name, request.problem)
        self._form = form = StandardForm(request.problem, terms, self._p)
        sizes = len(form.decisions), len(form.rows), len(form.bounds.places)
        self._point = list(map(self._slots, ("v", "lambda", "z"), sizes))
        self._step = list(map(self._slots, ("dv", "dlambda"), sizes))
        self._s = form.bounds.distances(self._point[0])
        self._mu, self._damping = self._slots("mu"), self._slots("damping")
        self._warm, self._iterating = self._slots("warm"), self._slots("iterating")
        self._iterations = self._slots("iterations")
        self._merit, self._residual, self._error = map(self._slots, ("merit", "residual", "error"))
        self._length, self._share, self._cut = map(self._slots, ("length", "share", "cut"))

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

    def _barrier(self) -> Expr:
        """What each s × z aims at.

        A state's bound has the last μ from the start, or each trace would pull as the cost does.
        """
        on_states = self._form.states[self._form.bounds.places]
        mu = column(_LAST_BARRIER if on_state else self._mu for on_state in on_states)
        return mu + _SOFTNESS * ca.fmin(self._point[2], _FIRMEST) ** 2

    def _start(self, trying: Expr) -> None:
        program, (v, _, z), warm, bounds = self._program, self._point, self._warm, self._form.bounds
        cold, moved = self._slots("cold"), self._slots("moved")
        program.assign(
            [
                (self._mu, ca.if_else(warm, _LAST_BARRIER, _FIRST_BARRIER)),
                # Until there are multipliers, the Hessian lacks the curvature of the constraints.
                (self._damping, ca.if_else(warm, 0, _FIRST_DAMPING)),
                (self._iterations, ca.if_else(warm, _WARM_ITERATIONS, _COLD_ITERATIONS)),
                (self._iterating, trying * finite(self._p)),
                (cold, trying * (1 - warm)),
                (moved, trying * ca.logic_or(1 - warm, _highest(_ROUNDING - self._s) > 0)),
            ]
        )
        with program.loop(cold, rounds=0.01):
            guess = self._form.guess(), *(ca.SX.zeros(part.shape) for part in self._point[1:])
            program.assign([self._change(cold, guess), (cold, 0)])
        with program.loop(moved, rounds=0.01):
            far = ca.if_else(warm, _WARM_PUSH, _COLD_PUSH)
            push = column(_WARM_PUSH if is_state else far for is_state in self._form.states)
            push = ca.fmin(push, 0.01 * (bounds.upper - bounds.lower))
            inside = clip(v, bounds.lower + push, bounds.upper - push)
            first_z = ca.fmax(z, self._barrier() / bounds.distances(inside))
            program.assign([self._change(moved, [inside, self._point[1], first_z]), (moved, 0)])

    def _newton_step(self) -> None:
        program, (v, multipliers, z), bounds = self._program, self._point, self._form.bounds
        f, c, jacobian, gradient, hessian = self._form.derivatives(v, multipliers)
        typical = self._form.typical_jacobian()
        if not np.isfinite(typical).all():
            raise InputError('its NLP has no derivatives at the guess; set solver = "ipopt"')
        basis = choose_basis(jacobian.sparsity(), typical, self._form.decisions)
        inverse, barrier = 1 / self._s, self._barrier()
        damping = self._damping * self._damped(basis).astype(float)
        hessian += ca.diag(bounds.by_unknown(z * inverse, 1) + damping)
        residual = gradient - bounds.by_unknown(barrier * inverse, -1)
        values = column([*jacobian.nonzeros(), *hessian.nonzeros(), c, residual])
        system = self._slots("system", values.numel())
        gap = _highest(self._s * z - barrier)
        error = ca.fmax(_largest(gradient - bounds.by_unknown(z, -1)), gap)
        program.assign(
            [
                (system, values),
                (self._merit, f + ca.dot(multipliers, c)),
                (self._residual, _largest(c)),
                (self._error, error),
            ]
        )
        patterns = jacobian.sparsity(), hessian.sparsity()
        identity = repr((*(pattern.serialize() for pattern in patterns), basis))
        operations = partial(newton_step, *patterns, basis)
        program.eliminate(system, column(self._step), identity, operations)

    def _damped(self, basis: Basis) -> Array:
        """The decision variables, and the states that the equalities leave free, such as levels.

        Undamped, such a state would keep the step long, while the damping froze all the others.
        """
        free = np.isin(np.arange(len(self._form.states)), basis.free)
        return np.asarray(self._form.decisions | (self._form.states & free))

    def _step_length(self) -> None:
        """The share of the step that keeps s positive, and then the line search.

        A variable that would pass its bound by little stops short by itself. Otherwise each trace
        of a component would hold back the whole step.
        """
        v, dv, searching = self._point[0], self._step[0], self._slots("searching")
        length = _largest(dv / ca.fmax(ca.fabs(v), 1))
        leeway = _OVERSHOOT * ca.fmin(length, _SAFE_STEP)
        lost = _highest(-self._form.bounds.changes(dv) / (self._s + leeway))
        inside, longest = _TO_BOUNDARY / ca.fmax(_TO_BOUNDARY, lost), _LONGEST_STEP / length
        share = ca.fmin(inside, longest)
        astray = (longest < 1) * (self._residual > _SAFE_STEP)
        long = share * length > ca.if_else(self._warm, _SAFE_STEP, _SHORTEST_CUT)
        self._program.assign(
            [
                (self._length, length),
                (self._share, share),
                (self._cut, ca.logic_or(longest < inside, astray)),
                (searching, self._iterating * long),
            ]
        )
        with self._program.loop(searching, rounds=0.1):
            self._backtrack(searching)

    def _backtrack(self, searching: Expr) -> None:
        trial = self._slots("trial", self._point[0].numel())
        self._program.assign([(trial, self._moved())])
        f, c = self._form.equations(trial)
        # The Lagrangian, unlike the cost, falls along a good step that bends the constraints.
        barrier = ca.dot(self._barrier(), ca.log(self._form.bounds.distances(trial) / self._s))
        cheaper = f + ca.dot(self._point[1], c) - barrier < self._merit
        allowed = ca.if_else(cheaper, ca.fmax(self._residual, _MOST_RESIDUAL), self._residual)
        accepted = finite(f, c) * (_largest(c) <= allowed)
        shorter = searching * (1 - accepted) * (self._share * self._length > _SHORTEST_CUT)
        self._program.assign(
            [
                (self._share, ca.if_else(shorter, self._share / 2, self._share)),
                (self._cut, ca.logic_or(self._cut, shorter)),
                (searching, shorter),
            ]
        )

    def _moved(self) -> Expr:
        """v after its share of the step."""
        move = self._form.bounds.limited(self._share * self._step[0], _TO_BOUNDARY * self._s)
        return self._point[0] + move

    def _advance(self) -> None:
        (_, multipliers, z), (dv, multipliers_step) = self._point, self._step
        # z only weighs the bounds in the next step, so each may take a step length of its own.
        wanted = (self._barrier() - z * self._form.bounds.changes(dv)) / self._s
        new_z = ca.fmax(wanted, (1 - _TO_BOUNDARY) * z)
        new = self._moved(), multipliers + self._share * multipliers_step, new_z

        iterating, success = self._iterating, self._request.result.success
        defined, last = finite(self._merit, *self._step), self._mu <= _LAST_BARRIER
        # Along a flat direction the steps stay long, though nothing is left to gain.
        stationary = last * defined * (ca.fmax(self._error, self._residual) <= _TOLERANCE)
        whole = (self._share >= 1) * (self._damping == 0) * (_highest(new_z - wanted) <= _TOLERANCE)
        small = ca.fmax(self._length, self._residual) <= _LAST_STEP
        converged = ca.logic_or(stationary, last * defined * whole * small)
        self._program.assign(
            [
                self._change(iterating * defined * (1 - stationary), new),
                *self._adapted(),
                (success, ca.if_else(iterating, converged, success)),
                (iterating, iterating * defined * (1 - converged) * (self._iterations > 1)),
                (self._iterations, self._iterations - 1),
            ]
        )

    def _adapted(self) -> list[tuple[Expr, Expr]]:
        """The next μ, which falls after a short and whole step, and the next damping."""
        mu, damping = self._mu, self._damping
        near = (self._share >= 1) * (self._length <= _SAFE_STEP)
        lower_mu = ca.fmax(mu * ca.sqrt(mu), _LAST_BARRIER)
        raised = clip(10 * damping, 10 * _LEAST_DAMPING, _MOST_DAMPING)
        eased = ca.if_else(damping > _LEAST_DAMPING, damping / 10, 0)
        return [
            (mu, ca.if_else(near, lower_mu, mu)),
            (damping, ca.if_else(self._cut, raised, eased)),
        ]

    def _change(self, where: Expr, point: Sequence[Expr]) -> tuple[Expr, Expr]:
        """The assignment that gives v, λ and z new values in some lanes."""
        old = column(self._point)
        return old, ca.if_else(where, column(point), old)


def _largest(vector: Expr) -> Expr:
    """The largest magnitude. NaN is passed over."""
    return _highest(ca.fabs(vector))


def _highest(vector: Expr) -> Expr:
    """The largest entry, or 0. Starting from 0 makes each comparison one instruction."""
    return ca.mmax(column([0, ca.vec(vector)]))
