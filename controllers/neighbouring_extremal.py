"""Neighbouring-extremal feedback: first-order corrections of the optimal inputs.

Source: de Oliveira, Jäschke and Skogestad, "Neighbouring-Extremal Control for Steady-State
Optimization Using Noisy Measurements", 2015. The noise-free form is that of Gros, Srinivasan and
Bonvin (2009), as they restate it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import optimum_at, positions

_NEGLIGIBLE = 1e-9  # in matrices that are scaled to one


@dataclass(frozen=True)
class NeighbouringExtremal(pw.Block):
    """Moves the free inputs to the optimum that a linear estimate of the disturbances implies.

        Δd = H₁ (Δy − G Δu),    next Δu = −Juu⁻¹ Jud Δd = K_y Δy + K_u Δu

    Δ is the deviation from the model's optimum, with the disturbances in the table `at` if given,
    and G the steady-state gain from u to y. The law is for a steady state. It is applied once a
    `period`, by default every sample.

    u are the `inputs`: by default all or, if constraints are active, those that best span the
    freedom left. Other blocks must hold those constraints. `outputs` sends the moves to other
    names, such as a filter's or a selector's. y are the `measurements`: sensors, by default all,
    and inputs that other loops move.

    H₁ gives the least mean squared error for these standard deviations, each a table by name:
    `disturbance_sd` (by default a quarter of the range), `measurement_sd` (the sensor's noise and
    bias together) and `input_sd`, the error in delivering a command (none). With
    `noise_optimal = false`, H₁ is the pseudo-inverse of the gain from d to y.
    """

    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None
    measurements: tuple[str, ...] | None = None
    at: dict[str, float] | None = None
    period: pw.Time | None = None
    noise_optimal: bool = True
    disturbance_sd: dict[str, float] | None = None
    measurement_sd: dict[str, float] | None = None
    input_sd: dict[str, float] | None = None
    _nominal: dict[str, float] = field(default_factory=dict, repr=False, compare=False)
    _gains: dict[str, tk.Array] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key in ("disturbance_sd", "measurement_sd", "input_sd"):
            table = getattr(self, key) or {}
            if table and not self.noise_optimal:
                raise pw.InputError(f"{key} has no effect with noise_optimal = false; remove one")
            for name, sd in table.items():
                if not 0 <= sd < math.inf:
                    raise pw.InputError(f"{key}.{name} is {sd:g}; give zero or more")

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        optimum = optimum_at(optimum, self.at)
        local = self._local_model(optimum)
        outputs = local.inputs if self.outputs is None else self.outputs
        if len(outputs) != len(local.inputs):
            raise pw.InputError(f"outputs: give one name for each of {', '.join(local.inputs)}")
        sensitivity, estimator = _sensitivity(local), self._estimator(optimum, local)
        k_y = sensitivity @ estimator
        h, k_u = np.c_[estimator, -estimator @ local.Gy], -k_y @ local.Gy
        sensors, signals = [sensor.name for sensor in optimum.plant.sensors], optimum.signals
        nominal = {n if n in sensors else tk.APPLIED + n: signals[n] for n in local.measurements}
        return replace(
            self,
            inputs=local.inputs,
            outputs=outputs,
            measurements=local.measurements,
            _nominal=nominal | {tk.APPLIED + name: signals[name] for name in local.inputs},
            _gains={"H": h, "K_y": k_y, "K_u": k_u},
        )

    def reads(self) -> Sequence[str]:
        return list(self._nominal)

    def writes(self) -> Sequence[str]:
        return self.outputs or ()

    def initial(self, signals: pw.Signals) -> pw.State:
        held = ca.vcat([signals[tk.APPLIED + name] for name in self.inputs or ()])
        return {"waited": 0.0, "held": held}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        deviations = ca.vcat([signals[name] - value for name, value in self._nominal.items()])
        gains = ca.DM(np.c_[self._gains["K_y"], self._gains["K_u"]])
        optimal = ca.DM([self._nominal[tk.APPLIED + name] for name in self.inputs or ()])
        # Half a sample of slack keeps rounding from putting an update off.
        due = state["waited"] >= ca.fmax((dt if self.period is None else self.period) - dt / 2, dt)
        held = ca.if_else(due, optimal + ca.mtimes(gains, deviations), state["held"])
        after = {"waited": ca.if_else(due, dt, state["waited"] + dt), "held": held}
        return after, dict(zip(self.writes(), ca.vertsplit(held), strict=True))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {name: gain.tolist() for name, gain in self._gains.items()}

    def _local_model(self, optimum: pw.Optimum) -> pw.LocalModel:
        plant = optimum.plant
        sensors = [sensor.name for sensor in plant.sensors]
        chosen = sensors if self.measurements is None else list(dict.fromkeys(self.measurements))
        for name in chosen:
            if name not in sensors and name not in optimum.inputs:
                raise pw.unknown("sensor", name, sensors)
        if not chosen or not plant.disturbances:
            raise pw.InputError("the method needs a measurement and a disturbance; add what lacks")
        local = pw.local_model(optimum, inputs=self.inputs, measurements=chosen)
        if not local.inputs:
            raise pw.InputError(
                f"the active constraints ({', '.join(optimum.active)}) leave no input free; "
                "remove this block, or give disturbances of another region in at"
            )
        for name in chosen:
            if name in local.inputs and name not in sensors:
                raise pw.InputError(f"measurements: {name} is this block's own input; remove it")
        return local

    def _estimator(self, optimum: pw.Optimum, local: pw.LocalModel) -> tk.Array:
        """H₁, shape (disturbances, measurements)."""
        effects = local.Gyd * [variable.size for variable in optimum.plant.disturbances]
        optimal = optimum.signals[list(local.measurements)].to_numpy()
        sizes = np.abs(np.c_[optimal, effects]).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        rank = np.linalg.matrix_rank(effects / sizes, tol=_NEGLIGIBLE)
        if rank < (1 if self.noise_optimal else len(local.disturbances)):
            other = "" if self.noise_optimal or not rank else ", or set noise_optimal = true"
            raise pw.InputError(
                f"too few measurements: {', '.join(local.measurements)} cannot tell "
                f"{', '.join(local.disturbances)}; add a measurement{other}"
            )
        if not self.noise_optimal:
            return np.linalg.pinv(local.Gyd)
        declared = {s.name: math.hypot(s.noise, s.bias) for s in optimum.plant.sensors}
        errors = {name: declared.get(name, 0.0) for name in local.measurements}
        spreads = dict(zip(local.disturbances, local.Wd / 2, strict=True))
        w_d = _deviations("disturbance", spreads, self.disturbance_sd)
        w_n = _deviations("measurement", errors, self.measurement_sd)
        w_du = _deviations("input", dict.fromkeys(local.inputs, 0.0), self.input_sd)
        # The paper's Wu drops out: the commands are known exactly, so H₂ = −H₁ G whatever it is.
        x = np.c_[local.Gyd @ w_d, w_n, local.Gy @ w_du] / sizes
        return np.asarray(w_d @ np.linalg.pinv(x, rcond=1e-12)[: len(w_d)] / sizes.T)


def _sensitivity(local: pw.LocalModel) -> tk.Array:
    """How the optimal inputs move with the disturbances."""
    scale = np.sqrt(tk.row_sizes(np.diag(local.Juu)[:, None]))
    if np.linalg.eigvalsh(local.Juu / scale / scale.T).min() < _NEGLIGIBLE:
        raise pw.InputError(
            f"the Hessian of the cost in {', '.join(local.inputs)} is singular, so the optimum "
            "is not unique; give each input a cost or a constraint"
        )
    return np.asarray(-np.linalg.solve(local.Juu, local.Jud))


def _deviations(
    kind: str, usual: Mapping[str, float], given: Mapping[str, float] | None
) -> tk.Array:
    """A diagonal matrix of standard deviations."""
    positions(kind, given or (), list(usual), f"{kind}_sd")
    chosen = {**usual, **(given or {})}
    for name, sd in chosen.items():
        if math.isinf(sd):
            raise pw.InputError(
                f"{name} has no range; give it lower and upper in the plant, or a {kind}_sd"
            )
    return np.diag(list(chosen.values()))


BLOCKS = {"neighbouring-extremal": NeighbouringExtremal}
