"""The names under which estimates and gradients travel between blocks."""

import plantwide as pw
from plantwide.controllers._algebra import stacked


def estimate_signals(plant: pw.Plant) -> list[list[str]]:
    """The signals that stand for x, u, d and p in a block that works from an estimate."""
    groups = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    prefixes = ("estimate", "applied", "estimate", "estimate")
    return [[f"{k}.{v.name}" for v in group] for k, group in zip(prefixes, groups, strict=True)]


def estimate_vectors(plant: pw.Plant, signals: pw.Signals) -> list[pw.Expr]:
    """x, u, d and p from those signals."""
    return [stacked(signals, group) for group in estimate_signals(plant)]


def gradient_signals(of: str, plant: pw.Plant) -> list[str]:
    """The signals of the gradient of the cost or of a constraint, one for each input."""
    return [f"gradient.{of}.{variable.name}" for variable in plant.inputs]


def gradient_table(plant: pw.Plant) -> list[list[str]]:
    """The signals of all gradients: a row for the cost, then one for each constraint."""
    return [gradient_signals(of, plant) for of in ("cost", *(c.name for c in plant.constraints))]
