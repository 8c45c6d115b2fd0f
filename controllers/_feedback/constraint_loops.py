"""PI loops that keep single constraints, and the choice of their inputs."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._keys import positions
from plantwide.controllers.pid import PI

_POOR = 30.0  # on a scale of logarithms of gains: outweighs any difference in gain
_UNIT_PI = PI("g", "u", 0.0, 1.0, 1.0, bumpless=False)  # a loop scales its error and its time


class Saturation(NamedTuple):
    """A constraint's own `input` runs out at `limit`, and has the steady-state `gain` there."""

    input: int
    limit: float
    gain: float


@dataclass(frozen=True)
class ConstraintLoop:
    """A PI controller for g = 0, and the selector through which it reaches its input.

    `tunings` has SIMC's settings for several closed-loop time constants, in rising order. The
    loop interpolates between them, so that `tau_c` is data for the kernel, and can be tuned.
    A loop that acts only `after` another input has saturated holds the value that g would have
    with that input at its limit, so the two never fight.
    """

    constraint: int
    input: int
    mv: str
    sign: float
    equality: bool
    tunings: Mapping[float, tuple[float, float]]
    after: Saturation | None = None

    def initial(self, g: pw.Expr, u: pw.Expr, tau_c: pw.Expr) -> pw.State:
        """The loop's part of its block's state, given all constraints and applied inputs."""
        state = _UNIT_PI.initial(self._signals(g, u, self._tuning(tau_c)[0]))
        return {self._prefix + key: value for key, value in state.items()}

    def step(
        self, state: pw.State, g: pw.Expr, u: pw.Expr, tau_c: pw.Expr, dt: float
    ) -> tuple[pw.State, pw.Expr]:
        """The loop's next part of the state, and the input that it asks for."""
        prefix, (gain, integral_time) = self._prefix, self._tuning(tau_c)
        own = {k.removeprefix(prefix): value for k, value in state.items() if k.startswith(prefix)}
        after, outputs = _UNIT_PI.step(own, self._signals(g, u, gain), dt / integral_time)
        return {prefix + key: value for key, value in after.items()}, outputs[_UNIT_PI.mv]

    def select(self, other: pw.Expr, request: pw.Expr) -> pw.Expr:
        """The input that is on the safe side of the constraint."""
        if self.equality:
            return request
        return ca.fmin(other, request) if self.sign > 0 else ca.fmax(other, request)

    def gain(self, tau_c: float) -> float:
        """The proportional gain, in units of the input per unit of g."""
        return float(self._tuning(tau_c)[0])

    def settings(self, tau_c: float) -> dict[str, Any]:
        """What results report about this loop."""
        selector = "none" if self.equality else "min" if self.sign > 0 else "max"
        tuning = dict(zip(("gain", "integral_time"), self.tunings[tau_c], strict=True))
        return {"input": self.mv, "selector": selector, **tuning}

    def _tuning(self, tau_c: pw.Expr) -> tuple[pw.Expr, pw.Expr]:
        """In the SIMC rule, 1/gain and the integral time are piecewise linear in `tau_c`."""
        knots, (gains, integral_times) = list(self.tunings), np.transpose([*self.tunings.values()])
        inverse_gain = ca.pw_lin(ca.fmax(ca.SX(tau_c), knots[0]), knots, 1 / gains)
        within = tk.clip(ca.SX(tau_c), knots[0], knots[-1])
        return 1 / inverse_gain, ca.pw_lin(within, knots, integral_times)

    def _signals(self, g: pw.Expr, u: pw.Expr, gain: pw.Expr) -> pw.Signals:
        error = g[self.constraint]
        if self.after:
            error = error + self.after.gain * (self.after.limit - u[self.after.input])
        return {_UNIT_PI.cv: gain * error, tk.APPLIED + _UNIT_PI.mv: u[self.input]}

    @property
    def _prefix(self) -> str:
        return f"{'spare' if self.after else ''}{self.constraint}."


