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
from plantwide.controllers._rto.excitation import (
    CYCLES_AT_VERTEX,
    at_vertex,
    lengthening,
    misleads,
    probe_sizes,
    scaled_sizes,
)
from plantwide.controllers._rto.gradient_filter import LONGEST_MOVE, GradientFilter
from plantwide.controllers._rto.meters import Meter, Scatter, Totals
from plantwide.controllers._rto.steady_problem import Freedom, Modifiers, SteadyProblem
from plantwide.controllers._rto.transients import Transients
from plantwide.controllers._rto.upsets import Upsets
from plantwide.controllers._vectors import numbers

_WAITS = 3  # for each period that is averaged
_LONGEST_WAIT = 2.0  # settling times, up to which undisturbed experiments grow
_BAND = 0.5  # of the probes' effect: what the modified model may miss without a disturbance
_CONVEXITY = 0.25  # of the model's curvature, which is added around the last experiments
_RECENT = 0.3  # the weight of one cycle's repeated experiment, in the variance of all


@dataclass(frozen=True, kw_only=True)
class ModifierAdaptation(RTOBlock):
    """Corrects a fixed model by experiments, and so reaches the plant's optimum if it is wrong.

    What the model misses of the cost and the constraints gives the modifiers: an offset and a
    gradient for each. Once a `period` the offsets are updated, and the decision variables move by
    `gain` times the way to the modified model's optimum, until the plant is at rest. A cycle then
    holds them, probes each in turn, and holds them again. A Kalman filter weighs the gradients that
    it finds against the earlier ones. A disturbance ends the cycle, counted as `cycle_disturbed`.
    Where the active constraints fix all variables, the block rests for six cycles, unless the last
    one has changed the gradients.

    An experiment waits for `wait`, but at least three periods, and averages for a third as long.
    By default that is the shortest wait, from a quarter of the settling time up, whose transients
    do not spoil the gradients. While no disturbance comes, it grows to two settling times.

    The table `probes` gives the size of each probe, by default from the sensors' noise and the loss
    that probes cause, and `excitation` multiplies it. The cost and the constraints are read from
    the sensors, or else from an estimator's `estimate.NAME`; the table `measured` names a signal
    for `cost` or a constraint.

    `inputs`, `setpoints`, `held`, `solver` and the other counts are as for `hybrid-rto`.
    """

    gain: pw.Tunable = 0.7
    wait: pw.Time | None = None
    probes: dict[str, float] = field(default_factory=dict)
    excitation: pw.Tunable = 1.0
    measured: dict[str, str] = field(default_factory=dict)
    _prediction: SteadyProblem = field(default=UNSET, repr=False, compare=False)
    _meter: Meter = field(default=UNSET, repr=False, compare=False)
    _totals: Totals = field(default=UNSET, repr=False, compare=False)
    _filter: GradientFilter = field(default=UNSET, repr=False, compare=False)
    _upsets: Upsets = field(default=UNSET, repr=False, compare=False)
    _settling_time: float = field(default=0.0, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not 0 < self.gain <= 1:
            raise pw.InputError(f"gain is {self.gain:g}; give more than 0, and at most 1")
        if not 0 < self.excitation < np.inf:
            raise pw.InputError(f"excitation is {self.excitation:g}; give a number above 0")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        model.check_settles()
        meter = Meter.of(model, self.measured)
        scatter = Scatter(tuple(meter.writes()))
        totals = Totals.of(model, [*meter.writes(), *scatter.writes()])
        block = replace(
            self,
            _model=model,
            _problem=SteadyProblem(model, Freedom.WITHIN, _CONVEXITY * model.curvature),
            _prediction=SteadyProblem(model, Freedom.NONE),
            _meter=meter,
            _totals=totals,
            _filter=GradientFilter(model),
        )
        return [meter, scatter, totals, block]

    def dithers(self) -> bool:
        return True

    def needs_tuning(self) -> bool:
        return self._upsets is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        model, dynamics = self._model, self._meter.dynamics(loops)
        transients = Transients(model, dynamics)
        wait = self.wait or model.samples(
            dynamics.shortest_wait(lambda time: not misleads(model, dynamics.step_errors(time)))
        )
        quick = transients.constraint_lag / 4 if model.gains[1:].any() else np.inf
        period = self.period or model.samples(min(quick, wait / _WAITS))
        noise = self._meter.noise() * np.sqrt(model.dt / period)
        averaged = noise / np.sqrt(max(wait / _WAITS / period, 1))
        blind, duty = self._meter.blind(), 1 / (len(model.dof) + 2)
        return replace(
            self,
            period=period,
            wait=wait,
            probes=probe_sizes(model, averaged, self.probes, "probes", blind=blind, duty=duty),
            _upsets=Upsets(model, transients, noise, period, _BAND),
            _settling_time=dynamics.settling_time,
        )

    def cycle_time(self) -> float:
        """The time that the first update of the gradients takes, once the block is tuned."""
        return float(sum(self._periods(1.0)) * (self.period or 0.0) * (len(self._model.dof) + 2))

    def start(self, signals: pw.Signals) -> pw.State:
        """`missed` has what the model missed in each of the cycle's experiments, up to `number`.

        `ahead` is what the moves have yet to do to the cost and the constraints.
        """
        state, (rows, n) = super().start(signals), self._model.gains.shape
        if self.needs_tuning():  # it is asked only for its outputs at the start
            return state
        return {
            **state,
            **self._filter.initial(state["decisions"]),
            **self._upsets.initial(np.zeros(rows), state["decisions"]),
            "totals": tk.stacked(signals, self._watched()),
            "base": state["decisions"],
            "steps": np.zeros(n),
            "predicted_at": state["decisions"],
            "predicted": np.zeros(rows),
            "ahead": np.zeros(rows),
            "missed": np.zeros((rows, n + 2)),
            "repeatability": np.zeros(rows),
            "number": 0,
            "clock": 0,
            "rested": 0,
            "stretch": 1.0,
            "begun": 0,
        }

    def _watched(self) -> Sequence[str]:
        return list(self._totals.writes())

    def _events(self) -> Sequence[str]:
        return (*super()._events(), "cycle_disturbed")

    def _periods(self, stretch: pw.Expr) -> tuple[pw.Expr, pw.Expr]:
        """How many an experiment waits, and how many it then averages."""
        wait: pw.Expr = self.wait
        waited = ca.floor(stretch * ca.fmax(wait / self.period, _WAITS) + 0.5)
        return waited, ca.floor(waited / _WAITS + 0.5)

    @property
    def _sizes(self) -> pw.Expr:
        return scaled_sizes(self._model, self.probes, self.excitation)

    def _act(self, call: Call) -> None:
        if self.needs_tuning():
            return
        waited, averaged = self._periods(call.state["stretch"])
        means, variances = self._read(call)
        known = self._predict(call)
        missed = means - call.state["predicted"] + call.state["ahead"] * self._upsets.mean_decay
        upset = self._follow(call, known, missed, variances)
        call.note("cycle_disturbed", upset * (call.state["number"] > 0))
        self._experiment(call, known * (1 - upset), missed, means[1:, :])
        from_outside = upset * (1 - call.state["calm"])
        call.state |= self._filter.disturbed(call.state, from_outside)
        self._start_cycle(call, upset, ca.if_else(from_outside, 1, call.state["stretch"]))

        state, n = dict(call.state), len(self._model.dof)
        following = known * (state["number"] == 0) * (state["clock"] < waited)
        values = (state["predicted"] + state["offsets"])[1:, :]
        vertex = at_vertex(self._model, state["base"], values, self._sizes)
        early = state["rested"] < CYCLES_AT_VERTEX * (waited + averaged) * (n + 2)
        resting = following * vertex * early * (1 - state["news"])
        call.change(resting, clock=0, rested=state["rested"] + 1)
        self._move(call, following)
        probe = state["steps"] * (state["number"] == ca.SX(np.arange(1.0, n + 1)))
        call.change(known, decisions=call.state["base"] + probe)

    def _start_cycle(self, call: Call, when: pw.Expr, stretch: pw.Expr) -> None:
        call.change(when, number=0, clock=0, rested=0, missed=0, stretch=stretch)

    def _experiment(self, call: Call, when: pw.Expr, missed: pw.Expr, constraints: pw.Expr) -> None:
        """Count one more period of the experiment, and go on to the next if it has ended."""
        state, n = dict(call.state), len(self._model.dof)
        waited, averaged = self._periods(state["stretch"])
        number, clock = state["number"], state["clock"] + 1
        here = (clock > waited) * (number == ca.SX(np.arange(n + 2.0)).T)
        call.change(when, missed=state["missed"] + ca.mtimes(missed / averaged, here), clock=clock)
        ended = when * (clock >= waited + averaged)
        call.change(ended, number=number + 1, clock=0)
        call.change(ended * (number == 0), steps=self._steps(state["base"], constraints))
        is_last = ended * (number == n + 1)
        self._update_gradients(call, is_last, averaged)
        may_grow = waited * self.period < _LONGEST_WAIT * self._settling_time
        longer = lengthening(state["base"] - state["measured_at"], self._sizes)
        self._start_cycle(call, is_last, state["stretch"] * ca.if_else(may_grow, longer, 1))

    def _read(self, call: Call) -> tuple[pw.Expr, pw.Expr]:
        """The last period's mean cost and constraints, and the variances of those means."""
        totals, share = (
            tk.stacked(call.signals, self._watched()),
            self._model.dt / (self.period or 0.0),
        )
        means, scatter = ca.vertsplit_n((totals - call.state["totals"]) * share, 2)
        call.state["totals"] = totals
        return means, scatter * share

    def _predict(self, call: Call) -> pw.Expr:
        """Bring the model's steady state up to the last period's decisions; 0 if that fails."""
        model, state, at = self._model, call.state, call.state["decisions"]
        moved = at - state["predicted_at"]
        due = (state["calls"] > 0) * ca.logic_or(ca.logic_any(moved != 0), 1 - state["begun"])
        none, fixed = Modifiers.none(model), self._fixed(call)
        found = self._prediction.solve(call.solve, due, model.theta, fixed, none, (at, at))
        failed = due * (1 - found.found)
        call.note("solve_failed", failed)
        modifiers = self._filter.corrections(state, state["base"])
        by_modifiers = ca.mtimes(modifiers, moved)
        ahead = state["ahead"] + state["begun"] * (found.values - state["predicted"]) + by_modifiers
        call.change(
            found.found,
            predicted_at=at,
            predicted=found.values,
            ahead=ahead,
            offsets=state["offsets"] + by_modifiers,
            reference=state["reference"] + by_modifiers,
        )
        # Go back to where the model had a steady state, lest each later call fail as well.
        back = ca.if_else(state["number"] == 0, state["predicted_at"], state["base"])
        call.change(failed, base=back, decisions=back)
        self._start_cycle(call, failed, state["stretch"])
        return (state["calls"] > 0) * ca.logic_or(1 - due, found.found)

    def _follow(self, call: Call, when: pw.Expr, missed: pw.Expr, variances: pw.Expr) -> pw.Expr:
        """Update the offsets, and say whether there is an upset."""
        call.change(when * (1 - call.state["begun"]), offsets=missed, reference=missed, begun=1)
        state = call.state
        after, upset = self._upsets.watched(
            state, missed, variances, state["base"], self._sizes, state["number"] > 0
        )
        call.change(when, **after, ahead=self._upsets.decay * state["ahead"])
        return when * upset

    def _steps(self, base: pw.Expr, constraints: pw.Expr) -> pw.Expr:
        """Each probe, to the side that is within the limits and safer for the constraints."""
        model = self._model
        sizes, (lower, upper) = numbers(self.probes, model.dof.decision_variables), model.dof.limits
        effects = model.gains[1:] * sizes
        weights = np.where(effects != 0, 1 / tk.row_sizes(effects), 0.0)
        now = ca.repmat(constraints, 1, len(sizes))
        worse = (ca.fmax(now + effects, 0) - ca.fmax(now - effects, 0)) * weights
        sizes = self._sizes
        rising = ca.logic_or(ca.densify(ca.sum1(worse).T) <= 0, base - sizes < lower)
        return (2 * rising * (base + sizes <= upper) - 1) * sizes

    def _update_gradients(self, call: Call, when: pw.Expr, averaged: pw.Expr) -> None:
        state, steps = call.state, call.state["steps"]
        first, *probed, last = ca.horzsplit(state["missed"])
        # A steady drift is taken out by the line through the first and last experiments.
        places = np.arange(1, len(probed) + 1) / (len(probed) + 1)
        line = np.c_[1 - places, places]
        effects = ca.horzcat(*probed) - ca.mtimes(ca.horzcat(first, last), line.T)
        per_step = ca.diag(1 / steps)
        pattern = ca.mtimes([per_step, ca.DM(np.eye(len(probed)) + line @ line.T), per_step])
        # What keeps an experiment from repeating may have spoilt any probe as much.
        repeated = (last - first) ** 2 / 2
        white = self._upsets.noise(state) / averaged
        usual = ca.fmax(white, state["repeatability"])
        found = ca.mtimes(effects, per_step)
        after = self._filter.updated(state, state["base"], found, ca.fmax(usual, repeated), pattern)
        seen = ca.fmin(repeated, 4 * usual + 1e-2 * repeated)  # one disturbance counts little
        repeatability = state["repeatability"] + _RECENT * (seen - state["repeatability"])
        call.change(when, **after, **self._upsets.after_a_cycle(state), repeatability=repeatability)

    def _move(self, call: Call, when: pw.Expr) -> None:
        """Move the base toward the optimum of the modified model."""
        model, state, base = self._model, call.state, call.state["base"]
        gradients = self._filter.corrections(state, base)
        offset = state["offsets"] - ca.mtimes(gradients, state["predicted_at"])
        # A model that is flat, or not convex, would follow a small error in the gradients far away.
        shift = self._problem.design - state["measured_at"]
        gradients[0, :] += ca.mtimes(ca.DM(_CONVEXITY * model.curvature), shift).T
        offsets = model.zeros()._replace(cost=offset[0], constraints=offset[1:, :])
        longest = LONGEST_MOVE * model.input_range
        least, most = (tk.clip(end, *model.dof.limits) for end in (base - longest, base + longest))
        target = self._target(call, when, model.theta, Modifiers(offsets, gradients), (least, most))
        call.change(target.found, base=base + state["pace"] * self.gain * (target.decisions - base))
        call.change(target.found - target.relaxed, multipliers=target.multipliers.constraints)


BLOCKS = {"modifier-adaptation": ModifierAdaptation}
