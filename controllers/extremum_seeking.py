"""Extremum seeking: slow sinusoids show the gradients of the measured cost and constraints.

The gradients come from least squares, as in Hunnekens, Haring, van de Wouw and Nijmeijer, "A
dither-free extremum-seeking control approach using 1st-order least-squares fits", CDC 2014, but
with a dither, and once a cycle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._rto.base import Supervisor
from plantwide.controllers._rto.excitation import (
    CYCLES_AT_VERTEX,
    at_vertex,
    lengthening,
    probe_sizes,
    scaled_sizes,
)
from plantwide.controllers._rto.gradient_filter import LONGEST_MOVE, TINY, GradientFilter
from plantwide.controllers._rto.meters import Meter, Scatter
from plantwide.controllers._rto.newton_step import first_duals, newton_step
from plantwide.controllers._rto.sine_fit import LEAST_SAMPLES, SETTLING_TIMES, SineFit
from plantwide.controllers._rto.transients import Transients
from plantwide.controllers._rto.upsets import Upsets
from plantwide.controllers._vectors import shortened

_BAND = 1.5  # of the dither's swing: a change that needs no disturbance to explain it
_CURVATURES = (0.15, 5.0)  # the least and the most, as multiples of the model's
_DEVIATIONS = 3.0  # of noise, beyond which a secant shows the curvature


class _Parts(NamedTuple):
    """What the block's tuning has made."""

    fit: SineFit
    filter: GradientFilter
    upsets: Upsets
    constraint_lag: float


