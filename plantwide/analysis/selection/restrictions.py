"""Which subsets may be chosen: linear restrictions on the choices σ_j, each 0 or 1."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from plantwide.analysis.selection.information import Indices
from plantwide.errors import InputError, located, unknown
from plantwide.model.algebra import Array

Names: TypeAlias = str | Sequence[str]
"""Names, in a list or between commas. `T3..T9` is a run of them, and `T*` a pattern."""

Count: TypeAlias = int | tuple[int, int]
Mask: TypeAlias = NDArray[np.bool_]

_ROUNDING = 1e-9  # so that prices which sum to the budget, but for rounding, are within it


def positions(given: Names, known: Sequence[str], kind: str = "measurement") -> list[int]:
    """Where the `given` names stand among the `known` ones, each once and in the order given."""
    if not isinstance(given, Iterable):
        raise InputError(f"got {given!r}; give names, in a list or between commas")
    if not isinstance(given, str):
        found = [i for item in given for i in positions(str(item), known, kind)]
        return list(dict.fromkeys(found))
    if given in known:
        return [known.index(given)]
    if "," in given or given != given.strip():
        return positions([item.strip() for item in given.split(",") if item.strip()], known, kind)
    first, dots, last = given.partition("..")
    if dots and first and last:
        ends = positions([first, last], known, kind)
        return list(range(min(ends), max(ends) + 1))
    if matching := [i for i, name in enumerate(known) if fnmatchcase(name, given)]:
        return matching
    raise unknown(kind, given, known)


def amount(field: str, value: object) -> float:
    """`value`, if it is a finite number that is not negative."""
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{field} is {value!r}; give a finite number, zero or more")
    return float(value)


@dataclass(frozen=True)
class Restrictions:
    """lower ≤ matrix σ ≤ upper, with no negative entry in `matrix`. `labels` name its rows."""

    labels: tuple[str, ...]
    matrix: Array
    lower: Array
    upper: Array

    def with_row(self, label: str, row: Array, lower: float, upper: float) -> "Restrictions":
        """These restrictions and one more."""
        lowers, uppers = np.r_[self.lower, lower], np.r_[self.upper, upper]
        return Restrictions((*self.labels, label), np.vstack([self.matrix, row]), lowers, uppers)

    def taking(self, label: str, among: Sequence[int], least: int, most: int) -> "Restrictions":
        """These restrictions, and from `least` to `most` of the measurements `among`."""
        return self.with_row(label, np.isin(range(self.n_y), among) * 1.0, least, most)

    def sized(self, least: int, most: int) -> "Restrictions":
        """These restrictions, and from `least` to `most` measurements in all."""
        label = f"size {least}" if least == most else f"a size of at least {least}"
        return self.taking(label, range(self.n_y), least, most)

    @property
    def n_y(self) -> int:
        """The number of candidates."""
        return int(self.matrix.shape[1])

    def allow(self, subsets: Indices, besides: Mask | None = None) -> Mask:
        """Whether each subset of a batch, with the measurements `besides`, meets them all."""
        columns = np.vstack([self.matrix.T, np.zeros(len(self.lower))])
        totals = columns[subsets].sum(axis=1) + (0 if besides is None else self.matrix @ besides)
        met = (totals >= self.lower - _ROUNDING) & (totals <= self.upper + _ROUNDING)
        return np.asarray(met.all(axis=1))

    def implied(self, chosen: Mask, free: Mask) -> tuple[Mask, Mask] | None:
        """`chosen` and `free` after all that a single row forces, or None if one cannot be met."""
        while True:
            used = self.matrix @ chosen
            slack = self.upper - used + _ROUNDING
            spare = used + self.matrix @ free - self.lower + _ROUNDING
            barred = free & (self.matrix > slack[:, None]).any(axis=0)
            needed = free & (self.matrix > spare[:, None]).any(axis=0)
            if (slack < 0).any() or (spare < 0).any() or (barred & needed).any():
                return None
            if not (barred | needed).any():
                return chosen, free
            chosen, free = chosen | needed, free & ~(barred | needed)

    def forced(self) -> tuple[Mask, Mask] | None:
        """`implied`, before anything is decided."""
        return self.implied(np.zeros(self.n_y, bool), np.ones(self.n_y, bool))

    def preferred(self, merits: Array) -> Indices | None:
        """An allowed subset of great total merit, or None if there is no allowed one."""
        from scipy.optimize import milp  # slow to import, and most searches do without

        rows = (self.matrix, self.lower, self.upper)
        found = milp(-merits, constraints=rows, integrality=1, bounds=(0, 1))
        return np.flatnonzero(found.x > 0.5) if found.success else None

    def conflict(self) -> str:
        """Names restrictions that cannot be met together, none of them needlessly; else ""."""

        def can_be_met(kept: list[int]) -> bool:
            part = Restrictions((), self.matrix[kept], self.lower[kept], self.upper[kept])
            if part.forced() is None:
                return False
            # Rows that take all or none are settled by now, and one row more can always be met.
            open_rows = (part.upper > 0) & (part.lower < part.matrix.sum(axis=1))
            return open_rows.sum() <= 1 or part.preferred(np.zeros(self.n_y)) is not None

        kept = list(range(len(self.labels)))
        if can_be_met(kept):
            return ""
        for row in tuple(kept):
            if not can_be_met(others := [i for i in kept if i != row]):
                kept = others
        return " with ".join(self.labels[i] for i in kept)


def restrictions(
    names: Sequence[str], require: Names, exclude: Names, groups: Mapping[str, Count]
) -> Restrictions:
    """The restrictions on the measurements `names` that `select` takes, but for size and budget."""
    made = Restrictions((), np.zeros((0, len(names))), np.zeros(0), np.zeros(0))
    for field, given, share in (("require", require, 1), ("exclude", exclude, 0)):
        with located(field):
            if among := positions(given, names):
                label = given if isinstance(given, str) else ",".join(given)
                made = made.taking(f"{field} {label}", among, *[share * len(among)] * 2)
    for group, count in groups.items():
        with located(f"group {group}"):
            among = positions(group, names)
            ends = tuple(count) if isinstance(count, Sequence) else (count, count)
            whole = len(ends) == 2 and all(isinstance(end, Integral) for end in ends)
            if not (whole and 0 <= ends[0] <= ends[1]):
                raise InputError(f"got {count!r}; give a whole number, or the least and the most")
        text = "..".join(map(str, dict.fromkeys(ends)))
        made = made.taking(f"{text} from the group {group}", among, *ends)
    return made


def priced(
    names: Sequence[str], prices: Mapping[str, float], budget: float | None, allowed: Restrictions
) -> tuple[Array, Restrictions]:
    """Each measurement's price, of which the last given counts, and `allowed` within the budget."""
    listed = np.where(allowed.matrix[allowed.upper == 0].any(axis=0), 0.0, np.nan)
    with located("prices"):
        for group, price in prices.items():
            listed[positions(group, names)] = amount(f"the price of {group}", price)
        if np.isnan(listed).any():
            raise InputError(
                f"{names[int(np.isnan(listed).argmax())]!r} has none; give each candidate a price, "
                "or first give one to all of them, '*'"
            )
    if budget is None:
        return listed, allowed
    unit = amount("budget", budget) or listed[listed > 0].min(initial=1.0)
    return listed, allowed.with_row(f"the budget of {budget:g}", listed / unit, 0.0, budget / unit)
