"""The plant as an optimizing layer sees it: the inputs and setpoints that it may move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column, value_at
from plantwide.controllers._keys import UNSET, positions
from plantwide.controllers._linear_model import Lineariser
from plantwide.toolkit import APPLIED, SETPOINT

_SINGULAR = 1e12  # condition number of the scaled equations
_NO_EFFECT = 1e-8  # of the largest scaled slope in a row


@dataclass(frozen=True, kw_only=True)
class Supervisor(pw.Block):
    """The keys and outputs of a block that sets inputs, or the setpoints of loops beneath it."""

    inputs: tuple[str, ...] | None = None
    setpoints: dict[str, str] = field(default_factory=dict)
    held: dict[str, str] = field(default_factory=dict)
    _layer: "RTOModel" = field(default=UNSET, repr=False, compare=False)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"inputs": tuple(self._layer.inputs)}

    def _layer_at(self, optimum: pw.Optimum, dt: float) -> "RTOModel":
        return RTOModel(optimum, dt, self.inputs, self.setpoints, self.held)


class RTOModel:
    """The handles v of one block: its `inputs`, then the setpoints of the loops that it leads.

    z is (x, u). `looped` are the sensors with a loop: those led, then those held at the design
    value. Inputs that are neither handles nor in a loop stay where they are found.
    """

    def __init__(
        self,
        optimum: pw.Optimum,
        dt: float,
        inputs: Sequence[str] | None,
        setpoints: Mapping[str, str],
        held: Mapping[str, str],
    ) -> None:
        self.optimum, self.plant, self.dt = optimum, optimum.plant, dt
        plant, n_x = optimum.plant, len(optimum.x)
        names, sensors = [v.name for v in plant.inputs], [s.name for s in plant.sensors]
        for key, table in {"setpoints": setpoints, "held": held}.items():
            positions("sensor", table, sensors, key)
            positions("input", table.values(), names, key)
        self.looped, taken = [*setpoints, *held], [*setpoints.values(), *held.values()]
        read = positions("sensor", self.looped, sensors, "setpoints and held")
        self.loop_inputs = [n_x + i for i in positions("input", taken, names, "setpoints and held")]
        left = [name for name in names if name not in taken]
        self.inputs = list(left if inputs is None else inputs)
        positions("input without a loop", self.inputs, left, "inputs")
        self.own = [n_x + names.index(name) for name in self.inputs]
        self.fixed = [n_x + names.index(name) for name in left if name not in self.inputs]
        self.n_led = len(setpoints)
        self.handles = [*self.inputs, *(SETPOINT + name for name in setpoints)]
        if not self.handles:
            raise pw.InputError("inputs: there is none to optimize; name one, or give setpoints")
        self._tag = "" if inputs is None else f".{self.handles[0]}"

        self.variables = plant.states + plant.inputs
        self.z = np.r_[optimum.x, optimum.u]
        self.size = np.maximum([v.size for v in self.variables], np.abs(self.z))
        self.lower, self.upper = np.array([(v.lower, v.upper) for v in self.variables]).T
        self.equality = np.array([c.equality for c in plant.constraints], bool)
        self.symbols = x, u, d, p = plant.symbols()
        at, z = plant.equations(x, u, d, p), column([x, u])
        results = [at.rates, column([at.cost, at.constraints]), at.measurements[read, :]]
        self.model = ca.Function("model", [z, column([d, p])], results)
        """(z, (d, p)) -> the balances, the cost above the constraints, and the looped sensors."""
        self.given = np.r_[optimum.d, optimum.p]
        self.design_readings = self.model(self.z, self.given)[2].full().ravel()
        self.slopes = [value_at(optimum, self.symbols, ca.jacobian(r, z)) for r in results]
        self.linear = Lineariser(plant, self.symbols, z)(optimum)
        self.time_constant = max(self.linear.time_constant, dt)
        self.growth = float(np.linalg.eigvals(self.linear.A).real.max(initial=0.0))

    def named(self, signal: str) -> str:
        """A name for one of the block's own signals: several blocks can share a plant."""
        return signal + self._tag

    def applied(self, which: Sequence[int]) -> list[str]:
        """The signals that say what some of the inputs in z are."""
        return [APPLIED + self.variables[index].name for index in which]

    def samples(self, time: float, least: int = 1, most: float = np.inf) -> float:
        """`time` as a whole number of samples."""
        return float(np.clip(round(time / self.dt), least, most) * self.dt)

    def check_settles(self) -> None:
        """Refuse a plant that does not come to rest at constant handles, as far as that shows."""
        _ = self.follow  # raises if there is no steady state
        if self.growth * self.time_constant > 1e-6 and not (self.looped or self.fixed):
            raise pw.InputError(
                "the plant is unstable at its optimum; stabilise it with a loop, and name that "
                'in setpoints, as in setpoints = { SENSOR = "INPUT" }'
            )

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each handle."""
        free = np.full(self.n_led, np.inf)
        return np.r_[self.lower[self.own], -free], np.r_[self.upper[self.own], free]

    @cached_property
    def spans(self) -> Array:
        """How far each entry of z can move: an input across its range, a state by its size."""
        width = self.upper - self.lower
        ranged = (np.arange(len(width)) >= len(self.optimum.x)) & (width > 0) & (width < np.inf)
        return np.where(ranged, width, self.size)

    @cached_property
    def idle(self) -> Array:
        """Which entries of z are states that change nothing at rest, as a level does."""
        effects = np.abs(np.vstack([self.slopes[0], self.slopes[1][:1]])) * self.size
        flat = np.all(effects <= _NO_EFFECT * effects.max(axis=1, keepdims=True), axis=0)
        return np.asarray(flat & (np.arange(len(flat)) < len(self.optimum.x)))

    @cached_property
    def follow(self) -> Array:
        """How z at rest moves with the handles."""
        unit, n_x = np.eye(len(self.z)), len(self.optimum.x)
        rows = np.vstack([self.slopes[0], unit[self.own], self.slopes[2], unit[self.fixed]])
        scale = np.maximum(np.abs(rows * self.size).max(axis=1, keepdims=True), 1e-300)
        scaled = rows * self.size / scale
        if not np.linalg.cond(scaled) < _SINGULAR:
            states = [v.name for v, idle in zip(self.variables, self.idle, strict=True) if idle]
            drifting = ", ".join(states) or "each state that integrates"
            raise pw.InputError(
                f"the plant has no steady state at constant {', '.join(self.handles)}; name the "
                f'loop that holds {drifting} in held, as in held = {{ SENSOR = "INPUT" }}; '
                f"if there is none yet, give {drifting} a loop first"
            )
        moved = unit[:, n_x : n_x + len(self.handles)]
        return np.asarray(self.size[:, None] * np.linalg.solve(scaled, moved / scale))

    @cached_property
    def reach(self) -> Array:
        """A large move of each handle: one that takes some entry of z across its span."""
        return np.asarray(1 / np.abs(self.follow / self.spans[:, None]).max(axis=0))

    @cached_property
    def gains(self) -> Array:
        """The steady gains from the handles: a row for the cost, then one for each constraint."""
        terms = np.abs(self.slopes[1]) @ self.size
        gains = self.slopes[1] @ self.follow
        return np.where(np.abs(gains) * self.reach > _NO_EFFECT * terms[:, None], gains, 0.0)

    @cached_property
    def hessian(self) -> Array:
        """That of the Lagrangian in z, the balances included."""
        optimum, z = self.optimum, column(self.symbols[:2])
        weights = np.r_[1.0, optimum.prices]
        pull = (weights @ self.slopes[1] + optimum.bound_prices) * self.size
        scale = np.maximum(np.abs(self.slopes[0] * self.size).max(axis=1), 1e-300)
        costates = np.linalg.lstsq((self.slopes[0] * self.size).T / scale, -pull)[0] / scale
        rates, values, _ = self.model(z, column(self.symbols[2:]))
        lagrangian = ca.dot(ca.DM(weights), values) + ca.dot(ca.DM(costates), rates)
        return value_at(optimum, self.symbols, ca.hessian(lagrangian, z)[0])

    @cached_property
    def curvature(self) -> Array:
        """The Hessian of the Lagrangian in the handles, turned upward and nowhere flat."""
        scale = np.outer(self.reach, self.reach)
        values, vectors = np.linalg.eigh(self.follow.T @ self.hessian @ self.follow * scale)
        least = max(1e-4 * np.abs(values).max(), 0.1 * np.abs(self.gains[0] * self.reach).max())
        if not least:
            raise pw.InputError(f"{', '.join(self.handles)}: the cost does not depend on these")
        return np.asarray(vectors * np.maximum(np.abs(values), least) @ vectors.T / scale)
