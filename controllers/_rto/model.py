"""The plant's model as a supervisory block sees it."""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.degrees_of_freedom import DegreesOfFreedom

_ZERO = 1e-8  # of a state's size


class Rows(NamedTuple):
    """Something for each row of the model, such as its value, Jacobian, scale or multiplier."""

    balances: pw.Expr
    cost: pw.Expr
    constraints: pw.Expr
    sensors: pw.Expr
    """Those that loops beneath the block control."""

    def plus(self, other: "Rows") -> "Rows":
        """The sum, row by row."""
        return Rows(*(a + b for a, b in zip(self, other, strict=True)))


class RTOModel:
    """The equations in z = (x, u) and θ = (d, p), with their scales and derivatives at the optimum.

    `linear` is the linear model from u to z. `economics` names the cost and then each constraint.
    """

    def __init__(self, optimum: pw.Optimum, dof: DegreesOfFreedom, dt: float) -> None:
        self.optimum, self.plant, self.dof, self.dt = optimum, optimum.plant, dof, dt
        plant, variables = optimum.plant, optimum.plant.states + optimum.plant.inputs
        self.z, self.theta = np.r_[optimum.x, optimum.u], np.r_[optimum.d, optimum.p]
        self.size = np.maximum([v.size for v in variables], np.abs(self.z))
        self.lower, self.upper = np.array([(v.lower, v.upper) for v in variables]).T
        self.equality = np.array([c.equality for c in plant.constraints], bool)
        self.economics = ["cost", *(c.signal for c in plant.constraints)]
        x, u, d, p = symbols = plant.symbols()
        at, sensors = plant.equations(*symbols), tk.stacked(plant.signals(*symbols), dof.controlled)
        rows = Rows(at.rates, at.cost, at.constraints, sensors)
        self._equations = ca.Function("model", [tk.column([x, u]), tk.column([d, p])], rows)
        self.design_readings = optimum.signals[dof.controlled].to_numpy()
        self.jacobians = Rows(
            balances=tk.balance_jacobian(optimum, "xu"),
            cost=tk.jacobian(optimum, ["cost"], "xu"),
            constraints=tk.jacobian(optimum, self.economics[1:], "xu"),
            sensors=tk.jacobian(optimum, dof.controlled, "xu"),
        )
        self.linear = tk.linear_model(optimum, [v.name for v in variables])
        self.time_constant = max(self.linear.time_constant, dt)
        self.integrating = np.pad(tk.integrating_states(optimum, ["cost"]), (0, u.numel()))
        """Which entries of z have no steady-state effect, as a level has none."""

    def equations(self, z: pw.Expr, theta: pw.Expr) -> Rows:
        """The rows at numbers or symbols."""
        return Rows(*self._equations(z, theta))

    def zeros(self) -> Rows:
        """A zero for each row."""
        return Rows(*(np.zeros(len(matrix)) for matrix in self.jacobians))

    def symbols(self, name: str) -> Rows:
        """A new symbol for each row."""
        return Rows(*(ca.SX.sym(name, len(matrix)) for matrix in self.jacobians))

    def samples(self, time: float, least: int = 1, most: float = np.inf) -> float:
        """`time` as a whole number of samples."""
        return float(np.clip(round(time / self.dt), least, most) * self.dt)

    @property
    def usual_period(self) -> float:
        """A sixteenth of the time constant, but 1 to 10 samples, and at least a hundredth of it."""
        most = max(10, self.time_constant / 100 // self.dt)
        return self.samples(self.time_constant / 16, 1, most)

    def process(self, loops: pw.Loops, row: int, variable: int) -> pw.Process:
        """From one decision variable to one of the true `economics`, with the loops closed."""
        dof, n_z = self.dof, len(self.z)
        output = tk.jacobian(self.optimum, self.economics, "xu")[row]
        if not (dof.controlled or dof.fixed):
            direction = np.eye(n_z)[dof.own[variable], len(self.optimum.x) :]
            return self.linear.process(direction, output, 0, self.dt)
        a, b, c, d = loops.sampled(dof.decision_variables, self.optimum)
        b, c, d = b[:, variable], output @ c[:n_z], output @ d[:n_z, variable]
        seen = c != 0  # most sensors' dead times lead nowhere
        while (more := seen | (a[seen] != 0).any(axis=0)).sum() > seen.sum():
            seen = more
        rates = (a - np.eye(len(a)))[np.ix_(seen, seen)] / self.dt
        return pw.Process(rates, b[seen] / self.dt, c[seen], d, 0.0, self.dt)

    @property
    def settles(self) -> bool:
        """Whether the plant settles at constant decision variables, as far as the model shows."""
        alone = not (self.dof.controlled or self.dof.fixed)
        unstable = alone and self.linear.growth * self.time_constant > 1e-6
        return self._steady_state is not None and not unstable

    def check_settles(self) -> None:
        """Refuse a plant that does not."""
        _ = self.reduced  # raises if there is no steady state
        if not self.settles:
            raise pw.InputError(
                "the plant is unstable at its optimum; stabilise it with a loop, and name that "
                'in setpoints, as in setpoints = { SENSOR = "INPUT" }'
            )

    @cached_property
    def spans(self) -> tk.Array:
        """How far each entry of z can move: an input across its range, a state by its size."""
        width = self.upper - self.lower
        ranged = (np.arange(len(width)) >= len(self.optimum.x)) & (width > 0) & (width < np.inf)
        return np.where(ranged, width, self.size)

    @cached_property
    def hessian(self) -> tk.Array:
        """That of the Lagrangian in z, the balances included."""
        return tk.lagrangian_hessian(self.optimum)[: len(self.z), : len(self.z)]

    @cached_property
    def scales(self) -> Rows:
        """The size of the terms in each row."""
        terms = Rows(*(np.abs(matrix * self.size).max(axis=1) for matrix in self.jacobians))
        # The cost may have no gradient at all at an unconstrained optimum.
        curvature = np.abs(self.hessian * np.outer(self.size, self.size)).max()
        terms = terms._replace(cost=np.maximum(terms.cost, 0.01 * curvature))
        return Rows(*(np.where(size > 0, size, 1.0) for size in terms))

    @cached_property
    def _steady_state(self) -> tk.ReducedModel | None:
        try:
            return tk.ReducedModel(self.optimum, self.dof.free, self.dof.held)
        except pw.SolveError:
            return None

    @property
    def reduced(self) -> tk.ReducedModel:
        """The steady state as a function of the decision variables."""
        if self._steady_state is None:
            levels = compress((state.name for state in self.plant.states), self.integrating)
            variables = ", ".join(self.dof.decision_variables)
            drifting = ", ".join(levels) or "each state that integrates"
            raise pw.InputError(
                f"the plant has no steady state at constant {variables}"
                f"; name the loop that holds {drifting} in held, as in "
                f'held = {{ SENSOR = "INPUT" }}; if there is none yet, give {drifting} a loop first'
            )
        return self._steady_state

    @cached_property
    def input_range(self) -> tk.Array:
        """For each decision variable, the move that takes some entry of z across its span."""
        # A state that is zero is a deviation, whose size says nothing of how far it may go.
        deviation = np.abs(self.z) < _ZERO * self.size
        deviation[len(self.optimum.x) :] = False
        spans = np.where(deviation, np.inf, self.spans)
        return np.asarray(1 / np.abs(self.reduced.sensitivity / spans[:, None]).max(axis=0))

    @cached_property
    def gains(self) -> tk.Array:
        """The steady-state gains from the decision variables to `economics`."""
        return self.reduced.gains(self.economics, moves=self.input_range)

    @cached_property
    def curvature(self) -> tk.Array:
        """The reduced Hessian, made positive definite and nowhere flat."""
        scale = np.outer(self.input_range, self.input_range)
        hessian, gradient = self.reduced.hessian * scale, self.gains[0] * self.input_range
        least = max(1e-4 * np.linalg.norm(hessian, 2), 0.1 * np.abs(gradient).max())
        if not least:
            variables = ", ".join(self.dof.decision_variables)
            raise pw.InputError(f"{variables}: the cost does not depend on these")
        return np.asarray(tk.convexified(hessian, least) / scale)
