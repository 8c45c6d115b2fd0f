"""What the author of a model-based block imports. The built-in blocks use nothing more."""

from plantwide.model.algebra import Array, clip, column, entries, finite
from plantwide.model.signals import (
    APPLIED,
    ESTIMATE,
    EVENT,
    FRESH,
    MULTIPLIER,
    OPTIMAL,
    SETPOINT,
    TRUE,
)

__all__ = [
    "APPLIED",
    "ESTIMATE",
    "EVENT",
    "FRESH",
    "MULTIPLIER",
    "OPTIMAL",
    "SETPOINT",
    "TRUE",
    "Array",
    "clip",
    "column",
    "entries",
    "finite",
]
