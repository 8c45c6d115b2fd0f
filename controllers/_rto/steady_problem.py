"""The steady-state NLP of a supervisory block."""

from enum import Enum, auto
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.model import Rows, RTOModel

_SLACK_PENALTY = 1e3  # in the scaled problem, whose own multipliers are near one
_RELAXED = 1e-6


class Target(NamedTuple):
    """The optimal steady state of the modified model, in the plant's units, if it is `found`.

    `values` are the cost and the constraints. `relaxed` says that the constraints cannot be met.
    """

    z: pw.Expr
    decisions: pw.Expr
    values: pw.Expr
    multipliers: Rows
    relaxed: pw.Expr
    found: pw.Expr


class Freedom(Enum):
    """What a steady-state problem may do with the decision variables."""

    LIMITS = auto()
    WITHIN = auto()
    """Move them within bounds that each solve is given."""
    NONE = auto()
    """Keep them at given values, so that the problem only predicts."""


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
    """The least steady-state cost. Where the constraints cannot be met, the least violation.

    A `curvature` adds a quadratic in the decision variables to the cost, least at the design point.
    """

    def __init__(
        self, model: RTOModel, freedom: Freedom = Freedom.LIMITS, curvature: tk.Array | None = None
    ) -> None:
        self._model, dof, scales, n_g = model, model.dof, model.scales, len(model.equality)
        w, over, under = ca.SX.sym("w", len(model.z)), ca.SX.sym("s", n_g), ca.SX.sym("t", n_g)
        theta, offsets = ca.SX.sym("theta", len(model.theta)), model.symbols("offset")
        gradients, z = ca.SX.sym("gradients", n_g + 1, len(dof)), w * model.size
        fixed, given = ca.SX.sym("fixed", len(dof.fixed)), ca.SX.sym("bounds", len(dof), 2)
        at = model.equations(z, theta).plus(offsets)
        decisions = tk.column([z[dof.own, :], at.sensors[: dof.n_setpoints, :]])
        values = tk.column([at.cost, at.constraints]) + ca.mtimes(gradients, decisions)
        self.design = design = np.r_[model.z[dof.own], model.design_readings[: dof.n_setpoints]]
        """The decision variables at the design point."""
        if curvature is not None:
            values[0] += ca.bilin(ca.DM(curvature), decisions - design, decisions - design) / 2
        # Nothing else would keep a level where it is.
        drift = ca.sumsqr((w - model.z / model.size) * model.integrating.astype(float))
        g = values[1:, :] / scales.constraints - over + under

        least, most = map(ca.SX, dof.limits) if freedom is Freedom.LIMITS else ca.horzsplit(given)
        most = least if freedom is Freedom.NONE else most
        lower, upper, n_u = ca.SX(model.lower), ca.SX(model.upper), len(dof.own)
        lower[dof.own, :], upper[dof.own, :] = least[:n_u, :], most[:n_u, :]
        lower[dof.fixed, :] = upper[dof.fixed, :] = fixed
        held, zeros = model.design_readings[dof.n_setpoints :], np.zeros(len(scales.balances))
        lowest, highest = (tk.column([b[n_u:, :], held]) / scales.sensors for b in (least, most))
        unknowns = tk.column([w, over, under])
        p = _packed(theta, fixed, Modifiers(offsets, gradients), given)
        around = design[:, None] + np.array([0.0, 1.0])
        typical = _packed(model.theta, model.z[dof.fixed], Modifiers.none(model), around)
        self._nlp = tk.NLP(
            x=unknowns,
            p=p,
            f=values[0] / scales.cost + _SLACK_PENALTY * ca.sum1(over + under) + drift,
            g=tk.column([at.balances / scales.balances, g, at.sensors / scales.sensors]),
            lbx=tk.column([lower / model.size, np.zeros(2 * n_g)]),
            ubx=tk.column([upper / model.size, largest_slacks(model)]),
            lbg=tk.column([zeros, np.where(model.equality, 0.0, -np.inf), lowest]),
            ubg=tk.column([zeros, np.zeros(n_g), highest]),
            guess=np.r_[model.z / model.size, np.zeros(2 * n_g)],
            decisions=tk.column([w[len(model.optimum.x) :, :], chosen_slacks(model, over, under)]),
            typical=ca.evalf(typical).full(),
        )
        results = [tk.clip(decisions, least, most), values]
        self._results = ca.Function("results", [unknowns, p], results)

    def solve(
        self,
        solve: tk.Solve,
        when: pw.Expr,
        theta: pw.Expr,
        fixed: pw.Expr,
        modifiers: Modifiers,
        within: tuple[pw.Expr, pw.Expr] | None = None,
    ) -> Target:
        """The optimum at θ = (d, p), with the decision variables `within` bounds if it takes any.

        `fixed` are the values of the inputs that the block leaves alone.
        """
        model, scales, n_z = self._model, self._model.scales, len(self._model.z)
        bounds = np.zeros((len(model.dof), 2)) if within is None else ca.horzcat(*within)
        p = _packed(theta, fixed, modifiers, bounds)
        x, multipliers, found = solve(self._nlp, p, when)
        decisions, values = self._results(x, p)
        row_scales = [scales.balances, scales.constraints, scales.sensors]
        balances, constraints, sensors = ca.vertsplit(
            multipliers * (scales.cost / np.concatenate(row_scales)),
            np.cumsum([0, *map(len, row_scales)]).tolist(),
        )
        return Target(
            z=x[:n_z] * model.size,
            decisions=decisions,
            values=values,
            multipliers=Rows(balances, np.ones(1), constraints, sensors),
            relaxed=found * (ca.sum1(x[n_z:, :] > _RELAXED) > 0),
            found=found,
        )


def _packed(theta: pw.Expr, fixed: pw.Expr, modifiers: Modifiers, bounds: pw.Expr) -> pw.Expr:
    matrices = (ca.vec(ca.SX(matrix)) for matrix in (modifiers.gradients, bounds))
    return tk.column([theta, fixed, *modifiers.offsets, *matrices])


def chosen_slacks(model: RTOModel, over: pw.Expr, under: pw.Expr) -> pw.Expr:
    """Those of the slacks above and below each limit that do not follow from the others."""
    pairs = zip(model.equality, tk.entries(over), tk.entries(under), strict=True)
    return tk.column(below if equality else above for equality, above, below in pairs)


def largest_slacks(model: RTOModel) -> tk.Array:
    """The upper bounds of the slacks above and then below each constraint's limit."""
    above = np.full(len(model.equality), np.inf)
    return np.concatenate([above, np.where(model.equality, above, 0.0)])
