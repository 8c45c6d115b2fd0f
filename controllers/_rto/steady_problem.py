"""The steady-state NLP of a supervisory block."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.model import Rows, RTOModel

_SLACK_PENALTY = 1e3  # in the scaled problem, whose own multipliers are near one
_RELAXED = 1e-6


@dataclass(frozen=True, eq=False)
class Target:
    """The optimal steady state of the modified model, in the plant's units.

    `values` are the cost and the constraints. `relaxed` says that the constraints cannot be met.
    """

    z: tk.Array
    decisions: tk.Array
    values: tk.Array
    multipliers: Rows
    relaxed: bool
    solution: tk.Solution


class Modifiers(NamedTuple):
    """What is added to the model: `offsets`, and `gradients` times the decision variables.

    The latter have a row for the cost, and one for each constraint.
    """

    offsets: Rows
    gradients: pw.Expr

    @staticmethod
    def none(model: RTOModel) -> "Modifiers":
        """The model as it is."""
        return Modifiers(model.zeros(), np.zeros((len(model.economics), len(model.dof))))


class SteadyProblem:
    """The least steady-state cost. Where the constraints cannot be met, the least violation."""

    def __init__(self, model: RTOModel) -> None:
        self._model, dof, scales, n_g = model, model.dof, model.scales, len(model.equality)
        w, over, under = ca.SX.sym("w", len(model.z)), ca.SX.sym("s", n_g), ca.SX.sym("t", n_g)
        theta, offsets = ca.SX.sym("theta", len(model.theta)), model.symbols("offset")
        gradients, z = ca.SX.sym("gradients", n_g + 1, len(dof)), w * model.size
        at = model.equations(z, theta).plus(offsets)
        decisions = tk.column([z[dof.own, :], at.sensors[: dof.n_setpoints, :]])
        values = tk.column([at.cost, at.constraints]) + ca.mtimes(gradients, decisions)
        # Nothing else would keep a level where it is.
        drift = ca.sumsqr((w - model.z / model.size) * model.integrating.astype(float))
        cost = values[0] / scales.cost + _SLACK_PENALTY * ca.sum1(over + under) + drift
        g = values[1:, :] / scales.constraints - over + under
        rows = tk.column([at.balances / scales.balances, g, at.sensors / scales.sensors])
        unknowns = tk.column([w, over, under])
        data = tk.column([theta, *offsets, ca.vec(gradients)])
        self._solver = tk.NLPSolver({"x": unknowns, "p": data, "f": cost, "g": rows})
        self._results = ca.Function("results", [unknowns, data], [decisions, values])
        self.start = tk.Solution(np.r_[model.z / model.size, np.zeros(2 * n_g)])

    def solve(
        self,
        start: tk.Solution,
        theta: tk.Array,
        fixed: tk.Array,
        modifiers: Modifiers,
        within: tuple[tk.Array, tk.Array] | None = None,
    ) -> Target | None:
        """The optimum at θ = (d, p), with the decision variables `within` bounds; or None.

        `fixed` are the values of the inputs that the block leaves alone.
        """
        model, dof, scales = self._model, self._model.dof, self._model.scales
        (least, most), n_u, n_g = within or dof.limits, len(dof.own), len(model.equality)
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[dof.own], upper[dof.own] = least[:n_u], most[:n_u]
        lower[dof.fixed] = upper[dof.fixed] = fixed
        held, zeros = model.design_readings[dof.n_setpoints :], np.zeros(len(scales.balances))
        lowest, highest = (np.r_[bound[n_u:], held] / scales.sensors for bound in (least, most))
        data = np.concatenate([theta, *modifiers.offsets, modifiers.gradients.T.ravel()])
        found = self._solver.solve(
            start,
            p=data,
            lbx=np.r_[lower / model.size, np.zeros(2 * n_g)],
            ubx=np.r_[upper / model.size, largest_slacks(model)],
            lbg=np.r_[zeros, np.where(model.equality, 0.0, -np.inf), lowest],
            ubg=np.r_[zeros, np.zeros(n_g), highest],
        )
        if not found.success:
            return None
        w, slacks = np.split(found.x, [len(model.z)])
        decisions, values = (result.full().ravel() for result in self._results(found.x, data))
        row_scales = np.r_[scales.balances, scales.constraints, scales.sensors]
        balances, constraints, sensors = np.split(
            found.multipliers * scales.cost / row_scales, [len(zeros), len(zeros) + n_g]
        )
        return Target(
            z=w * model.size,
            decisions=np.clip(decisions, least, most),
            values=values,
            multipliers=Rows(balances, np.ones(1), constraints, sensors),
            relaxed=bool(np.any(slacks > _RELAXED)),
            solution=found,
        )


def largest_slacks(model: RTOModel) -> tk.Array:
    """The upper bounds of the slacks above and then below each constraint's limit."""
    above = np.full(len(model.equality), np.inf)
    return np.concatenate([above, np.where(model.equality, above, 0.0)])
