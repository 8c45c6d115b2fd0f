"""PI loops that keep single constraints, and the choice of their inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._keys import positions
from plantwide.controllers.pid import PI
from plantwide.toolkit import APPLIED, TRUE

_NO_GAIN = 1e-6  # of the constraint's largest gain
_UNFIT = 30.0  # on a scale of logarithms of gains: outweighs any difference in gain


@dataclass(frozen=True)
class ConstraintLoop:
    """A PI controller for g = 0, and the selector through which it reaches its input."""

    constraint: int
    input: int
    sign: float
    equality: bool
    pi: PI

    def initial(self, g: pw.Expr, u: pw.Expr) -> pw.State:
        """The loop's part of its block's state, given all constraints and applied inputs."""
        state = self.pi.initial(self._signals(g, u))
        return {f"{self.constraint}.{key}": value for key, value in state.items()}

    def step(self, state: pw.State, g: pw.Expr, u: pw.Expr, dt: float) -> tuple[pw.State, pw.Expr]:
        """The loop's next part of the state, and the input that it asks for."""
        prefix = f"{self.constraint}."
        own = {k.removeprefix(prefix): value for k, value in state.items() if k.startswith(prefix)}
        after, outputs = self.pi.step(own, self._signals(g, u), dt)
        return {prefix + key: value for key, value in after.items()}, outputs[self.pi.mv]

    def select(self, other: pw.Expr, request: pw.Expr) -> pw.Expr:
        """The input that is on the safe side of the constraint."""
        return request if self.equality else (ca.fmin if self.sign > 0 else ca.fmax)(other, request)

    def settings(self) -> dict[str, Any]:
        """What results report about this loop."""
        selector = "none" if self.equality else "min" if self.sign > 0 else "max"
        tuning = {"gain": self.pi.gain, "integral_time": self.pi.integral_time}
        return {"input": self.pi.mv, "selector": selector, **tuning}

    def _signals(self, g: pw.Expr, u: pw.Expr) -> pw.Signals:
        return {self.pi.cv: g[self.constraint], APPLIED + self.pi.mv: u[self.input]}


def constraint_loop(
    problem: ReducedProblem, name: str, mv: str, tau_c: float, dt: float
) -> ConstraintLoop:
    """The loop from constraint `name` to `mv`, tuned by SIMC at the design point."""
    i, j, local = problem.constraints.index(name), problem.inputs.index(mv), problem.locals[0]
    signal = problem.optimum.plant.constraints[problem.rows[i]].signal
    model, move = local.site.response([TRUE + signal]), local.follow[:, j]
    direct = float(model.D[0] @ move)
    process = pw.Process(model.A, model.B @ move, model.C[0], direct, problem.delay(i, dt), dt)
    try:
        tuning = pw.simc(process, tau_c)
    except pw.SolveError as error:
        raise pw.InputError(f"cannot tune {name!r} with {mv!r}: {error}") from None
    pi = PI("g", mv, 0.0, tuning.gain, tuning.integral_time, bumpless=False)
    return ConstraintLoop(i, j, float(np.sign(local.G[i, j])), bool(problem.equality[i]), pi)


def paired(
    problem: ReducedProblem, names: Sequence[str], given: Mapping[str, str], key: str
) -> dict[str, str]:
    """An input for each named constraint, with the equalities first. `given` pairs are kept.

    Large gains are preferred. An input is avoided if its gain changes sign, or if at some optimum
    where the constraint is active it is at a limit or has another constraint to keep.
    """
    from scipy.optimize import linear_sum_assignment

    rows = positions("constraint", names, problem.constraints, key)
    gains = np.array([local.G * problem.span for local in problem.locals])
    gains = gains / np.maximum(np.abs(gains[0]).max(axis=1, keepdims=True), 1e-300)
    active = np.array([local.active for local in problem.locals])
    free = np.array([local.free for local in problem.locals])
    unfit: Array = (active[:, :, None] & (~free[:, None, :] | (gains * gains[0] < 0))).any(axis=0)
    barred = np.outer(active[0], ~free[0])  # at the design point, which `_check` would refuse
    cost = _UNFIT * (unfit + 10 * barred) - np.log(np.maximum(np.abs(gains[0]), 1e-300))

    chosen = {
        problem.constraints.index(name): positions("input", [mv], problem.inputs, key)[0]
        for name, mv in given.items()
    }
    open_rows = sorted((i for i in rows if i not in chosen), key=lambda i: -active[:, i].sum())
    # The most active constraints get an input each. Then each may move, if sharing is better.
    first = open_rows[: len(problem.inputs)]
    weights = np.where(active.any(axis=0), 1.0, 0.01)[:, None]
    for row, j in zip(*linear_sum_assignment((weights * cost)[first]), strict=True):
        chosen[first[row]] = int(j)
    for i in open_rows:
        clashes = np.zeros(len(problem.inputs))
        for other, j in chosen.items():
            together = (active[:, i] & active[:, other]).any()
            clashes[j] += _UNFIT * (other != i) * (2.0 if together else 0.5 * weights[other, 0])
        chosen[i] = int(np.argmin(cost[i] + clashes))
    _check(problem, chosen, gains[0], key)
    order = sorted(rows, key=lambda i: not problem.equality[i])
    return {problem.constraints[i]: problem.inputs[chosen[i]] for i in order}


def _check(problem: ReducedProblem, chosen: Mapping[int, int], gains: Array, key: str) -> None:
    local, keeper = problem.locals[0], dict[int, str]()
    for i, j in chosen.items():
        name, mv = problem.constraints[i], problem.inputs[j]
        if abs(gains[i, j]) < _NO_GAIN:
            raise pw.InputError(f"{key}: {mv!r} does not move {name!r}; pair it otherwise")
        if local.active[i] and not local.free[j]:
            raise pw.InputError(f"{key}: {mv!r} is at a limit and cannot keep {name!r}; pair anew")
        if local.active[i] and keeper.setdefault(j, name) != name:
            raise pw.InputError(
                f"{key}: {keeper[j]!r} and {name!r} are both active, and {mv!r} can keep only "
                "one; pair them with different inputs"
            )
