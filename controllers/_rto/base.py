"""The base classes of the supervisory blocks, and what those do when a solve fails."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._rto.degrees_of_freedom import DegreesOfFreedom
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.residuals import Residuals
from plantwide.controllers._rto.steady_problem import Modifiers, SteadyProblem, Target

_OFFSET_TIME = 2.0  # time constants of the plant


@dataclass(frozen=True, kw_only=True)
class Supervisor(pw.Block):
    """The keys of a block that sets inputs, or the setpoints of the regulatory layer beneath it."""

    inputs: tuple[str, ...] | None = None
    setpoints: dict[str, str] = field(default_factory=dict)
    held: dict[str, str] = field(default_factory=dict)
    _model: RTOModel = field(default=UNSET, repr=False, compare=False)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"inputs": tuple(self._model.dof.inputs)}

    def _model_at(self, optimum: pw.Optimum, dt: float) -> RTOModel:
        dof = DegreesOfFreedom(optimum.plant, self.inputs, self.setpoints, self.held)
        return RTOModel(optimum, dof, dt)


@dataclass
class Call:
    """One call of a block. The method changes its `state`, and notes the `events`.

    The state has the `decisions`, and the number of earlier `calls`.
    """

    state: dict[str, pw.Expr]
    signals: pw.Signals
    solve: tk.Solve
    events: dict[str, pw.Expr] = field(default_factory=dict)

    def note(self, event: str, happened: pw.Expr) -> None:
        """An event counts once a call."""
        self.events[event] = ca.logic_or(self.events.get(event, 0), happened)

    def change(self, when: pw.Expr, **values: pw.Expr) -> None:
        """Give parts of the state new values, where `when` holds."""
        self.state |= {key: ca.if_else(when, v, self.state[key]) for key, v in values.items()}


@dataclass(frozen=True, kw_only=True)
class RTOBlock(Supervisor, tk.NLPBlock):
    """Holds its outputs at the first call, and whenever a solve fails."""

    _problem: SteadyProblem = field(default=UNSET, repr=False, compare=False)

    def reads(self) -> Sequence[str]:
        dof = self._model.dof
        return list(dict.fromkeys([*dof.applied(), *dof.applied(dof.fixed), *self._watched()]))

    def writes(self) -> Sequence[str]:
        dof = self._model.dof
        return [*dof.decision_variables, *(dof.named(tk.EVENT + name) for name in self._events())]

    def start(self, signals: pw.Signals) -> pw.State:
        return {"decisions": tk.stacked(signals, self._model.dof.applied()), "calls": 0}

    def decide(
        self, state: pw.State, signals: pw.Signals, solve: tk.Solve
    ) -> tuple[pw.State, pw.Signals]:
        call = Call(dict(state), signals, solve)
        self._act(call)
        counts = (call.events.get(name, 0) for name in self._events())
        outputs = dict(
            zip(self.writes(), [*tk.entries(call.state["decisions"]), *counts], strict=True)
        )
        return call.state | {"calls": state["calls"] + 1}, outputs

    @abstractmethod
    def _watched(self) -> Sequence[str]:
        """What the method reads, beside what was applied."""

    @abstractmethod
    def _act(self, call: Call) -> None:
        """Move the decisions, or leave them; the first call leaves them."""

    def _events(self) -> Sequence[str]:
        return ("solve_failed", "constraints_relaxed")

    def _fixed(self, call: Call) -> pw.Expr:
        """The inputs that the block leaves alone."""
        return tk.stacked(call.signals, self._model.dof.applied(self._model.dof.fixed))

    def _target(
        self,
        call: Call,
        when: pw.Expr,
        theta: pw.Expr,
        modifiers: Modifiers,
        within: tuple[pw.Expr, pw.Expr] | None = None,
    ) -> Target:
        """The steady-state optimum, with what went wrong counted."""
        target = self._problem.solve(call.solve, when, theta, self._fixed(call), modifiers, within)
        call.note("solve_failed", when * (1 - target.found))
        call.note("constraints_relaxed", target.relaxed)
        return target


@dataclass(frozen=True, kw_only=True)
class OnEstimate(RTOBlock):
    """Works from an estimator's `estimate.NAME`, and from what its model still misses."""

    offset_free: bool | None = None
    offset_time: pw.Time | None = None
    _residuals: Residuals | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.offset_free is False and self.offset_time is not None:
            raise pw.InputError("offset_time has no effect with offset_free = false; remove one")

    def _completed(self, model: RTOModel, **found: Any) -> list[pw.Block]:
        block = replace(self, _model=model, _problem=SteadyProblem(model), **found)
        wanted = bool(model.plant.constraints or self.offset_time)
        if not (wanted if self.offset_free is None else self.offset_free):
            return [replace(block, offset_free=False)]
        time = self.offset_time or max(_OFFSET_TIME * model.time_constant, 4 * found["period"])
        residuals = Residuals.of(model, time)
        return [residuals, replace(block, offset_free=True, _residuals=residuals)]

    def _watched(self) -> Sequence[str]:
        _, _, d, p = tk.estimate_signals(self._model.plant)
        return [*d, *p, *(self._residuals.writes() if self._residuals else ())]

    def _estimated(self, signals: pw.Signals) -> tuple[pw.Expr, Modifiers]:
        """The estimate of (d, p), and the modifiers."""
        _, _, d, p = tk.estimate_signals(self._model.plant)
        theta = tk.stacked(signals, d + p)
        if self._residuals is None:
            return theta, Modifiers.none(self._model)
        return theta, self._residuals.modifiers(signals)
