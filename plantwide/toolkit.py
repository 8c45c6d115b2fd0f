"""What the author of a model-based block imports. The built-in blocks use nothing more."""

from plantwide.analysis.derivatives import balance_jacobian, jacobian, lagrangian_hessian
from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.analysis.linear.pairing import changes_sign, has_effect, pair_by_rga
from plantwide.analysis.regions.design_points import design_points
from plantwide.analysis.steady.inferred import Reading, reading, reconciled_reading
from plantwide.analysis.steady.inventories import integrating_states
from plantwide.analysis.steady.ipopt import NLPSolver, Solution
from plantwide.analysis.steady.sensitivity import (
    ReducedModel,
    input_sensitivity,
    sensitivity_function,
)
from plantwide.model.algebra import Array, clip, column, convexified, entries, finite, row_sizes
from plantwide.model.signals import (
    APPLIED,
    ESTIMATE,
    EVENT,
    FRESH,
    MULTIPLIER,
    OPTIMAL,
    SETPOINT,
    TRUE,
    estimate_signals,
    exact_signals,
    gradient_signals,
    stacked,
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
    "LinearModel",
    "NLPSolver",
    "Reading",
    "ReducedModel",
    "Solution",
    "balance_jacobian",
    "changes_sign",
    "clip",
    "column",
    "convexified",
    "design_points",
    "entries",
    "estimate_signals",
    "exact_signals",
    "finite",
    "gradient_signals",
    "has_effect",
    "input_sensitivity",
    "integrating_states",
    "jacobian",
    "lagrangian_hessian",
    "linear_model",
    "pair_by_rga",
    "reading",
    "reconciled_reading",
    "row_sizes",
    "sensitivity_function",
    "stacked",
]
