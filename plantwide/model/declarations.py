"""What a `Model` has been told so far, and the `Plant` that follows from it."""

import math
from collections import ChainMap
from dataclasses import replace
from itertools import islice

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
)
from plantwide.model.inlining.expressions import inlined_equations
from plantwide.model.inlining.rootfinders import states_for
from plantwide.model.plant import (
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

_MOST_VARIABLES = 5000


class Declarations:
    """Variables by kind and name, and the expressions that belong to them."""

    def __init__(self) -> None:
        self.symbols: dict[str, Expr] = {}
        self.variables: dict[str, dict[str, Variable]] = {
            kind: {} for kind in ("state", "algebraic state", "input", "disturbance", "parameter")
        }
        self.equations: dict[str, Expr] = {}
        self.sensors: dict[Sensor, Expr] = {}
        self.outputs: dict[Output, Expr] = {}
        self.constraints: dict[Constraint, Expr] = {}
        self.dead_times: list[DeadTime] = []
        self.trips: list[str] = []
        self.cost: tuple[Expr, str, str] | None = None

    def plant(self, name: str, time_unit: str, description: str) -> Plant:
        """Check that all is complete, and freeze it."""
        differential, algebraic, inputs, disturbances, parameters = (
            tuple(group.values()) for group in self.variables.values()
        )
        for group, call in ((differential, "derivative"), (algebraic, "equation")):
            for state in names(group):
                if state not in self.equations:
                    raise InputError(f"state {state!r} has no equation; add m.{call}({state}, ...)")
        if not inputs:
            raise InputError("the plant has no input; add m.input(...)")
        if self.cost is None:
            raise InputError("the plant has no cost; add m.minimize(...)")
        cost, cost_unit, cost_per = self.cost
        states = differential + algebraic
        arguments = [
            column(self.symbols[v.name] for v in group)
            for group in (states, inputs, disturbances, parameters)
        ]
        labelled = self._labelled(states, cost)
        check_expressions(labelled, column(arguments))
        guesses = values(states + inputs + disturbances + parameters)
        expressions, roots = inlined_equations(labelled, column(arguments), guesses)
        rest = iter(expressions)
        groups = (states, self.sensors, self.outputs, self.constraints, [cost])
        rates, *others = (column(islice(rest, len(group))) for group in groups)
        hidden = states_for(roots, {*self._taken(), *names(self.constraints)})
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
            replace(c, signal=f"g({c.name})") if c.name in taken else c for c in self.constraints
        ]
        return Plant(
            name=name,
            time_unit=time_unit,
            states=states,
            n_differential=len(differential),
            inputs=inputs,
            disturbances=disturbances,
            parameters=parameters,
            sensors=tuple(self.sensors),
            outputs=tuple(self.outputs),
            constraints=tuple(constraints),
            cost_unit=cost_unit,
            cost_per=cost_per,
            function=function,
            description=description,
            dead_times=tuple(self.dead_times),
            trips=tuple(self.trips),
        )

    def declare(self, kind: str, variable: Variable) -> Expr:
        """The symbol of a user's new variable, whose name and numbers are checked."""
        with located(f"{kind} {variable.name!r}"):
            self.check_new(variable.name)
            value = as_number("the value", variable.value)
            lower, upper = as_number("lower", variable.lower), as_number("upper", variable.upper)
            if not (lower <= value <= upper and math.isfinite(value)):
                raise InputError(f"{value:g} is not a finite value from {lower:g} to {upper:g}")
        return self.add(kind, replace(variable, value=value, lower=lower, upper=upper))

    def add(self, kind: str, variable: Variable) -> Expr:
        """The symbol of a new variable, which is taken as it is."""
        if len(self.variables[kind]) == _MOST_VARIABLES:
            raise InputError(
                f"a plant may have {_MOST_VARIABLES:,} of each kind of variable; reduce the model"
            )
        self.variables[kind][variable.name] = variable
        return self.symbols.setdefault(variable.name, ca.SX.sym(variable.name))

    def at_guesses(self, expressions: Expr) -> tuple[Array, Array]:
        """The values of a column of expressions, and their typical sizes."""
        symbols, known = column(ca.symvar(expressions)), ChainMap(*self.variables.values())
        for symbol in entries(symbols):
            if not self.name_of(symbol):
                raise InputError(f"symbol {symbol} is not declared in this model; declare it here")
        variables = [known[symbol.name()] for symbol in entries(symbols)]
        function = ca.Function("guess", [symbols], [expressions, ca.jacobian(expressions, symbols)])
        value, gains = (
            np.nan_to_num(result.full(), posinf=0.0, neginf=0.0)
            for result in function(values(variables))
        )
        return value.ravel(), np.abs(gains) @ sizes(variables)

    def define(self, kind: str, call: str, symbol: Expr, expression: Expr) -> None:
        """Give a state its equation. `call` is the method that the user called."""
        name = self.name_of(symbol)
        if name not in self.variables[kind]:
            raise InputError(f"{call}() takes this model's own {kind} first, not {symbol!r}")
        with located(f"{call} of {name!r}"):
            if name in self.equations:
                raise InputError("it is given twice; add the terms and give it once")
            self.equations[name] = as_scalar(expression)

    def name_of(self, value: Expr) -> str:
        """The name of the variable that `value` is, or "" for any other expression."""
        if not (isinstance(value, ca.SX) and value.is_scalar() and value.is_symbolic()):
            return ""
        return value.name() if ca.is_equal(self.symbols.get(value.name(), 0), value) else ""

    def _taken(self) -> set[str]:
        return {*self.symbols, *names(self.sensors), *names(self.outputs)}

    def check_new(self, name: str) -> None:
        """Refuse a name that is misspelt or taken."""
        check_spelling(name)
        if name in self._taken():
            raise InputError("the name is used twice; give each signal its own")

    def _labelled(self, states: tuple[Variable, ...], cost: Expr) -> dict[str, Expr]:
        """Every expression in the plant's order, under the name that messages give it."""
        return {
            **{f"the equation of {name!r}": self.equations[name] for name in names(states)},
            **{f"measurement {s.name!r}": e for s, e in self.sensors.items()},
            **{f"output {o.name!r}": e for o, e in self.outputs.items()},
            **{f"constraint {c.name!r}": e for c, e in self.constraints.items()},
            "the cost": cost,
        }
