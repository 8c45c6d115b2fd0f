"""Modifier adaptation: experiments on the plant correct the model's values and gradients.

Source: Marchetti, Chachuat and Bonvin, Industrial & Engineering Chemistry Research 48, 2009.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._rto.base import RTOBlock, Run
from plantwide.controllers._rto.excitation import LONGEST_MOVE, probe_sizes
from plantwide.controllers._rto.meters import Meter, Scatter, Totals
from plantwide.controllers._rto.steady_problem import Modifiers, SteadyProblem
from plantwide.controllers._vectors import numbers

_PERIODS = 4  # in an experiment: the plant settles, and the last one is averaged
_SHORTCUTS = 2  # steps in a row on old gradients
_NEW_GRADIENTS = 0.5  # the weight of one cycle's, against all earlier ones
_SURE = 0.2  # of a probe's effect: a drift that cannot have caused it
_DEVIATIONS = 5.0  # of noise, beyond which a repeated experiment has given another result


@dataclass
class _Cycle:
    """The experiments around `base` so far, and what the model missed in each."""

    base: tk.Array
    gradients: tk.Array
    totals: tk.Array
    steps: tk.Array
    shortcuts: int = 0
    missed: list[tk.Array] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ModifierAdaptation(RTOBlock):
    """Corrects a fixed model by experiments, and so reaches the plant's optimum if it is wrong.

    A cycle holds the decision variables, probes each in turn, and holds them again. What the model
    misses of the cost and the constraints gives the modifiers: an offset and a gradient for each.
    The variables then move by `gain` times the way to the modified model's optimum. If the first
    and last experiments disagree, a disturbance has come between: the old gradients stay, counted
    as `cycle_disturbed`. If the first alone calls for a step longer than a probe, the cycle ends.

    An experiment takes four times `period`, and the last is averaged; by default the first three
    let the plant settle. The table `probes` gives the size of each probe, by default from the
    sensors' noise. The cost and the constraints are read from the sensors, or else from an
    estimator's `estimate.NAME`; the table `measured` names a signal for `cost` or a constraint.

    `inputs`, `setpoints`, `held` and the other counts are as for `hybrid-rto`.
    """

    gain: float = 0.8
    probes: dict[str, float] = field(default_factory=dict)
    measured: dict[str, str] = field(default_factory=dict)
    _meter: Meter = field(default=UNSET, repr=False, compare=False)
    _totals: Totals = field(default=UNSET, repr=False, compare=False)
    _noise: tk.Array = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not 0 < self.gain <= 1:
            raise pw.InputError(f"gain is {self.gain:g}; give more than 0, and at most 1")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        model.check_settles()
        meter = Meter.of(model, self.measured)
        scatter, problem = Scatter(tuple(meter.writes())), SteadyProblem(model)
        totals = Totals.of(model, [*meter.writes(), *scatter.writes()])
        block = replace(self, _model=model, _problem=problem, _meter=meter, _totals=totals)
        return [meter, scatter, totals, block]

    def dithers(self) -> bool:
        return True

    def needs_tuning(self) -> bool:
        return self._noise is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        model = self._model
        period = self.period or model.samples(self._meter.settling_time(loops) / (_PERIODS - 1), 2)
        noise = self._meter.noise() * np.sqrt(model.dt / period)
        probes = probe_sizes(model, noise, self.probes, "probes", blind=self._meter.blind())
        return replace(self, period=period, probes=probes, _noise=noise)

    def _watched(self) -> Sequence[str]:
        return list(self._totals.writes())

    def _events(self) -> Sequence[str]:
        return (*super()._events(), "cycle_disturbed")

    def _act(self, run: Run, signals: pw.Signals) -> None:
        model = self._model
        totals, none = numbers(signals, self._watched()), Modifiers.none(model)
        if run.memory is None:
            run.memory = _Cycle(run.decisions, none.gradients, totals, np.zeros(len(run.decisions)))
            return
        cycle: _Cycle = run.memory
        share = model.dt / (self.period or 0.0)
        (means, scatter), cycle.totals = np.split((totals - cycle.totals) * share, 2), totals
        if run.calls % _PERIODS:
            return
        predicted = self._target(run, signals, model.theta, none, (run.decisions, run.decisions))
        run.events.discard("constraints_relaxed")  # nothing was free to meet them
        if predicted is None:
            cycle.missed, run.decisions = [], cycle.base
            return
        cycle.missed.append(means - predicted.values)
        if len(cycle.missed) == 1:
            cycle.steps = self._steps(cycle.base, means[1:])
            # Gradients found far from where the offsets alone lead would be of no use there.
            move = self._move(run, signals, cycle.missed[0])
            far = np.any(np.abs(move) > np.abs(cycle.steps)) and cycle.shortcuts < _SHORTCUTS
            cycle.shortcuts = cycle.shortcuts + 1 if far else 0
            if far:
                cycle.base, cycle.missed = cycle.base + move, []
        elif len(cycle.missed) == len(cycle.base) + 2:
            self._update_gradients(run, np.maximum(self._noise, np.sqrt(scatter * share)))
            cycle.base, cycle.missed = cycle.base + self._move(run, signals, cycle.missed[-1]), []
        probing = np.arange(len(cycle.base)) == len(cycle.missed) - 1
        run.decisions = cycle.base + cycle.steps * probing

    def _steps(self, base: tk.Array, constraints: tk.Array) -> tk.Array:
        """Each probe, to the side that is within the limits and safer for the constraints."""
        model = self._model
        sizes, (lower, upper) = numbers(self.probes, model.dof.decision_variables), model.dof.limits
        effects = model.gains[1:] * sizes
        scale = np.where(effects != 0, tk.row_sizes(effects), np.inf)
        up = np.maximum(constraints[:, None] + effects, 0) / scale
        down = np.maximum(constraints[:, None] - effects, 0) / scale
        rising = (up.sum(axis=0) <= down.sum(axis=0)) | (base - sizes < lower)
        return np.where(rising & (base + sizes <= upper), sizes, -sizes)

    def _update_gradients(self, run: Run, noise: tk.Array) -> None:
        model = self._model
        cycle: _Cycle = run.memory
        first, *probed, last = cycle.missed
        # A steady drift is taken out by the line through the first and last experiments.
        drift = np.outer(last - first, np.arange(1, len(probed) + 1) / (len(probed) + 1))
        effects = np.transpose(probed) - first[:, None] - drift
        least = model.input_range * np.min(np.abs(cycle.steps) / model.input_range)
        gradients = np.maximum(np.abs(model.gains), _SURE * np.abs(effects / cycle.steps))
        expected = (gradients * least).max(axis=1)
        expected[0] += np.max(np.diag(model.curvature) * least**2)
        allowed = expected + _DEVIATIONS * noise
        if np.any((np.abs(last - first) > allowed) & np.r_[True, model.gains[1:].any(axis=1)]):
            run.events.add("cycle_disturbed")
        else:
            change = effects / cycle.steps - cycle.gradients
            cycle.gradients = cycle.gradients + _NEW_GRADIENTS * change

    def _move(self, run: Run, signals: pw.Signals, missed: tk.Array) -> tk.Array:
        """The step from the base, at which the model has `missed` so much."""
        model = self._model
        cycle: _Cycle = run.memory
        cost, constraints = np.split(missed - cycle.gradients @ cycle.base, [1])
        offsets = model.zeros()._replace(cost=cost, constraints=constraints)
        modifiers = Modifiers(offsets, cycle.gradients)
        moves = np.outer([-LONGEST_MOVE, LONGEST_MOVE], model.input_range)
        least, most = np.clip(cycle.base + moves, *model.dof.limits)
        target = self._target(run, signals, model.theta, modifiers, (least, most))
        return np.asarray(self.gain * ((target.decisions if target else cycle.base) - cycle.base))


BLOCKS = {"modifier-adaptation": ModifierAdaptation}
