"""What the feedback-optimizing blocks share: integrators, constraint loops and default tunings."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import clip, column, entries, finite, shortened
from plantwide.controllers._feedback.constraint_loops import ConstraintLoop, constraint_loop
from plantwide.controllers._feedback.damping import shortest_damped
from plantwide.controllers._feedback.problem import Local, ReducedProblem
from plantwide.controllers._keys import UNSET
from plantwide.toolkit import APPLIED

_LONGEST_MOVE = 0.5  # of an input's span, in one time constant
_DELAYS = 4  # the shortest default tau, in dead times


class Move(NamedTuple):
    """What a method wants of one sample."""

    way: pw.Expr
    """From the applied inputs to the target."""
    found: pw.Expr
    """Whether there is a target."""
    state: pw.State
    """The method's own part of the next state."""
    shown: pw.Expr
    """The values of the signals that it writes for the record."""


@dataclass(frozen=True, kw_only=True)
class FeedbackOptimizer(pw.Block):
    """Integrators that move `inputs` toward a target, with selectors for direct constraint loops.

    Each integrator z follows z ← z + share × (applied + move − z). While it is in control that
    is plain integral action; while it is not, it waits one `move` beside the applied input.
    """

    inputs: tuple[str, ...] | None = None
    constraints: tuple[str, ...] | None = None
    held: dict[str, str] = field(default_factory=dict)
    inventories: dict[str, str] = field(default_factory=dict)
    measured: dict[str, str] = field(default_factory=dict)
    tau: pw.Time | None = None
    tau_c: pw.Time | None = None
    separation: pw.Tunable = 4.0
    _problem: ReducedProblem = field(default=UNSET, repr=False, compare=False)
    _loops: tuple[ConstraintLoop, ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= self.separation < np.inf:
            raise pw.InputError(f"separation is {self.separation:g}; give 1 or more")

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        problem = ReducedProblem(
            optimum, self.inputs, self.constraints, self.held, self.inventories, self.measured, dt
        )
        names = {"inputs": tuple(problem.inputs), "constraints": tuple(problem.constraints)}
        block = replace(self, _problem=problem, **names)._designed()  # type: ignore[arg-type]
        if self.tau is not None:
            return block._with_tau(self.tau, dt)
        delay = dt + max((problem.delay(i, dt) for i in range(len(problem.rows))), default=0.0)
        delays = 2 * self.separation if block._pairs() and self.tau_c is None else 0.0
        first = max(problem.locals[0].site.linear.time_constant / 2, max(_DELAYS, delays) * delay)
        return shortest_damped(lambda tau: block._with_tau(tau, dt), first, problem, dt)

    def needs_tuning(self) -> bool:
        # Waiting its turn keeps this slow loop open while those listed before it are tuned.
        return True

    def reads(self) -> Sequence[str]:
        problem = self._problem
        readings = (name for reading in problem.readings for name in reading.signals)
        applied = (APPLIED + name for name in problem.inputs)
        return list(dict.fromkeys([*self._model_signals(), *readings, *applied]))

    def writes(self) -> Sequence[str]:
        # Several blocks can share a plant, and no two may write one signal.
        whole = len(self._problem.inputs) == len(self._problem.optimum.u)
        event = "event.inputs_held" + ("" if whole else f".{self._problem.inputs[0]}")
        return (*self._problem.inputs, *self._shown(), event)

    def initial(self, signals: pw.Signals) -> pw.State:
        return self.resting(self._problem.locals[0], signals) | {"started": 0.0}

    def resting(self, local: Local, signals: pw.Signals) -> dict[str, pw.Expr]:
        """The state with which the block would keep the plant at an optimum."""
        u, g = self._measurements(signals)
        loops = {key: value for loop in self._loops for key, value in loop.initial(g, u).items()}
        taken = (float(local.active[o.constraint] & local.free[o.input]) for o in self._loops)
        return {**loops, "started": 1.0, "z": u, "taken": column(taken)}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        problem = self._problem
        u, g = self._measurements(signals)
        move = self._move(state, signals, u, g, dt)
        good = ca.logic_and(move.found, finite(move.way, g))
        target = u + shortened(move.way, _LONGEST_MOVE * problem.span)
        change = state["started"] * self._change(target - state["z"], dt)
        z = clip(ca.if_else(good, state["z"] + change, state["z"]), problem.lower, problem.upper)

        after, selected, requests = {**move.state, "started": 1.0, "z": z}, entries(z), []
        for loop in self._loops:
            memory, request = loop.step(state, g, u, dt)
            after |= {k: ca.if_else(finite(g), value, state[k]) for k, value in memory.items()}
            selected[loop.input] = loop.select(selected[loop.input], request)
            requests.append(request)
        outputs = clip(column(selected), problem.lower, problem.upper)
        outputs = ca.if_else(ca.logic_and(state["started"], finite(g)), outputs, u)
        taken = column(outputs[o.input] == r for o, r in zip(self._loops, requests, strict=True))
        values = entries(column([outputs, move.shown, 1 - good]))
        return after | {"taken": taken}, dict(zip(self.writes(), values, strict=True))

    def settings(self) -> dict[str, Any]:
        problem = self._problem
        given = super().settings()
        sources = [", ".join(reading.signals) for reading in problem.readings]
        given["measured"] = dict(zip(problem.constraints, sources, strict=True))
        loops = {problem.constraints[o.constraint]: o.settings() for o in self._loops}
        return given | ({"loops": loops} if loops else {})

    @abstractmethod
    def _designed(self) -> Self:
        """A copy with all filled in that does not depend on `tau`."""

    @abstractmethod
    def _pairs(self) -> Mapping[str, str]:
        """The constraints that have a loop of their own, each with its input."""

    @abstractmethod
    def _shown(self) -> Sequence[str]:
        """The signals that the block writes for the record."""

    @abstractmethod
    def _move(
        self, state: pw.State, signals: pw.Signals, u: pw.Expr, g: pw.Expr, dt: float
    ) -> Move:
        """Where the inputs should go from u, given the constraints' values g."""

    def _model_signals(self) -> Sequence[str]:
        """What the block reads of the plant's model."""
        return self._problem.gradient_signals()

    def _change(self, distance: pw.Expr, dt: float) -> pw.Expr:
        """How far the integrators go in a sample."""
        return ca.fmin(dt / self._tau, 1) * distance

    @property
    def _tau(self) -> pw.Expr:
        """`tau` in a step, where it is a number or a symbol."""
        return self.tau

    def _with_tau(self, tau: float, dt: float) -> Self:
        tau_c = self.tau_c or tau / self.separation
        pairs = reversed(list(self._pairs().items()))
        loops = tuple(constraint_loop(self._problem, *pair, tau_c, dt) for pair in pairs)
        return replace(self, tau=tau, tau_c=tau_c if loops else None, _loops=loops)

    def _measurements(self, signals: pw.Signals) -> tuple[pw.Expr, pw.Expr]:
        """The applied inputs u and the constraints' values g."""
        u = column(signals[APPLIED + name] for name in self._problem.inputs)
        return u, column(reading(signals) for reading in self._problem.readings)
