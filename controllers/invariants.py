"""Explicit real-time optimization: controlled variables that are zero at the optimum.

Source: Jäschke, Narasimhan and Skogestad, "Explicit Real-Time Optimization" (slides, NTNU).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import optimum_at


@dataclass(frozen=True)
class Invariants(pw.Block):
    """Writes a region's measurement invariants: held at zero, they leave no steady-state loss.

    The region is that of the model's optimum, with the disturbances in the table `at` if given.
    Other blocks must hold its active constraints. There is one of `outputs` for each of `inputs`,
    those that the constraints leave free. Each is scaled like the cost's gradient in its input, so
    it rises with that input.

    The invariants hold the applied inputs and the `measurements`, by default all sensors. They
    are exact polynomials, found by elimination within `time_limit` seconds, and do not depend on
    the parameters listed in `unknown`. With `linear = true` they are of first order, which works
    for any plant.
    """

    outputs: tuple[str, ...]
    at: dict[str, float] | None = None
    inputs: tuple[str, ...] | None = None
    measurements: tuple[str, ...] | None = None
    unknown: tuple[str, ...] | None = None
    linear: bool = False
    time_limit: float = 30.0
    _found: tuple[pw.Invariant, ...] = field(default=(), repr=False, compare=False)
    _sources: dict[str, str] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.linear and self.unknown:
            raise pw.InputError("unknown has no effect with linear = true; remove one")
        if not self.outputs:
            raise pw.InputError("outputs: give a name for each invariant")

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        optimum = optimum_at(optimum, self.at)
        found = self._invariants_at(optimum)
        if len(found) != len(self.outputs):
            raise pw.InputError(
                f"outputs: the active constraints ({', '.join(optimum.active) or 'none'}) leave "
                f"{len(found)} invariant(s), not {len(self.outputs)}; change outputs, or give "
                "disturbances of the region that you mean in at"
            )
        sensors = [sensor.name for sensor in optimum.plant.sensors]
        measured = sensors if self.measurements is None else set(sensors) & {*self.measurements}
        used = (name for invariant in found for name in invariant.signals)
        return replace(
            self,
            inputs=tuple(invariant.input for invariant in found),
            _found=found,
            _sources={name: name if name in measured else tk.APPLIED + name for name in used},
        )

    def reads(self) -> Sequence[str]:
        return list(self._sources.values())

    def writes(self) -> Sequence[str]:
        return self.outputs

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        known = {name: signals[source] for name, source in self._sources.items()}
        return state, {name: c(known) for name, c in zip(self.outputs, self._found, strict=True)}

    def settings(self) -> dict[str, Any]:
        region = {"active": self._found[0].active} if self._found else {}
        return {k: v for k, v in super().settings().items() if k != "time_limit"} | region

    def _invariants_at(self, optimum: pw.Optimum) -> tuple[pw.Invariant, ...]:
        keys = {"measurements": self.measurements, "inputs": self.inputs}
        if self.linear:
            return pw.linear_invariants(optimum, **keys)
        unknown = self.unknown or ()
        return pw.invariants(optimum, unknown=unknown, time_limit=self.time_limit, **keys)


BLOCKS = {"invariants": Invariants}
