"""`Selection`: what `select` returns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from plantwide.analysis.selection.methods import Choice, Method
from plantwide.analysis.selection.nonlinear import FEASIBLE, CaseLoss, Check
from plantwide.analysis.selection.problem import Problem
from plantwide.analysis.steady.flat_directions import flat_notes
from plantwide.analysis.steady.local import LocalModel
from plantwide.model.algebra import Array
from plantwide.model.point import Optimum


@dataclass(frozen=True, eq=False)
class Selection:
    """Ranked subsets of measurements, each with its controlled variables c = H y.

    `subsets` has a row for each: `size`, `rank`, `measurements`, the average `loss` and the
    `worst_case` in `unit`, whether it is `proven` best by the method's own measure, and the `gap`,
    the share by which a better subset's loss could still be lower. Where they apply there are also
    `loops`, `price`, `sigma_min`, `drift` (the loss plus what no input can remove), `failed` (cases
    of the nonlinear check) and `nonlinear_loss` (the mean over its feasible samples).

    `H[i]` belongs to row i. `nonlinear` has a row for each subset and case of the nonlinear check,
    and `warnings` puts its failures into words. `local` is the model that was searched, and
    `notes` say what it assumes.
    """

    subsets: pd.DataFrame
    H: Sequence[pd.DataFrame]
    local: LocalModel
    unit: str = ""
    nonlinear: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        warnings = (f"warning: {text}" for text in self.warnings)
        return "\n".join([repr(self.subsets), *warnings, *(f"note: {n}" for n in self.notes)])


class Found(NamedTuple):
    """The structures with so many `loops`, if those are counted, and a `span` of sizes."""

    loops: int | None
    span: tuple[int, int]
    choices: list[Choice]


def tabulated(
    problem: Problem,
    how: Method,
    found: Sequence[Found],
    costs: Array | None,
    order: Sequence[int] | None,
) -> Selection:
    """The tables of what was found. `order` is that of a subset which the user named."""
    local, rows, tables = problem.local, [], []
    for loops, _, choices in found:
        for rank, choice in enumerate(choices, start=1):
            H = choice.table(local)
            H = H if order is None else H[[local.measurements[i] for i in order]]
            whole = loops in (None, len(H)) or len(H) == len(H.columns)
            H = _readable(H, local, full=whole and how.pattern is None)
            loss = local.loss(H)
            row = {
                "loops": loops,
                "size": H.shape[1],
                "rank": rank,
                "measurements": tuple(H.columns),
                "loss": loss,
                "worst_case": local.loss(H, worst_case=True),
                "proven": choice.proven,
                "gap": choice.gap,
                "price": None if costs is None else costs[choice.subset].sum(),
                "sigma_min": -choice.score if how.name == "singular-value" else None,
                "drift": None if problem.least_drift is None else problem.least_drift + loss,
            }
            rows.append({name: value for name, value in row.items() if value is not None})
            tables.append(H)
    notes = _assumed(problem.optimum) if problem.optimum else []
    if how.most_work < math.inf and how.name == "exact" and how.pattern is None:
        notes += _cut_short(
            [len(c.subset) for entry in found for c in entry.choices if not c.proven]
        )
    return Selection(pd.DataFrame(rows), tuple(tables), local, problem.unit, notes=tuple(notes))


def _cut_short(sizes: Sequence[int]) -> list[str]:
    if not sizes:
        return []
    return [
        f"the search was cut short at size {_as_runs(sizes)}: those are the best subsets found; "
        "`gap` says how much less another could lose. Give a time limit to search for longer"
    ]


def _as_runs(numbers: Iterable[int]) -> str:
    """Whole numbers as text, such as "3, 6 to 9"."""
    ordered = np.unique(list(numbers))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _assumed(optimum: Optimum) -> list[str]:
    notes = flat_notes(optimum)
    if optimum.others:
        notes.append(
            f"the local model is that of the best optimum, which costs {optimum.cost:.6g}; "
            f"another costs {optimum.others[0].cost:.6g}, and the nonlinear check measures each "
            "loss from whichever is cheaper in that case"
        )
    return notes


def _readable(H: pd.DataFrame, local: LocalModel, full: bool) -> pd.DataFrame:
    """An H of the same loss in which each row gives its weightiest measurement the weight one.

    In a full H, the other rows then do without that measurement.
    """
    weights, gains = H.to_numpy(float), local.only(list(H.columns)).scaled_gains
    if full:
        shares = np.linalg.solve(weights @ gains, weights) * np.linalg.norm(gains, axis=1)
        anchors = np.sort(scipy.linalg.qr(shares, pivoting=True, mode="r")[1][: len(weights)])
        weights = np.linalg.solve(weights[:, anchors], weights)
        weights[:, anchors] = np.eye(len(weights))
    else:
        anchors = np.argmax(np.abs(weights) * np.linalg.norm(gains, axis=1), axis=1)
        weights = weights / weights[np.arange(len(weights)), anchors, None]
    return pd.DataFrame(weights + 0.0, H.index, H.columns)


def with_check(selection: Selection, check: Check) -> Selection:
    """The selection with each of its structures tried on the nonlinear plant."""
    rows = [(i, *case) for i, H in enumerate(selection.H) for case in check.run(H)]
    if not rows:
        return selection
    cases = pd.DataFrame(rows, columns=["subset", *CaseLoss._fields])
    good, subsets = cases["status"] == FEASIBLE, selection.subsets.copy()
    subsets["failed"] = (~good).groupby(cases["subset"]).sum()
    if cases["sampled"].any():
        subsets["nonlinear_loss"] = cases[good & cases["sampled"]].groupby("subset")["loss"].mean()
    warnings = [
        f"{', '.join(H.columns)}: {problem}"
        for index, H in enumerate(selection.H)
        for problem in _problems(cases[cases["subset"] == index])
    ]
    notes = tuple(selection.notes)
    if elsewhere := check.in_other_regions():
        notes += (
            f"the optimum has other active constraints at {', '.join(elsewhere)}; the local loss "
            "does not hold there, and a structure may need an override: see `plantwide regions`",
        )
    return replace(
        selection, subsets=subsets, nonlinear=cases, warnings=tuple(warnings), notes=notes
    )


def _problems(cases: pd.DataFrame) -> Iterator[str]:
    failed = cases[cases["status"] != FEASIBLE]
    for case in failed[~failed["sampled"]].to_dict("records"):
        yield f"{case['status']} at {case['case']}: {case['detail']}"
    if len(counts := failed.loc[failed["sampled"], "status"].value_counts()):
        listed = ", ".join(f"{status} in {count}" for status, count in counts.items())
        yield f"{listed} of {cases['sampled'].sum()} samples, which the mean leaves out"