@dataclass(frozen=True, kw_only=True)
class ExtremumSeeking(Supervisor):
    """Walks downhill on the measured cost. The model serves only to choose its settings.

    In a cycle it pauses for `pause`, and then adds k periods of a sinusoid to its k-th variable,
    within `period`. A fit gives the gradients of the cost and of the constraints, and a Kalman
    filter weighs them against the earlier ones. In the pause, the variables follow Newton's step
    within the limits and the measured constraints, less the dither's swing. They go `gain` times
    that step in a third of the constraints' lag.

    A disturbance ends the dither, counted as `cycle_disturbed`, and the pause starts again until
    the plant is at rest. The first cycle after it may be as short as a quarter of the full one,
    and those after it grow back. Where the active constraints fix all variables, the
    block rests for six cycles, unless the last one was short or has changed the gradients.

    By default `pause` is the plant's settling time, and the fastest sinusoid takes twice that. The
    table `amplitudes` comes from the sensors' noise and the loss that the dither causes, and
    `excitation` multiplies it. `measured` is as for `modifier-adaptation`, and `inputs`,
    `setpoints` and `held` are as for `hybrid-rto`.
    """

    period: pw.Time | None = None
    pause: pw.Time | None = None
    gain: pw.Tunable = 0.7
    amplitudes: dict[str, float] = field(default_factory=dict)
    excitation: pw.Tunable = 1.0
    measured: dict[str, str] = field(default_factory=dict)
    _meter: Meter = field(default=UNSET, repr=False, compare=False)
    _scatter: Scatter = field(default=UNSET, repr=False, compare=False)
    _parts: _Parts = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key, value in {"gain": self.gain, "excitation": self.excitation}.items():
            if not 0 < value < np.inf:
                raise pw.InputError(f"{key} is {value:g}; give a number above 0")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        model.check_settles()
        least = LEAST_SAMPLES * len(model.dof) * dt
        if self.period is not None and self.period < least:
            raise pw.InputError(f"period is {self.period:g}; give {least:g} or more")
        meter = Meter.of(model, self.measured)
        scatter = Scatter(tuple(meter.writes()))
        return [meter, scatter, replace(self, _model=model, _meter=meter, _scatter=scatter)]

    def dithers(self) -> bool:
        return True

    def needs_tuning(self) -> bool:
        return self._parts is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        model, dynamics = self._model, self._meter.dynamics(loops)
        pause = self.pause or model.samples(dynamics.settling_time)
        fastest = model.samples(SETTLING_TIMES * pause, LEAST_SAMPLES)
        period, noise = self.period or len(model.dof) * fastest, self._meter.noise()
        in_a_cycle, blind = 2 * noise * np.sqrt(model.dt / period), self._meter.blind()
        sizes = probe_sizes(model, in_a_cycle, self.amplitudes, "amplitudes", blind=blind, duty=0.5)
        transients = Transients(model, dynamics)
        upsets = Upsets(model, transients, noise, model.dt, _BAND)
        fit = SineFit(model, dynamics)
        parts = _Parts(fit, GradientFilter(model), upsets, transients.constraint_lag)
        return replace(self, pause=pause, period=period, amplitudes=sizes, _parts=parts)

    def cycle_time(self) -> float:
        """The time that a full update of the decision variables takes, once the block is tuned."""
        return (self.pause or 0.0) + (self.period or 0.0)

    def reads(self) -> Sequence[str]:
        return [*self._meter.writes(), *self._scatter.writes(), *self._model.dof.applied()]

    def writes(self) -> Sequence[str]:
        dof = self._model.dof
        return [*dof.decision_variables, dof.named(tk.EVENT + "cycle_disturbed")]

    def initial(self, signals: pw.Signals) -> pw.State:
        """`slope` is the cost's gradient as the model's curvature, times `curvature`, predicts it.

        `ahead` is what the moves of the `centre` have yet to do to the cost and the constraints,
        and `unsettled` the part of those moves that the plant has yet to follow.
        """
        model, centre = self._model, tk.stacked(signals, self._model.dof.applied())
        if self.needs_tuning():  # it is asked only for its outputs at the start
            return {"centre": centre}
        state = {
            **self._parts.fit.initial(),
            **self._parts.filter.initial(centre),
            **self._parts.upsets.initial(tk.stacked(signals, self._meter.writes()), centre),
            "centre": centre,
            "unsettled": 0 * centre,
            "clock": 0.0,
            "rested": 0.0,
            "length": self._shortest_period,
            "slope": ca.SX(model.gains[0]),
            "curvature": 1.0,
            "duals": first_duals(model),
            "ahead": ca.SX.zeros(len(model.gains)),
        }
        return {name: ca.SX(value) for name, value in state.items()}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        if self.needs_tuning():
            return state, dict(zip(self.writes(), [*tk.entries(state["centre"]), 0.0], strict=True))
        fit, gradients, upsets, _ = self._parts
        values, scatter = (tk.stacked(signals, b.writes()) for b in (self._meter, self._scatter))
        period, amplitudes = ca.fmin(state["length"], self.period), self._amplitudes
        pause = self.pause * period / self.period
        phase, next_phase = ((state["clock"] + t - pause) / period for t in (0, dt / 2))
        dithering, ahead = phase > 0, upsets.decay * state["ahead"]
        watched, upset = upsets.watched(
            state, values + ahead, scatter, state["centre"], amplitudes, dithering
        )
        done, disturbed = (1 - upset) * (next_phase > 1), upset * dithering
        going_on = dithering * (1 - done - upset)

        sums = fit.added(state, period, phase, values - state["reference"])
        after = {**state, **watched, **sums, "ahead": ahead}
        # What counts only behind a condition is skipped in the samples where no run meets it.
        learnt = {name: ca.if_else(done, v, 0) for name, v in self._learnt(after, period).items()}
        done_well = done * tk.finite(*learnt.values())
        after |= {name: ca.if_else(done_well, v, after[name]) for name, v in learnt.items()}
        after |= {name: ca.if_else(going_on, v, 0) for name, v in sums.items()}
        from_outside = upset * (1 - after["calm"])
        after |= gradients.disturbed(after, from_outside)
        after["length"] = ca.if_else(from_outside, self._shortest_period, after["length"])

        rest = CYCLES_AT_VERTEX * ca.plus(self.pause, self.period)
        anew = done + disturbed + upset * (state["rested"] < rest)
        after["rested"] = ca.if_else(anew, 0.0, state["rested"]) + dt
        vertex = at_vertex(self._model, after["centre"], after["offsets"][1:, :], amplitudes)
        learning = ca.logic_or(after["news"], after["calm"] * (after["length"] < self.period))
        resting = (1 - going_on) * vertex * (1 - learning) * (after["rested"] < rest)
        after["clock"] = ca.if_else(done + upset + resting, 0.0, state["clock"]) + dt
        # A short pause would leave more of a long step's transient than the dither causes.
        moving = ca.logic_any(ca.fabs(state["unsettled"]) > amplitudes)
        held = (1 - dithering) * moving * (2 * after["rested"] < self.pause)
        after["clock"] = ca.if_else(held, ca.fmin(after["clock"], pause - dt), after["clock"])
        after |= self._moved(after, 1 - going_on, (1 - resting) * amplitudes)

        dither = going_on * amplitudes * ca.sin(fit.angles(phase))
        decisions = tk.clip(after["centre"] + dither, *self._model.dof.limits)
        return after, dict(zip(self.writes(), [*tk.entries(decisions), disturbed], strict=True))

    @property
    def _shortest_period(self) -> pw.Expr:
        fit = self._parts.fit
        return ca.fmax(fit.shortest_period, ca.times(fit.shortest_share, self.period))

    @property
    def _amplitudes(self) -> pw.Expr:
        return scaled_sizes(self._model, self.amplitudes, self.excitation)

    def _predicted(self, state: pw.State) -> pw.Expr:
        """The gradients that the filter corrects."""
        return ca.vertcat(state["slope"].T, self._model.gains[1:])

    def _learnt(self, state: pw.State, period: pw.Expr) -> dict[str, pw.Expr]:
        """What changes in the state if a dither of this `period` ends now."""
        parts, per_amplitude = self._parts, ca.diag(1 / self._amplitudes)
        fit = parts.fit.result(state, period, parts.upsets.noise(state))
        found = ca.mtimes(fit.swings, per_amplitude) - self._predicted(state)
        pattern = ca.mtimes([per_amplitude, fit.pattern, per_amplitude])
        filtered = parts.filter.updated(state, state["centre"], found, fit.variances, pattern)
        at_end = state["reference"] + fit.ends
        return {
            **filtered,
            **parts.upsets.after_a_cycle(state),
            "curvature": self._curvature(state, {**state, **filtered}),
            "length": period
            * lengthening(state["centre"] - state["measured_at"], self._amplitudes),
            "offsets": at_end,
            "reference": at_end,
        }

    def _curvature(self, before: pw.State, after: pw.State) -> pw.Expr:
        """By the secant along the last step, as far as that stands out from the noise."""
        centre, corrections = before["centre"], self._parts.filter.corrections
        step = centre - before["measured_at"]
        expected = before["curvature"] * ca.bilin(ca.DM(self._model.curvature), step, step)
        errors = ca.mtimes(corrections(after, centre) - corrections(before, centre), step)
        error = ca.dot(errors, tk.column([1.0, before["multipliers"]]))
        doubt = _DEVIATIONS**2 * ca.bilin(after["covariance"], step, step)
        ratio = 1 + before["calm"] * error * expected / (expected**2 + doubt + TINY)
        return tk.clip(before["curvature"] * tk.clip(ratio, 0.5, 2.0), *_CURVATURES)

    def _moved(self, state: pw.State, when: pw.Expr, swings: pw.Expr) -> dict[str, pw.Expr]:
        """What changes in the state as the centre goes a part of Newton's step."""
        model, centre, curvature = self._model, state["centre"], state["curvature"]
        gradients = self._predicted(state) + self._parts.filter.corrections(state, centre)
        scaled = ca.vertcat(gradients[0, :] / curvature, gradients[1:, :])
        found = newton_step(model, centre, scaled, state["offsets"], swings, state["duals"])
        step, duals = (ca.if_else(when, part, 0) for part in found)
        multipliers = curvature * duals[: len(model.equality), :]
        when = when * tk.finite(step, duals)
        share = state["pace"] * self.gain * min(3 * model.dt / self._parts.constraint_lag, 1)
        step = shortened(step, LONGEST_MOVE * model.input_range)
        move = ca.if_else(when, ca.fmin(share, 1) * step, 0.0)
        bent = curvature * ca.mtimes(ca.DM(model.curvature), move)
        effects = ca.mtimes(gradients, move)
        effects[0] += ca.dot(bent, move) / 2
        return {
            **{name: state[name] + effects for name in ("offsets", "reference", "ahead")},
            "centre": centre + move,
            "unsettled": self._parts.upsets.slowest_decay * state["unsettled"] + move,
            "slope": state["slope"] + bent,
            "multipliers": ca.if_else(when, multipliers, state["multipliers"]),
            "duals": ca.if_else(when, duals, state["duals"]),
        }


BLOCKS = {"extremum-seeking": ExtremumSeeking}
