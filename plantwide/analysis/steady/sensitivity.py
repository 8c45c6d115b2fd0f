"""How a steady state moves with some signals while others are held: gains and reduced Hessians.

With the balances f = 0 and one specified signal s for each input, the sensitivity of w = (x, u)
solves [∂f/∂w; ∂s/∂w] dw = [0; ds]. `ReducedModel` has it in numbers, at one point, and
`sensitivity_function` as an expression that holds at any point and that a block can trace.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian, lagrangian_hessian
from plantwide.analysis.steady.inventories import NEGLIGIBLE, levels_to_hold
from plantwide.errors import InputError, SolveError, check_known
from plantwide.model.algebra import Array, Expr, column, row_sizes
from plantwide.model.plant import names, sizes
from plantwide.model.point import Optimum, SteadyState, check_point
from plantwide.model.sparse import SparseLU

_SINGULAR = 1e14  # condition number of the scaled equations
_ROUNDING = 1e-13  # of the largest term that a gain could hold


class ReducedModel:
    """The steady state near an optimum, as a function of the signals `free` and of d.

    `free` and `held` are true signals, together one for each input: inputs, or what loops control
    with them. The `held` ones stay constant. Raises `SolveError` if they fix no steady state.
    """

    def __init__(self, optimum: Optimum, free: Sequence[str], held: Sequence[str] = ()) -> None:
        check_point(optimum, Optimum)
        _check_count(optimum, free, held)
        self._optimum, self._n_free = optimum, len(free)
        self._size = size = sizes(optimum.plant.states + optimum.plant.inputs)
        specified = jacobian(optimum, [*held, *free], "xud")
        to_w, to_d = np.hsplit(
            np.vstack([balance_jacobian(optimum, "xud"), specified]), [len(size)]
        )
        scale = row_sizes(to_w * size)
        square = to_w * size / scale
        fixed = np.isfinite(square).all() and np.abs(square).max(axis=0).min() >= NEGLIGIBLE
        if not (fixed and np.linalg.cond(square) < _SINGULAR):
            raise _not_fixed(optimum, [*free, *held])
        changes = np.c_[np.eye(len(size))[:, len(size) - len(free) :], -to_d]
        self._moves = size[:, None] * np.linalg.solve(square, changes / scale)

    @property
    def sensitivity(self) -> Array:
        """d(x, u)/d(free), shape (n_x + n_u, n_free)."""
        return self._moves[:, : self._n_free]

    def gains(self, signals: Sequence[str], *, moves: Array | None = None) -> Array:
        """The steady-state gains from the free signals to true `signals`, shape (n, n_free).

        Given how far each free signal `moves`, a gain is zero if that has no effect to speak of.
        """
        gains = self._gains(signals, self.sensitivity, 0.0)
        if moves is None:
            return gains
        size = np.maximum(self._size, np.abs(np.r_[self._optimum.x, self._optimum.u]))
        terms = np.abs(jacobian(self._optimum, signals, "xu")) @ size
        return np.where(np.abs(gains) * moves > NEGLIGIBLE * terms[:, None], gains, 0.0)

    def disturbance_gains(self, signals: Sequence[str]) -> Array:
        """Those from the disturbances, with the free signals constant, shape (n, n_d)."""
        direct = jacobian(self._optimum, signals, "d")
        return self._gains(signals, self._moves[:, self._n_free :], direct)

    @property
    def hessian(self) -> Array:
        """Juu: the Hessian of the Lagrangian in the free signals, shape (n_free, n_free)."""
        n_w = len(self._size)
        reduced = self.sensitivity.T @ self._whole_hessian[:n_w, :n_w] @ self.sensitivity
        return np.asarray((reduced + reduced.T) / 2)

    @property
    def cross_hessian(self) -> Array:
        """Jud: its second derivatives to the free signals and to d, shape (n_free, n_d)."""
        with_d = np.vstack([self._moves[:, self._n_free :], np.eye(len(self._optimum.d))])
        return np.asarray(self.sensitivity.T @ self._whole_hessian[: len(self._size)] @ with_d)

    @cached_property
    def _whole_hessian(self) -> Array:
        return lagrangian_hessian(self._optimum)

    def _gains(self, signals: Sequence[str], moves: Array, direct: Array | float) -> Array:
        partial = jacobian(self._optimum, signals, "xu")
        gains = partial @ moves + direct
        # A held variable's gain is rounding error, which a sensor without noise would resolve.
        largest = np.abs(moves / self._size[:, None]).max(axis=0, initial=0.0)
        terms = np.outer(np.abs(partial) @ self._size, largest)
        return np.where(np.abs(gains) < _ROUNDING * terms, 0.0, gains)


def sensitivity_function(
    point: SteadyState, free: Sequence[str], held: Sequence[str] = ()
) -> ca.Function:
    """The function (x, u, d, p) -> d(x, u)/d(free), shape (n_x + n_u, n_free).

    It is `ReducedModel.sensitivity` at any numbers or symbols: exact at a steady state, and an
    estimate in a transient. `point` only serves to choose the pivots.
    """
    _check_count(point, free, held)
    plant, n_x, inputs = point.plant, len(point.x), names(point.plant.inputs)
    symbols = plant.symbols()
    w, signals = column(symbols[:2]), plant.signals(*symbols)
    check_known("signal", [*free, *held], signals)
    # An input that is specified needs no equation, which keeps the factorisation small.
    given = {name: n_x + inputs.index(name) for name in (*free, *held) if name in inputs}
    specified = [name for name in (*held, *free) if name not in given]
    unknown = [i for i in range(w.numel()) if i not in given.values()]
    rows = column([plant.equations(*symbols).rates, *(signals[name] for name in specified)])
    partial, equations = ca.jacobian(rows, w), ca.SX.eye(rows.numel())
    typical = np.vstack([balance_jacobian(point, "xu"), jacobian(point, specified, "xu")])
    try:
        factors = SparseLU(partial[:, unknown], typical[:, unknown])
    except SolveError:
        raise _not_fixed(point, [*free, *held]) from None
    sensitivity = ca.SX(w.numel(), len(free))
    for j, name in enumerate(free):
        if name in given:
            sensitivity[given[name], j] = 1.0
            sensitivity[unknown, j] = -factors.solve(partial[:, given[name]])
        else:
            sensitivity[unknown, j] = factors.solve(equations[:, n_x + specified.index(name)])
    return ca.Function("sensitivity", symbols, [sensitivity])


def steady_gains(
    point: SteadyState, outputs: Sequence[str], *, held: Mapping[str, str] | None = None
) -> ca.Function:
    """The function (x, u, d, p) -> steady-state gains of the named true signals to the inputs.

    The gains, shape (n_outputs, n_u), are ∂z/∂u − (∂z/∂x) A⁻¹ B with A = ∂f/∂x and B = ∂f/∂u.
    They are exact at a steady state, and an estimate in a transient. The function takes numbers
    or symbols; `point` only serves to choose the pivots.

    `held` maps signals to the inputs that keep them constant, such as {"level": "outflow"}; a plant
    whose state integrates needs it. Such an input follows the others, and its own column is zero.
    """
    check_point(point, SteadyState)
    held, inputs, symbols = dict(held or {}), names(point.plant.inputs), point.plant.symbols()
    signals = point.plant.signals(*symbols)
    check_known("input", held.values(), inputs)
    check_known("signal", outputs, signals)
    if len({*held.values()}) < len(held):
        raise InputError("held: one input cannot hold two signals; give each its own")
    free = [name for name in inputs if name not in held.values()]
    try:
        sensitivity = sensitivity_function(point, free, list(held))(*symbols)
    except SolveError:
        raise SolveError(_why_no_gains(point, held)) from None
    partial = ca.jacobian(column(signals[name] for name in outputs), column(symbols[:2]))
    gains = ca.SX.zeros(len(outputs), len(inputs))
    gains[:, [inputs.index(name) for name in free]] = ca.densify(ca.mtimes(partial, sensitivity))
    return ca.Function("gains", symbols, [gains], list("xudp"), ["gains"])


def input_sensitivity(gains: Expr, holders: Sequence[int], free: Sequence[int]) -> Expr:
    """How all inputs move with the `free` ones, while the `holders` keep some signals constant.

    `gains` has a row for each such signal and a column for each input, as numbers or symbols.
    The result is an expression of shape (n_u, n_free), with −G_holders⁻¹ G_free for the holders.
    """
    gains, holders, free = ca.SX(gains), list(holders), list(free)
    sensitivity = ca.SX.eye(gains.size2())[:, free]
    if holders:
        sensitivity[holders, :] = -ca.solve(gains[:, holders], gains[:, free])
    return sensitivity


def _check_count(point: SteadyState, free: Sequence[str], held: Sequence[str]) -> None:
    check_point(point, SteadyState)
    if (count := len(free) + len(held)) != len(point.u):
        raise InputError(f"free and held name {count} signal(s); give {len(point.u)}, one an input")
    if len({*free, *held}) < count:
        raise SolveError(f"a signal is named twice in {', '.join([*free, *held])}; keep one")


def _not_fixed(point: SteadyState, specified: Sequence[str]) -> SolveError:
    levels = ", ".join(levels_to_hold(point, specified))
    advice = f"hold {levels}, which integrates" if levels else "choose others"
    return SolveError(f"{', '.join(specified)} do not fix the steady state; {advice}")


def _why_no_gains(point: SteadyState, held: Mapping[str, str]) -> str:
    levels = levels_to_hold(point, list(held))
    if held and not levels:
        return f"{', '.join(held.values())} cannot hold {', '.join(held)} constant; choose others"
    state = repr(levels[0]) if levels else "a state"
    return (
        f"the plant has no steady-state gains, because {state} integrates; "
        "name the input that holds it in `held`, or close that loop in the plant"
    )
