"""`Model`: declare a process in plain Python, then freeze it into a `Plant`."""

import math
from collections import ChainMap
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from plantwide.errors import InputError, located
from plantwide.model.algebra import Expr, column
from plantwide.model.checks import (
    as_number,
    as_numbers,
    as_scalar,
    as_scalars,
    check_spelling,
    is_comparison,
)
from plantwide.model.dead_time import pade_rates
from plantwide.model.declarations import Declarations
from plantwide.model.plant import (
    TRIP,
    Constraint,
    DeadTime,
    Output,
    Plant,
    Sensor,
    Variable,
    names,
)
from plantwide.model.realisation import matrices, state_guesses
from plantwide.model.times import parse_span, parse_time, seconds_in


class Model:
    """Collects variables and equations. Each declaration returns a CasADi symbol to compute with.

    `time_unit` ("s", "min", "h" or "d") is the unit of the derivatives and of bare times.
    """

    def __init__(self, name: str, time_unit: str = "s", *, description: str = "") -> None:
        seconds_in(time_unit)
        self._name, self._time_unit, self._description = name, time_unit, description
        self._declared, self._n_systems = Declarations(), 0

    def state(
        self,
        name: str,
        guess: float,
        *,
        lower: float = -math.inf,
        upper: float = math.inf,
        unit: str = "",
    ) -> Expr:
        """A state with a `derivative`. Steady states are sought within its bounds."""
        return self._declared.declare("state", Variable(name, guess, lower, upper, unit))

    def states(
        self,
        name: str,
        guesses: Iterable[float],
        *,
        lower: float | Iterable[float] = -math.inf,
        upper: float | Iterable[float] = math.inf,
        unit: str = "",
    ) -> Expr:
        """A column of states NAME1, NAME2 and so on. A bound is one number, or one for each."""
        with located(f"states {name!r}"):
            guessed = as_numbers("guesses", guesses)
            lowers, uppers = (
                as_numbers(field, bound, len(guessed))
                for field, bound in (("lower", lower), ("upper", upper))
            )
        rows = enumerate(zip(guessed, lowers, uppers, strict=True), start=1)
        return column(
            self._declared.declare("state", Variable(f"{name}{k}", *row, unit)) for k, row in rows
        )

    def algebraic(
        self,
        name: str,
        guess: float,
        *,
        lower: float = -math.inf,
        upper: float = math.inf,
        unit: str = "",
    ) -> Expr:
        """A state fixed at each instant by an `equation` (index 1)."""
        return self._declared.declare("algebraic state", Variable(name, guess, lower, upper, unit))

    def input(
        self,
        name: str,
        guess: float,
        *,
        lower: float = -math.inf,
        upper: float = math.inf,
        unit: str = "",
    ) -> Expr:
        """A manipulated variable. Its bounds are hard limits."""
        return self._declared.declare("input", Variable(name, guess, lower, upper, unit))

    def disturbance(
        self,
        name: str,
        nominal: float,
        *,
        lower: float = -math.inf,
        upper: float = math.inf,
        unit: str = "",
    ) -> Expr:
        """A quantity that scenarios move. Its bounds give the range to be expected."""
        return self._declared.declare("disturbance", Variable(name, nominal, lower, upper, unit))

    def parameter(self, name: str, value: float, *, unit: str = "", source: str = "") -> Expr:
        """A constant that a scenario may change. `source` says where its value comes from."""
        return self._declared.declare("parameter", Variable(name, value, unit=unit, note=source))

    def derivative(self, state: Expr, rate: Expr) -> None:
        """d(state)/dt = rate, for one state or for a column of them."""
        states = as_scalars(state)
        if len(states) < 2:
            self._declared.define("state", "derivative", state, rate)
            return
        if len(rates := as_scalars(rate)) != len(states):
            raise InputError(
                f"derivative() got {len(states)} states and {len(rates)} rates; give one for each"
            )
        for each, its_rate in zip(states, rates, strict=True):
            self._declared.define("state", "derivative", each, its_rate)

    def delay(self, value: Expr, time: Expr) -> Expr:
        """`value` as it was `time` ago. Before the start, it had its starting value.

        `value` is an expression, or a column of them. `time` is a number, text such as "90 s", or
        an expression in the parameters.
        """
        if len(scalars := as_scalars(value)) > 1:
            delayed = column(self.delay(each, time) for each in scalars)
            return delayed.reshape(value.shape) if isinstance(value, ca.SX) else delayed
        with located("delay"):
            value, length = as_scalar(value), self._length_of_delay(time)
            if length.is_zero() or value.is_constant():
                return value
            (guess,), (size,) = self._declared.at_guesses(value)
        delay = DeadTime(f"delay{len(self._declared.dead_times) + 1}")
        self._declared.dead_times.append(delay)
        variables = (Variable(name, guess, least_size=0.01 * size) for name in delay.states)
        states = column(self._declared.add("state", variable) for variable in variables)
        self.derivative(states, pade_rates(states, value, length))
        self._declared.outputs |= dict(
            zip(map(Output, delay.outputs), (value, length), strict=True)
        )
        return states[-1]

    def linear(self, system: Any, inputs: Expr) -> Expr:
        """The column of outputs of a continuous python-control `system`, in the model's time unit.

        `inputs` has an expression for each of its inputs. The states of the first such system are
        named linear1_x1, linear1_x2 and so on.
        """
        with located("linear"):
            a, b, c, d = matrices(system)
            v = column(map(as_scalar, as_scalars(inputs)))
            if v.numel() != b.shape[1]:
                raise InputError(f"got {v.numel()} input(s); the system takes {b.shape[1]}")
            guesses, sizes = state_guesses(a, b, *self._declared.at_guesses(v))
        self._n_systems += 1
        variables = (
            Variable(f"linear{self._n_systems}_x{k + 1}", guesses[k], least_size=float(sizes[k]))
            for k in range(len(a))
        )
        x = column(self._declared.declare("state", variable) for variable in variables)
        both = ca.mtimes(ca.sparsify(ca.DM(np.block([[a, b], [c, d]]))), column([x, v]))
        if len(a):
            self.derivative(x, both[: len(a)])
        return ca.densify(both[len(a) :])

    def equation(self, algebraic: Expr, residual: Expr) -> None:
        """0 = residual: the equation that an algebraic state brings with it."""
        if is_comparison(residual):
            raise InputError(
                f"equation of {self._declared.name_of(algebraic)!r}: this is a comparison; "
                "for a = b, pass a - b"
            )
        self._declared.define("algebraic state", "equation", algebraic, residual)

    def measure(
        self,
        name: str,
        value: Expr,
        *,
        noise: float = 0.0,
        bias: float = 0.0,
        period: float | str | None = None,
        delay: float | str = 0.0,
        unit: str = "",
    ) -> None:
        """A sensor. It may share the name of the variable that it measures.

        Parameters
        ----------
        noise, bias
            Standard deviations: of white noise per sample, and of a constant drawn per run.
        period, delay
            The time between its samples, and its dead time.
        """
        with located(f"measurement {name!r}"):
            value = as_scalar(value)
            measured = self._declared.name_of(value)
            if not (measured and measured == name) or name in names(self._declared.sensors):
                self._declared.check_new(name)
            continuous = period is None or parse_time(period, self._time_unit) == 0
            period = None if continuous else parse_span(period, self._time_unit)
            delay = parse_time(delay, self._time_unit)
            for field, number in {"noise": noise, "bias": bias, "delay": delay}.items():
                if not 0 <= as_number(field, number) < math.inf:
                    raise InputError(f"{field} is {number}; give zero or more")
        variable = ChainMap(*self._declared.variables.values()).get(measured)
        unit = unit or (variable.unit if variable else "")
        self._declared.sensors[Sensor(name, unit, float(noise), float(bias), period, delay)] = value

    def output(self, name: str, value: Expr, *, unit: str = "") -> None:
        """A quantity to record that no sensor measures."""
        with located(f"output {name!r}"):
            self._declared.check_new(name)
            self._declared.outputs[Output(name, unit)] = as_scalar(value)

    def constrain(
        self,
        name: str,
        value: Expr,
        *,
        equality: bool = False,
        unit: str = "",
        tolerance: float | None = None,
    ) -> None:
        """Keep `value` <= 0, or at 0 with `equality`. The name may be that of a variable.

        `tolerance` is how far past its limit it may settle, in its own unit. A scenario's
        `loss.tolerance` replaces it.
        """
        with located(f"constraint {name!r}"):
            check_spelling(name)
            if name in names(self._declared.constraints):
                raise InputError("the name is used twice; give each constraint its own")
            value = as_scalar(value)
            if is_comparison(value):
                raise InputError("this is a comparison; for a <= b, pass a - b")
            if tolerance is not None:
                tolerance = as_number("tolerance", tolerance)
                if not 0 <= tolerance < math.inf:
                    raise InputError(f"tolerance is {tolerance:g}; give zero or more")
            self._declared.constraints[Constraint(name, name, unit, equality, tolerance)] = value

    def trip(self, name: str, g: Expr) -> None:
        """The plant shuts down once `g` > 0, which ends the run. Results hold g as `trip.NAME`."""
        with located(f"trip {name!r}"):
            check_spelling(name)
            if name in self._declared.trips:
                raise InputError("the name is used twice; give each trip its own")
            g = as_scalar(g)
            if is_comparison(g):
                raise InputError("this is a comparison; for a > b, pass a - b")
        self._declared.trips.append(name)
        self._declared.outputs[Output(TRIP + name)] = g

    def minimize(self, cost: Expr, *, unit: str = "", per: str | None = None) -> None:
        """The cost, in `unit` (such as "$") per time unit `per` (by default the plant's)."""
        with located("cost"):
            if self._declared.cost is not None:
                raise InputError("minimize() was called twice; add the terms and call it once")
            seconds_in(per or self._time_unit)
            self._declared.cost = (as_scalar(cost), unit, per or self._time_unit)

    def build(self) -> Plant:
        """Check the declarations and freeze them."""
        return self._declared.plant(self._name, self._time_unit, self._description)

    def _length_of_delay(self, time: Expr) -> Expr:
        if not isinstance(time, ca.SX):
            number = float(time) if isinstance(time, np.generic | ca.DM) else time
            time = parse_time(number, self._time_unit)
        length = as_scalar(time)
        for symbol in ca.symvar(length):
            if self._declared.name_of(symbol) not in self._declared.variables["parameter"]:
                raise InputError(
                    f"the time depends on {symbol}, but a dead time must be constant; give a "
                    "number or a parameter, or write a varying one as tanks in series"
                )
        if not ((nominal := self._declared.at_guesses(length)[0].item()) > 0 or length.is_zero()):
            raise InputError(f"the time is {nominal:g}; give a time above zero")
        return length
