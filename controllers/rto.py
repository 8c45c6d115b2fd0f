"""Real-time optimization: update a steady-state model, solve it, and apply the optimum."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET, quantities_to_estimate
from plantwide.controllers._rto.base import OnEstimate, RTOBlock, Run
from plantwide.controllers._rto.meters import Totals
from plantwide.controllers._rto.reconciliation import Reconciliation
from plantwide.controllers._rto.steady_problem import SteadyProblem
from plantwide.controllers._vectors import numbers


@dataclass(frozen=True, kw_only=True)
class HybridRTO(OnEstimate):
    """Solves the steady-state problem at an estimator's disturbances, at any time.

    It needs a block such as `ekf`, and solves once a `period`: by default a quarter of the plant's
    time constant, but 5 to 20 samples. With `offset_free`, the default if there are constraints,
    what the model misses is filtered with the time constant `offset_time` and added to it, so
    that measured constraints are met at steady state even if the model is wrong.

    It drives `inputs`, by default all that have no loop. `setpoints` and `held` name the loops
    beneath it, each as SENSOR = "INPUT": it writes `setpoint.SENSOR` for the first kind, and takes
    the second to stay at the design value. It counts `solve_failed`, when it holds its outputs,
    and `constraints_relaxed`, when it can only make the violation least.

    Source: Krishnamoorthy, Foss and Skogestad, Computers & Chemical Engineering 115, 2018.
    """

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        model.check_settles()
        period = self.period or model.samples(model.time_constant / 4, 5, 20)
        return self._completed(model, period=period)

    def _act(self, run: Run, signals: pw.Signals) -> None:
        if run.calls and (target := self._target(run, signals, *self._estimated(signals))):
            run.decisions = target.decisions


@dataclass
class _Windows:
    """The running sums at the last call, the means of the window before, and the last fit."""

    totals: tk.Array
    fit: tk.Solution
    means: tk.Array | None = None


@dataclass(frozen=True, kw_only=True)
class SteadyStateRTO(RTOBlock):
    """Waits for a steady state, fits the model to the mean readings, and applies its optimum.

    It needs no estimator. Readings are averaged over each `period`, by default the plant's time
    constant and at least 10 samples. The plant is steady if no sensor's mean has changed since
    the period before by more than its noise explains, plus `tolerance` times how far the
    disturbances can move it. The fit is for `estimate`, by default all disturbances; what it
    leaves unexplained of a measured constraint is added to the model as an offset.

    `inputs`, `setpoints`, `held` and the counts are as for `hybrid-rto`. It also counts `updates`,
    and `not_at_rest` for each period that it waits because the readings still move.
    """

    estimate: tuple[str, ...] | None = None
    tolerance: float = 0.02
    _fit: Reconciliation = field(default=UNSET, repr=False, compare=False)
    _totals: Totals = field(default=UNSET, repr=False, compare=False)
    _readings: Sequence[tk.Reading] = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not self.tolerance >= 0:
            raise pw.InputError(f"tolerance is {self.tolerance:g}; give 0 or more")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model, plant = self._model_at(optimum, dt), optimum.plant
        model.check_settles()
        if not plant.sensors:
            raise pw.InputError("the plant has no sensor to fit the model to; add m.measure")
        estimate, estimated = quantities_to_estimate(plant, self.estimate)
        period = self.period or model.samples(model.time_constant, 10)
        inputs = [tk.APPLIED + variable.name for variable in plant.inputs]
        totals = Totals.of(model, [*(sensor.name for sensor in plant.sensors), *inputs])
        block = replace(
            self,
            period=period,
            estimate=estimate,
            _model=model,
            _problem=SteadyProblem(model),
            _fit=Reconciliation(model, estimated, period / dt),
            _totals=totals,
            _readings=[tk.reading(optimum, c.name) for c in plant.constraints],
        )
        return [totals, block]

    def _watched(self) -> Sequence[str]:
        return list(self._totals.writes())

    def _events(self) -> Sequence[str]:
        return (*super()._events(), "updates", "not_at_rest")

    def _act(self, run: Run, signals: pw.Signals) -> None:
        model = self._model
        totals = numbers(signals, self._watched())
        if run.memory is None:
            run.memory = _Windows(totals, self._fit.start)
            return
        windows, n_y = run.memory, len(model.plant.sensors)
        before, means = windows.means, (totals - windows.totals) * model.dt / (self.period or 0.0)
        windows.totals, windows.means = totals, means
        if before is not None and self._fit.steady(before[:n_y], means[:n_y], self.tolerance):
            # A window with a move in it is no evidence of a steady state.
            windows.means = None
            self._update(run, signals, means)
        elif before is not None:
            run.events.add("not_at_rest")

    def _update(self, run: Run, signals: pw.Signals, means: tk.Array) -> None:
        model = self._model
        fit = self._fit.solve(run.memory.fit, *np.split(means, [len(model.plant.sensors)]))
        if not fit.success:
            run.events.add("solve_failed")
            return
        run.memory.fit, seen = fit, dict(zip(self._totals.signals, means, strict=True))
        values = [
            float(measure.function(numbers(seen, measure.signals)))
            if set(measure.signals) <= set(seen)
            else np.nan
            for measure in self._readings
        ]
        updated = self._fit.updated(fit, np.array(values), numbers(seen, model.dof.controlled))
        if target := self._target(run, signals, *updated):
            run.decisions = target.decisions
            run.events.add("updates")


BLOCKS = {"hybrid-rto": HybridRTO, "steady-state-rto": SteadyStateRTO}
