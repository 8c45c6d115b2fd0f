"""A frozen plant: its named signals and the one function that holds its equations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import casadi as ca
import numpy as np

from plantwide.errors import InputError, SolveError, check_known, shown
from plantwide.model.algebra import Array, Expr, entries
from plantwide.model.times import seconds_in

RESERVED = ("time", "cost", "optimal_cost", "run", "structure")
"""Columns of the results, which no signal may be named."""

TRIP = "trip."
"""Before a trip's name, the output that holds its g."""


@dataclass(frozen=True)
class Variable:
    """A state, input, disturbance or parameter. `value` is its guess or its nominal value."""

    name: str
    value: float
    lower: float = -math.inf
    upper: float = math.inf
    unit: str = ""
    note: str = ""
    least_size: float = 0.0
    """For a state whose guess no user gives, and which may be zero in any units."""

    @property
    def size(self) -> float:
        """A typical magnitude, against which errors and steps are judged."""
        span = self.upper - self.lower
        return max(abs(self.value), self.least_size) or (span if 0 < span < math.inf else 1.0)


@dataclass(frozen=True)
class Output:
    """A quantity computed from the variables. It is recorded, but no controller sees it."""

    name: str
    unit: str = ""


@dataclass(frozen=True)
class Sensor:
    """A measurement. `noise` and `bias` are standard deviations; times are in the plant's unit."""

    name: str
    unit: str = ""
    noise: float = 0.0
    bias: float = 0.0
    period: float | None = None
    delay: float = 0.0

    def dead_time(self, dt: float) -> float:
        """Its delay, and half of what its period adds to the controllers' sample time `dt`."""
        return self.delay + max((self.period or 0.0) - dt, 0.0) / 2


@dataclass(frozen=True)
class Constraint:
    """g <= 0, or g = 0. `signal` names g in results: `name`, or `g(name)` if that is taken.

    `tolerance` is how far past its limit it may settle, if the plant says so.
    """

    name: str
    signal: str
    unit: str = ""
    equality: bool = False
    tolerance: float | None = None


@dataclass(frozen=True)
class DeadTime:
    """The names of the signals that stand for a dead time; see `plantwide.model.dead_time`.

    `input` is the manipulated variable, if this is the dead time of its actuator.
    """

    name: str
    input: str = ""

    ORDER: ClassVar[int] = 4

    @property
    def states(self) -> list[str]:
        """Those of its Padé approximant. The last is the delayed value."""
        return [f"{self.name}.{number}" for number in range(1, self.ORDER + 1)]

    @property
    def outputs(self) -> tuple[str, str]:
        """The value that enters it, and its length."""
        return f"{self.name}.source", f"{self.name}.time"


class Equations(NamedTuple):
    """A plant's equations at one point, each a column in the order of declaration."""

    rates: Expr
    """dx/dt of the differential states, then the residuals of the algebraic ones."""
    measurements: Expr
    outputs: Expr
    constraints: Expr
    cost: Expr


class _Named(Protocol):
    @property
    def name(self) -> str: ...


def names(items: Iterable[_Named]) -> list[str]:
    """The names of variables, sensors or constraints."""
    return [item.name for item in items]


def by_name(items: Iterable[_Named], vector: Iterable[Expr]) -> dict[str, Expr]:
    """The entries of a vector that follows `items`, under their names."""
    return dict(zip(names(items), vector, strict=True))


def values(variables: Iterable[Variable]) -> Array:
    """The guesses or nominal values of variables."""
    return np.array([variable.value for variable in variables], dtype=float)


def sizes(variables: Iterable[Variable]) -> Array:
    """The typical magnitudes of variables."""
    return np.array([variable.size for variable in variables], dtype=float)


def check_finite(given: Mapping[str, float]) -> None:
    """Refuse a value for a variable that is not a finite number."""
    for name, value in given.items():
        try:
            finite = math.isfinite(value)
        except TypeError:
            raise InputError(f"{name} is {value!r}; give a number") from None
        except OverflowError:
            raise InputError(f"{name} is {shown(value)}; give a smaller number") from None
        if not finite:
            raise InputError(f"{name} is {value}; give a finite number")


