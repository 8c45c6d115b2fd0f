"""IPOPT: the one way in which plantwide solves a nonlinear program."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr, numeric

_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_COLD = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 150, "mu_init": 1e-4}
_WARM = _COLD | {
    "max_iter": 40,
    "mu_init": 1e-8,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}
_PRECISE = _COLD | {
    "tol": 1e-10,
    "max_iter": 500,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
}


@dataclass(frozen=True, eq=False)
class Solution:
    """A point of an NLP: its unknowns `x`, its rows `g`, and their multipliers.

    `Solution(x)` is a first guess. In a result, `status` is IPOPT's, and only one with `success`
    solves the problem.
    """

    x: Array
    bound_multipliers: Array | float = 0.0
    multipliers: Array | float = 0.0
    g: Array | float = 0.0
    status: str = ""
    success: bool = False


class NLPSolver:
    """IPOPT for the `problem` with the keys x, p, f and g of `casadi.nlpsol`.

    It tries a warm start and then a cold one or, if `precise`, one cold start at a tight tolerance.
    It keeps nothing between calls, and threads may share it.
    """

    def __init__(self, problem: Mapping[str, Expr], *, precise: bool = False) -> None:
        self._problem = dict(problem)
        self._attempts = {"precise": _PRECISE} if precise else {"warm": _WARM, "cold": _COLD}
        self._own = threading.local()  # two threads in one of CasADi's solvers kill the process

    def solve(self, start: Solution, **data: Array | float) -> Solution:
        """The result from `start`. `data` are p, lbx, ubx, lbg and ubg, as CasADi takes them."""
        if not isinstance(start, Solution) or np.size(start.x) != self._problem["x"].numel():
            raise InputError(f"start: give Solution(x), with {self._problem['x'].numel()} numbers")
        if "p" in self._problem and self._problem["p"].numel() and "p" not in data:
            raise InputError("the problem has parameters; give their values as p")
        # What `stacked` and a `Reading` give a host block is an expression without symbols.
        data = {k: numeric(v).ravel() if isinstance(v, ca.SX) else v for k, v in data.items()}
        if not np.isfinite(data.get("p", 0.0)).all():
            return Solution(start.x, status="Invalid_Number_Detected")
        for kind, options in self._attempts.items():
            if not hasattr(self._own, kind):
                built = ca.nlpsol(kind, "ipopt", self._problem, _QUIET | {"ipopt": options})
                setattr(self._own, kind, built)
            solver = getattr(self._own, kind)
            found = solver(
                x0=start.x, lam_x0=start.bound_multipliers, lam_g0=start.multipliers, **data
            )
            stats = solver.stats()
            if stats["return_status"] == "NonIpopt_Exception_Thrown":
                raise KeyboardInterrupt  # IPOPT swallows Ctrl-C and returns
            if stats["success"]:
                break
        x, on_bounds, on_rows, g = (found[k].full().ravel() for k in ("x", "lam_x", "lam_g", "g"))
        return Solution(x, on_bounds, on_rows, g, stats["return_status"], stats["success"])


class ImpatientSolver(NLPSolver):
    """A precise solver that gives up early, for a problem whose answer is only a start."""

    def __init__(self, problem: Mapping[str, Expr]) -> None:
        super().__init__(problem)
        self._attempts = {"impatient": _PRECISE | {"tol": 1e-8, "max_iter": 70}}


class InfeasibilitySolver(NLPSolver):
    """A precise solver that turns early to the restoration phase, which detects infeasibility."""

    def __init__(self, problem: Mapping[str, Expr]) -> None:
        super().__init__(problem)
        self._attempts = {"wary": _PRECISE | {"expect_infeasible_problem": "yes", "max_iter": 150}}
