"""The solver of every block that solves an NLP while a run goes on."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array

_OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_COLD = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 150, "mu_init": 1e-4}
_WARM = _COLD | {
    "max_iter": 40,
    "mu_init": 1e-8,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}


@dataclass(frozen=True, eq=False)
class Solution:
    """The unknowns of an NLP, and the multipliers of its bounds and of its rows."""

    w: Array
    bounds: Array | float = 0.0
    rows: Array | float = 0.0


class Solver:
    """IPOPT for one NLP. Each thread gets solvers of its own: sharing one kills the process.

    A solver keeps nothing between calls, so a run depends only on the start that it hands in.
    """

    def __init__(self, problem: Mapping[str, pw.Expr]) -> None:
        self._problem, self._own = dict(problem), threading.local()

    def __call__(self, start: Solution, **data: Array) -> Solution | None:
        """The solution from a warm start, failing that from a cold one, failing that None."""
        if not np.isfinite(data["p"]).all():
            return None
        for kind, options in {"warm": _WARM, "cold": _COLD}.items():
            if not hasattr(self._own, kind):
                built = ca.nlpsol(kind, "ipopt", self._problem, _OPTIONS | {"ipopt": options})
                setattr(self._own, kind, built)
            solver = getattr(self._own, kind)
            found = solver(x0=start.w, lam_x0=start.bounds, lam_g0=start.rows, **data)
            status = solver.stats()
            if status["return_status"] == "NonIpopt_Exception_Thrown":
                raise KeyboardInterrupt  # IPOPT swallows Ctrl-C and returns
            if status["success"]:
                return Solution(*(found[key].full().ravel() for key in ("x", "lam_x", "lam_g")))
        return None
