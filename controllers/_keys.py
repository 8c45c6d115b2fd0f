"""Checking a block's keys, and looking up in the model what they name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

import plantwide as pw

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


def check_table(key: str, table: Mapping[str, float], *, signed: bool) -> None:
    """Refuse a number that is zero or not finite, or negative unless `signed`."""
    for name, value in table.items():
        if not 0 < (abs(value) if signed else value) < np.inf:
            wanted = "other than 0" if signed else "above zero"
            raise pw.InputError(f"{key}.{name} is {value:g}; give a number {wanted}")
