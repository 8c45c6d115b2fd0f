"""Stating a region's optimality conditions for the elimination, and running it within a limit."""

import json
import subprocess
import sys
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from plantwide.analysis.steady.local import LocalModel
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.errors import InputError, SolveError, check_known
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.model.plant import by_name, names, sizes
from plantwide.model.point import Optimum

_RATIONAL = {"add", "sub", "mul", "div", "neg", "sq", "inv", "twice"}
# What a table turns into.
_PIECEWISE = {"fmin", "fmax", "floor", "lt", "le", "if_else_zero", "call"}
_OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def eliminated(
    optimum: Optimum, local: LocalModel, unknown: Sequence[str], time_limit: float
) -> list[dict[tuple[int, ...], float]]:
    """For each free input, its invariant: the coefficients by powers of `local.measurements`."""
    answer = _ask(json.dumps(_problem(optimum, local, unknown)), time_limit)
    if answer["left"]:
        raise InputError(
            f"too few measurements: {', '.join(answer['left'])} cannot be eliminated with "
            f"{', '.join(local.measurements)}; add a measurement"
        )
    return [{tuple(powers): c for powers, c in terms} for terms in answer["invariants"]]


def _problem(optimum: Optimum, local: LocalModel, unknown: Sequence[str]) -> dict[str, Any]:
    """The keys that elimination.py reads."""
    plant, parameters = optimum.plant, names(optimum.plant.parameters)
    check_known("parameter", unknown, parameters)
    variables = plant.states + plant.inputs + plant.disturbances
    variables += tuple(v for v in plant.parameters if v.name in unknown)
    point = _generic_neighbour(optimum, np.isin(parameters, unknown))
    values = {**point.signals, **dict(zip(parameters, point.p, strict=True))}
    # A sensor that does not bear a variable's name is one more variable, with its equation.
    derived = [name for name in local.measurements if name not in names(variables)]
    size = {v.name: v.size for v in variables} | {n: abs(values[n]) or 1.0 for n in derived}
    symbol = {name: ca.SX.sym(name) for name in size}
    x, u, d, p = (
        column(symbol.get(v.name, values[v.name]) for v in group)
        for group in (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    )
    signals = plant.signals(x, u, d, p)
    rates = by_name(plant.states, entries(plant.equations(x, u, d, p).rates))
    active = [c for c in plant.constraints if c.name in optimum.active]
    balances = {f"the equation of {name!r}": rate for name, rate in rates.items()}
    limits = {f"constraint {c.name!r}": signals[c.signal] for c in active}
    for i in np.flatnonzero(optimum.bound_prices):
        name, bounds = variables[i].name, (variables[i].lower, variables[i].upper)
        limits[name] = symbol[name] - bounds[int(optimum.bound_prices[i] > 0)]
    sensors = {f"measurement {name!r}": symbol[name] - signals[name] for name in derived}

    def tapes(expressions: dict[str, Expr]) -> list[Any]:
        return [_tape(label, e, column(symbol.values())) for label, e in expressions.items()]

    held, order = column([*balances.values(), *limits.values()]), list(symbol)
    # A state that no equation holds is an inventory, which some loop keeps constant.
    dependent = [n for n in names(plant.states) if ca.depends_on(held, symbol[n])]
    dependent += [n for n in names(plant.inputs) if n not in local.inputs]
    return {
        "names": order,
        "point": [float(values[name]) for name in order],
        "sizes": list(size.values()),
        "known": [order.index(name) for name in local.measurements],
        "free": [order.index(name) for name in local.inputs],
        "dependent": [order.index(name) for name in dependent],
        "balances": tapes(balances),
        "limits": tapes(limits),
        "sensors": tapes(sensors),
        "cost": tapes({"the cost": signals["cost"]})[0],
    }


def _generic_neighbour(optimum: Optimum, uncertain: Array) -> Optimum:
    """A nearby optimum of the same region, where no factor is zero just by round numbers."""
    plant, random = optimum.plant, np.random.default_rng(0)
    optimizer = Optimizer(plant)
    for share in (1e-2, -1e-2, 1e-4, -1e-4):
        d = optimum.d + share * sizes(plant.disturbances) * random.uniform(0.5, 1, len(optimum.d))
        p = optimum.p + share * sizes(plant.parameters) * uncertain * random.uniform(0.5, 1)
        try:
            if (neighbour := optimizer.solve(d, p, optimum)).active == optimum.active:
                return neighbour
        except SolveError:
            continue
    return optimum


def _tape(label: str, expression: Expr, variables: Expr) -> list[Any]:
    """An expression as steps [operation, operands]. An operand is the number of an earlier step."""
    function = ca.Function("tape", [variables], [ca.densify(expression)])
    steps: list[Any] = []
    latest: dict[int, int] = {}
    for k in range(function.n_instructions()):
        operation, operands = _OPERATIONS[function.instruction_id(k)], function.instruction_input(k)
        if operation == "output":
            break
        if operation == "input":
            step = ["variable", operands[1]]
        elif operation == "const":
            step = ["number", function.instruction_constant(k)]
        elif operation in _RATIONAL:
            step = [operation, [latest[slot] for slot in operands]]
        else:
            used = operation.removeprefix("const")
            if operation in _PIECEWISE:
                used = "a look-up table or another piecewise function, such as fmax or if_else"
            raise InputError(
                f"{label} uses {used}, and elimination needs polynomial "
                "or rational equations; linear invariants work for any plant"
            )
        latest[function.instruction_output(k)[0]] = len(steps)
        steps.append(step)
    return steps


@lru_cache(maxsize=32)
def _ask(problem: str, time_limit: float) -> Any:
    """The elimination's answer. It runs as a program of its own, since only that can be stopped."""
    program = Path(__file__).with_name("elimination.py")
    command = [sys.executable, "-P", str(program), str(time_limit)]
    try:
        done = subprocess.run(
            command, input=problem.encode(), capture_output=True, timeout=time_limit, check=False
        )
    except subprocess.TimeoutExpired:
        raise SolveError(
            f"the elimination did not end within {time_limit:g} s; raise time_limit, measure more "
            "of the states, or use linear invariants"
        ) from None
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SolveError(f"the elimination failed: {last or 'it was stopped from outside'}")
    return json.loads(done.stdout)
