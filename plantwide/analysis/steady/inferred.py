"""Inferring a constraint's value, or any other signal's, from the sensors and the inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.errors import InputError, check_known
from plantwide.model.algebra import Array, Expr, column, divisor, row_sizes
from plantwide.model.plant import names, sizes
from plantwide.model.point import SteadyState
from plantwide.model.signals import APPLIED, TRUE, estimate_signals, exact_signals, stacked

_EXACT = 1e-7  # of a gradient: what the signals that stand for it may leave over
_TRIALS, _TRIAL_MOVE = 12, 0.3  # points, and how far off they lie in shares of each size
_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Reading:
    """A value as a `function` of a column of `signals`. Call it with a block's signals."""

    signals: tuple[str, ...]
    function: ca.Function

    def __call__(self, signals: Mapping[str, Expr]) -> Expr:
        return self.function(stacked(signals, self.signals))


def reading(point: SteadyState, name: str, source: str | None = None) -> Reading:
    """How a block can read the constraint `name`, or "cost".

    It comes from the sensors and the applied inputs if those determine it exactly, and else from
    an estimator's `estimate.NAME`. A sensor or a `true.NAME` as `source` is the only one used.
    Any other `source` is taken to be the value itself.
    """
    plant, (x, u, d, p) = point.plant, point.plant.symbols()
    true_signal = {"cost": "cost", **{c.name: c.signal for c in plant.constraints}}
    check_known("constraint", [name], true_signal)
    # Of sensors that read the same, the fastest is used, and then the most accurate.
    sensors = names(sorted(plant.sensors, key=lambda s: (s.dead_time(0.0), s.bias, s.noise)))
    if source is not None and source not in sensors and not source.startswith(TRUE):
        value = ca.SX.sym("g")
        return _in_terms_of({source: value}, value)
    candidates = [*estimate_signals(plant).u, *(sensors if source is None else [source])]
    exact, target = exact_signals(plant, x, u, d, point.p), true_signal[name]
    check_known("signal", candidates, exact)
    known = {signal: exact[signal] for signal in candidates}
    if found := _substituted(exact[TRUE + target], known) or _affine(point, target, candidates):
        return found
    if source is not None:
        raise InputError(
            f"{source!r} and the inputs do not determine it; "
            "name another sensor, or a block's output that holds its value"
        )
    exact = exact_signals(plant, x, u, d, p)
    return _in_terms_of({n: exact[n] for n in estimate_signals(plant).all}, exact[TRUE + target])


def reconciled_reading(point: SteadyState, signal: str, sensors: Sequence[str]) -> Reading:
    """A true signal that is some nonlinear function of `sensors` and of the applied inputs.

    The states and disturbances are moved from `point` until they agree with the readings, by a
    few Newton steps. What the sensors do not fix keeps its value, so it must not matter.
    """
    plant, (x, u, d, p) = point.plant, point.plant.symbols()
    n, signals = plant.n_differential, plant.signals(x, u, d, p)
    check_known("signal", [signal], signals)
    size = sizes(plant.states + plant.disturbances)
    typical = np.vstack([jacobian(point, sensors, "xd"), balance_jacobian(point, "xd")[n:]]) * size
    y, z = ca.SX.sym("y", len(sensors)), column([x, d])
    misfit = column([stacked(signals, sensors) - y, plant.equations(x, u, d, p).rates[n:, :]])
    misfit = misfit / row_sizes(typical)
    partial = ca.mtimes(ca.jacobian(misfit, z), ca.diag(size))
    normal = ca.mtimes(partial, partial.T) + 1e-12 * ca.SX.eye(misfit.numel())
    step = size * ca.mtimes(partial.T, ca.solve(normal, misfit))
    newton = ca.Function("newton", [z, u, y, p], [z - step, signals[signal]])
    fitted = np.r_[point.x, point.d]
    for _ in range(_NEWTON_STEPS + 1):
        fitted, value = newton(fitted, u, y, point.p)
    function = ca.Function("reading", [column([y, u])], [value], {"cse": True})
    return Reading((*sensors, *estimate_signals(plant).u), function)


