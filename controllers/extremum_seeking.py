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
from plantwide.controllers._rto.excitation import LONGEST_MOVE, probe_sizes
from plantwide.controllers._rto.meters import Meter, Scatter
from plantwide.controllers._vectors import numbers, shortened

_SETTLING_TIMES = 2.0  # in a period of the fastest sinusoid
_LEAST_SAMPLES = 8  # in a period of the fastest sinusoid
_LAGS = 4.0  # time constants in a pause
_SURE = 0.1  # of the dither's effect: a misfit that cannot have caused it
_HASTE, _CALMING = 0.25, 1.25  # the shortest cycle, as a share of a full one; its growth
_UPSET = 4.0  # swings and deviations of noise, beyond which a disturbance has come
_SWEEPS = 20
_BOOSTS = (0.25, 6.0)


class _Linearised(NamedTuple):
    """The constraint value + normalᵀ move <= 0."""

    normal: pw.Expr
    value: pw.Expr
    least_multiplier: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ExtremumSeeking(Supervisor):
    """Walks downhill on the measured cost. The model serves only to choose its settings.

    In a cycle it waits for `pause`, and then adds k periods of a sinusoid to its k-th variable,
    within `period`. A fit gives the gradients of the cost and of the constraints. The step that
    follows is `gain` times Newton's, within the limits and the constraints, less the dither's
    swing. Steps grow while they keep their direction, and shrink when they turn. A cycle that
    fits badly keeps the old gradients and only returns to the constraints; a large disturbance
    ends it at once. Both count as `cycle_disturbed`. The next cycle is then a quarter as long, and
    those after it grow back.

    By default `pause` is the plant's settling time, the fastest sinusoid takes twice that,
    and the table `amplitudes` comes from the sensors' noise. `measured` is as for
    `modifier-adaptation`, and `inputs`, `setpoints` and `held` are as for `hybrid-rto`. It is slow:
    give each constraint that matters a loop beneath it.
    """

    period: pw.Time | None = None
    pause: pw.Time | None = None
    gain: pw.Tunable = 0.7
    amplitudes: dict[str, float] = field(default_factory=dict)
    measured: dict[str, str] = field(default_factory=dict)
    _meter: Meter = field(default=UNSET, repr=False, compare=False)
    _scatter: Scatter = field(default=UNSET, repr=False, compare=False)
    _noise: tk.Array = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not 0 < self.gain < np.inf:
            raise pw.InputError(f"gain is {self.gain:g}; give a number above 0")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        model = self._model_at(optimum, dt)
        model.check_settles()
        least = _LEAST_SAMPLES * len(model.dof) * dt
        if self.period is not None and self.period < least:
            raise pw.InputError(f"period is {self.period:g}; give {least:g} or more")
        meter = Meter.of(model, self.measured)
        scatter = Scatter(tuple(meter.writes()))
        return [meter, scatter, replace(self, _model=model, _meter=meter, _scatter=scatter)]

    def dithers(self) -> bool:
        return True

    def needs_tuning(self) -> bool:
        return self._noise is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        model = self._model
        pause = self.pause or model.samples(self._meter.dynamics(loops).settling_time)
        fastest = model.samples(_SETTLING_TIMES * pause, _LEAST_SAMPLES)
        period, noise = self.period or len(model.dof) * fastest, self._meter.noise()
        in_a_cycle, blind = 2 * noise * np.sqrt(model.dt / period), self._meter.blind()
        amplitudes = probe_sizes(model, in_a_cycle, self.amplitudes, "amplitudes", blind=blind)
        return replace(self, pause=pause, period=period, amplitudes=amplitudes, _noise=noise)

    def cycle_time(self) -> float:
        """The time that a full update of the decision variables takes, once the block is tuned."""
        return (self.pause or 0.0) + (self.period or 0.0)

    def reads(self) -> Sequence[str]:
        return [*self._meter.writes(), *self._scatter.writes(), *self._model.dof.applied()]

    def writes(self) -> Sequence[str]:
        dof = self._model.dof
        return [*dof.decision_variables, dof.named(tk.EVENT + "cycle_disturbed")]

    def initial(self, signals: pw.Signals) -> pw.State:
        model = self._model
        n_rows, n = model.gains.shape
        return {
            "centre": tk.stacked(signals, model.dof.applied()),
            "clock": self.pause,  # the plant starts at rest
            "share": 1.0,
            "reference": tk.stacked(signals, self._meter.writes()),
            "moments": ca.SX.zeros(2 * n + 3, 2 * n + 3 + n_rows),
            "squares": ca.SX.zeros(n_rows),
            "scatter": ca.SX.zeros(n_rows),
            "gradients": ca.SX(model.gains),
            "move": ca.SX.zeros(n),
            "pressing": ca.SX(model.gains[0]),
            "boost": 1.0,
            "swings": ca.SX.zeros(n_rows),
        }

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        values = tk.stacked(signals, self._meter.writes())
        pause, period = state["share"] * self.pause, state["share"] * self.period
        phase, next_phase = ((state["clock"] + t - pause) / period for t in (0, dt / 2))
        dithering, done = phase > 0, next_phase > 1
        change, least = values - state["reference"], self._least_share(dt)
        upset = dithering * (1 - done) * (state["share"] > least) * self._upset(state, change)
        going_on = ca.logic_and(dithering, ca.logic_not(done + upset))
        angles = 2 * np.pi * phase * ca.DM(np.arange(1, len(self._model.dof) + 1))
        # Cosines take up the plant's lag, a tail what is left of the last step, and a line a drift.
        tail = ca.exp(-ca.fmax(phase, 0) * self._time_constants(state))
        terms = tk.column([ca.sin(angles), ca.cos(angles), tail, phase - 1, 1.0])
        moments = state["moments"] + ca.mtimes(terms, tk.column([terms, change]).T)
        scatter = state["scatter"] + tk.stacked(signals, self._scatter.writes())
        sums = {"moments": moments, "squares": state["squares"] + change**2, "scatter": scatter}
        updated, trusted = self._update({**state, **sums})
        after = {name: ca.if_else(done, value, state[name]) for name, value in updated.items()}
        after |= {name: ca.if_else(going_on, v, 0 * state[name]) for name, v in sums.items()}
        after["reference"] = ca.if_else(dithering, state["reference"], values)
        after["clock"] = ca.if_else(done + upset, 0.0, state["clock"]) + dt
        disturbed = upset + done * (1 - trusted)
        longer = ca.if_else(done, ca.fmin(_CALMING * state["share"], 1), state["share"])
        after["share"] = ca.if_else(disturbed, least, longer)
        dither = going_on * self._amplitudes * ca.sin(angles)
        decisions = tk.clip(after["centre"] + dither, *self._model.dof.limits)
        outputs = [*tk.entries(decisions), disturbed]
        return after, dict(zip(self.writes(), outputs, strict=True))

    @property
    def _amplitudes(self) -> tk.Array:
        return numbers(self.amplitudes, self._model.dof.decision_variables)

    def _least_share(self, dt: float) -> pw.Expr:
        """That of a full cycle which the first one after a disturbance takes."""
        period: pw.Expr = self.period
        return ca.fmin(ca.fmax(_HASTE, _LEAST_SAMPLES * len(self._model.dof) * dt / period), 1)

    def _time_constants(self, state: pw.State) -> pw.Expr:
        """How many of the plant's there are in this cycle's period, as `pause` has it."""
        period: pw.Expr = self.period
        return _LAGS * ca.fmax(period / self.pause, 2) * state["share"]

    @property
    def _swings(self) -> tk.Array:
        """How far the dither moves the cost and each constraint, by the model."""
        model, amplitudes = self._model, self._amplitudes
        swings = np.abs(model.gains) @ amplitudes
        swings[0] += amplitudes @ np.abs(model.curvature) @ amplitudes
        return np.asarray(swings)

    def _upset(self, state: pw.State, change: pw.Expr) -> pw.Expr:
        """Whether the cost or a constraint has moved by more than the dither and noise explain."""
        swings = ca.fmax(self._swings, state["swings"])
        count = state["moments"][-1, state["moments"].size1() - 1]
        noise = ca.fmax(self._noise, ca.sqrt(state["scatter"] / ca.fmax(count, 1)))
        beyond = ca.fabs(change) > _UPSET * (swings + 2 * noise)
        return (count > _LEAST_SAMPLES) * ca.logic_any(beyond * (self._swings > 0))

    def _update(self, state: pw.State) -> tuple[pw.State, pw.Expr]:
        """The state after a cycle that ends now, and whether its fit is to be trusted."""
        model = self._model
        n, amplitudes = len(model.dof), self._amplitudes
        gram, products = ca.horzsplit(state["moments"], [0, 2 * n + 3, state["moments"].size2()])
        fit = ca.ldl_solve(products, *ca.ldl(ca.triu2symm(ca.triu(gram)), False))
        unexplained = (state["squares"] - ca.sum1(fit * products).T) / gram[-1, -1]
        swings = ca.fmax(self._swings / 2, _SURE * ca.sum1(ca.fabs(fit[:n, :])).T)
        unmoved = np.where(self._swings > 0, 0.0, np.inf)
        variances = ca.fmax(self._noise**2, state["scatter"] / gram[-1, -1])
        allowed = 1.5**2 * variances + swings**2 + unmoved
        trusted = ca.logic_and(tk.finite(fit), ca.mmax(unexplained / allowed) < 1)
        # Behind a first-order lag, the part out of phase tells what the part in phase has lost.
        lags = 2 * np.pi * ca.DM(np.arange(1, n + 1)) / self._time_constants(state)
        static = fit[:n, :] - ca.mtimes(ca.diag(lags), fit[n : 2 * n, :])
        fitted = ca.mtimes(static.T, np.diag(1 / amplitudes))
        # The shorter a cycle, the more its gradients are spoilt by lags, and the less they count.
        news = ca.if_else(trusted, state["share"] * (fitted - state["gradients"]), 0)
        gradients = state["gradients"] + news
        at_end = state["reference"] + fit[-1, :].T
        uphill = ca.if_else(trusted, state["boost"] * gradients[0, :].T, state["pressing"])
        move = self._move(state, uphill, gradients, at_end)
        # What is left of the gradient after the step only presses against the constraints.
        pressing = uphill + ca.mtimes(ca.DM(model.curvature), move) / self.gain
        move, pressing = (ca.if_else(tk.finite(move), v, 0.0) for v in (move, pressing))
        move = shortened(move, LONGEST_MOVE * model.input_range)
        onward = ca.dot(move / model.input_range, state["move"] / model.input_range) >= 0
        boost = ca.if_else(trusted, state["boost"] * ca.if_else(onward, 1.3, 0.4), 1.0)
        boost, centre = tk.clip(boost, *_BOOSTS), state["centre"] + move
        gradients[0, :] += ca.mtimes(ca.DM(model.curvature), move).T  # where the step leads
        after = {"gradients": gradients, "move": move, "pressing": pressing, "boost": boost}
        seen = ca.if_else(trusted, ca.sum1(ca.fabs(fit[: 2 * n, :])).T, state["swings"])
        return after | {"centre": centre, "swings": seen}, trusted

    def _move(
        self, state: pw.State, uphill: pw.Expr, gradients: pw.Expr, values: pw.Expr
    ) -> pw.Expr:
        """Newton's step, within the limits and the constraints, less the dither's swing."""
        model = self._model
        amplitudes, inverse = self._amplitudes, ca.DM(np.linalg.inv(model.curvature))
        rows = []
        for i in np.flatnonzero(model.gains[1:].any(axis=1)).tolist():
            normal = gradients[i + 1, :].T
            if model.equality[i]:
                rows.append(_Linearised(normal, values[i + 1], least_multiplier=-np.inf))
            else:
                swing = ca.dot(ca.fabs(normal), amplitudes)
                rows.append(_Linearised(normal, values[i + 1] + swing))
        for side, limits in zip((-1.0, 1.0), model.dof.limits, strict=True):
            for j in np.flatnonzero(np.isfinite(limits)).tolist():
                beyond = side * (state["centre"][j] - limits[j]) + amplitudes[j]
                rows.append(_Linearised(side * ca.SX.eye(len(limits))[:, j], beyond))
        return _hildreth(-self.gain * ca.mtimes(inverse, uphill), inverse, rows)


def _hildreth(move: pw.Expr, inverse: pw.Expr, rows: Sequence[_Linearised]) -> pw.Expr:
    """Hildreth's method for a QP, from its unconstrained solution and its inverse Hessian."""
    directions, multipliers = [ca.mtimes(inverse, row.normal) for row in rows], [0.0] * len(rows)
    dual_gains = [
        ca.fmax(ca.dot(row.normal, direction), np.finfo(float).tiny)
        for row, direction in zip(rows, directions, strict=True)
    ]
    for _ in range(_SWEEPS):
        for i, row in enumerate(rows):
            g = row.value + ca.dot(row.normal, move)
            new = ca.fmax(multipliers[i] + g / dual_gains[i], row.least_multiplier)
            move, multipliers[i] = move - (new - multipliers[i]) * directions[i], new
    return move


BLOCKS = {"extremum-seeking": ExtremumSeeking}
