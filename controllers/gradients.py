"""Steady-state gradients from a model, and their linear combinations as controlled variables.

Source: Krishnamoorthy and Skogestad, "Linear Combination of Gradients as Optimal Controlled
Variables", ESCAPE 30, 2020. Steady-state gradients travel between blocks as the signals
`gradient.cost.INPUT` and `gradient.CONSTRAINT.INPUT`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.setpoints import on_closed_plant, with_loops
from plantwide.controllers._feedback.steady_state import settled_gradients
from plantwide.controllers._keys import UNSET, gradient_function, positions
from plantwide.controllers._large_plants import is_large, slow_samples

_DEPENDENT = 1e-8  # smallest singular value of the scaled constraint gradients
_ROUNDING = 1e-14  # of a vector's length


def null_space(gradients: tk.Array) -> tk.Array:
    """An orthonormal N with gradients @ N = 0. The largest entry of each column is positive."""
    basis = np.linalg.qr(gradients.T, mode="complete").Q[:, len(gradients) :]
    return np.asarray(basis * np.sign(basis[np.abs(basis).argmax(axis=0), range(basis.shape[1])]))


@dataclass(frozen=True)
class ModelGradient(pw.Block):
    """Steady-state gradients of cost and constraints, from the estimate of a block such as `ekf`.

    It writes `gradient.cost.INPUT` and `gradient.CONSTRAINT.INPUT`: ∂z/∂u − (∂z/∂x) A⁻¹ B of the
    controllers' model, linearised at the estimate and the applied inputs. They need no steady
    state, and are exact at one if the model is. Where A is singular the last gradients are held,
    which is counted as `gradient_held`. They are computed once a `period`, as in `ekf`.

    If `settled`, the default on a large plant, they are those at the steady state of the applied
    inputs and the estimated disturbances. The linearisation follows that over some five periods,
    and the optimum's Hessian bridges the gap. The gradients then answer the inputs at once, and
    not with the plant's slowest mode.

    The table `inventories` names each integrating state, such as a level, with the input by which
    another loop keeps it. The gradients then include that input's response.

    `setpoints` names loops beneath the block that uses the gradients, each as SENSOR = "INPUT".
    Those loops are taken to be closed, and `setpoint.SENSOR` takes the place of each one's input.
    `inputs` are those that the block moves, by default all; `settled` takes the other setpoints
    to be at their sensors' estimated values.
    """

    inventories: dict[str, str] = field(default_factory=dict)
    setpoints: dict[str, str] = field(default_factory=dict, kw_only=True)
    inputs: tuple[str, ...] | None = field(default=None, kw_only=True)
    period: pw.Time | None = field(default=None, kw_only=True, metadata={"fixed": True})
    settled: bool | None = field(default=None, kw_only=True)
    _start: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    _samples: int = field(default=0, kw_only=True)
    _arguments: tuple[tuple[float | str, ...], ...] = ()
    _outputs: tuple[str, ...] = ()
    _gains: ca.Function = field(default=UNSET, repr=False, compare=False)
    _at_optimum: tuple[float, ...] = ()

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        (closed,) = with_loops([optimum], self.setpoints)
        settled = is_large(optimum.plant) if self.settled is None else self.settled
        if settled:
            gains, start = settled_gradients(optimum, self.inventories, self.setpoints, dt)
        else:
            gains, start = gradient_function(closed, self.inventories), np.zeros(0)
        names = [variable.name for variable in closed.plant.inputs]
        moved = names if self.inputs is None else self.inputs
        own = [tk.SETPOINT + sensor for sensor in self.setpoints] if settled else []
        led = [j for j in positions("input", moved, names, "inputs") if names[j] in own]

        symbols, s = optimum.plant.symbols(), ca.SX.sym("s", len(start))
        x, u = on_closed_plant(optimum.plant, self.setpoints, *symbols)
        u, setpoints = ca.SX(u), ca.SX.sym("setpoints", len(led))
        u[led, :] = setpoints
        results = gains(s, u, *symbols[2:]) if settled else [gains(x, u, *symbols[2:]), s]
        gains = ca.Function("gains", [s, *symbols, setpoints], results)
        at_optimum, _ = gains(start, optimum.x, optimum.u, optimum.d, optimum.p, closed.u[led])
        sources = [*self._sources(optimum), [tk.APPLIED + names[j] for j in led]]
        samples, signals = slow_samples(optimum, self.period, dt), tk.gradient_signals(closed.plant)
        return replace(
            self,
            period=samples * dt or None,
            settled=settled or self.settled,
            _start=tuple(start),
            _samples=samples,
            _arguments=tuple(map(tuple, sources)),
            _outputs=tuple(signal for row in signals.values() for signal in row),
            _gains=gains,
            _at_optimum=tuple(at_optimum.full().ravel()),
        )

    def reads(self) -> Sequence[str]:
        return [item for group in self._arguments for item in group if isinstance(item, str)]

    def writes(self) -> Sequence[str]:
        return (*self._outputs, tk.EVENT + "gradient_held")

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"gradients": tk.column(self._at_optimum), "x": tk.column(self._start), "held": 0.0}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        now = state if self._samples else self.slow_step(state, signals, dt)
        outputs = zip(self.writes(), [*tk.entries(now["gradients"]), now["held"]], strict=True)
        return {**now, "held": 0.0}, dict(outputs)

    def slow_samples(self) -> int:
        return self._samples

    def slow_step(self, state: pw.State, signals: pw.Signals, dt: float) -> pw.State:
        arguments = (tk.stacked(signals, group) for group in self._arguments)
        found, x = self._gains(state["x"], *arguments)
        good = tk.finite(found)
        gradients = ca.if_else(good, ca.vec(found.T), state["gradients"])
        x = ca.if_else(good, x, tk.column(self._start))
        return {"gradients": gradients, "x": x, "held": 1 - good}

    def _sources(self, optimum: pw.Optimum) -> Sequence[Sequence[float | str]]:
        """The signals or numbers that stand for x, u, d and p."""
        return tk.estimate_signals(optimum.plant)


@dataclass(frozen=True)
class GradientCombination(pw.Block):
    """c = Nᵀ∇J: held at zero together with the active constraints, it leaves no steady-state loss.

    The columns of N span the null space of the gradients of the constraints named in `active`
    (input limits are `INPUT.lower` and `INPUT.upper`); by default those active at the model's
    optimum. There is one of `outputs` for each input that they leave free. Another block, such
    as `model-gradient`, must supply the gradients.

    N has unit columns. At the optimum the largest entry of each is positive, and from there N
    turns smoothly with the plant, so that no loop gain changes sign. `update = false` freezes
    it, at a loss. While the constraints' gradients are dependent the last outputs are held, which
    is counted as `combination_held`. `inventories` is as in `model-gradient`.
    """

    outputs: tuple[str, ...]
    active: tuple[str, ...] | None = None
    update: bool = True
    inventories: dict[str, str] = field(default_factory=dict)
    _cost: tuple[str, ...] = ()
    _rows: tuple[tuple[str | float, ...], ...] = ()
    _basis: tk.Array = field(default_factory=lambda: np.eye(0), compare=False)

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        plant = optimum.plant
        active = optimum.active if self.active is None else self.active
        signals = [constraint.name for constraint in plant.constraints]
        gains = gradient_function(optimum, self.inventories)
        numbers = gains(optimum.x, optimum.u, optimum.d, optimum.p).full()
        at_optimum = dict(zip(signals, numbers[1:], strict=True))
        for variable, unit_row in zip(plant.inputs, np.eye(len(plant.inputs)), strict=True):
            at_optimum |= {f"{variable.name}.{side}": unit_row for side in ("lower", "upper")}
        positions("constraint", active, list(at_optimum), "active")

        # An input that keeps a level is no more free than one at a limit.
        taken = [*active, *(f"{name}.lower" for name in self.inventories.values())]
        free = len(plant.inputs) - len(taken)
        if free < 1 or len(self.outputs) != free:
            raise pw.InputError(
                f"outputs: {free + len(active)} inputs less the active constraints "
                f"({', '.join(active) or 'none'}) leave {max(free, 0)} combination(s), not "
                f"{len(self.outputs)}; change outputs, or name the region's constraints in active"
            )
        matrix = np.reshape([at_optimum[name] for name in taken], (-1, len(plant.inputs)))
        scaled = matrix * [variable.size for variable in plant.inputs]
        if np.linalg.matrix_rank(scaled / tk.row_sizes(scaled), tol=_DEPENDENT) < len(taken):
            raise pw.InputError(
                f"active: the gradients of {', '.join(active)} are dependent; drop one"
            )
        gradients = tk.gradient_signals(plant)
        rows = (gradients[n] if n in signals else at_optimum[n].tolist() for n in taken)
        return replace(
            self,
            active=tuple(active),
            _cost=tuple(gradients["cost"]),
            _rows=tuple(map(tuple, rows)) if self.update else (),
            _basis=null_space(matrix),
        )

    def reads(self) -> Sequence[str]:
        return (*self._cost, *(item for row in self._rows for item in row if isinstance(item, str)))

    def writes(self) -> Sequence[str]:
        # Several of these blocks can share a structure, and no two may write one signal.
        return (*self.outputs, f"{tk.EVENT}combination_held.{self.outputs[0]}")

    def initial(self, signals: pw.Signals) -> pw.State:
        return {"c": ca.SX.zeros(len(self.outputs))}

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        # Gram-Schmidt: what the constraints' gradients leave of the basis at the optimum.
        units: list[pw.Expr] = []
        good: pw.Expr = 1.0
        rows = [tk.stacked(signals, row) for row in self._rows]
        for whole in [*rows, *map(ca.DM, self._basis.T)]:
            left = whole
            for unit in units:
                left = left - ca.dot(unit, left) * unit
            units.append(left / ca.norm_2(left))
            good = ca.logic_and(good, ca.norm_2(left) > _ROUNDING * ca.norm_2(whole))
        found = ca.mtimes(ca.hcat(units[len(self._rows) :]).T, tk.stacked(signals, self._cost))
        c = ca.if_else(good, found, state["c"])
        return {"c": c}, dict(zip(self.writes(), [*tk.entries(c), 1 - good], strict=True))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"N": self._basis.T.tolist()}


BLOCKS = {"model-gradient": ModelGradient, "gradient-combination": GradientCombination}
