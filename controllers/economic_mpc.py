"""Economic nonlinear model predictive control, on an estimator's states and disturbances.

The terminal cost weighs what is left in the plant by the steady-state multipliers, as in Zanon and
Faulwasser, "Economic MPC without terminal constraints: gradient-correcting end penalties enforce
asymptotic stability", Journal of Process Control 63, 2018.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._rto.base import Call, OnEstimate
from plantwide.controllers._rto.collocation import Horizon, has_ideal_loops

_TIME_CONSTANTS = 4.0  # in the default horizon
_FOR_LOOPS = 1 / 8  # of the time constant: the period in which loops are taken to settle
_GROWTH = 0.25  # of an unstable mode, in one default period


@dataclass(frozen=True, kw_only=True)
class EconomicMPC(OnEstimate):
    """Plans the inputs for the least cost over a horizon, and applies the plan's first move.

    It needs a block such as `ekf`. Once a `period` it finds the steady-state optimum, and then the
    best way there: `intervals` moves over `horizon`, the first a period long and the others ever
    longer. A violation costs twice its multiplier, and more as it grows. Inputs are drawn toward
    their steady optimum by `damping` times the least weight with which no cycling pays, so 1 is
    the edge of that, and much more gives `hybrid-rto`.

    By default the period is that of `hybrid-rto`, or less if the plant is unstable; the horizon is
    four time constants. It can hold a level or an unstable plant by itself. A loop in `setpoints`
    is given the reading that the plan expects. On a large plant the plan takes the loops to meet
    their setpoints within a period, which is then an eighth of the time constant by default. While
    the constraints cannot be met, a plant that settles goes straight to the least violation.

    `inputs`, `setpoints`, `held`, `offset_free`, `offset_time`, `solver` and the counts are as
    for `hybrid-rto`.
    """

    horizon: pw.Time | None = None
    intervals: int = 6
    damping: pw.Tunable = 2.0
    _settles: bool = field(default=False, repr=False, compare=False)
    _horizon: Horizon = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.intervals <= 200:
            raise pw.InputError(f"intervals is {self.intervals}; give 2 to 200")
        if not 0 <= self.damping < np.inf:
            raise pw.InputError(f"damping is {self.damping:g}; give 0 or more")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        usual = model.usual_period
        if has_ideal_loops(model):
            usual = max(usual, model.samples(_FOR_LOOPS * model.time_constant))
        alone = model.linear.growth * usual > _GROWTH and not model.dof.controlled
        period = self.period or (model.samples(_GROWTH / model.linear.growth) if alone else usual)
        shortest = self.intervals * period
        if self.horizon is not None and self.horizon < shortest:
            raise pw.InputError(
                f"horizon is {self.horizon:g}; give {shortest:g} or more: a period an interval"
            )
        horizon = self.horizon or max(_TIME_CONSTANTS * model.time_constant, 2 * shortest)
        plan = Horizon(model, _lengths(period, horizon, self.intervals))
        return self._completed(
            model, period=period, horizon=horizon, _horizon=plan, _settles=model.settles
        )

    def _watched(self) -> Sequence[str]:
        return [*tk.estimate_signals(self._model.plant).x, *super()._watched()]

    def _act(self, call: Call) -> None:
        theta, modifiers = self._estimated(call.signals)
        target = self._target(call, call.state["calls"] > 0, theta, modifiers)
        x = tk.stacked(call.signals, tk.estimate_signals(self._model.plant).x)
        # The multipliers of a relaxed optimum are those of its penalty, and would swamp the plan.
        direct = target.relaxed * self._settles
        call.change(direct, decisions=target.decisions)
        planned = target._replace(found=target.found - direct)
        decisions, found = self._horizon.solve(
            call.solve, x, planned, theta, modifiers.offsets, self.damping
        )
        call.note("solve_failed", planned.found * (1 - found))
        call.change(found, decisions=decisions)


def _lengths(first: float, total: float, count: int) -> list[float]:
    """Intervals that grow by one ratio."""
    from scipy.optimize import brentq

    powers = np.arange(count)
    most = (total / first) ** (1 / (count - 1))
    ratio = brentq(lambda ratio: first * np.sum(ratio**powers) - total, 0.5, most)
    return list(first * ratio**powers)


BLOCKS = {"economic-mpc": EconomicMPC}
