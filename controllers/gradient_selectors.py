"""Selectors between constraint loops and loops on projected gradients.

The method follows Bernardino and Skogestad's decentralised control of changing active
constraints. Here the projection follows the selectors, so constraints may outnumber inputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.base import FeedbackOptimizer, Move
from plantwide.controllers._feedback.constraint_loops import constraint_loop, paired, spares
from plantwide.controllers._feedback.newton import Newton

_TAKING_OVER = 3.0  # a step costs more if a loop first lets its constraint be crossed


def projection(gains: pw.Expr, span: tk.Array) -> pw.Expr:
    """N = G⁻¹: column j moves what row j of G stands for and no other, so that Nⱼᵀ∇J = −λⱼ."""
    scale = ca.DM(np.outer(span, 1 / span))
    return ca.inv(gains / scale) * scale


@dataclass(frozen=True, kw_only=True)
class GradientSelectors(FeedbackOptimizer):
    """Each input keeps a constraint, or a projected gradient at zero: a selector decides which.

    It needs gradients from a block such as `model-gradient`. Each constraint has a PI loop on
    the input that the table `pairing` gives it, by default one with a large gain. Each input has
    an integrator on the gradient of the cost along it while the other active constraints are kept,
    which is written as `projected.INPUT`. Where a constraint's input saturates at some optimum,
    a second loop hands the constraint on to another input.

    `tau` is the integrators' time constant, and `tau_c` that of the closed PI loops; `separation`
    gives it as their ratio instead. Those left out are the robust ones of least loss in the
    linearised closed loop. The table `rates` limits the integrators, as in `primal-dual`, and
    `setpoints` names the loops beneath the block, as there.

    `inputs` and `constraints` default to all; where two conflict, the earlier constraint wins.
    `held` names the constraints that other loops keep, each with its input, and `inventories` the
    levels. `measured` names a signal for a constraint, which is otherwise read from the sensors,
    or else from the estimate. A sample at which the gradients are dependent is skipped, and
    counted as `inputs_held`.
    """

    pairing: dict[str, str] = field(default_factory=dict)

    def _with_defaults(self) -> Self:
        problem = self._problem
        names = list(dict.fromkeys([*problem.constraints, *self.pairing]))
        return replace(self, pairing=paired(problem, names, self.pairing, "pairing"))

    def _pairs(self) -> Mapping[str, str]:
        return self.pairing

    def _with_loops(self, tau_cs: Sequence[float]) -> Self:
        problem, block = self._problem, super()._with_loops(tau_cs)
        later = [
            replace(constraint_loop(problem, name, mv, tau_cs, self._dt), after=saturation)
            for name, (mv, saturation) in spares(problem, self.pairing).items()
        ]
        return replace(block, _loops=(*later, *block._loops))

    def _step_weight(self) -> float:
        return _TAKING_OVER if self._problem.changes_active_set else 1.0

    def _recorded(self) -> Sequence[str]:
        return [f"projected.{name}" for name in self._problem.inputs]

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        problem, (u, g) = self._problem, self._measurements(signals)
        cost_gradient, gains = problem.gradients(signals)
        # Row j is the gain of what input j is keeping: a constraint, or else just its own value.
        kept, overridden = ca.densify(ca.SX.eye(u.numel())), ca.SX.zeros(u.numel())
        handed_on = {}
        for loop, selected in zip(self._loops, tk.entries(state["selected"]), strict=True):
            i, j = loop.constraint, loop.input
            if loop.after:
                handed_on[i] = selected
            elif i in handed_on:
                selected = ca.logic_and(selected, ca.logic_not(handed_on[i]))
            kept[j, :] = ca.if_else(selected, gains[i, :] / problem.nominal.G[i, j], kept[j, :])
            overridden[j] = ca.logic_or(overridden[j], selected)
        n = projection(kept, problem.span)
        projected = ca.mtimes(n.T, cost_gradient)
        hessian = ca.mtimes([n.T, ca.DM(problem.preconditioner), n])
        single = ca.logic_or(overridden, problem.blocked(u, -projected))
        hessian = problem.damped(hessian, projected, single)
        move = Move(-Newton(hessian, single).solve(projected), valid=1.0, state={})
        shown = ca.if_else(tk.finite(projected), projected, 0.0)
        return self._move_inputs(move, shown, state, u, g, dt)


BLOCKS = {"gradient-selectors": GradientSelectors}
