"""`NLPBlock`, and how it runs outside the kernel, on IPOPT."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from plantwide.analysis.steady.ipopt import NLPSolver, Solution
from plantwide.model.algebra import Array, column
from plantwide.model.block import Signals
from plantwide.model.buffered import Buffered
from plantwide.model.nlp import NLP, Decision, TracedOptimizer


@dataclass(frozen=True, kw_only=True)
class NLPBlock(TracedOptimizer):
    """A block that solves nonlinear programs once a `period`, and holds its outputs in between.

    Write `start` and `decide`, which are traced as a block's `initial` and `step` are. Each call of
    `solve` in `decide` begins from its own last solution and, if that fails, from the guess.

    With `solver = "kernel"` an interior-point method is compiled into the closed loop, and with
    "ipopt" IPOPT is called from Python. The default is the kernel, unless a problem is too large
    to compile. The reference engine always calls IPOPT.
    """

    def initial(self, signals: Signals) -> Any:
        return None

    def step(self, state: Any, signals: Signals, dt: float) -> tuple[Any, Signals]:
        reads = np.array([signals[name] for name in self.reads()], dtype=float)
        state, outputs = self._on_ipopt(state, reads)
        return state, dict(zip(self.writes(), outputs, strict=True))

    @cached_property
    def _on_ipopt(self) -> "_OnIpopt":
        return _OnIpopt(self._decision)


class _Problem:
    """An `NLP` with its IPOPT."""

    def __init__(self, nlp: NLP) -> None:
        f, g = nlp.written_out()
        self._solver = NLPSolver({"x": nlp.x, "p": nlp.p, "f": f, "g": g})
        self._data = Buffered(nlp.data)

    def solve(self, last: Solution | None, p: Array) -> Solution:
        lbx, ubx, lbg, ubg, guess = self._data(p)
        start = last if last and last.success else Solution(guess)
        if np.isnan(np.concatenate([lbx, ubx, lbg, ubg, start.x])).any():
            return Solution(guess)
        return self._solver.solve(start, p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)


class _OnIpopt:
    """A decision cut into the functions that lie between its solves."""

    def __init__(self, decision: Decision) -> None:
        self._requests, known = decision.requests, [decision.reads, decision.state]
        self._first = Buffered(ca.Function("first", [decision.reads], [decision.first]))
        self._problems, self._asks = [_Problem(r.problem) for r in self._requests], []
        for request in self._requests:
            asked = [request.p, ca.densify(request.when)]
            self._asks.append(Buffered(ca.Function("request", known, asked)))
            known.append(column(request.result))
        self._last = Buffered(ca.Function("last", known, [decision.after, decision.outputs]))

    def __call__(self, memory: Any, reads: Array) -> tuple[Any, Array]:
        """`memory` is the block's state and each problem's last solution, or None at first."""
        state, solutions = memory or (self._first(reads)[0], [None] * len(self._requests))
        known, solutions = [reads, state], list[Solution | None](solutions)
        for number, request in enumerate(self._requests):
            p, when = self._asks[number](*known)
            result = np.zeros(sum(part.numel() for part in request.result))
            if when.item():
                found = solutions[number] = self._problems[number].solve(solutions[number], p)
                if found.success:
                    result = np.r_[found.x, found.multipliers, 1.0]
            known.append(result)
        state, outputs = self._last(*known)
        return (state, solutions), outputs