def without_algebraic_states(jacobian: Array, n_differential: int, n_states: int) -> Array:
    """The Schur complement of a Jacobian whose first rows and columns are those of the states."""
    algebraic = np.arange(n_differential, n_states)
    others = np.delete(jacobian, algebraic, axis=1)
    try:
        eliminated = np.linalg.solve(jacobian[np.ix_(algebraic, algebraic)], others[algebraic])
    except np.linalg.LinAlgError:
        raise SolveError(
            "the algebraic equations are singular at the operating point; each must fix an "
            "algebraic state, and with settles = true, no state may integrate"
        ) from None
    return np.delete(others - jacobian[:, algebraic] @ eliminated, algebraic, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """A process with its sensors, constraints and cost. `Model.build` makes one.

    The vectors x, u, d and p follow `states`, `inputs`, `disturbances` and `parameters`.
    In x the `n_differential` differential states come first, then the algebraic ones.
    """

    name: str
    time_unit: str
    states: tuple[Variable, ...]
    n_differential: int
    inputs: tuple[Variable, ...]
    disturbances: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    sensors: tuple[Sensor, ...]
    outputs: tuple[Output, ...]
    constraints: tuple[Constraint, ...]
    cost_unit: str
    cost_per: str
    function: ca.Function
    description: str = ""
    dead_times: tuple[DeadTime, ...] = ()
    trips: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Plant {self.name}: {len(self.states)} states, inputs {names(self.inputs)}>"

    def equations(self, x: Expr, u: Expr, d: Expr, p: Expr | None = None) -> Equations:
        """The equations at numbers or symbols. `p` defaults to the plant's own parameters."""
        return Equations(*self.function(x, u, d, values(self.parameters) if p is None else p))

    def symbols(self) -> tuple[Expr, Expr, Expr, Expr]:
        """Fresh symbolic vectors x, u, d and p."""
        x, u, d, p = (ca.SX.sym(name, self.function.size1_in(name)) for name in "xudp")
        return x, u, d, p

    def signals(self, x: Expr, u: Expr, d: Expr, p: Expr | None = None) -> dict[str, Expr]:
        """Every true signal by name: variables, measurements, outputs, constraints and `cost`."""
        at = self.equations(x, u, d, p)
        vectors = (x, u, d, at.measurements, at.outputs, at.constraints, at.cost)
        scalars = (entry for vector in vectors for entry in entries(vector))
        return dict(zip((name for name, _ in self._labels), scalars, strict=True))

    def state_space(self, slopes: Array) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D of dx/dt = A x + B v and y = C x + D v, without the algebraic states.

        `slopes` is the Jacobian of (rates, y) to (x, v), for any outputs y and any inputs v.
        """
        n = self.n_differential
        reduced = without_algebraic_states(slopes, n, len(self.states))
        return reduced[:n, :n], reduced[:n, n:], reduced[n:, :n], reduced[n:, n:]

    def with_values(self, changes: Mapping[str, float]) -> Self:
        """The same plant with other nominal disturbances or other parameters."""
        settable = names(self.disturbances + self.parameters)
        check_known("disturbance or parameter", changes, settable)
        check_finite(changes)

        def changed(group: tuple[Variable, ...]) -> tuple[Variable, ...]:
            return tuple(replace(v, value=float(changes.get(v.name, v.value))) for v in group)

        plant = replace(
            self, disturbances=changed(self.disturbances), parameters=changed(self.parameters)
        )
        for time in dead_time_lengths(plant):
            if not 0 < time < math.inf:
                raise InputError(f"this makes a dead time {time:g}; keep it above zero")
        return plant

    @cached_property
    def units(self) -> dict[str, str]:
        """The unit of each of `signals`."""
        return dict(self._labels)

    @property
    def cost_scale(self) -> float:
        """What turns the cost's integral over the plant's time into `cost_unit`."""
        return seconds_in(self.time_unit) / seconds_in(self.cost_per)

    @property
    def _labels(self) -> list[tuple[str, str]]:
        return [
            *((v.name, v.unit) for v in self.states + self.inputs + self.disturbances),
            *((sensor.name, sensor.unit) for sensor in self.sensors),
            *((output.name, output.unit) for output in self.outputs),
            *((constraint.signal, constraint.unit) for constraint in self.constraints),
            ("cost", f"{self.cost_unit or 'cost'}/{self.cost_per}"),
        ]


def function_like(plant: Plant, arguments: Sequence[Expr], results: Sequence[Expr]) -> ca.Function:
    """Other equations in the form of `plant.function`, for a plant that is derived from it."""
    own = plant.function
    return ca.Function("plant", arguments, results, own.name_in(), own.name_out())


def trips_in(plant: Plant, at: Equations) -> Expr:
    """The column of each trip's g."""
    return _outputs_named(plant, at, (TRIP + name for name in plant.trips))


def sources_in(plant: Plant, at: Equations, dead_times: Iterable[DeadTime]) -> Expr:
    """The column of what enters each of these dead times."""
    return _outputs_named(plant, at, (delay.outputs[0] for delay in dead_times))


def dead_times_in(plant: Plant, at: Equations) -> Expr:
    """The column of each dead time's length."""
    return _outputs_named(plant, at, (delay.outputs[1] for delay in plant.dead_times))


def _outputs_named(plant: Plant, at: Equations, wanted: Iterable[str]) -> Expr:
    known = names(plant.outputs)
    return at.outputs[[known.index(name) for name in wanted], :]


def dead_time_lengths(plant: Plant, p: Array | None = None) -> Array:
    """The length of each dead time, for the parameters `p` or the plant's own."""
    if not plant.dead_times:
        return np.zeros(0)
    at = plant.equations(values(plant.states), values(plant.inputs), values(plant.disturbances), p)
    return np.asarray(dead_times_in(plant, at).full().ravel())


def hidden_signals(plant: Plant) -> set[str]:
    """The states and outputs that stand for dead times, which users are not shown."""
    return {name for delay in plant.dead_times for name in (*delay.states, *delay.outputs)}


def equalities(plant: Plant) -> Array:
    """A mask of the constraints that are equalities."""
    return np.array([constraint.equality for constraint in plant.constraints], dtype=bool)


def excess_of(plant: Plant, g: Array) -> Array:
    """max(g, 0), or |g| for an equality. The last axis of g is the constraint."""
    return np.where(equalities(plant), np.abs(g), np.maximum(g, 0))


def described(plant: Plant, d: Array, p: Array) -> str:
    """The disturbances, and the parameters that are not the plant's own, as text."""
    shown = [*zip(plant.disturbances, d, strict=True)]
    shown += [(v, now) for v, now in zip(plant.parameters, p, strict=True) if now != v.value]
    return ", ".join(f"{variable.name} = {value:g}" for variable, value in shown)
