"""Newton's method on the steady-state model, for blocks that take one step of it a period."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.local_problem import with_level_loops
from plantwide.controllers._feedback.setpoints import with_loops
from plantwide.controllers._keys import gradient_function

_STATE_STEP = 0.25  # of a state's size
_RELAXATION = 0.2  # of a Newton step: a quick move is undone before the linearisation follows it


class Linearisation(NamedTuple):
    """The balances f around `symbols` = (x, u, d, p), from one factorisation of A = ∂f/∂x."""

    symbols: Sequence[pw.Expr]
    newton_step: pw.Expr
    """−A⁻¹ f."""
    to_inputs: pw.Expr
    """−A⁻¹ B, with a column for each input."""
    gradients: pw.Expr
    """Those of the cost and then of each constraint, as rows."""

    @staticmethod
    def of(point: pw.Optimum) -> "Linearisation":
        """That of the plant of `point`, which serves to choose the pivots."""
        x, u, _, _ = symbols = point.plant.symbols()
        at, w, n = point.plant.equations(*symbols), tk.column([x, u]), x.numel()
        balances = ca.jacobian(at.rates, w)
        economics = ca.jacobian(tk.column([at.cost, at.constraints]), w)
        try:
            lu = pw.SparseLU(balances[:, :n], tk.balance_jacobian(point, "x"))
        except pw.SolveError:
            gradient_function(point)  # says which key is missing
            raise
        to_inputs = -lu.solve(balances[:, n:])
        gradients = economics[:, n:] + economics[:, :n] @ to_inputs
        return Linearisation(symbols, -lu.solve(at.rates), to_inputs, gradients)


def longest_step(plant: pw.Plant, x: pw.Expr) -> pw.Expr:
    """How far one Newton step may move each state."""
    return _STATE_STEP * ca.fmax(ca.fabs(x), np.array([state.size for state in plant.states]))


def within_bounds(plant: pw.Plant, x: pw.Expr) -> pw.Expr:
    """The states, each within its bounds."""
    return tk.clip(x, *np.array([(state.lower, state.upper) for state in plant.states]).T)


def settled_gradients(
    optimum: pw.Optimum, inventories: Mapping[str, str], setpoints: Mapping[str, str], dt: float
) -> tuple[ca.Function, tk.Array]:
    """(s, u, d, p) -> the steady-state gradients, and s a step nearer to that; and the first s.

    s and u are the states and the inputs of the plant `with_loops`. The cost's gradient is taken
    at s, and carried on to the steady state with the Lagrangian's Hessian at the optimum. So it
    grows with a quick move of u or d, even where the cost's own slope soon levels off.
    """
    (closed,) = with_loops(with_level_loops([optimum], inventories, dt), setpoints)
    near = Linearisation.of(closed)
    s, n = near.symbols[0], len(closed.x)
    hessian = tk.lagrangian_hessian(closed)[: n + len(closed.u), :n]
    change, gradients = ca.sparsify(ca.DM(hessian)) @ near.newton_step, ca.densify(near.gradients)
    gradients[0, :] += change[:n, :].T @ near.to_inputs + change[n:, :].T
    length = ca.mmax(ca.fabs(near.newton_step) / longest_step(closed.plant, s))
    after = within_bounds(closed.plant, s + near.newton_step / ca.fmax(length, 1 / _RELAXATION))
    return ca.Function("settled", near.symbols, [gradients, after]), closed.x