def constraint_loop(
    problem: ReducedProblem, name: str, mv: str, tau_cs: Iterable[float], dt: float
) -> ConstraintLoop:
    """The loop from constraint `name` to `mv`, tuned by SIMC at the nominal point for `tau_cs`."""
    i, j, point = problem.constraints.index(name), problem.inputs.index(mv), problem.nominal
    linear = tk.linear_model(point.optimum, [problem.plant.constraints[problem.rows[i]].signal])
    process = linear.process(
        point.input_sensitivity[:, j], np.ones(1), problem.dead_time(i, dt), dt
    )
    try:
        found = {tau_c: pw.simc(process, tau_c) for tau_c in sorted(set(tau_cs))}
    except pw.SolveError as error:
        raise pw.InputError(f"cannot tune {name!r} with {mv!r}: {error}") from None
    tunings = {tau_c: (tuning.gain, tuning.integral_time) for tau_c, tuning in found.items()}
    sign, equality = float(np.sign(point.G[i, j])), bool(problem.equality[i])
    return ConstraintLoop(i, j, mv, sign, equality, tunings)


def paired(
    problem: ReducedProblem, names: Sequence[str], given: Mapping[str, str], key: str
) -> dict[str, str]:
    """An input for each named constraint, with the equalities first. `given` pairs are kept.

    Large gains are preferred. An input is avoided if its gain changes sign, or if at some optimum
    where the constraint is active it is at a limit or has another constraint to keep.
    """
    from scipy.optimize import linear_sum_assignment

    rows = positions("constraint", names, problem.constraints, key)
    gains = np.array([point.G * problem.span for point in problem.points])
    active = np.array([point.active for point in problem.points])
    free = np.array([point.free for point in problem.points])
    # The indices are the design point, the constraint and the input.
    saturates = active[:, :, None] & ~free[:, None, :]
    reverses = tk.changes_sign(np.r_[gains[:1], gains * active[:, :, None]])
    strength = np.log(np.maximum(np.abs(gains[0]) / tk.row_sizes(gains[0]), np.finfo(float).tiny))
    cost = np.where(saturates.any(axis=0) | reverses, _POOR, 0.0) - strength
    cost[saturates[0]] += 10 * _POOR  # at the nominal point, where `_check` would refuse it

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
            if other != i and not _opposed(gains[:, i], gains[:, other]):
                together = (active[:, i] & active[:, other]).any()
                clashes[j] += _POOR * (2.0 if together else 0.5 * weights[other, 0])
        chosen[i] = int(np.argmin(cost[i] + clashes))
    _check(problem, chosen, gains[0], key)
    order = sorted(rows, key=lambda i: not problem.equality[i])
    return {problem.constraints[i]: problem.inputs[chosen[i]] for i in order}


def spares(
    problem: ReducedProblem, pairing: Mapping[str, str]
) -> dict[str, tuple[str, Saturation]]:
    """For each constraint whose input runs out at some optimum, the input that takes it over.

    That is the strongest of those that are free there, and keep no other active constraint.
    """
    pairs = {problem.constraints.index(n): problem.inputs.index(mv) for n, mv in pairing.items()}
    found = {}
    for (i, j), point in itertools.product(pairs.items(), problem.points):
        name, gains, usual = problem.constraints[i], point.G[i], problem.nominal.G[i]
        side, limits = ("upper", problem.upper) if gains[j] < 0 else ("lower", problem.lower)
        runs_out = point.active[i] and f"{problem.inputs[j]}.{side}" in point.optimum.active
        usable = point.free & (gains * usual > 0) & tk.has_effect(gains * problem.span)
        usable[[other for row, other in pairs.items() if point.active[row]]] = False
        if runs_out and usable.any() and not problem.equality[i] and name not in found:
            spare = problem.inputs[int(np.argmax(np.abs(gains) * problem.span * usable))]
            found[name] = spare, Saturation(j, float(limits[j]), float(gains[j]))
    return found


def _opposed(one: tk.Array, other: tk.Array) -> bool:
    """Whether two constraints' gains, as rows by design point, are those of a band's two limits."""
    return bool(np.allclose(one / tk.row_sizes(one), -other / tk.row_sizes(other)))


def _check(problem: ReducedProblem, chosen: Mapping[int, int], gains: tk.Array, key: str) -> None:
    point, keeper = problem.nominal, dict[int, str]()
    for i, j in chosen.items():
        name, mv = problem.constraints[i], problem.inputs[j]
        if not tk.has_effect(gains[i])[j]:
            raise pw.InputError(f"{key}: {mv!r} does not move {name!r}; choose another pairing")
        if point.active[i] and not point.free[j]:
            raise pw.InputError(
                f"{key}: {mv!r} is at a limit and cannot keep {name!r}; choose another pairing"
            )
        if point.active[i] and keeper.setdefault(j, name) != name:
            raise pw.InputError(
                f"{key}: {keeper[j]!r} and {name!r} are both active, and {mv!r} can keep only "
                "one; pair them with different inputs"
            )
