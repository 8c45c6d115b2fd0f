"""What the feedback-optimizing blocks share: integrators, constraint loops and default tunings."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.constraint_loops import (
    ConstraintLoop,
    constraint_loop,
    constraint_process,
)
from plantwide.controllers._feedback.damping import shortest_damped
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._keys import UNSET
from plantwide.controllers._vectors import shortened

_LONGEST_MOVE = 0.5  # of an input's span, in one time constant
_DELAYS = 4  # the shortest default tau, in dead times


class Move(NamedTuple):
    """What a method asks of the inputs in one sample."""

    newton_step: pw.Expr
    """From the applied inputs to those that the method aims at."""
    valid: pw.Expr
    """Whether there is such a step."""
    state: pw.State
    """The method's own part of the next state."""


@dataclass(frozen=True, kw_only=True)
class FeedbackOptimizer(pw.Block):
    """The keys and the default tuning of a method whose `step` ends in `_move_inputs`."""

    inputs: tuple[str, ...] | None = None
    constraints: tuple[str, ...] | None = None
    held: dict[str, str] = field(default_factory=dict)
    inventories: dict[str, str] = field(default_factory=dict)
    setpoints: dict[str, str] = field(default_factory=dict)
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
        keys = self.inputs, self.constraints, self.held, self.inventories, self.measured
        problem = ReducedProblem(optimum, *keys, self.setpoints, dt)
        inputs, constraints = tuple(problem.inputs), tuple(problem.constraints)
        block = replace(
            self, inputs=inputs, constraints=constraints, _problem=problem
        )._with_defaults()
        return block._with_tau(self.tau or block._default_tau(dt), dt)

    def needs_tuning(self) -> bool:
        # Waiting its turn keeps this slow loop open while those listed before it are tuned.
        return True

    def reads(self) -> Sequence[str]:
        problem = self._problem
        readings = (name for reading in problem.readings for name in reading.signals)
        applied = (tk.APPLIED + name for name in problem.inputs)
        return list(dict.fromkeys([*self._model_signals(), *readings, *applied]))

    def writes(self) -> Sequence[str]:
        inputs, event = self._problem.inputs, tk.EVENT + "inputs_held"
        if len(inputs) < len(self._problem.plant.inputs):
            event += f".{inputs[0]}"  # several blocks can share a plant, but not a signal
        return (*inputs, *self._recorded(), event)

    def initial(self, signals: pw.Signals) -> pw.State:
        return self.steady_state(self._problem.nominal, signals) | {"started": 0.0}

    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> dict[str, pw.Expr]:
        """The state with which the block would keep the plant at an optimum."""
        u, g = self._measurements(signals)
        loops = {key: value for loop in self._loops for key, value in loop.initial(g, u).items()}
        selected = (float(point.active[k.constraint] and point.free[k.input]) for k in self._loops)
        return {**loops, "started": 1.0, "z": u, "selected": tk.column(selected)}

    def settings(self) -> dict[str, Any]:
        problem, given = self._problem, super().settings()
        sources = [", ".join(reading.signals) for reading in problem.readings]
        given["measured"] = dict(zip(problem.constraints, sources, strict=True))
        if self._loops:
            given["loops"] = {problem.constraints[k.constraint]: k.settings() for k in self._loops}
        return given

    def _measurements(self, signals: pw.Signals) -> tuple[pw.Expr, pw.Expr]:
        """The applied inputs u and the constraints' measured values g."""
        u = tk.column(signals[tk.APPLIED + name] for name in self._problem.inputs)
        return u, tk.column(reading(signals) for reading in self._problem.readings)

    def _move_inputs(
        self, move: Move, recorded: pw.Expr, state: pw.State, u: pw.Expr, g: pw.Expr, dt: float
    ) -> tuple[pw.State, pw.Signals]:
        """The result of a step: integrators, then constraint loops' selectors, then the limits.

        Each integrator z goes toward u + the Newton step. While it is selected that is integral
        action; while it is not, it waits one step beside the applied input, and cannot wind up.
        """
        problem = self._problem
        valid = ca.logic_and(move.valid, tk.finite(move.newton_step, g))
        target = u + shortened(move.newton_step, _LONGEST_MOVE * problem.span)
        change = state["started"] * self._input_change(target - state["z"], dt)
        z = tk.clip(
            ca.if_else(valid, state["z"] + change, state["z"]), problem.lower, problem.upper
        )

        after, inputs, requests = {**move.state, "started": 1.0, "z": z}, tk.entries(z), []
        for loop in self._loops:
            memory, request = loop.step(state, g, u, dt)
            after |= {k: ca.if_else(tk.finite(g), value, state[k]) for k, value in memory.items()}
            inputs[loop.input] = loop.select(inputs[loop.input], request)
            requests.append(request)
        outputs = tk.clip(tk.column(inputs), problem.lower, problem.upper)
        outputs = ca.if_else(ca.logic_and(state["started"], tk.finite(g)), outputs, u)
        pairs = zip(self._loops, requests, strict=True)
        after["selected"] = tk.column(outputs[loop.input] == request for loop, request in pairs)
        values = tk.entries(tk.column([outputs, recorded, ca.logic_not(valid)]))
        return after, dict(zip(self.writes(), values, strict=True))

    def _input_change(self, error: pw.Expr, dt: float) -> pw.Expr:
        """Δz = (Δt/τ) × error: integral action, which closes no more than the whole error."""
        return ca.fmin(dt / self._tau, 1) * error

    @abstractmethod
    def _with_defaults(self) -> Self:
        """A copy with all filled in that does not depend on `tau`."""

    @abstractmethod
    def _pairs(self) -> Mapping[str, str]:
        """The constraints that have a loop of their own, each with its input."""

    @abstractmethod
    def _recorded(self) -> Sequence[str]:
        """The signals that the block writes for the record."""

    def _model_signals(self) -> Sequence[str]:
        """What the block reads of the plant's model."""
        return self._problem.gradient_signals

    @property
    def _tau(self) -> pw.Expr:
        """`tau` in a step, where it is a number or a symbol."""
        return self.tau

    def _default_tau(self, dt: float) -> float:
        problem, delays = self._problem, float(_DELAYS)
        dead_times = (problem.dead_time(i, dt) for i in range(len(problem.rows)))
        delay = dt + max(dead_times, default=0.0)
        if self._pairs() and self.tau_c is None:
            delays = max(delays, 2 * self.separation)
        first = max(tk.linear_model(problem.optimum).time_constant / 2, delays * delay)
        if problem.plant.dead_times and self.tau_c is None:  # no loop is quicker than its dead time
            loops = (constraint_process(problem, *pair, dt) for pair in self._pairs().items())
            first = max([first, *(self.separation * process.delay for process in loops)])
        return shortest_damped(lambda tau: self._with_tau(tau, dt), first, problem, dt)

    def _with_tau(self, tau: float, dt: float) -> Self:
        tau_c = self.tau_c or tau / self.separation
        pairs = reversed(list(self._pairs().items()))
        loops = tuple(constraint_loop(self._problem, *pair, tau_c, dt) for pair in pairs)
        return replace(self, tau=tau, tau_c=tau_c if loops else None, _loops=loops)
