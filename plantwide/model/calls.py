"""Calling a block's methods, with what goes in and comes out checked."""

import copy
import inspect
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import casadi as ca

from plantwide.errors import InputError
from plantwide.model.algebra import Expr, column, entries, symbolic
from plantwide.model.block import Block, HostBlock, Signals, State
from plantwide.model.inlining.expressions import inlined, inlined_signals


class _Reads(dict[str, Expr]):
    def __missing__(self, name: str) -> Expr:
        raise InputError(f"it uses signal {name!r}; add that to its reads()")


def declared_reads(block: Block, signals: Signals) -> Signals:
    """Those of `signals` that a block has declared."""
    return _Reads((name, signals[name]) for name in block.reads())


def check_declarations(block: Block) -> None:
    """Refuse a block that does not list its signals by name."""
    for method in ("reads", "writes", "relays"):
        given = getattr(block, method)()
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        if not (listed and all(isinstance(name, str) for name in given)):
            raise InputError(f"{method}() returns {given!r}; return a list of signals' names")


def checked_initial(block: Block, signals: Signals) -> State:
    """A block's first state, from the signals that it reads."""
    state = block.initial(declared_reads(block, signals))
    return state if isinstance(block, HostBlock) else checked_state(state)


def checked_state(state: State) -> State:
    """A traced block's first state."""
    if not isinstance(state, Mapping):
        raise InputError('initial must return the state in a dict by name, such as {"x": 0.0}')
    _check_traceable("state", state)
    return dict(inlined_signals(state)[0])


def checked_step(block: Block, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
    """A block's step on the signals that it reads."""
    if traced := not isinstance(block, HostBlock):
        # Tracing steps several times from one state, which a step may well change in place.
        state = {name: copy.copy(value) for name, value in state.items()}
    result = block.step(state, declared_reads(block, signals), dt)
    _check_outputs(block, result, traced=traced)
    return result


def traced_step(block: Block, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
    """`checked_step` with dense expressions as results, and the state's shapes kept."""
    return checked_result(block, state, checked_step(block, state, signals, dt))


def checked_result(block: Block, state: State, result: Any) -> tuple[State, Signals]:
    """What a traced step has made of `state`, as dense expressions."""
    _check_outputs(block, result, traced=True)
    after, outputs = result
    if not isinstance(after, Mapping) or set(after) != set(state):
        raise InputError(f"step must return a state with the keys of initial(): {list(state)}")
    _check_traceable("state", after)
    after, outputs = map(_dense, inlined_signals(after, outputs))
    for name, value in after.items():
        if value.shape != state[name].shape:
            raise InputError(f"step changes the shape of state {name!r} to {value.shape}")
    for name, value in outputs.items():
        if value.shape != (1, 1):
            raise InputError(f"output {name!r} has shape {value.shape}; give a scalar")
    return after, outputs


def traced_slow_step(block: Block, state: State, signals: Signals, dt: float) -> State:
    """The parts of the state that a block's `slow_step` changes. `dt` is the sample time."""
    own = {name: copy.copy(value) for name, value in state.items()}
    after = block.slow_step(own, declared_reads(block, signals), block.slow_samples() * dt)
    if not isinstance(after, Mapping) or not set(after) <= set(state):
        raise InputError(f"slow_step must return some of the keys of initial(): {list(state)}")
    _check_traceable("state", after)
    after = _dense(inlined_signals(after)[0])
    for name, value in after.items():
        if value.shape != state[name].shape:
            raise InputError(f"slow_step changes the shape of state {name!r} to {value.shape}")
    return after


def back_calculated(
    block: Block, state: State, signals: Signals, free: Sequence[str], wanted: Signals, dt: float
) -> dict[str, Expr]:
    """The `free` reads that give the `wanted` outputs: the least change, to first order."""
    now, symbols = column(signals[name] for name in free), ca.SX.sym("free", len(free))
    trial = {name: signals[name] for name in block.reads()}
    trial.update(zip(free, entries(symbols), strict=True))
    outputs = checked_step(block, state, trial, dt)[1]
    miss = column(value - outputs[name] for name, value in wanted.items())
    miss = inlined(miss)
    gain, miss = ca.substitute([-ca.jacobian(miss, symbols), miss], [symbols], [now])
    return dict(zip(free, entries(now + least_change(gain, miss)), strict=True))


def least_change(gain: Expr, miss: Expr) -> Expr:
    """The smallest change that `gain` turns into `miss`, or as nearly so as it can."""
    wide = gain.size2() >= gain.size1()
    gram = ca.densify(gain @ gain.T if wide else gain.T @ gain)
    gram += (1e-14 * ca.trace(gram) + 1e-100) * ca.SX.eye(gram.size1())
    return gain.T @ ca.solve(gram, miss) if wide else ca.solve(gram, gain.T @ miss)


def whole_samples(time: float, dt: float, key: str = "period") -> int:
    """The samples of length `dt` in the `time` that a block's `key` gives. They must be whole."""
    if not math.isclose(round(time / dt) * dt, time, rel_tol=1e-6):
        raise InputError(f"{key} is {time:g}; give a multiple of the sample time, {dt:g}")
    return round(time / dt)


def samples_in_a_period(block: HostBlock, dt: float) -> int:
    """How many samples lie between two calls of a host block."""
    return whole_samples(block.period or dt, dt)


def check_period(block: Block, duration: float) -> None:
    """Refuse a `period` with which a block's `slow_step` would come only at the start."""
    period = getattr(block, "period", None)
    if type(block).slow_step is not Block.slow_step and period and period > duration:
        raise InputError(
            f"period is {period:g}, so it would never update; give at most the duration, "
            f"{duration:g}"
        )


def source_of(block: Block) -> Path | None:
    """The file of a user's own block, whose line numbers belong in its error messages."""
    kind, step = type(block), inspect.unwrap(type(block).step)
    if not step.__module__.startswith("plantwide."):
        return Path(step.__code__.co_filename)
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return None if file is None or kind.__module__.startswith("plantwide.") else Path(file)


def _check_outputs(block: Block, result: object, *, traced: bool) -> None:
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
        raise InputError("step must return (state, outputs), with the outputs in a dict by name")
    if set(result[1]) != set(block.writes()):
        raise InputError(f"step returns {list(result[1])}, but writes() is {list(block.writes())}")
    if traced:
        _check_traceable("output", result[1])


def _check_traceable(kind: str, values: Signals) -> None:
    for name, value in values.items():
        try:
            symbolic(value)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"{kind} {name!r} is {value!r}; give a number or an expression, "
                "or derive the block from pw.HostBlock"
            ) from None


def _dense(values: Signals) -> Signals:
    return {name: ca.densify(symbolic(value)) for name, value in values.items()}
