"""Checking a block's keys, and looking up in the model what they name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk

UNSET: Any = None
"""The default of a field that `derive` or `tune` fills in before anything reads it."""


def positions(kind: str, chosen: Iterable[str], known: Sequence[str], key: str) -> list[int]:
    """Where each name that a block's `key` gives stands in `known`."""
    chosen = list(chosen)
    for name in chosen:
        if name not in known:
            raise pw.InputError(f"{key}: {pw.unknown(kind, name, known)}")
        if chosen.count(name) > 1:
            raise pw.InputError(f"{key}: {name!r} is given twice; keep one")
    return [known.index(name) for name in chosen]


def optimum_at(optimum: pw.Optimum, at: Mapping[str, float] | None) -> pw.Optimum:
    """The model's optimum with the disturbances that a block's key `at` changes."""
    if not at:
        return optimum
    now = {v.name: d for v, d in zip(optimum.plant.disturbances, optimum.d, strict=True)}
    positions("disturbance", at, list(now), "at")
    return pw.optimize(optimum.plant.with_values(now | dict(at)))


def quantities_to_estimate(
    plant: pw.Plant, estimate: tuple[str, ...] | None
) -> tuple[tuple[str, ...], list[int]]:
    """The key `estimate`, by default all disturbances, and where those stand in (d, p)."""
    known = [variable.name for variable in plant.disturbances + plant.parameters]
    chosen = tuple(known[: len(plant.disturbances)]) if estimate is None else estimate
    return chosen, positions("disturbance or parameter", chosen, known, "estimate")


def inventory_positions(
    plant: pw.Plant, inventories: Mapping[str, str]
) -> tuple[list[int], list[int]]:
    """Where the levels in the key `inventories` stand in x, and the inputs that keep them in u."""
    levels = [state.name for state in plant.states[: plant.n_differential]]
    return (
        positions("state", inventories, levels, "inventories"),
        positions("input", inventories.values(), [v.name for v in plant.inputs], "inventories"),
    )


def gradient_function(
    optimum: pw.Optimum, inventories: Mapping[str, str] | None = None
) -> ca.Function:
    """(x, u, d, p) -> the gradients of the cost and then of each constraint, as rows."""
    inventory_positions(optimum.plant, inventories or {})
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


def readings(
    optimum: pw.Optimum, names: Sequence[str], measured: Mapping[str, str]
) -> list[tk.Reading]:
    """How to read each named constraint or the cost, given the sources in the key `measured`."""
    kind = "cost or constraint" if "cost" in names else "constraint"
    positions(kind, measured, names, "measured")
    found = []
    for name in names:
        try:
            found.append(tk.reading(optimum, name, measured.get(name)))
        except pw.InputError as error:
            raise pw.InputError(f"measured.{name}: {error}") from None
    return found


def check_table(key: str, table: Mapping[str, float], *, signed: bool) -> None:
    """Refuse a number that is zero or not finite, or negative unless `signed`."""
    for name, value in table.items():
        if not 0 < (abs(value) if signed else value) < np.inf:
            wanted = "other than 0" if signed else "above zero"
            raise pw.InputError(f"{key}.{name} is {value:g}; give a number {wanted}")
