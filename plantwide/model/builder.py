"""`Model`: declare a process in plain Python, then freeze it into a `Plant`."""

import math
from collections import ChainMap
from dataclasses import replace

import casadi as ca

from plantwide.errors import InputError, located
from plantwide.model.algebra import Expr, column
from plantwide.model.checks import (
    as_number,
    as_scalar,
    check_expressions,
    check_index,
    check_spelling,
    is_comparison,
)
from plantwide.model.plant import Constraint, Output, Plant, Sensor, Variable, names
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
        """d(state)/dt = rate."""
        self._define("state", "derivative", state, rate)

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

    def constrain(self, name: str, value: Expr, *, equality: bool = False, unit: str = "") -> None:
        """Keep `value` <= 0, or at 0 with `equality`. The name may be that of a variable."""
        with located(f"constraint {name!r}"):
            check_spelling(name)
            if name in names(self._constraints):
                raise InputError("the name is used twice; give each constraint its own")
            value = as_scalar(value)
            if is_comparison(value):
                raise InputError("this is a comparison; for a <= b, pass a - b")
            self._constraints[Constraint(name, name, unit, equality)] = value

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
        rates = column(self._equations[v.name] for v in states)
        others = [column(d.values()) for d in (self._sensors, self._outputs, self._constraints)]
        results = [rates, *others, cost]
        check_expressions(self._labelled(cost), column(arguments))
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
        )

    def _declare(self, kind: str, variable: Variable) -> Expr:
        if len(self._variables[kind]) == _MOST_VARIABLES:
            raise InputError(
                f"a plant may have {_MOST_VARIABLES:,} of each kind of variable; reduce the model"
            )
        with located(f"{kind} {variable.name!r}"):
            self._check_new(variable.name)
            value = as_number("the value", variable.value)
            lower, upper = as_number("lower", variable.lower), as_number("upper", variable.upper)
            if not (lower <= value <= upper and math.isfinite(value)):
                raise InputError(f"{value:g} is not a finite value from {lower:g} to {upper:g}")
        checked = replace(variable, value=value, lower=lower, upper=upper)
        self._variables[kind][variable.name] = checked
        return self._symbols.setdefault(variable.name, ca.SX.sym(variable.name))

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

    def _labelled(self, cost: Expr) -> dict[str, Expr]:
        """Every expression, under the name that messages give it."""
        return {
            **{f"the equation of {name!r}": e for name, e in self._equations.items()},
            **{f"measurement {s.name!r}": e for s, e in self._sensors.items()},
            **{f"output {o.name!r}": e for o, e in self._outputs.items()},
            **{f"constraint {c.name!r}": e for c, e in self._constraints.items()},
            "the cost": cost,
        }
