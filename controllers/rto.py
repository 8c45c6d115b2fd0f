"""Real-time optimization: update a steady-state model, solve it, and apply the optimum."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET, quantities_to_estimate
from plantwide.controllers._rto.base import Call, OnEstimate, RTOBlock
from plantwide.controllers._rto.meters import Totals
from plantwide.controllers._rto.reconciliation import Reconciliation, default_window
from plantwide.controllers._rto.steady_problem import SteadyProblem


@dataclass(frozen=True, kw_only=True)
class HybridRTO(OnEstimate):
    """Solves the steady-state problem at an estimator's disturbances, at any time.

    It needs a block such as `ekf`, and solves once a `period`: by default a sixteenth of the
    plant's time constant, but 1 to 10 samples, and at least a hundredth of it. With `offset_free`,
    the default if there are constraints, what the model misses is filtered with the time constant
    `offset_time` and added to it, so that measured constraints are met at steady state even if
    the model is wrong.

    It drives `inputs`, by default all that have no loop. `setpoints` and `held` name the loops
    beneath it, each as SENSOR = "INPUT": it writes `setpoint.SENSOR` for the first kind, and takes
    the second to stay at the design value. It counts `solve_failed`, when it holds its outputs,
    and `constraints_relaxed`, when it can only make the violation least.

    `solver` is "kernel" or "ipopt"; by default the kernel, unless the problem is too large.

    Source: Krishnamoorthy, Foss and Skogestad, Computers & Chemical Engineering 115, 2018.
    """

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        model.check_settles()
        period = self.period or model.usual_period
        return self._completed(model, period=period)

    def _act(self, call: Call) -> None:
        target = self._target(call, call.state["calls"] > 0, *self._estimated(call.signals))
        call.change(target.found, decisions=target.decisions)


@dataclass(frozen=True, kw_only=True)
class SteadyStateRTO(RTOBlock):
    """Waits for a steady state, fits the model to the mean readings, and applies its optimum.

    It needs no estimator. Readings are averaged over each `period`, by default as short as the
    sensors' noise allows, or the time constant of a plant with levels. The plant is steady if no
    sensor's mean has changed since the period before by more than its noise explains, plus
    `tolerance` times how far the disturbances can move it. The fit is for `estimate`, by default
    all disturbances; what it leaves unexplained of a measured constraint is added as an offset.

    `inputs`, `setpoints`, `held`, `solver` and the counts are as for `hybrid-rto`. It also counts
    `updates`, and `not_at_rest` for each period that it waits because the readings still move.
    """

    estimate: tuple[str, ...] | None = None
    tolerance: pw.Tunable = 0.02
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
        period = self.period or default_window(model, estimated)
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

    def cycle_time(self) -> float:
        """The least time between two updates."""
        return 2 * (self.period or 0.0)

    def start(self, signals: pw.Signals) -> pw.State:
        windows = {"totals": tk.stacked(signals, self._watched()), "has_means": 0}
        return {
            **super().start(signals),
            **windows,
            "means": np.zeros(len(self._model.plant.sensors)),
        }

    def _watched(self) -> Sequence[str]:
        return list(self._totals.writes())

    def _events(self) -> Sequence[str]:
        return (*super()._events(), "updates", "not_at_rest")

    def _act(self, call: Call) -> None:
        model, state, n_y = self._model, dict(call.state), len(self._model.plant.sensors)
        totals = tk.stacked(call.signals, self._watched())
        means = (totals - state["totals"]) * (model.dt / (self.period or 0.0))
        steady = self._fit.steady(state["means"], means[:n_y], self.tolerance)
        call.note("not_at_rest", state["has_means"] * (1 - steady))
        due = state["has_means"] * steady
        # A window with a move in it is no evidence of a steady state.
        has_means = (state["calls"] > 0) * (1 - due)
        call.state |= {"totals": totals, "means": means[:n_y], "has_means": has_means}

        fit = self._fit.solve(call.solve, due, means)
        call.note("solve_failed", due * (1 - fit.success))
        seen = dict(zip(self._totals.signals, tk.entries(means), strict=True))
        g = [r(seen) if set(r.signals) <= set(seen) else None for r in self._readings]
        updated = self._fit.updated(fit, g, tk.stacked(seen, model.dof.controlled))
        target = self._target(call, fit.success, *updated)
        call.change(target.found, decisions=target.decisions)
        call.note("updates", target.found)


BLOCKS = {"hybrid-rto": HybridRTO, "steady-state-rto": SteadyStateRTO}
