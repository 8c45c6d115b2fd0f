"""Blocks that shape or combine signals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import casadi as ca

import plantwide as pw
from plantwide import toolkit as tk


@dataclass(frozen=True)
class _Shaper(pw.Block):
    """One signal in and one out, equal at steady state."""

    input: str
    output: str

    def reads(self) -> Sequence[str]:
        return (self.input, tk.APPLIED + self.output)

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def relays(self) -> Sequence[str]:
        return (self.input,)

    def follows(self) -> str | None:
        return self.input

    def at_rest(self, name: str, signals: pw.Signals) -> pw.Expr:
        return signals[tk.APPLIED + self.output]


@dataclass(frozen=True)
class Filter(_Shaper):
    """`output` is `input` after a first-order low-pass filter with unit gain and `time_constant`.

    output ← output + (1 − exp(−dt / time_constant)) × (input − output)

    With a time constant of zero, it passes `input` on unfiltered.
    """

    time_constant: pw.Time = field(metadata={"may_be_zero": True})

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"started": 0.0, "output": signals[tk.APPLIED + self.output]}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        share = state["started"] * (1 - ca.exp(-dt / ca.fmax(self.time_constant, 1e-3 * dt)))
        output = state["output"] + share * (signals[self.input] - state["output"])
        return {"started": 1.0, "output": output}, {self.output: output}

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        return signals[name] + signals[tk.APPLIED + self.output] - signals[self.output]


@dataclass(frozen=True)
class RateLimiter(_Shaper):
    """`output` follows `input`, but changes by at most `rate` per time unit."""

    rate: pw.Tunable

    def __post_init__(self) -> None:
        if self.rate <= 0:
            raise pw.InputError(f"rate is {self.rate:g}; give a number above zero")

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        last, move = signals[tk.APPLIED + self.output], self.rate * dt
        return state, {self.output: tk.clip(signals[self.input], last - move, last + move)}


@dataclass(frozen=True)
class Ratio(pw.Block):
    """Keeps `output` at `ratio` times the measured flow `input`.

    `ratio` is a number, or the output of a controller that trims it. By default it is the ratio
    at the model's optimum.
    """

    input: str
    output: str
    ratio: pw.Tunable | str | None = None

    def reads(self) -> Sequence[str]:
        return (self.input, *self.relays())

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        ratio = signals[self.ratio] if isinstance(self.ratio, str) else self.ratio
        return state, {self.output: ratio * signals[self.input]}

    def needs_tuning(self) -> bool:
        return self.ratio is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        if not (flow := loops.value(self.input)):
            raise pw.InputError(f"{self.input!r} is zero at the optimum; give the ratio")
        return replace(self, ratio=loops.value(tk.APPLIED + self.output) / flow)

    def relays(self) -> Sequence[str]:
        return (self.ratio,) if isinstance(self.ratio, str) else ()

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        flow = signals[self.input]
        return ca.if_else(flow != 0, signals[tk.APPLIED + self.output] / flow, 0.0)


@dataclass(frozen=True)
class Remainder(pw.Block):
    """`output` = `total` − `part`, so that one controller sets a total flow and another a share.

    `total` is another block's output, which then follows what was applied.
    """

    total: str
    part: str
    output: str

    def reads(self) -> Sequence[str]:
        return (self.total, self.part)

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        return state, {self.output: signals[self.total] - signals[self.part]}

    def relays(self) -> Sequence[str]:
        return (self.total,)

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        return signals[tk.APPLIED + self.output] + signals[self.part]


@dataclass(frozen=True)
class Combination(pw.Block):
    """Linear combinations c = H y of the signals `inputs`.

    `H` has a row for each of `outputs`, and a column for each of `inputs`. On the way to the
    plant, it adds feedforward to a controller's output, or decouples several.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    H: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if len(self.H) != len(self.outputs) or any(len(row) != len(self.inputs) for row in self.H):
            raise pw.InputError(
                f"H: give {len(self.outputs)} row(s), one for each output, "
                f"of {len(self.inputs)} numbers, one for each input"
            )
        if not all(math.isfinite(weight) for row in self.H for weight in row):
            raise pw.InputError("H: give finite numbers")

    def reads(self) -> Sequence[str]:
        return self.inputs

    def writes(self) -> Sequence[str]:
        return self.outputs

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        y = [signals[name] for name in self.inputs]
        c = [sum(weight * value for weight, value in zip(row, y, strict=True)) for row in self.H]
        return state, dict(zip(self.outputs, c, strict=True))


BLOCKS = {
    "filter": Filter,
    "rate-limiter": RateLimiter,
    "ratio": Ratio,
    "remainder": Remainder,
    "combination": Combination,
}
