"""The part of a plant's steady-state problem that one optimizing block solves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column
from plantwide.controllers._feedback.design_points import Site, survey
from plantwide.controllers._keys import positions
from plantwide.controllers._model_signals import gradient_table
from plantwide.controllers._readings import reading
from plantwide.toolkit import TRUE

_FLAT = 1e-6  # a curvature or a gain, relative to the largest
_AT_LIMIT = 1e-9  # of an input's span
_LEAST_CURVATURE = 1e-3  # of the largest: bounds the steps along a flat direction
_PRICED_MOVE = 0.1  # of the inputs' spans: the error at which the penalty matches the price
_PENALTY_MARGIN = 3.0
_PENALTY_SHARES = 2.0 ** np.arange(-8, 21)


@dataclass(frozen=True, eq=False)
class Local:
    """The problem at one optimum. H is the Hessian of the Lagrangian, and G the constraints' gain.

    `follow` gives the move of all inputs for a move of the block's own.
    """

    site: Site
    follow: Array
    H: Array
    G: Array
    slope: Array
    prices: Array
    active: Array
    free: Array

    def bent(self, penalties: Array) -> Array:
        """The Hessian of the Lagrangian, augmented by the active constraints."""
        return np.asarray(self.H + self.G.T * (penalties * self.active) @ self.G)

    def convex(self, penalties: Array) -> bool:
        """Whether that is positive definite in the inputs that are off their limits."""
        matrix = self.bent(penalties)[np.ix_(self.free, self.free)]
        if np.any(np.diag(matrix) <= 0):
            return False
        size = np.sqrt(np.diag(matrix))
        return bool(np.all(np.linalg.eigvalsh(matrix / np.outer(size, size)) > _FLAT))


class ReducedProblem:
    """A block's own `inputs` and `constraints`, while other loops keep the rest."""

    def __init__(
        self,
        optimum: pw.Optimum,
        inputs: Sequence[str] | None,
        constraints: Sequence[str] | None,
        held: Mapping[str, str],
        inventories: Mapping[str, str],
        measured: Mapping[str, str],
        dt: float,
    ) -> None:
        plant, sites = optimum.plant, survey(optimum, tuple(inventories.items()), dt)
        self.optimum = sites[0].optimum
        if bounded := next(compress(plant.states, optimum.bound_prices), None):
            raise pw.InputError(
                f"a bound of {bounded.name!r} holds the optimum back, and has no "
                "gradient; declare it with m.constrain in the plant"
            )
        all_inputs, known = [v.name for v in plant.inputs], [c.name for c in plant.constraints]
        self._holders = positions("input", held.values(), all_inputs, "held")
        self._held = positions("constraint", held, known, "held")
        left = [name for name in all_inputs if name not in (*held.values(), *inventories.values())]
        self.inputs = list(left if inputs is None else inputs)
        if not positions("input", self.inputs, left, "inputs"):
            raise pw.InputError("inputs: there is none to optimize; name one or more")
        self.own = [all_inputs.index(name) for name in self.inputs]
        variables = [plant.inputs[index] for index in self.own]
        self.lower, self.upper, size = np.array([(v.lower, v.upper, v.size) for v in variables]).T
        span = self.upper - self.lower
        self.span = np.where((span > 0) & (span < np.inf), span, size)

        left = [name for name in known if name not in held]
        if constraints is None:
            moves = [np.abs(site.gradients[1:] @ self._follow_at(site)) for site in sites]
            constraints = [n for n in left if np.max(moves, axis=0)[known.index(n)].any()]
        positions("constraint", constraints, left, "constraints")
        self.constraints = list(constraints)
        self.rows = [known.index(name) for name in constraints]
        self.equality = np.array([plant.constraints[i].equality for i in self.rows], bool)
        positions("constraint", measured, self.constraints, "measured")
        self.readings = [reading(optimum, i, measured.get(known[i])) for i in self.rows]
        self.stand_ins = {
            signal: TRUE + plant.constraints[known.index(name)].signal
            for name, signal in measured.items()
            if signal not in sites[0].names
        }
        self.locals = [self._local(site) for site in sites]
        self._check_independent()

    def gradient_signals(self) -> list[str]:
        """The gradients that `gradients` needs."""
        table, columns = gradient_table(self.optimum.plant), self.own + self._holders
        return [table[i + 1][j] for i in (-1, *self.rows, *self._held) for j in columns]

    def gradients(self, signals: pw.Signals) -> tuple[pw.Expr, pw.Expr]:
        """∇J as a column and G with a row for each constraint, from another block's signals."""
        table, used = gradient_table(self.optimum.plant), set(self.gradient_signals())
        rows = (column(signals[n] if n in used else 0.0 for n in row).T for row in table)
        return self.reduced(ca.vertcat(*rows))

    def reduced(self, gradients: pw.Expr) -> tuple[pw.Expr, pw.Expr]:
        """∇J and G, from the gradients of the cost and of all constraints in all inputs."""
        own = ca.mtimes(gradients, self.follow(gradients))
        return own[0, :].T, own[[i + 1 for i in self.rows], :]

    def follow(self, gradients: pw.Expr) -> pw.Expr:
        """How all inputs move with the block's own, if the held constraints stay where they are."""
        follow = ca.SX.eye(len(self.optimum.u))[:, self.own]
        if rows := [i + 1 for i in self._held]:
            moves = ca.solve(gradients[rows, self._holders], gradients[rows, self.own])
            follow[self._holders, :] = -moves
        return follow

    def blocked(self, u: pw.Expr, direction: pw.Expr) -> pw.Expr:
        """For each input, whether a limit keeps it from moving in `direction`."""
        margin = _AT_LIMIT * self.span
        at_upper, at_lower = u >= self.upper - margin, u <= self.lower + margin
        return at_upper * (direction > 0) + at_lower * (direction < 0)

    def acting(self, prices: pw.Expr) -> pw.Expr:
        """For each constraint, whether its price passes the max selector."""
        return ca.logic_or(prices > 0, ca.DM(1.0 * self.equality))

    def delay(self, constraint: int, dt: float) -> float:
        """The dead time of a constraint's reading, with half the period of a slow sensor."""
        read = self.readings[constraint].signals
        sensors = (sensor for sensor in self.optimum.plant.sensors if sensor.name in read)
        return max((s.delay + max((s.period or 0.0) - dt, 0.0) / 2 for s in sensors), default=0.0)

    @property
    def convex(self) -> bool:
        """Whether the plain Lagrangian is strictly convex at every optimum of the survey."""
        return all(local.convex(np.zeros(len(self.rows))) for local in self.locals)

    @property
    def needs_penalties(self) -> bool:
        """Whether it is not, or so flat that without prices an input would leave its span."""
        if not self.convex:
            return True
        moves = (np.linalg.solve(self._positive(s, s.H), s.prices @ s.G) for s in self.locals)
        return any(np.any(np.abs(move) > self.span) for move in moves)

    @cached_property
    def penalties(self) -> Array:
        """ρ of each constraint: enough, with a margin, to make the Lagrangian convex everywhere."""
        each = []
        for local in self.locals:
            yields = np.sum(
                local.G.T * np.linalg.solve(self._positive(local, local.H), local.G.T), 0
            )
            moves = _PRICED_MOVE * np.abs(local.G) @ self.span
            with np.errstate(divide="ignore", invalid="ignore"):
                priced = np.abs(local.prices) / moves / _PENALTY_MARGIN
                each.append(np.where(yields > 0, np.maximum(1 / yields, priced), 0.0))
        base = np.max(each, axis=0)
        shares = [self._convexifying(local, base) for local in self.locals]
        return np.asarray(_PENALTY_MARGIN * max(1.0, *shares) * base)

    @cached_property
    def metric(self) -> Array:
        """A positive definite curvature, right along the active constraints, to scale steps by."""
        shares = [2 * self._convexifying(local, self.penalties) for local in self.locals]
        matrices = [
            self._positive(local, local.bent(share * self.penalties))
            for local, share in zip(self.locals, shares, strict=True)
        ]
        return np.asarray(np.mean(matrices, axis=0))

    def _convexifying(self, local: Local, penalties: Array) -> float:
        """The least share of `penalties` that makes the Lagrangian convex there."""
        share = next((s for s in (0.0, *_PENALTY_SHARES) if local.convex(s * penalties)), None)
        if share is None and local is self.locals[0]:
            raise pw.InputError(
                f"the Hessian is singular: at the optimum, some move of {', '.join(self.inputs)} "
                "changes neither the cost nor an active constraint; leave an input out of inputs, "
                "or name the constraints that other loops keep in held"
            )
        return float(share or 0.0)

    def _positive(self, local: Local, matrix: Array) -> Array:
        """`matrix` with its curvatures turned upward, and none too flat to divide by."""
        scale, pushes = np.outer(self.span, self.span), np.abs(local.slope * self.span)
        lagrangian = np.abs((local.slope + local.prices @ local.G) * self.span)
        values, vectors = np.linalg.eigh(matrix * scale + np.diag(lagrangian * ~local.free))
        # A convex problem keeps its own curvature, however ill-conditioned.
        share = _LEAST_CURVATURE if values.min() <= _FLAT * pushes.max() else 0.0
        least = share * max(np.abs(values).max(), pushes.max()) or 1e-300
        return np.asarray(vectors * np.maximum(np.abs(values), least) @ vectors.T / scale)

    def _follow_at(self, site: Site) -> Array:
        follow = np.asarray(ca.evalf(self.follow(ca.SX(site.gradients))).full())
        if not np.isfinite(follow).all():
            raise pw.InputError("held: the gain matrix of these pairs is singular; pair otherwise")
        return follow

    def _local(self, site: Site) -> Local:
        follow, optimum = self._follow_at(site), site.optimum
        prices, gradients = optimum.prices[self.rows], site.gradients @ follow
        return Local(
            site,
            follow,
            H=follow.T @ site.hessian @ follow,
            G=gradients[1:][self.rows],
            slope=gradients[0],
            prices=prices,
            active=self.equality | (prices > 0),
            free=optimum.bound_prices[len(optimum.x) :][self.own] == 0,
        )

    def _check_independent(self) -> None:
        local = self.locals[0]
        rows = (local.G * self.span)[local.active]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        if len(rows) and np.sum(np.linalg.svd(rows[:, local.free])[1] > _FLAT) < len(rows):
            active = ", ".join(np.array(self.constraints)[local.active])
            raise pw.InputError(
                f"the active constraints ({active}) are dependent in {', '.join(self.inputs)}; "
                "leave one out of constraints, or name the loop that keeps it in held"
            )
