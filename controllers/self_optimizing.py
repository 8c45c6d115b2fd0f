"""Self-optimizing control: hold the measurement combinations that lose the least."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers.pid import PI

_TIME_LIMIT = 60.0  # seconds; many sensors without error can make a proof take hours


@dataclass(frozen=True)
class SelfOptimizing(pw.Block):
    """c = H y of the best `size` measurements, or of named ones, under SIMC-tuned PI control.

    H has the least average loss at the model's optimum (see `pw.select`), and y is the deviation
    from that optimum, so each c has the setpoint zero. Give `size`, and optionally the `candidates`
    to choose from, or give the `measurements`. Other blocks must hold the active constraints and
    the levels; list them first, so that they are closed when these loops are tuned.

    `mv` are the inputs that this leaves free. Each gets the signal `c.INPUT` and a `pi` block with
    the closed-loop time constant `tau_c`. Each c gives weight one to a measurement that no other c
    uses, paired by relative gain. With `decouple = true`, H Gy = I instead: at steady state each
    input moves only its own c, but on an ill-conditioned plant such as a column the loops then
    interact strongly. With `outputs`, one name for each of `mv`, it writes those signals and closes
    no loop.

    It reports `local_loss`, the predicted steady-state loss in the unit of the plant's cost, and
    whether the subset was `proven` best within a minute.
    """

    mv: tuple[str, ...]
    size: int | None = None
    measurements: tuple[str, ...] | None = None
    candidates: tuple[str, ...] | None = None
    decouple: bool = False
    tau_c: pw.Time | None = None
    outputs: tuple[str, ...] | None = None
    _H: tuple[tuple[float, ...], ...] = ()
    _nominal: tuple[float, ...] = ()
    _found: dict[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if (self.size is None) == (self.measurements is None):
            raise pw.InputError("give either size, for the best so many, or the measurements")
        if self.measurements is not None and self.candidates is not None:
            raise pw.InputError(
                "candidates go with size; leave them out when measurements are named"
            )
        if self.outputs is not None and len(self.outputs) != len(self.mv):
            raise pw.InputError(f"outputs: give {len(self.mv)} name(s), one for each of mv")
        if self.outputs is not None and self.tau_c is not None:
            raise pw.InputError("tau_c has no effect with outputs; give it to your own pi blocks")

    def derive(self, optimum: pw.Optimum, dt: float) -> Sequence[pw.Block]:
        if self._H:
            return [self]
        local = pw.local_model(optimum, inputs=self.mv)
        found = pw.select(
            local,
            self.size,
            only=self.measurements,
            candidates=self.candidates,
            time_limit=_TIME_LIMIT,
        )
        H = found.H[0]
        outputs = self.outputs or tuple(f"c.{name}" for name in self.mv)
        combination = replace(
            self,
            size=None,
            measurements=tuple(H.columns),
            candidates=None,
            tau_c=None,
            outputs=outputs,
            _H=self._paired(H, local),
            _nominal=tuple(optimum.signals[H.columns]),
            _found={"local_loss": local.loss(H), "proven": bool(found.subsets["proven"].iloc[0])},
        )
        pairs = zip(outputs, self.mv, strict=True)
        loops = [PI(cv, mv, setpoint=0.0, tau_c=self.tau_c) for cv, mv in pairs]
        return [combination] if self.outputs else [combination, *loops]

    def reads(self) -> Sequence[str]:
        return self.measurements or ()

    def writes(self) -> Sequence[str]:
        return self.outputs or self.mv

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        y = [signals[name] - at for name, at in zip(self.reads(), self._nominal, strict=True)]
        c = (sum(weight * value for weight, value in zip(row, y, strict=True)) for row in self._H)
        return state, dict(zip(self.writes(), c, strict=True))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"H": [list(row) for row in self._H]} | self._found

    def _paired(self, H: pd.DataFrame, local: pw.LocalModel) -> tuple[tuple[float, ...], ...]:
        """H with its rows in the order of the inputs that control them."""
        weights = H.to_numpy(float)
        gains = weights @ local.only(list(H.columns)).Gy
        rows = np.linalg.solve(gains, weights) if self.decouple else weights[tk.pair_by_rga(gains)]
        return tuple(map(tuple, rows.tolist()))


BLOCKS = {"self-optimizing": SelfOptimizing}
