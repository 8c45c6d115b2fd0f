"""The loss of a structure on the nonlinear plant, by brute force."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
from scipy.linalg import lapack

from plantwide.analysis.steady.local import LocalModel, held_signals
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.errors import SolveError
from plantwide.model.algebra import Array, column, row_sizes
from plantwide.model.buffered import Buffered
from plantwide.model.plant import sizes
from plantwide.model.point import Optimum

FEASIBLE = "feasible"

_FIRST_STEP, _LEAST_STEP = 0.5, 2e-4  # of the way from the nominal point to a case
_NEWTON_STEPS = 8
_CONVERGED = 1e-9
_CONTRACTION = 0.5  # a Newton step that shrinks less may be on its way to another branch
_BEYOND = 1e-6


class Case(NamedTuple):
    """Disturbances d, measurement errors n, and the least cost at d, or NaN if none was found.

    `active` is the active set of that optimum.
    """

    name: str
    sampled: bool
    d: Array
    n: Array
    least_cost: float
    active: tuple[str, ...] | None = None


class CaseLoss(NamedTuple):
    """A row of `Selection.nonlinear`. `local_loss` is what the local model predicts."""

    case: str
    sampled: bool
    status: str
    loss: float
    local_loss: float
    detail: str


class Check:
    """The steady states at which feedback holds the active constraints and H (y + n).

    The cases are each disturbance at each end of its range, without errors, and `samples` normal
    draws of all disturbances and errors together, with the standard deviations Wd and Wn.
    """

    def __init__(self, optimum: Optimum, local: LocalModel, samples: int, seed: int) -> None:
        plant = optimum.plant
        self._optimum, self._local = optimum, local
        self._size, self._start = sizes(plant.states + plant.inputs), np.r_[optimum.x, optimum.u]
        x, u, d, _ = plant.symbols()
        w, signals = column([x, u]), plant.signals(x, u, d, optimum.p)
        specified = (signals[name] for name in (*held_signals(optimum), *local.measurements))
        rows = column([plant.equations(x, u, d, optimum.p).rates, *specified])
        jacobian = ca.jacobian(rows, w)
        self._entries = tuple(map(np.array, jacobian.sparsity().get_triplet()))
        self._rows = Buffered(ca.Function("buffered", [w, d], [ca.densify(rows), jacobian]))
        self._nominal = self._rows(self._start, optimum.d)[0]
        self._cases = list(self._drawn(samples, seed))

    def run(self, H: pd.DataFrame) -> Iterator[CaseLoss]:
        """What each case comes to under H."""
        local, plant = self._local, self._optimum.plant
        weights = H.reindex(columns=local.measurements, fill_value=0.0).to_numpy(float)
        effect, F = np.linalg.solve(weights @ local.scaled_gains, weights), local.F
        side = self._newton_step(weights, self._start, self._cases[0], 0.0)[1] if self._cases else 0
        for case in self._cases:
            w, reached = self._walk(weights, case, side)
            status, loss = "no steady state", math.nan
            detail = f"its steady state ends {reached:.0%} of the way there"
            if reached == 1:
                x, u = np.split(w, [len(plant.states)])
                at = plant.equations(x, u, case.d, self._optimum.p)
                broken = " and ".join(self._broken(w, at.constraints.full().ravel()))
                status = "infeasible" if broken else FEASIBLE
                loss = float(at.cost) - case.least_cost
                detail = broken and f"it breaks {broken}"
            if math.isnan(case.least_cost):
                status, detail = "no optimum", "the plant itself has no feasible optimum"
            offset = effect @ (F @ (case.d - self._optimum.d) + case.n)
            yield CaseLoss(case.name, case.sampled, status, loss, offset @ offset / 2, detail)

    def in_other_regions(self) -> list[str]:
        """The ends of the ranges at which the optimum has another active set than the nominal."""
        same = (None, self._optimum.active)
        return [case.name for case in self._cases if not case.sampled and case.active not in same]

    def _drawn(self, samples: int, seed: int) -> Iterator[Case]:
        optimum, local, optimizer = self._optimum, self._local, Optimizer(self._optimum.plant)

        def case(name: str, sampled: bool, d: Array, n: Array) -> Case:
            try:
                best = optimizer.solve(d, optimum.p, optimum)
            except SolveError:
                return Case(name, sampled, d, n, math.nan)
            return Case(name, sampled, d, n, best.cost, best.active)

        for index, variable in enumerate(optimum.plant.disturbances):
            for end in dict.fromkeys([variable.lower, variable.upper]):
                d = np.where(np.arange(len(optimum.d)) == index, end, optimum.d)
                yield case(f"{variable.name} = {end:g}", False, d, 0 * local.Wn)
        generator = np.random.default_rng(seed)
        for number in range(1, samples + 1):
            d, n = generator.normal(optimum.d, local.Wd), generator.normal(0.0, local.Wn)
            yield case(f"sample {number}", True, d, n)

    def _walk(self, H: Array, case: Case, side: float) -> tuple[Array, float]:
        """Follow the nominal branch toward a case: the last (x, u), and the share of the way."""
        w, reached, step, heading = self._start, 0.0, _FIRST_STEP, 0 * self._start
        while reached < 1 and step > _LEAST_STEP:
            goal = min(reached + step, 1.0)
            found = self._newton(H, w + heading * (goal - reached), case, goal, side)
            if found is None:
                step = (goal - reached) / 3
            else:
                w, heading, reached, step = found, (found - w) / (goal - reached), goal, 2 * step
        return w, reached

    def _newton(self, H: Array, w: Array, case: Case, share: float, side: float) -> Array | None:
        largest = move = math.inf
        for _ in range(_NEWTON_STEPS):
            step, sign = self._newton_step(H, w, case, share)
            move = float(np.abs(step).max(initial=0.0))
            if sign != side or not move <= largest:  # the determinant changes sign at a fold
                return None
            w, largest = w + step * self._size, max(_CONTRACTION * move, _BEYOND)
            if move < _CONVERGED:
                break
        return w if move < _BEYOND else None

    def _newton_step(self, H: Array, w: Array, case: Case, share: float) -> tuple[Array, float]:
        """The scaled step, and the sign of the Jacobian's determinant."""
        d, n_y = self._optimum.d + share * (case.d - self._optimum.d), len(case.n)
        rows, entries = self._rows(w, d)
        rows, full = rows - self._nominal, np.zeros((len(rows), len(w)))
        full[self._entries] = entries
        with np.errstate(all="ignore"):
            residual = np.r_[rows[:-n_y], H @ (rows[-n_y:] + share * case.n)]
            jacobian = np.vstack([full[:-n_y], H @ full[-n_y:]]) * self._size
            scale = row_sizes(jacobian)
            factors, pivots, step, failed = lapack.dgesv(jacobian / scale, -residual / scale[:, 0])
        swaps = np.count_nonzero(pivots != np.arange(len(w)))
        return step, math.nan if failed else (-1) ** swaps * np.sign(factors.diagonal()).prod()

    def _broken(self, w: Array, constraints: Array) -> Iterator[str]:
        plant, active = self._optimum.plant, self._optimum.active
        for constraint, excess in zip(plant.constraints, constraints, strict=True):
            if constraint.name not in active and excess > _BEYOND:
                yield f"{constraint.name} by {excess:.4g} {constraint.unit}".strip()
        for variable, value in zip(plant.states + plant.inputs, w, strict=True):
            limit = min(max(value, variable.lower), variable.upper)
            if abs(value - limit) > _BEYOND * variable.size:
                yield f"the limit {limit:g} of {variable.name} by {abs(value - limit):.4g}"
