"""The base classes of the supervisory blocks, and what those do when a solve fails."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._rto.degrees_of_freedom import DegreesOfFreedom
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.residuals import Residuals
from plantwide.controllers._rto.steady_problem import Modifiers, SteadyProblem, Target
from plantwide.controllers._vectors import numbers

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
class Run:
    """One run's state, which `step` changes in place. `memory` is the method's own."""

    decisions: tk.Array
    start: tk.Solution
    memory: Any = None
    calls: int = 0
    events: set[str] = field(default_factory=set)


@dataclass(frozen=True, kw_only=True)
class RTOBlock(Supervisor, pw.HostBlock):
    """Holds its outputs at the first call, and whenever a solve fails."""

    _problem: SteadyProblem = field(default=UNSET, repr=False, compare=False)

    def reads(self) -> Sequence[str]:
        dof = self._model.dof
        return list(dict.fromkeys([*dof.applied(), *dof.applied(dof.fixed), *self._watched()]))

    def writes(self) -> Sequence[str]:
        dof = self._model.dof
        return [*dof.decision_variables, *(dof.named(tk.EVENT + name) for name in self._events())]

    def initial(self, signals: pw.Signals) -> Any:
        return Run(numbers(signals, self._model.dof.applied()), self._problem.start)

    def step(self, state: Any, signals: pw.Signals, dt: float) -> tuple[Any, pw.Signals]:
        run: Run = state
        run.events.clear()
        self._act(run, signals)
        run.calls += 1
        values = [*run.decisions, *(float(name in run.events) for name in self._events())]
        return run, dict(zip(self.writes(), values, strict=True))

    @abstractmethod
    def _watched(self) -> Sequence[str]:
        """What the method reads, beside what was applied."""

    @abstractmethod
    def _act(self, run: Run, signals: pw.Signals) -> None:
        """Move `run.decisions`, or leave them; the first call leaves them."""

    def _events(self) -> Sequence[str]:
        return ("solve_failed", "constraints_relaxed")

    def _target(
        self,
        run: Run,
        signals: pw.Signals,
        theta: tk.Array,
        modifiers: Modifiers,
        within: tuple[tk.Array, tk.Array] | None = None,
    ) -> Target | None:
        """The steady-state optimum, with what went wrong counted."""
        fixed = numbers(signals, self._model.dof.applied(self._model.dof.fixed))
        target = self._problem.solve(run.start, theta, fixed, modifiers, within)
        if target is None:
            run.events.add("solve_failed")
            return None
        run.start = target.solution
        if target.relaxed:
            run.events.add("constraints_relaxed")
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

    def _estimated(self, signals: pw.Signals) -> tuple[tk.Array, Modifiers]:
        """The estimate of (d, p), and the modifiers."""
        _, _, d, p = tk.estimate_signals(self._model.plant)
        theta = numbers(signals, d + p)
        if self._residuals is None:
            return theta, Modifiers.none(self._model)
        return theta, self._residuals.modifiers(signals)