def weights_in(rows: Array) -> tuple[Array, bool]:
    """The weights of a Jacobian's other rows that best give its last, and whether exactly."""
    others, lengths = rows[:-1], divisor(np.linalg.norm(rows[:-1], axis=1))
    weights = np.linalg.lstsq((others / lengths[:, None]).T, rows[-1])[0] / lengths
    left_over = np.linalg.norm(rows[-1] - weights @ others)
    return weights, bool(left_over <= _EXACT * np.linalg.norm(rows[-1]))


def fewest_rows(jacobians: Sequence[Array]) -> list[int]:
    """Few rows that determine the last one in each Jacobian, the early ones preferred; or none."""

    def suffice(chosen: list[int]) -> bool:
        return all(weights_in(rows[[*chosen, -1]])[1] for rows in jacobians)

    chosen = list(range(len(jacobians[0]) - 1))
    if not suffice(chosen):
        return []
    if single := next(([row] for row in chosen if suffice([row])), None):
        return single
    for row in chosen[::-1]:
        if suffice(rest := [other for other in chosen if other != row]):
            chosen = rest
    return chosen


def _in_terms_of(symbols: Mapping[str, Expr], value: Expr) -> Reading:
    used = {name: symbol for name, symbol in symbols.items() if ca.depends_on(value, symbol)}
    return Reading(tuple(used), ca.Function("reading", [column(used.values())], [value]))


def _substituted(value: Expr, known: Mapping[str, Expr]) -> Reading | None:
    """`value` with each known expression in it replaced by its signal, if no variable is left."""
    symbols = {name: ca.SX.sym(name) for name in known}
    done = {node.element_hash(): symbols[name] for name, node in reversed(list(known.items()))}
    waiting = [value]
    while waiting:
        node = waiting[-1]
        if node.element_hash() in done:
            waiting.pop()
            continue
        if node.is_symbolic():
            return None
        parts = [node.dep(i) for i in range(node.n_dep())]
        if missing := [part for part in parts if part.element_hash() not in done]:
            waiting += missing
            continue
        operands = [done[part.element_hash()] for part in parts]
        rebuild = ca.SX.binary if len(parts) == 2 else ca.SX.unary
        done[node.element_hash()] = rebuild(node.op(), *operands) if parts else node
    return _in_terms_of(symbols, done[value.element_hash()])


def _affine(point: SteadyState, target: str, candidates: Sequence[str]) -> Reading | None:
    """`target` as a weighted sum of few candidates, if the same weights hold far around `point`.

    This finds what the equations do not show, such as a limit in K on a sensor in °C.
    """
    plant, signals = (
        point.plant,
        [name.removeprefix(APPLIED).removeprefix(TRUE) for name in candidates],
    )
    size = sizes(plant.states + plant.inputs + plant.disturbances)
    moves = np.random.default_rng(0).uniform(-_TRIAL_MOVE, _TRIAL_MOVE, (_TRIALS, len(size))) * size
    # A sensor may saturate just where it matters, so some trials lie around the target's zero.
    if (
        gradient := np.nan_to_num(jacobian(point, [target], "xud")[0] * size)
    ).any() and target != "cost":
        moves[::2] -= point.signals[target] * gradient / (gradient @ gradient) * size
    trials = []
    for moved in np.r_[point.x, point.u, point.d] + moves:
        x, u, d = np.split(moved, np.cumsum([len(point.x), len(point.u)]))
        trials.append(jacobian(replace(point, x=x, u=u, d=d), [*signals, target], "xud") * size)
    usable = [rows for rows in trials if np.isfinite(rows).all()]
    if len(usable) < 2 or not (chosen := fewest_rows([rows := np.hstack(usable)])):
        return None
    y, at = ca.SX.sym("y", len(chosen)), point.signals
    deviations = y - at[[signals[i] for i in chosen]].to_numpy()
    value = at[target] + ca.dot(ca.DM(weights_in(rows[[*chosen, -1]])[0]), deviations)
    return Reading(tuple(candidates[i] for i in chosen), ca.Function("reading", [y], [value]))
