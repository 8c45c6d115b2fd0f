"""The steady-state optimum: IPOPT finds it, and Newton's method polishes and follows it."""

import contextlib
import threading
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from plantwide.analysis.kkt import KKT
from plantwide.analysis.steady import Settler
from plantwide.errors import SolveError
from plantwide.model.plant import Plant, names, sizes, values
from plantwide.model.point import Optimum
from plantwide.model.symbolic import Array

_IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "mu_init": 1e-4,
        "max_iter": 500,
        "bound_relax_factor": 0.0,
        "bound_push": 1e-6,
        "bound_frac": 1e-6,
    },
}
_NEWTON_STEPS = 10
_ACTIVE_SET_CHANGES = 4
_TOLERANCE = 1e-10  # the problem is scaled, so that its numbers are near one
_UNBOUNDED = 1e12
_NO_EFFECT = 1e-7


def optimize(plant: Plant) -> Optimum:
    """The steady state of least cost at the plant's nominal disturbances and parameters.

    It is the local optimum that IPOPT reaches from the plant's guesses. Raises `SolveError` if
    the constraints cannot be met or the solver fails.
    """
    return Optimizer(plant).solve(values(plant.disturbances), values(plant.parameters))


class Optimizer:
    """One plant's steady-state problem, scaled once and solved for any d and p.

    The unknowns w are (x, u) divided by their sizes. Calls from several threads take turns.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._lock = threading.Lock()
        # The scaled multipliers of the model equations, with which Newton's method starts well.
        self._adjoints: WeakKeyDictionary[Optimum, Array] = WeakKeyDictionary()
        variables = plant.states + plant.inputs
        self._n_x, self._size = len(plant.states), sizes(variables)
        self._lower = np.array([v.lower for v in variables]) / self._size
        self._upper = np.array([v.upper for v in variables]) / self._size
        self._equality = np.array(
            [True] * self._n_x + [c.equality for c in plant.constraints], bool
        )

        w = ca.SX.sym("w", len(variables))
        _, _, d, p = plant.symbols()
        x, u = ca.vertsplit(w * self._size, [0, self._n_x, len(variables)])
        at = plant.equations(x, u, d, p)
        rows = ca.vertcat(at.rates, at.constraints, at.cost)
        slopes = ca.Function("slopes", [w, d, p], [ca.jacobian(rows, w)])
        guess = values(variables) / self._size
        jacobian = slopes(guess, values(plant.disturbances), values(plant.parameters)).full()
        # A second point keeps a guess at a stationary point from making a row look flat.
        moved = np.clip(guess * 1.01 + 0.01 * (guess == 0), self._lower, self._upper)
        beside = slopes(moved, values(plant.disturbances), values(plant.parameters)).full()
        scale = np.nan_to_num(np.abs([jacobian, beside]), posinf=0.0).max(axis=(0, 2))
        self._scale = np.where(scale > 0, scale, 1.0)
        rows = rows / self._scale
        self._problem = {"x": w, "p": ca.vertcat(d, p), "f": rows[-1], "g": rows[:-1, :]}
        # A level that only has to stay within limits would otherwise drift to their middle.
        used = np.array(ca.which_depends(ca.vertcat(at.rates, at.cost), w, 1, False), bool)
        self._idle = ~used & (np.arange(len(variables)) < self._n_x)
        # A holdup that only divides balances would grow until they hold whatever the rest does.
        anywhere = moved * np.random.default_rng(0).uniform(0.99, 1.01, len(moved))
        at_values = (anywhere, values(plant.disturbances), values(plant.parameters))
        level = ca.Function("rows", [w, d, p], [rows])(*at_values).full() * self._scale[:, None]
        pushes = slopes(*at_values).full() * anywhere
        divides = (pushes == 0) | np.isclose(pushes, -level, rtol=1e-9, atol=0.0)
        # Its own rate does not depend on it.
        own = np.zeros(len(variables), bool)
        own[: plant.n_differential] = np.diag(pushes)[: plant.n_differential] == 0
        self._holdups = own & divides[: self._n_x].all(axis=0) & (pushes[-1] == 0)
        self._holdups &= pushes[: self._n_x].any(axis=0)
        self._idle |= self._holdups

    def solve(self, d: Array, p: Array, near: Optimum | None = None) -> Optimum:
        """The optimum at disturbances `d` and parameters `p`, continued from `near` if given."""
        with self._lock:
            if near is not None and (found := self._follow(near, d, p)) is not None:
                return found
            rough = self._search(d, p, near)
            # A barrier makes a bound look active where a state, such as a trace, is only near it.
            on_inputs = np.arange(len(self._size)) >= self._n_x
            freed = replace(rough, bound_prices=rough.bound_prices * on_inputs)
            self._adjoints[freed] = self._adjoints[rough]
            return self._follow(freed, d, p) or self._follow(rough, d, p) or rough

    def solve_afresh(self, d: Array, p: Array, near: Optimum) -> Optimum:
        """The optimum by IPOPT alone, as an independent check."""
        with self._lock:
            return self._search(d, p, near)

    def _search(self, d: Array, p: Array, near: Optimum | None) -> Optimum:
        guess = values(self.plant.states + self.plant.inputs)
        starts = [guess] if near is None else [np.r_[near.x, near.u], guess]
        if near is None:
            with contextlib.suppress(SolveError):
                x, u = np.split(guess, [self._n_x])
                starts.insert(0, np.r_[Settler(self.plant).solve(x, u, d, p), u])
        pins = (self._idle, np.zeros_like(self._idle)) if self._idle.any() else (self._idle,)
        for start, pinned in ((s / self._size, pin) for s in starts for pin in pins):
            result = self._ipopt(
                x0=start,
                p=np.r_[d, p],
                lbx=np.where(pinned, start, self._lower),
                ubx=np.where(pinned, start, self._upper),
                lbg=np.where(self._equality, 0.0, -np.inf),
                ubg=0.0,
            )
            status = self._ipopt.stats()["return_status"]
            if status == "NonIpopt_Exception_Thrown":
                raise KeyboardInterrupt  # IPOPT swallows Ctrl-C and returns
            w, rows, prices, bounds = (
                result[k].full().ravel() for k in ("x", "g", "lam_g", "lam_x")
            )
            if self._ipopt.stats()["success"] and np.abs(w).max() < _UNBOUNDED:
                # An interior point leaves slack × multiplier tiny: the larger of the two is real.
                prices[~self._equality & (prices < -rows)] = 0.0
                slack = np.where(bounds > 0, self._upper - w, w - self._lower)
                bounds[pinned | (np.abs(bounds) < slack)] = 0.0
                return self._optimum(w, prices, bounds, d, p)
        raise SolveError(self._diagnosis(status, w, rows, d, p))

    def _follow(self, near: Optimum, d: Array, p: Array) -> Optimum | None:
        """Newton's method on the KKT conditions, changing the active set until they all hold."""
        w = np.r_[near.x, near.u] / self._size
        prices = np.r_[np.zeros(self._n_x), near.prices] * self._scale[:-1] / self._scale[-1]
        prices[: self._n_x] = self._adjoints.get(near, 0.0)
        bounds = near.bound_prices * self._size / self._scale[-1]
        point = np.r_[w, prices, bounds]
        active = self._equality | (prices > 0)
        side = np.sign(bounds)
        for _ in range(_ACTIVE_SET_CHANGES):
            limit = np.select([side > 0, side < 0], [self._upper, self._lower], point[: len(w)])
            solved = self._newton(point, np.r_[d, p, active, (side != 0) | self._holdups, limit])
            if solved is None:
                return None
            w, prices, bounds, rows = np.split(solved, np.cumsum([len(w), len(prices), len(w)]))
            now_active = self._equality | np.where(active, prices > _TOLERANCE, rows > _TOLERANCE)
            beyond = 1.0 * (w > self._upper + _TOLERANCE) - (w < self._lower - _TOLERANCE)
            now_side = np.where(side != 0, side * (side * bounds > _TOLERANCE), beyond)
            if np.array_equal(now_active, active) and np.array_equal(now_side, side):
                return self._optimum(w, prices * active, bounds * np.abs(side), d, p)
            if np.any(beyond[: self._n_x]):
                return None  # most likely a root that is not physical
            active, side = now_active, now_side
        return None

    def _newton(self, point: Array, fixed: Array) -> Array | None:
        """The KKT point followed by the constraint rows, or None if the steps do not shrink."""
        largest = np.inf
        for count in range(_NEWTON_STEPS):
            found = self._kkt.step(point, fixed)
            if found is None:
                return None
            move = np.abs(found.step[: len(self._size)]).max()
            if move > largest + _TOLERANCE:
                return None
            point = point + found.step
            if found.residual < _TOLERANCE and move < 100 * _TOLERANCE:
                return np.asarray(np.r_[point, found.rows])
            # The first step may have been taken without the multipliers of the model equations.
            largest = move if count else np.inf
        return None

    @cached_property
    def _ipopt(self) -> ca.Function:
        return ca.nlpsol("optimum", "ipopt", self._problem, _IPOPT)

    @cached_property
    def _kkt(self) -> KKT:
        return KKT(self._problem)

    def _parked(self, w: Array, d: Array, p: Array) -> Array:
        """`w` with each state back at its guess that changes nothing at rest, as a holdup may."""
        guess = values(self.plant.states) / self._size[: self._n_x]
        rows, effect = (m.full().ravel() for m in self._effects(w, np.r_[d, p]))
        flat = (effect * np.maximum(np.abs(w), 1))[: self._n_x] < _NO_EFFECT
        for index in np.flatnonzero(flat & (w[: self._n_x] != guess)):
            moved = np.where(np.arange(len(w)) == index, guess[index], w)
            after = self._effects(moved, np.r_[d, p])[0].full().ravel()
            slack = np.r_[~self._equality, False] & (np.maximum(rows, after) < -_NO_EFFECT)
            if np.all(slack | (np.abs(after - rows) < _NO_EFFECT)):
                w = moved
        return w

    @cached_property
    def _effects(self) -> ca.Function:
        """The rows and the cost, and how much each unknown moves the balances and the cost."""
        w, rows, cost = (self._problem[key] for key in "xgf")
        slopes = ca.jacobian(ca.vertcat(rows[: self._n_x, :], cost), w)
        results = [ca.vertcat(rows, cost), ca.sum1(ca.fabs(slopes))]
        return ca.Function("effects", [w, self._problem["p"]], results)

    def _optimum(self, w: Array, prices: Array, bounds: Array, d: Array, p: Array) -> Optimum:
        w = self._parked(w, d, p)
        x, u = np.split(np.clip(w, self._lower, self._upper) * self._size, [self._n_x])
        unscaled = (prices * self._scale[-1] / self._scale[:-1])[self._n_x :] + 0.0
        found = Optimum(self.plant, x, u, d, p, unscaled, bounds * self._scale[-1] / self._size)
        self._adjoints[found] = prices[: self._n_x]
        return found

    def _diagnosis(self, status: str, w: Array, rows: Array, d: Array, p: Array) -> str:
        plant = self.plant
        shown = [*zip(plant.disturbances, d, strict=True)]
        shown += [(v, now) for v, now in zip(plant.parameters, p, strict=True) if now != v.value]
        at = ", ".join(f"{variable.name} = {value:g}" for variable, value in shown)
        where = f" at {at}" if at else ""
        if np.abs(w).max() >= _UNBOUNDED:
            name = (plant.states + plant.inputs)[int(np.abs(w).argmax())].name
            return f"the cost has no minimum{where}: {name!r} grows without limit; bound the inputs"
        excess = np.where(self._equality, np.abs(rows), rows) > 1e-6
        if status in ("Infeasible_Problem_Detected", "Restoration_Failed") and excess.any():
            labels = [f"the balance of {name!r}" for name in names(plant.states)]
            labels += [f"constraint {name!r}" for name in names(plant.constraints)]
            unmet = [label for label, bad in zip(labels, excess, strict=True) if bad][-4:]
            limits = [f"constraint {name!r}" for name in names(plant.constraints)][:4]
            beside = "" if set(unmet) & set(limits) or not limits else f" with {', '.join(limits)}"
            return (
                f"the optimum is infeasible{where}: {' and '.join(unmet)} cannot be met{beside}; "
                "relax a constraint, widen the bounds or check the guesses"
            )
        return (
            f"no optimum found{where} (IPOPT: {status.replace('_', ' ').lower()}); check that the "
            "equations are finite at the guesses, bound the states and inputs, and smooth any "
            "kink (fabs, fmin, fmax) that the optimum may rest on"
        )
