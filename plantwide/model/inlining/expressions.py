"""The expressions of a plant or a block, with their calls inlined."""

from collections.abc import Mapping

import casadi as ca

from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr, column, entries, symbolic
from plantwide.model.inlining.domain import with_nan
from plantwide.model.inlining.inline import Inliner, callees
from plantwide.model.inlining.replay import as_function
from plantwide.model.inlining.rootfinders import Root, Roots


def inlined_equations(
    labelled: Mapping[str, Expr], symbols: Expr, guesses: Array
) -> tuple[list[Expr], list[Root]]:
    """A plant's scalar expressions, and the algebraic states that stand for its rootfinders.

    A call that cannot be inlined is refused under the label of an expression that makes it.
    """
    together = column(labelled.values())
    if not _has_calls(together):
        return list(labelled.values()), []
    roots = Roots(symbols, guesses)
    try:
        marked = Inliner(roots).column(together)
    except InputError:
        inliner = Inliner(Roots(symbols, guesses))
        for label, expression in labelled.items():
            try:
                inliner.column(expression)
            except InputError as error:
                raise InputError(f"{label} {error}") from None
        raise
    results = entries(with_nan(column([marked, *(root.residual for root in roots.found)])))
    residuals = zip(roots.found, results[len(labelled) :], strict=True)
    return results[: len(labelled)], [root._replace(residual=value) for root, value in residuals]


def inlined(values: Expr) -> Expr:
    """The same column. If a call cannot be inlined, all stay for the reference engine to make."""
    if not _has_calls(values):
        return values
    try:
        return with_nan(Inliner().column(values))
    except InputError:
        return values


def inlined_signals(*groups: Mapping[str, Expr]) -> list[Mapping[str, Expr]]:
    """`inlined` for groups of matrices by name, all at once so that they go on sharing terms."""
    matrices = [[ca.densify(symbolic(value)) for value in group.values()] for group in groups]
    together = column(ca.vec(matrix) for own in matrices for matrix in own)
    if (results := inlined(together)) is together:
        return list(groups)
    rest = iter(entries(results))
    return [
        {
            name: ca.reshape(column(next(rest) for _ in range(matrix.numel())), *matrix.shape)
            for name, matrix in zip(group, own, strict=True)
        }
        for group, own in zip(groups, matrices, strict=True)
    ]


def _has_calls(values: Expr) -> bool:
    return bool(callees(as_function(values)[0]))
