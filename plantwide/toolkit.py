"""What the author of a model-based block imports. The built-in blocks use nothing more."""

from plantwide.analysis.derivatives import balance_jacobian, jacobian, lagrangian_hessian
from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.analysis.linear.pairing import changes_sign, has_effect, pair_by_rga
from plantwide.analysis.regions.design_points import design_points
from plantwide.analysis.steady.inferred import Reading, reading, reconciled_reading
from plantwide.analysis.steady.inventories import integrating_states
from plantwide.analysis.steady.ipopt import NLPSolver, Solution
from plantwide.analysis.steady.nlp_block import NLPBlock
from plantwide.analysis.steady.sensitivity import (
    ReducedModel,
    input_sensitivity,
    sensitivity_function,
)  # fmt: skip
from plantwide.model.algebra import Array, clip, column, convexified, entries, finite, row_sizes
from plantwide.model.calls import whole_samples
from plantwide.model.nlp import NLP, NLPResult, Solve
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
)  # fmt: skip

__all__ = [  # noqa: RUF022, grouped as in docs/new-method.md
    "APPLIED", "ESTIMATE", "EVENT", "FRESH", "MULTIPLIER", "OPTIMAL", "SETPOINT", "TRUE",
    "estimate_signals", "exact_signals", "gradient_signals", "stacked",
    "Array", "column", "entries", "clip", "finite", "row_sizes", "convexified", "whole_samples",
    "jacobian", "balance_jacobian", "lagrangian_hessian", "linear_model", "LinearModel",
    "ReducedModel", "sensitivity_function", "input_sensitivity", "integrating_states",
    "reading", "reconciled_reading", "Reading",
    "design_points", "pair_by_rga", "has_effect", "changes_sign",
    "NLPBlock", "NLP", "Solve", "NLPResult",
    "NLPSolver", "Solution",
]  # fmt: skip
