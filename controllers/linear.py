"""Any linear controller: a python-control system, a transfer function or state-space matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import UNSET
from plantwide.controllers._state_space import Sampled, StateSpace

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Linear(pw.Block):
    """A linear controller K, continuous or discrete, with anti-windup and a bumpless start.

        mv = starting mv + K × (setpoint − cv)

    K is given by `num` and `den` (coefficients, highest power first), by `A`, `B`, `C` and `D`,
    or in Python as a python-control `system`. It is in s, with the plant's time unit, and is
    sampled by Tustin's rule; or it is in z, if it has a period `dt` of one or more samples.

    `cv` and `mv` are names or lists of names; by default a system's own labels. Each `setpoint` is
    a number, a list of events or a block's output; by default its `cv` at the model's optimum.
    A first error that K integrates does not move `mv` at once; any other moves it by K's
    steady-state gain. With `bumpless = false`, K starts from a zero state instead.

    With `anti_windup`, what a limit or a selector takes from `mv` corrects K's state.
    """

    cv: str | tuple[str, ...] = ()
    mv: str | tuple[str, ...] = ()
    system: Any = field(default=None, metadata={"python_only": True})
    setpoint: float | str | tuple[float | str, ...] | None = None
    num: tuple[float, ...] | None = None
    den: tuple[float, ...] | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    dt: pw.Time | None = None
    bumpless: bool = True
    anti_windup: bool = True
    _sampled: Sampled = field(default=UNSET, repr=False, compare=False)
    _samples: int = field(default=1, repr=False, compare=False)

    def __post_init__(self) -> None:
        given = {k for k in ("system", "num", "den", *"ABCD") if getattr(self, k) is not None}
        if given not in ({"system"}, {"num", "den"}, {*"ABC"}, {*"ABCD"}, {"D"}):
            raise pw.InputError("give either num and den, or A, B, C and D, or a system")
        if self.system is not None and self.dt is not None:
            raise pw.InputError("a system has its own dt; remove this one")
        if self.system is None and not (self.cv and self.mv):
            raise pw.InputError(f"the key {'mv' if self.cv else 'cv'!r} is missing; add it")
        outputs, inputs = self._realised().D.shape
        counts = {"cv": (self._cvs, inputs), "mv": (self._mvs, outputs)}
        for key, (items, count) in {**counts, "setpoint": (self._setpoints, inputs)}.items():
            if len(items) != count and getattr(self, key) is not None:
                raise pw.InputError(
                    f"{key}: got {len(items)}, but the controller has {inputs} input(s) and "
                    f"{outputs} output(s); give {count}"
                )

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        period = self.dt if self.system is None else self.system.dt
        if not period:
            return replace(self, _sampled=self._realised().by_tustin(dt).for_control())
        samples = 1 if period is True else tk.whole_samples(period, dt, "dt")
        return replace(self, _sampled=self._realised().for_control(), _samples=samples)

    def reads(self) -> Sequence[str]:
        return (*self._cvs, *(tk.APPLIED + name for name in self._mvs), *self.relays())

    def writes(self) -> Sequence[str]:
        return self._mvs

    def initial(self, signals: pw.Signals) -> pw.State:
        k, error, applied = self._sampled, self._error(signals), self._applied(signals)
        error = error if self.bumpless else 0 * error
        x = ca.DM(k.steady) @ error
        # Only integral action can make up for an error that the bias takes up.
        absorbed = (k.C @ k.steady + k.D) * k.integrated
        state = {"bias": applied - ca.DM(absorbed) @ error}
        state["x"] = x - self._correction @ applied
        return state | ({"wait": 0.0, "held": applied} if self._samples > 1 else {})

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        k, error = self._sampled, self._error(signals)
        # The correction by (applied − mv) is made in two halves, as `applied` comes a sample late.
        x = state["x"] + self._correction @ self._applied(signals)
        mv = state["bias"] + ca.DM(k.C) @ x + ca.DM(k.D) @ error
        after = {**state, "x": ca.DM(k.A) @ x + ca.DM(k.B) @ error - self._correction @ mv}
        if self._samples > 1:
            acting = {**after, "wait": self._samples - 1, "held": mv}
            waiting = {**state, "wait": state["wait"] - 1}
            after = {n: ca.if_else(state["wait"] < 0.5, acting[n], waiting[n]) for n in state}
            mv = after["held"]
        return after, dict(zip(self._mvs, ca.vertsplit(mv), strict=True))

    def needs_tuning(self) -> bool:
        return self.setpoint is None

    def tune(self, loops: pw.Loops) -> pw.Block:
        return replace(self, setpoint=tuple(map(loops.value, self._cvs)))

    def relays(self) -> Sequence[str]:
        return tuple(setpoint for setpoint in self._setpoints if isinstance(setpoint, str))

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        lost = self._applied(signals) - ca.vertcat(*(signals[mv] for mv in self._mvs))
        if self._sampled.inverse is None:
            return ca.if_else(ca.norm_inf(lost) > 0, self.at_rest(name, signals), signals[name])
        return signals[name] + (ca.DM(self._sampled.inverse) @ lost)[self._setpoints.index(name)]

    def at_rest(self, name: str, signals: pw.Signals) -> pw.Expr:
        return signals[self._cvs[self._setpoints.index(name)]]

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {"cv": ", ".join(self._cvs), "mv": ", ".join(self._mvs)}
        if settings.pop("system", None) is not None:
            settings |= self._realised()._asdict()
            if self.system.dt:
                settings["dt"] = self.system.dt
        if len(self._setpoints) == 1:
            settings["setpoint"] = self._setpoints[0]
        return settings | {"anti_windup": self._sampled.method if self.anti_windup else "none"}

    def _realised(self) -> StateSpace:
        if self.num is not None and self.den is not None:
            return StateSpace.of_fractions([[self.num]], [[self.den]])
        if self.system is None:
            return StateSpace.of_matrices(self.A, self.B, self.C, self.D)
        if all(hasattr(self.system, name) for name in ("num", "den", "input_labels")):
            return StateSpace.of_fractions(self.system.num, self.system.den)
        if all(hasattr(self.system, name) for name in (*"ABCD", "input_labels")):
            return StateSpace.of_matrices(*(getattr(self.system, name) for name in "ABCD"))
        raise pw.InputError(
            f"system: got a {type(self.system).__name__}; give a control.TransferFunction or a "
            "control.StateSpace or, in a file, num and den"
        )

    @property
    def _cvs(self) -> tuple[str, ...]:
        return _several(self.cv or self.system.input_labels)

    @property
    def _mvs(self) -> tuple[str, ...]:
        return _several(self.mv or self.system.output_labels)

    @property
    def _setpoints(self) -> tuple[float | str, ...]:
        items = () if self.setpoint is None else _several(self.setpoint)
        # A list of events is one setpoint, which the scenario turns into a signal.
        return items[:1] if all(isinstance(item, dict) for item in items) else items

    @property
    def _correction(self) -> ca.DM:
        return ca.DM(self._sampled.correction * self.anti_windup)

    def _error(self, signals: pw.Signals) -> pw.Expr:
        return tk.stacked(signals, self._setpoints) - tk.stacked(signals, self._cvs)

    def _applied(self, signals: pw.Signals) -> pw.Expr:
        return ca.vertcat(*(signals[tk.APPLIED + name] for name in self._mvs))


def _several(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)


BLOCKS = {"linear": Linear}
