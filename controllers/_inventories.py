"""Steady-state gradients of a plant whose levels are kept by other loops."""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca

import plantwide as pw
from plantwide.controllers._algebra import column, entries, value_at
from plantwide.controllers._keys import positions

_LEVEL_SAMPLES = 10  # the stand-in loops' time constant; no steady-state gain depends on it


def with_level_loops(optimum: pw.Optimum, inventories: Mapping[str, str], dt: float) -> pw.Plant:
    """The plant with a P loop from each integrating state in `inventories` to its input.

    The equations see the state at its optimal value, and its offset only moves the input.
    """
    plant, symbols = optimum.plant, optimum.plant.symbols()
    if not inventories:
        return plant
    rows, flows = _positions(plant, inventories)
    slopes = value_at(optimum, symbols, ca.jacobian(plant.equations(*symbols).rates, symbols[1]))
    x, u = entries(symbols[0]), entries(symbols[1])
    for (name, mv), i, j in zip(inventories.items(), rows, flows, strict=True):
        if not slopes[i, j]:
            raise pw.InputError(f"inventories: {mv!r} does not fill or drain {name!r}; pair anew")
        u[j] = u[j] - (x[i] - optimum.x[i]) / (slopes[i, j] * _LEVEL_SAMPLES * dt)
        x[i] = optimum.x[i]
    closed = plant.equations(column(x), column(u), *symbols[2:])
    names = plant.function.name_in(), plant.function.name_out()
    return replace(plant, function=ca.Function("plant", symbols, closed, *names))


def gradient_function(
    optimum: pw.Optimum, inventories: Mapping[str, str] | None = None
) -> ca.Function:
    """(x, u, d, p) -> the gradients of the cost and then of each constraint, as rows."""
    _positions(optimum.plant, inventories or {})
    signals = ["cost", *(c.signal for c in optimum.plant.constraints)]
    try:
        return pw.steady_gains(optimum, signals, held=inventories)
    except pw.SolveError as error:
        if inventories:
            raise pw.InputError(f"inventories: {error}".replace(" in `held`", " here")) from None
        raise pw.InputError(
            "inventories: a state integrates, so the plant has no steady-state gains; name each "
            'such state with the input that keeps it, as in inventories = { level = "outflow" }'
        ) from None


def _positions(plant: pw.Plant, inventories: Mapping[str, str]) -> tuple[list[int], list[int]]:
    """Where the levels stand in x, and the inputs that keep them in u."""
    levels = [state.name for state in plant.states[: plant.n_differential]]
    return (
        positions("state", inventories, levels, "inventories"),
        positions("input", inventories.values(), [v.name for v in plant.inputs], "inventories"),
    )
