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
from plantwide.controllers._algebra import Newton, entries, finite
from plantwide.controllers._feedback.base import FeedbackOptimizer, Move
from plantwide.controllers._feedback.constraint_loops import paired


@dataclass(frozen=True, kw_only=True)
class GradientSelectors(FeedbackOptimizer):
    """Each input keeps a constraint, or a projected gradient at zero: a selector decides which.

    It needs gradients from a block such as `model-gradient`. Each constraint has a PI loop on
    the input that the table `pairing` gives it, by default one with a large gain. Each input has
    an integrator on the slope of the cost along it while the other active constraints are kept,
    which is written as `projected.INPUT`.

    `tau` is the integrators' time constant, by default the shortest that is well damped across the
    disturbances' ranges. The PI loops are `separation` times faster, unless `tau_c` is given.

    `inputs` and `constraints` default to all; where two conflict, the earlier constraint wins.
    `held` names the constraints that other loops keep, each with its input, and `inventories` the
    levels. `measured` names a signal for a constraint, which is otherwise read from the sensors,
    or else from the estimate. A sample at which the gradients are dependent is skipped, and
    counted as `inputs_held`.
    """

    pairing: dict[str, str] = field(default_factory=dict)

    def _designed(self) -> Self:
        problem = self._problem
        names = list(dict.fromkeys([*problem.constraints, *self.pairing]))
        return replace(self, pairing=paired(problem, names, self.pairing, "pairing"))

    def _pairs(self) -> Mapping[str, str]:
        return self.pairing

    def _shown(self) -> Sequence[str]:
        return [f"projected.{name}" for name in self._problem.inputs]

    def _move(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, g: pw.Expr, dt: float
    ) -> Move:
        problem = self._problem
        slope, gains = problem.gradients(signals)
        # Row j is what input j is keeping: a constraint, or else just its own value.
        kept, busy = ca.densify(ca.SX.eye(u.numel())), ca.SX.zeros(u.numel())
        for loop, taken in zip(self._loops, entries(state["taken"]), strict=True):
            i, j = loop.constraint, loop.input
            kept[j, :] = ca.if_else(taken, gains[i, :] / problem.locals[0].G[i, j], kept[j, :])
            busy[j] = ca.fmax(busy[j], taken)
        scale = ca.DM(np.outer(problem.span, 1 / problem.span))
        directions = ca.inv(kept / scale) * scale
        projected = ca.mtimes(directions.T, slope)
        curvature = ca.mtimes([directions.T, ca.DM(problem.metric), directions])
        way = Newton(curvature, ca.fmax(busy, problem.blocked(u, -projected))).step(projected)
        return Move(way, found=1.0, state={}, shown=ca.if_else(finite(projected), projected, 0.0))


BLOCKS = {"gradient-selectors": GradientSelectors}
