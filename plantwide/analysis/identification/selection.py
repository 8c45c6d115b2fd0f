"""The model for a record: its form, its start and the inputs that act.

Input 0 is the one of interest, and is in every model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from plantwide.analysis.identification.criterion import best_of, is_exact, rivals_of
from plantwide.analysis.identification.evidence import systematic_error
from plantwide.analysis.identification.regression import Fit, Paths, Record, Start
from plantwide.analysis.identification.responses import Dynamics, Form
from plantwide.analysis.identification.search import (
    MISFIT,
    UNKNOWN_START,
    grid,
    other_delays,
    searched,
    second_search,
    structures,
    without,
)

_SEARCHED_ROWS = 1500
_ASTRAY = 0.02  # of the output's range


@dataclass(frozen=True)
class Choice:
    """The `best` model, and the `rivals` that the record supports about as well."""

    best: Fit
    rivals: Sequence[Fit]


def choose(record: Record) -> Choice:
    """The simplest model that no other clearly improves on."""
    thinned = record.only(record.spread_rows(_SEARCHED_ROWS))
    fits = structures(thinned, {}, 0)
    if len(record.inputs) > 1 and not is_exact(thinned, fits):
        fits += _with_other_inputs(thinned, best_of(thinned, fits))
    fits += other_delays(thinned, best_of(thinned, fits))
    best = best_of(thinned, fits)
    # A free start hides most of the misfit of a local optimum.
    if systematic_error(thinned, best) > (0 if best.start else MISFIT * record.range):
        fits += second_search(thinned, fits)
    if (best := best_of(thinned, fits)).start:
        fits.append(thinned.refine(best.paths, Start.REST))
    best = best_of(thinned, fits)
    return Choice(record.refine(best.paths, best.start, fully=True), rivals_of(thinned, best, fits))


def best_of_form(record: Record, free: Fit, form: Form) -> Fit:
    """The best model in which input 0 has this form and no zero, given the best of any form."""
    others, fits = without(free.paths, 0), []
    for start in dict.fromkeys((Start.REST, free.start, UNKNOWN_START)):
        plainest: Form = "integrating" if form == "integrating" else "first-order"
        fit = searched(record, others, start, 0, grid(record, 0, plainest))
        if form != plainest:
            fit = searched(record, others, start, 0, grid(record, 0, form, fit.paths[0]))
        fits.append(fit)
    best = best_of(record, fits)
    return record.refine(best.paths, best.start, fully=True)


def _with_other_inputs(record: Record, alone: Fit) -> list[Fit]:
    """Fits with those of the other inputs that act."""
    indices = range(len(record.inputs))
    guess = Dynamics("first-order", record.span() / 8, 0.0)
    seeds = [
        _swept(record, paths, start)
        for paths, start in (
            (dict.fromkeys(indices, guess), Start.REST),
            (dict.fromkeys(indices, guess), Start.STATE),
            ({**dict.fromkeys(indices[1:], guess), **alone.paths}, alone.start),
        )
    ]
    fit = best_of(record, seeds)
    if systematic_error(record, fit) > _ASTRAY * record.range:
        # Inputs that move at about the same times can take each other's responses.
        quick = Dynamics("first-order", record.span() / 25, record.span() / 40)
        for order, start in product((indices, indices[::-1]), (Start.REST, Start.STATE)):
            seeds.append(_swept(record, dict.fromkeys(order, quick), start))
        fit = best_of(record, seeds)
    for index in indices:
        if index in fit.paths and not is_exact(record, [fit]):
            fits = [fit, *structures(record, without(fit.paths, index), index)]
            fit = best_of(record, fits)
        fit = _pruned(record, fit, surely=True)
        if len(fit.paths) == 1:
            return [fit]
    fits = [fit, *structures(record, without(fit.paths, 0), 0)]
    return [*fits, _pruned(record, best_of(record, fits), surely=False)]


def _swept(record: Record, paths: Paths, start: Start) -> Fit:
    """The fit after each input in turn has had the simple forms searched for, twice."""
    fit = record.solve(paths, start)
    for index in [*paths] * 2:
        shapes = grid(record, index, "first-order") + grid(record, index, "integrating")
        shapes += [] if index else grid(record, index, "underdamped")
        fit = best_of(
            record, [fit, searched(record, without(fit.paths, index), start, index, shapes)]
        )
    return fit


def _pruned(record: Record, fit: Fit, *, surely: bool) -> Fit:
    """The fit without the inputs that do not earn their place or, `surely`, add next to nothing."""
    for index in without(fit.paths, 0):
        fewer = record.refine(without(fit.paths, index), fit.start)
        if not surely or fewer.error < max(1.03 * fit.error, record.floor):
            fit = best_of(record, [fit, fewer])
    return fit
