"""Modifier adaptation: experiments on the plant correct the model's values and gradients.

Source: Marchetti, Chachuat and Bonvin, Industrial & Engineering Chemistry Research 48, 2009.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._rto.base import Call, RTOBlock
from plantwide.controllers._rto.excitation import LONGEST_MOVE, misleads, probe_sizes
from plantwide.controllers._rto.meters import Meter, Scatter, Totals
from plantwide.controllers._rto.steady_problem import Freedom, Modifiers, SteadyProblem
from plantwide.controllers._vectors import numbers

_PERIODS = 4  # in an experiment: the plant settles, and the last one is averaged
_SHORTCUTS = 2  # steps in a row on old gradients
_NEW_GRADIENTS = 0.5  # the weight of one cycle's, against all earlier ones
_SURE = 0.2  # of a probe's effect: a drift that cannot have caused it
_DEVIATIONS = 5.0  # of noise, beyond which a repeated experiment has given another result


@dataclass(frozen=True, kw_only=True)
class ModifierAdaptation(RTOBlock):
    """Corrects a fixed model by experiments, and so reaches the plant's optimum if it is wrong.

    A cycle holds the decision variables, probes each in turn, and holds them again. What the model
    misses of the cost and the constraints gives the modifiers: an offset and a gradient for each.
    The variables then move by `gain` times the way to the modified model's optimum. If the first
    and last experiments disagree, a disturbance has come between: the old gradients stay, counted
    as `cycle_disturbed`. If the first alone calls for a step longer than a probe, the cycle ends.

    An experiment takes four times `period`, and the last is averaged. By default the first three
    are the shortest wait, from a quarter of the settling time up, whose transients do not spoil the
    gradients.

    The table `probes` gives the size of each probe, by default from the
    sensors' noise. The cost and the constraints are read from the sensors, or else from an
    estimator's `estimate.NAME`; the table `measured` names a signal for `cost` or a constraint.

    `inputs`, `setpoints`, `held`, `solver` and the other counts are as for `hybrid-rto`.
    """

    gain: pw.Tunable = 0.7
    probes: dict[str, float] = field(default_factory=dict)
    measured: dict[str, str] = field(default_factory=dict)
    _prediction: SteadyProblem = field(default=UNSET, repr=False, compare=False)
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
        scatter = Scatter(tuple(meter.writes()))
        totals = Totals.of(model, [*meter.writes(), *scatter.writes()])
        block = replace(
            self,
            _model=model,
            _problem=SteadyProblem(model, Freedom.WITHIN),
            _prediction=SteadyProblem(model, Freedom.NONE),
            _meter=meter,
            _totals=totals,
        )
        return [meter, scatter, totals, block]

    def dithers(self) -> bool:
        return True

    def needs_tuning(self) -> bool:
        return self._noise is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        model, period = self._model, self.period
        if period is None:
            dynamics = self._meter.dynamics(loops)
            wait = dynamics.shortest_wait(
                lambda time: not misleads(model, dynamics.step_errors(time))
            )
            period = model.samples(wait / (_PERIODS - 1))
        noise = self._meter.noise() * np.sqrt(model.dt / period)
        probes = probe_sizes(model, noise, self.probes, "probes", blind=self._meter.blind())
        return replace(self, period=period, probes=probes, _noise=noise)

    def cycle_time(self) -> float:
        """The time that one update of the gradients takes."""
        return _PERIODS * (self.period or 0.0) * (len(self._model.dof) + 2)

    def start(self, signals: pw.Signals) -> pw.State:
        """`missed` has what the model missed in the cycle's experiments before this `number`."""
        state, rows, n = super().start(signals), len(self._model.economics), len(self._model.dof)
        return {
            **state,
            "totals": tk.stacked(signals, self._watched()),
            "base": state["decisions"],
            "steps": np.zeros(n),
            "gradients": np.zeros((rows, n)),
            "missed": np.zeros((rows, n + 1)),
            "number": 0,
            "shortcuts": 0,
        }

    def _watched(self) -> Sequence[str]:
        return list(self._totals.writes())

    def _events(self) -> Sequence[str]:
        return (*super()._events(), "cycle_disturbed")

    def _act(self, call: Call) -> None:
        if self.needs_tuning():  # it is asked only for its outputs at the start
            return
        model, state, n = self._model, dict(call.state), len(self._model.dof)
        totals, share = tk.stacked(call.signals, self._watched()), model.dt / (self.period or 0.0)
        means, scatter = ca.vertsplit_n((totals - state["totals"]) * share, 2)
        call.state["totals"] = totals
        due = ca.fmod(state["calls"], _PERIODS) == 1  # the plant starts at rest, and needs no wait
        at, none = (state["decisions"], state["decisions"]), Modifiers.none(model)
        predicted = self._prediction.solve(
            call.solve, due, model.theta, self._fixed(call), none, at
        )
        call.note("solve_failed", due * (1 - predicted.found))

        done, missed = predicted.found, means - predicted.values
        is_first, is_last = done * (state["number"] == 0), done * (state["number"] == n + 1)
        call.change(is_first, steps=self._steps(state["base"], means[1:, :]))
        earlier = enumerate(ca.horzsplit(state["missed"]))
        kept = (ca.if_else(state["number"] == k, missed, old) for k, old in earlier)
        call.change(done, missed=ca.horzcat(*kept))
        self._update_gradients(
            call, is_last, missed, ca.fmax(self._noise, ca.sqrt(scatter * share))
        )
        move = self._move(call, is_first + is_last, missed)
        # Gradients found far from where the offsets alone lead would be of no use there.
        far = ca.logic_any(ca.fabs(move) > ca.fabs(call.state["steps"]))
        shortcut = is_first * far * (state["shortcuts"] < _SHORTCUTS)
        call.change(is_first, shortcuts=shortcut * (state["shortcuts"] + 1))
        call.change(shortcut + is_last, base=state["base"] + move)
        number = done * (1 - shortcut - is_last) * (state["number"] + 1)
        probe = call.state["steps"] * (number == ca.SX(np.arange(1.0, n + 1)))
        call.change(due, number=number, decisions=call.state["base"] + probe)

    def _steps(self, base: pw.Expr, constraints: pw.Expr) -> pw.Expr:
        """Each probe, to the side that is within the limits and safer for the constraints."""
        model = self._model
        sizes, (lower, upper) = numbers(self.probes, model.dof.decision_variables), model.dof.limits
        effects = model.gains[1:] * sizes
        weights = np.where(effects != 0, 1 / tk.row_sizes(effects), 0.0)
        now = ca.repmat(constraints, 1, len(sizes))
        worse = (ca.fmax(now + effects, 0) - ca.fmax(now - effects, 0)) * weights
        rising = ca.logic_or(ca.densify(ca.sum1(worse).T) <= 0, base - sizes < lower)
        return (2 * rising * (base + sizes <= upper) - 1) * sizes

    def _update_gradients(self, call: Call, when: pw.Expr, last: pw.Expr, noise: pw.Expr) -> None:
        model, state, rows = self._model, call.state, len(self._model.economics)
        first, *probed = ca.horzsplit(state["missed"])
        # A steady drift is taken out by the line through the first and last experiments.
        drift = (last - first) / (len(probed) + 1)
        effects = ca.horzcat(*(each - first - k * drift for k, each in enumerate(probed, 1)))
        found = effects / ca.repmat(state["steps"].T, rows, 1)
        least = model.input_range * np.min(
            numbers(self.probes, model.dof.decision_variables) / model.input_range
        )
        changes = ca.fmax(np.abs(model.gains), _SURE * ca.fabs(found)) * np.tile(least, (rows, 1))
        expected = tk.column(map(ca.mmax, ca.vertsplit(changes)))
        expected[0] += np.max(np.diag(model.curvature) * least**2)
        differs = ca.fabs(last - first) > expected + _DEVIATIONS * noise
        disturbed = ca.logic_any(differs * np.r_[1.0, model.gains[1:].any(axis=1)])
        call.note("cycle_disturbed", when * disturbed)
        gradients = state["gradients"] + _NEW_GRADIENTS * (found - state["gradients"])
        call.change(when * (1 - disturbed), gradients=gradients)

    def _move(self, call: Call, when: pw.Expr, missed: pw.Expr) -> pw.Expr:
        """The step from the base, at which the model has `missed` so much."""
        model, base, gradients = self._model, call.state["base"], call.state["gradients"]
        offset = missed - ca.mtimes(gradients, base)
        offsets = model.zeros()._replace(cost=offset[0], constraints=offset[1:, :])
        longest = LONGEST_MOVE * model.input_range
        least, most = (tk.clip(end, *model.dof.limits) for end in (base - longest, base + longest))
        target = self._target(call, when, model.theta, Modifiers(offsets, gradients), (least, most))
        return ca.if_else(target.found, self.gain * (target.decisions - base), 0)


BLOCKS = {"modifier-adaptation": ModifierAdaptation}
