"""What the blocks that solve an NLP share: their outputs, and what they do when a solve fails."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import plantwide as pw
from plantwide.controllers._algebra import Array, numbers
from plantwide.controllers._keys import UNSET
from plantwide.controllers._model_signals import estimate_signals
from plantwide.controllers._nlp import Solution
from plantwide.controllers._rto.model import RTOModel, Supervisor
from plantwide.controllers._rto.residuals import Residuals
from plantwide.controllers._rto.steady_problem import Modifiers, SteadyProblem, Target
from plantwide.toolkit import APPLIED, EVENT

_OFFSET_TIME = 2.0  # time constants of the plant


@dataclass
class Run:
    """One run's state, which `step` changes in place. `memory` is the method's own."""

    handles: Array
    start: Solution
    memory: Any = None
    calls: int = 0
    events: set[str] = field(default_factory=set)


@dataclass(frozen=True, kw_only=True)
class RTOBlock(Supervisor, pw.HostBlock):
    """Holds its outputs at the first call, and whenever a solve fails."""

    _problem: SteadyProblem = field(default=UNSET, repr=False, compare=False)

    def reads(self) -> Sequence[str]:
        layer = self._layer
        applied = [*(APPLIED + name for name in layer.handles), *layer.applied(layer.fixed)]
        return list(dict.fromkeys([*applied, *self._watched()]))

    def writes(self) -> Sequence[str]:
        return [*self._layer.handles, *(self._layer.named(EVENT + e) for e in self._events())]

    def initial(self, signals: pw.Signals) -> Any:
        handles = numbers(signals, [APPLIED + name for name in self._layer.handles])
        return Run(handles, self._problem.start)

    def step(self, state: Any, signals: pw.Signals, dt: float) -> tuple[Any, pw.Signals]:
        run: Run = state
        run.events.clear()
        self._act(run, signals)
        run.calls += 1
        values = [*run.handles, *(float(name in run.events) for name in self._events())]
        return run, dict(zip(self.writes(), values, strict=True))

    @abstractmethod
    def _watched(self) -> Sequence[str]:
        """What the method reads, beside what was applied."""

    @abstractmethod
    def _act(self, run: Run, signals: pw.Signals) -> None:
        """Move `run.handles`, or leave them; the first call leaves them."""

    def _events(self) -> Sequence[str]:
        return ("solve_failed", "constraints_relaxed")

    def _target(
        self,
        run: Run,
        signals: pw.Signals,
        given: Array,
        corrections: Modifiers,
        within: tuple[Array, Array] | None = None,
    ) -> Target | None:
        """The steady-state optimum, with what went wrong counted."""
        layer = self._layer
        fixed = numbers(signals, layer.applied(layer.fixed))
        target = self._problem.solve(run.start, given, fixed, corrections, within)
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

    def _completed(self, layer: RTOModel, **found: Any) -> list[pw.Block]:
        block = replace(self, _layer=layer, _problem=SteadyProblem(layer), **found)
        wanted = bool(layer.plant.constraints or self.offset_time)
        if not (wanted if self.offset_free is None else self.offset_free):
            return [replace(block, offset_free=False)]
        time = self.offset_time or max(_OFFSET_TIME * layer.time_constant, 4 * found["period"])
        residuals = Residuals.of(layer, time)
        return [residuals, replace(block, offset_free=True, _residuals=residuals)]

    def _watched(self) -> Sequence[str]:
        _, _, d, p = estimate_signals(self._layer.plant)
        return [*d, *p, *(self._residuals.writes() if self._residuals else ())]

    def _model(self, signals: pw.Signals) -> tuple[Array, Modifiers]:
        """The estimate of (d, p), and the corrections."""
        _, _, d, p = estimate_signals(self._layer.plant)
        given = numbers(signals, d + p)
        if self._residuals is None:
            return given, Modifiers.none(self._layer)
        return given, self._residuals.corrections(signals)
