"""The measured value of a constraint, from the sensors wherever they determine it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import column, entries, stacked
from plantwide.controllers._model_signals import estimate_signals
from plantwide.toolkit import TRUE

_EXACT = 1e-9  # of the constraint's spread over the trial points


@dataclass(frozen=True, eq=False)
class Reading:
    """A constraint's value g as a function of `signals`."""

    signals: tuple[str, ...]
    function: ca.Function

    def __call__(self, signals: pw.Signals) -> pw.Expr:
        return self.function(stacked(signals, self.signals))


def reading(optimum: pw.Optimum, index: int | None, signal: str | None) -> Reading:
    """How a block reads constraint `index`, or the cost for None: from sensors, else the estimate.

    A `signal` that the user names is g itself, unless it is one of the plant's own.
    """
    plant, (x, u, d, p) = optimum.plant, optimum.plant.symbols()
    truth, sources = plant.signals(x, u, d, optimum.p), estimate_signals(plant)
    name = "cost" if index is None else plant.constraints[index].name
    key = "cost" if index is None else plant.constraints[index].signal
    g = truth[key]
    inputs = dict(zip(sources[1], entries(u), strict=True))
    # Of sensors that read the same, the fastest is used, and then the most accurate.
    ranked = sorted(plant.sensors, key=lambda s: (s.delay + (s.period or 0), s.bias, s.noise))
    sensors = {sensor.name: truth[sensor.name] for sensor in ranked}
    if signal is not None:
        if signal not in sensors and not signal.startswith(TRUE):
            value = ca.SX.sym("g")
            return _of({signal: value}, value)
        name_read = signal.removeprefix(TRUE)
        if name_read not in truth:
            raise pw.InputError(f"measured.{name}: {pw.unknown('signal', name_read, truth)}")
        sensors = {signal: truth[name_read]}
    found = _substituted(g, inputs | sensors) or _fitted(g, inputs, sensors, optimum, [x, u, d])
    if found is None and signal is not None:
        raise pw.InputError(
            f"measured.{name}: {signal!r} and the inputs do not determine it; "
            "name another sensor, or a block's output that holds its value"
        )
    estimates = dict(zip(chain(*sources), entries(column([x, u, d, p])), strict=True))
    return found or _of(estimates, plant.signals(x, u, d, p)[key])


def _of(symbols: Mapping[str, pw.Expr], g: pw.Expr) -> Reading:
    used = {name: symbol for name, symbol in symbols.items() if ca.depends_on(g, symbol)}
    return Reading(tuple(used), ca.Function("reading", [column(used.values())], [g]))


def _substituted(g: pw.Expr, known: Mapping[str, pw.Expr]) -> Reading | None:
    """g with each known expression in it replaced by its signal, if that leaves no variable."""
    symbols = {name: ca.SX.sym(name) for name in known}
    done = {value.element_hash(): symbols[name] for name, value in reversed(list(known.items()))}
    waiting = [g]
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
    return _of(symbols, done[g.element_hash()])


def _fitted(
    g: pw.Expr,
    inputs: Mapping[str, pw.Expr],
    sensors: Mapping[str, pw.Expr],
    optimum: pw.Optimum,
    variables: Sequence[pw.Expr],
) -> Reading | None:
    """g as an affine function of the inputs and of few sensors, if it is one everywhere.

    This finds what the equations do not show, such as a limit in K on a sensor in °C.
    """
    plant, known = optimum.plant, {**inputs, **sensors}
    sizes = [variable.size for variable in plant.states + plant.inputs + plant.disturbances]
    shares = np.random.default_rng(0).uniform(-0.3, 0.3, (4 * len(known) + 20, len(sizes)))
    trials = np.r_[optimum.x, optimum.u, optimum.d] + shares * sizes
    values = ca.Function("values", [column(variables)], [column([g, *known.values()])])
    table = values(trials.T).full().T
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < len(known) + 5:
        return None
    mean, spread = table.mean(axis=0), np.maximum(table.std(axis=0), 1e-300)
    target, *columns = ((table - mean) / spread).T
    own, others = list(range(len(inputs))), list(range(len(inputs), len(known)))
    for chosen in [*([*own, i] for i in others), own + others]:
        matrix = np.array([columns[i] for i in chosen]).T
        weights = np.linalg.lstsq(matrix, target, rcond=_EXACT)[0]
        if np.abs(matrix @ weights - target).max() < _EXACT:
            symbols = [ca.SX.sym(name) for name in known]
            terms = (
                weight * spread[0] / spread[i + 1] * (symbols[i] - mean[i + 1])
                for i, weight in zip(chosen, weights.tolist(), strict=True)
                if abs(weight) > _EXACT
            )
            return _of(dict(zip(known, symbols, strict=True)), sum(terms, ca.SX(mean[0])))
    return None
