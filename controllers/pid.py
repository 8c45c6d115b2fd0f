"""PI and PID control, tuned by SIMC wherever the gains are left out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca

import plantwide as pw
from plantwide import toolkit as tk

_FIXED = {"fixed": True}


@dataclass(frozen=True)
class PI(pw.Block):
    """Proportional-integral control of `cv` with `mv`, with anti-windup and a bumpless start.

        mv = b + gain × (setpoint − cv),    b ← b + (dt / integral_time) × (applied mv − b)

    The one update of b gives integral action while the loop is in control, and follows the
    applied value while a limit or a selector overrides it.

    `setpoint` is a number, or another block's output (a cascade); by default it is the value of
    `cv` at the model's optimum. It may also be a list of events, as a disturbance is, which start
    from that default. A `gain` or an `integral_time` that is left out comes from the
    SIMC rule for the closed-loop time constant `tau_c`. With `integral = false` it is a
    P controller: b is the starting input, so that a first error moves `mv` at once. With
    `bumpless = false`, b starts there with integral action too.

    `lower` and `upper` limit `mv`, and what they cut off is passed back to the blocks upstream.
    With a `period`, a multiple of the sample time, it acts that often and holds `mv` in between.
    With `external_reset = false`, b follows only its own limited output, and so winds up against
    anything further on, as many published structures do.
    """

    cv: str
    mv: str
    setpoint: pw.Tunable | str | None = None
    gain: pw.Tunable | None = None
    integral_time: pw.Time | None = None
    tau_c: pw.Time | None = field(default=None, metadata={"may_be_zero": True})
    integral: bool = True
    bumpless: bool = True
    _simc: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    lower: pw.Tunable | None = field(default=None, kw_only=True, metadata=_FIXED)
    upper: pw.Tunable | None = field(default=None, kw_only=True, metadata=_FIXED)
    period: pw.Time | None = field(default=None, kw_only=True, metadata=_FIXED)
    external_reset: bool = field(default=True, kw_only=True)
    _hold_lag: float = field(default=0.0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.gain is not None and not (self.gain and math.isfinite(self.gain)):
            raise pw.InputError(
                f"gain is {self.gain:g}; give a number other than 0, or leave it out"
            )
        if not self.integral and self.integral_time is not None:
            raise pw.InputError("integral_time has no effect with integral = false; remove one")
        if self.tau_c is not None and not (self._needs_simc() or self._simc):
            raise pw.InputError("tau_c has no effect when the gains are given; remove it or them")
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        if not lower < upper:
            raise pw.InputError(f"lower is {lower:g} and upper is {upper:g}; give lower < upper")

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        tk.whole_samples(self.period or dt, dt)
        for u in (u for u in optimum.plant.inputs if u.name == self.mv):
            above = self.lower is not None and self.lower > u.upper
            if above or (self.upper is not None and self.upper < u.lower):
                raise pw.InputError(
                    f"lower and upper leave {u.name} nothing; give limits that overlap its own, "
                    f"{u.lower:g} to {u.upper:g}"
                )
        return self

    def reads(self) -> Sequence[str]:
        return (self.cv, tk.APPLIED + self.mv, *self.relays())

    def writes(self) -> Sequence[str]:
        return (self.mv,)

    def initial(self, signals: pw.Signals) -> pw.State:
        # Without integral action, a bias that took up the first error would cancel the setpoint.
        absorbs = self.bumpless and self.integral
        kick = self.gain * (self._setpoint(signals) - signals[self.cv]) if absorbs else 0.0
        state = {"bias": signals[tk.APPLIED + self.mv] - kick, "push": 0.0, "started": 0.0}
        state |= {} if self.period is None else {"wait": 0.0}
        return state | ({"step_gain": self.gain} if self._limited() else {})

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        if self.period is None:
            after = self._act(state, signals, dt)
        else:
            acting = {**self._act(state, signals, self.period), "wait": self.period / dt - 1}
            waiting = {**state, "wait": state["wait"] - 1}
            after = {n: ca.if_else(state["wait"] < 0.5, acting[n], waiting[n]) for n in state}
        return after, {self.mv: self._output(after)}

    def averaged(self) -> pw.Block:
        if self.period is None:
            return self
        return replace(self, period=None, _hold_lag=self.period / 2)

    def needs_tuning(self) -> bool:
        return self.setpoint is None or self._needs_simc()

    def tune(self, loops: pw.Loops) -> pw.Block:
        found: dict[str, Any] = {"setpoint": loops.value(self.cv)}
        if self._needs_simc():
            found |= self._by_simc(loops)
        left_out = {name for name, value in vars(self).items() if value in (None, {})}
        return replace(self, **{name: found[name] for name in left_out & found.keys()})

    def relays(self) -> Sequence[str]:
        return (self.setpoint,) if isinstance(self.setpoint, str) else ()

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        output, gain = signals[self.mv], self.gain
        if self._limited():
            output, gain = signals["state.bias"] + signals["state.push"], signals["state.step_gain"]
        return signals[name] + (signals[tk.APPLIED + self.mv] - output) / gain

    def at_rest(self, name: str, signals: pw.Signals) -> pw.Expr:
        return signals[self.cv]

    def settings(self) -> dict[str, Any]:
        usual = {name for name in ("integral", "bumpless", "external_reset") if getattr(self, name)}
        return {k: v for k, v in super().settings().items() if k not in usual} | self._simc

    def _act(self, state: pw.State, signals: pw.Signals, dt: pw.Expr) -> dict[str, pw.Expr]:
        """The state after one action. The output is its bias plus its push."""
        bias, push = state["bias"], self.gain * (self._setpoint(signals) - signals[self.cv])
        if self._hold_lag:
            late = state["started"] * (self._hold_lag - dt / 2) / (self._hold_lag + dt / 2)
            push = push + late * (state["push"] - push)
        share = 0.0
        if self.integral_time is not None:
            applied = signals[tk.APPLIED + self.mv] if self.external_reset else self._output(state)
            share, behind = dt / self.integral_time, applied - bias
            # Following by more than the whole distance would swing, so the rest is integrated.
            bias = bias + state["started"] * ca.fmin(share, 1) * behind
            bias = bias + ca.fmax(share - 1, 0) * state["push"]
        after = {"bias": bias, "push": push, "started": 1.0}
        # How far a lasting error takes the output past its limit, per unit of that error.
        return after | ({"step_gain": self.gain * ca.fmax(share, 1)} if self._limited() else {})

    def _output(self, state: pw.State) -> pw.Expr:
        output = state["bias"] + state["push"]
        # Unlike fmin and fmax, this passes NaN on, and has a slope of 1 right at a limit.
        if self.lower is not None:
            output = ca.if_else(output < self.lower, self.lower, output)
        if self.upper is not None:
            output = ca.if_else(output > self.upper, self.upper, output)
        return output

    def _limited(self) -> bool:
        return self.lower is not None or self.upper is not None

    def _wants_derivative(self) -> bool:
        return False

    def _needs_simc(self) -> bool:
        return self.gain is None or (self.integral and self.integral_time is None)

    def _by_simc(self, loops: pw.Loops) -> dict[str, Any]:
        """The fields as the SIMC rule would set them."""
        try:
            process = loops.process(self.mv, self.cv)
            process = replace(process, sample_time=self.period or process.sample_time)
            tuning = pw.simc(process, self.tau_c, derivative=self._wants_derivative())
        except pw.SolveError as error:
            raise pw.InputError(f"cannot tune {self.cv!r} with {self.mv!r}: {error}") from None
        model = tuning.model
        about = {"process_gain": model.gain, "process_lag": model.lag, "process_delay": model.delay}
        if self.integral and self.gain is None and self.integral_time is None:
            about["Ms"] = tuning.peak  # it holds only for the rule's settings together
        return {
            "gain": tuning.gain,
            "integral_time": tuning.integral_time if self.integral else None,
            "derivative_time": tuning.derivative_time or None,
            "tau_c": tuning.tau_c,
            "_simc": about,
        }

    def _setpoint(self, signals: pw.Signals) -> pw.Expr:
        return signals[self.setpoint] if isinstance(self.setpoint, str) else self.setpoint


@dataclass(frozen=True)
class PID(PI):
    """PID control in series form: a PI that acts on a prediction of `cv`.

    The prediction is (T s + 1)/(T s / `filter_ratio` + 1) times `cv`, with T the `derivative_time`,
    so a change of setpoint gives no derivative kick. If the gains come from SIMC, so does T:
    it cancels the second lag of the process, and is left out if there is none. Zero gives a PI.
    """

    derivative_time: pw.Time | None = field(default=None, metadata={"may_be_zero": True})
    filter_ratio: pw.Tunable = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filter_ratio < 1:
            raise pw.InputError(f"filter_ratio is {self.filter_ratio:g}; give 1 or more")
        if self.derivative_time is None and not (self._needs_simc() or self._simc):
            raise pw.InputError('derivative_time is missing; add it, or use block = "pi"')

    def initial(self, signals: pw.Signals) -> pw.State:
        return {**super().initial(signals), "filtered": signals[self.cv]}

    def _act(self, state: pw.State, signals: pw.Signals, dt: pw.Expr) -> dict[str, pw.Expr]:
        horizon = 0.0 if self.derivative_time is None else self.derivative_time
        lag = horizon / self.filter_ratio
        slope = (signals[self.cv] - state["filtered"]) / (lag + dt)
        filtered = state["filtered"] + dt * slope
        after = super()._act(state, {**signals, self.cv: filtered + horizon * slope}, dt)
        return {**after, "filtered": filtered}

    def _wants_derivative(self) -> bool:
        return self.derivative_time != 0


BLOCKS = {"pi": PI, "pid": PID}
