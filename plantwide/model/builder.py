"""`Model`: declare a process in plain Python, then freeze it into a `Plant`."""

import math
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np

from plantwide.errors import InputError, located
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.checks import (
    as_number,
    as_scalar,
    check_expressions,
    check_index,
    check_spelling,
    is_comparison,
)
from plantwide.model.dead_time import pade_rates
from plantwide.model.inlining.expressions import inlined_equations
from plantwide.model.inlining.rootfinders import states_for
from plantwide.model.plant import (
    TRIP,
    Constraint,
    DeadTime,
    Output,
    Plant,
    Sensor,
    Variable,
    names,
    sizes,
    values,
)
from plantwide.model.realisation import matrices
from plantwide.model.times import parse_span, parse_time, seconds_in

_MOST_VARIABLES = 5000


class Model:
    """Collects variables and equations. Each declaration returns a CasADi symbol to compute with.

    `time_unit` ("s", "min", "h" or "d") is the unit of the derivatives and of bare times.
    """

    def __init__(self, name: str, time_unit: str = "s", *, description: str = "") -> None:
        seconds_in(time_unit)
        self._name, self._time_unit, self._description = name, time_unit, description
        self._symbols: dict[str, Expr] = {}
        self._variables: dict[str, dict[str, Variable]] = {
            kind: {} for kind in ("state", "algebraic state", "input", "disturbance", "parameter")
        }
        self._equations: dict[str, Expr] = {}
        self._sensors: dict[Sensor, Expr] = {}
        self._outputs: dict[Output, Expr] = {}
        self._constraints: dict[Constraint, Expr] = {}
        self._dead_times: list[DeadTime] = []
        self._trips: list[str] = []
        self._n_systems = 0
        self._cost: tuple[Expr, str, str] | None = None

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
        return self._declare("state", Variable(name, guess, lower, upper, unit))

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
            guessed = _listed("guesses", guesses)
            lowers, uppers = (
                _listed(field, bound, len(guessed))
                for field, bound in (("lower", lower), ("upper", upper))
            )
        rows = enumerate(zip(guessed, lowers, uppers, strict=True), start=1)
        return column(self._declare("state", Variable(f"{name}{k}", *row, unit)) for k, row in rows)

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
        return self._declare("algebraic state", Variable(name, guess, lower, upper, unit))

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
        return self._declare("input", Variable(name, guess, lower, upper, unit))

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
        return self._declare("disturbance", Variable(name, nominal, lower, upper, unit))

    def parameter(self, name: str, value: float, *, unit: str = "", source: str = "") -> Expr:
        """A constant that a scenario may change. `source` says where its value comes from."""
        return self._declare("parameter", Variable(name, value, unit=unit, note=source))

    def derivative(self, state: Expr, rate: Expr) -> None:
        """d(state)/dt = rate, for one state or for a column of them."""
        states = _scalars(state)
        if len(states) < 2:
            self._define("state", "derivative", state, rate)
            return
        if len(rates := _scalars(rate)) != len(states):
            raise InputError(
                f"derivative() got {len(states)} states and {len(rates)} rates; give one for each"
            )
        for each, its_rate in zip(states, rates, strict=True):
            self._define("state", "derivative", each, its_rate)

    def delay(self, value: Expr, time: Expr) -> Expr:
        """`value` as it was `time` ago. Before the start, it had its starting value.

        `value` is an expression, or a column of them. `time` is a number, text such as "90 s", or
        an expression in the parameters.
        """
        if len(scalars := _scalars(value)) > 1:
            return column(self.delay(each, time) for each in scalars)
        with located("delay"):
            value, length = as_scalar(value), self._length_of_delay(time)
            if length.is_zero() or value.is_constant():
                return value
            (guess,), (size,) = self._at_guesses(value)
        delay = DeadTime(f"delay{len(self._dead_times) + 1}")
        self._dead_times.append(delay)
        # A guess also gives a state its size, which a deviation variable's zero would not.
        guess = guess if abs(guess) > 0.01 * size else 0.01 * size
        states = column(self._add("state", Variable(name, guess)) for name in delay.states)
        self.derivative(states, pade_rates(states, value, length))
        self._outputs |= dict(zip(map(Output, delay.outputs), (value, length), strict=True))
        return states[-1]

    def linear(self, system: Any, inputs: Expr) -> Expr:
        """The column of outputs of a continuous python-control `system`, in the model's time unit.

        `inputs` has an expression for each of its inputs. The states of the first such system are
        named linear1_x1, linear1_x2 and so on.
        """
        with located("linear"):
            a, b, c, d = matrices(system)
            v = column(map(as_scalar, _scalars(inputs)))
            if v.numel() != b.shape[1]:
                raise InputError(f"got {v.numel()} input(s); the system takes {b.shape[1]}")
            guesses = np.linalg.lstsq(a, -b @ self._at_guesses(v)[0])[0]
        self._n_systems += 1
        x = self.states(f"linear{self._n_systems}_x", guesses) if len(a) else column([])
        both = ca.mtimes(ca.sparsify(ca.DM(np.block([[a, b], [c, d]]))), column([x, v]))
        if len(a):
            self.derivative(x, both[: len(a)])
        return ca.densify(both[len(a) :])

    def equation(self, algebraic: Expr, residual: Expr) -> None:
        """0 = residual: the equation that an algebraic state brings with it."""
        if is_comparison(residual):
            raise InputError(
                f"equation of {self._name_of(algebraic)!r}: this is a comparison; "
                "for a = b, pass a - b"
            )
        self._define("algebraic state", "equation", algebraic, residual)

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
            measured = self._name_of(value)
            if not (measured and measured == name) or name in names(self._sensors):
                self._check_new(name)
            continuous = period is None or parse_time(period, self._time_unit) == 0
            period = None if continuous else parse_span(period, self._time_unit)
            delay = parse_time(delay, self._time_unit)
            for field, number in {"noise": noise, "bias": bias, "delay": delay}.items():
                if not 0 <= as_number(field, number) < math.inf:
                    raise InputError(f"{field} is {number}; give zero or more")
        variable = ChainMap(*self._variables.values()).get(measured)
        unit = unit or (variable.unit if variable else "")
        self._sensors[Sensor(name, unit, float(noise), float(bias), period, delay)] = value

    def output(self, name: str, value: Expr, *, unit: str = "") -> None:
        """A quantity to record that no sensor measures."""
        with located(f"output {name!r}"):
            self._check_new(name)
            self._outputs[Output(name, unit)] = as_scalar(value)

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
            if name in names(self._constraints):
                raise InputError("the name is used twice; give each constraint its own")
            value = as_scalar(value)
            if is_comparison(value):
                raise InputError("this is a comparison; for a <= b, pass a - b")
            if tolerance is not None:
                tolerance = as_number("tolerance", tolerance)
                if not 0 <= tolerance < math.inf:
                    raise InputError(f"tolerance is {tolerance:g}; give zero or more")
            self._constraints[Constraint(name, name, unit, equality, tolerance)] = value

    def trip(self, name: str, g: Expr) -> None:
        """The plant shuts down once `g` > 0, which ends the run. Results hold g as `trip.NAME`."""
        with located(f"trip {name!r}"):
            check_spelling(name)
            if name in self._trips:
                raise InputError("the name is used twice; give each trip its own")
            g = as_scalar(g)
            if is_comparison(g):
                raise InputError("this is a comparison; for a > b, pass a - b")
        self._trips.append(name)
        self._outputs[Output(TRIP + name)] = g

    def minimize(self, cost: Expr, *, unit: str = "", per: str | None = None) -> None:
        """The cost, in `unit` (such as "$") per time unit `per` (by default the plant's)."""
        with located("cost"):
            if self._cost is not None:
                raise InputError("minimize() was called twice; add the terms and call it once")
            seconds_in(per or self._time_unit)
            self._cost = (as_scalar(cost), unit, per or self._time_unit)

    def build(self) -> Plant:
        """Check the declarations and freeze them."""
        differential, algebraic, inputs, disturbances, parameters = (
            tuple(group.values()) for group in self._variables.values()
        )
        for group, call in ((differential, "derivative"), (algebraic, "equation")):
            for name in names(group):
                if name not in self._equations:
                    raise InputError(f"state {name!r} has no equation; add m.{call}({name}, ...)")
        if not inputs:
            raise InputError("the plant has no input; add m.input(...)")
        if self._cost is None:
            raise InputError("the plant has no cost; add m.minimize(...)")
        cost, cost_unit, cost_per = self._cost
        states = differential + algebraic
        arguments = [
            column(self._symbols[v.name] for v in group)
            for group in (states, inputs, disturbances, parameters)
        ]
        labelled = self._labelled(states, cost)
        check_expressions(labelled, column(arguments))
        guesses = values(states + inputs + disturbances + parameters)
        expressions, roots = inlined_equations(labelled, column(arguments), guesses)
        rest = iter(expressions)
        groups = (states, self._sensors, self._outputs, self._constraints, [cost])
        rates, *others = (column(islice(rest, len(group))) for group in groups)
        hidden = states_for(roots, {*self._taken(), *names(self._constraints)})
        algebraic, states = algebraic + hidden, states + hidden
        arguments[0] = column([arguments[0], *(root.symbol for root in roots)])
        rates = column([rates, *(root.residual for root in roots)])
        results = [rates, *others]
        check_index(rates, arguments[0], names(algebraic))
        function = ca.Function(
            "plant", arguments, results, list("xudp"), list("fyogJ"), {"cse": True}
        )
        taken = self._taken()
        constraints = [
            replace(c, signal=f"g({c.name})") if c.name in taken else c for c in self._constraints
        ]
        return Plant(
            name=self._name,
            time_unit=self._time_unit,
            states=states,
            n_differential=len(differential),
            inputs=inputs,
            disturbances=disturbances,
            parameters=parameters,
            sensors=tuple(self._sensors),
            outputs=tuple(self._outputs),
            constraints=tuple(constraints),
            cost_unit=cost_unit,
            cost_per=cost_per,
            function=function,
            description=self._description,
            dead_times=tuple(self._dead_times),
            trips=tuple(self._trips),
        )

    def _declare(self, kind: str, variable: Variable) -> Expr:
        with located(f"{kind} {variable.name!r}"):
            self._check_new(variable.name)
            value = as_number("the value", variable.value)
            lower, upper = as_number("lower", variable.lower), as_number("upper", variable.upper)
            if not (lower <= value <= upper and math.isfinite(value)):
                raise InputError(f"{value:g} is not a finite value from {lower:g} to {upper:g}")
        return self._add(kind, replace(variable, value=value, lower=lower, upper=upper))

    def _add(self, kind: str, variable: Variable) -> Expr:
        if len(self._variables[kind]) == _MOST_VARIABLES:
            raise InputError(
                f"a plant may have {_MOST_VARIABLES:,} of each kind of variable; reduce the model"
            )
        self._variables[kind][variable.name] = variable
        return self._symbols.setdefault(variable.name, ca.SX.sym(variable.name))

    def _at_guesses(self, expressions: Expr) -> tuple[Array, Array]:
        """The values of a column of expressions, and their typical sizes."""
        symbols, known = column(ca.symvar(expressions)), ChainMap(*self._variables.values())
        for symbol in entries(symbols):
            if not self._name_of(symbol):
                raise InputError(f"symbol {symbol} is not declared in this model; declare it here")
        variables = [known[symbol.name()] for symbol in entries(symbols)]
        function = ca.Function("guess", [symbols], [expressions, ca.jacobian(expressions, symbols)])
        value, gains = (
            np.nan_to_num(result.full(), posinf=0.0, neginf=0.0)
            for result in function(values(variables))
        )
        return value.ravel(), np.abs(gains) @ sizes(variables)

    def _length_of_delay(self, time: Expr) -> Expr:
        if not isinstance(time, ca.SX):
            number = time.item() if isinstance(time, np.generic) else time
            time = parse_time(number, self._time_unit)
        length = as_scalar(time)
        for symbol in ca.symvar(length):
            if self._name_of(symbol) not in self._variables["parameter"]:
                raise InputError(
                    f"the time depends on {symbol}, but a dead time must be constant; give a "
                    "number or a parameter, or write a varying one as tanks in series"
                )
        if not ((nominal := self._at_guesses(length)[0].item()) > 0 or length.is_zero()):
            raise InputError(f"the time is {nominal:g}; give a time above zero")
        return length

    def _define(self, kind: str, call: str, symbol: Expr, expression: Expr) -> None:
        name = self._name_of(symbol)
        if name not in self._variables[kind]:
            raise InputError(f"{call}() takes this model's own {kind} first, not {symbol!r}")
        with located(f"{call} of {name!r}"):
            if name in self._equations:
                raise InputError("it is given twice; add the terms and give it once")
            self._equations[name] = as_scalar(expression)

    def _name_of(self, value: Expr) -> str:
        """The name of the variable that `value` is, or "" for any other expression."""
        if not (isinstance(value, ca.SX) and value.is_scalar() and value.is_symbolic()):
            return ""
        return value.name() if ca.is_equal(self._symbols.get(value.name(), 0), value) else ""

    def _taken(self) -> set[str]:
        return {*self._symbols, *names(self._sensors), *names(self._outputs)}

    def _check_new(self, name: str) -> None:
        check_spelling(name)
        if name in self._taken():
            raise InputError("the name is used twice; give each signal its own")

    def _labelled(self, states: tuple[Variable, ...], cost: Expr) -> dict[str, Expr]:
        """Every expression in the plant's order, under the name that messages give it."""
        return {
            **{f"the equation of {name!r}": self._equations[name] for name in names(states)},
            **{f"measurement {s.name!r}": e for s, e in self._sensors.items()},
            **{f"output {o.name!r}": e for o, e in self._outputs.items()},
            **{f"constraint {c.name!r}": e for c, e in self._constraints.items()},
            "the cost": cost,
        }


def _scalars(value: Expr) -> list[Expr]:
    """The entries of a vector or a list. Anything else is one entry."""
    if isinstance(value, ca.SX | ca.DM):
        return entries(value)
    if isinstance(value, np.ndarray | list | tuple):
        return [entry for item in value for entry in _scalars(item)]
    return [value]


def _listed(field: str, given: float | Iterable[float], count: int | None = None) -> list[float]:
    """The numbers of an argument. With `count`, one number stands for so many."""
    if isinstance(given, ca.DM):
        given = given.elements()
    if isinstance(given, str) or not isinstance(given, Iterable):
        if count is None:
            raise InputError(f"{field} is {given!r}; give a list, with a number for each state")
        return [as_number(field, given)] * count
    numbers = [as_number(field, number) for number in given]
    if not numbers or len(numbers) != (count or len(numbers)):
        raise InputError(f"{field} has {len(numbers)} numbers; give one for each state")
    return numbers
