"""From a local model and restrictions to ranked structures c = H y, by any of the methods."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from plantwide.analysis.selection.information import Indices, Information
from plantwide.analysis.selection.neighbours import Podium, batches, exchange
from plantwide.analysis.selection.restrictions import Mask, Restrictions
from plantwide.analysis.selection.rules import NullSpace, Rule, SingularValue
from plantwide.analysis.selection.search import TIE, best_subsets
from plantwide.analysis.selection.structured import Convex, polished
from plantwide.analysis.steady.local import LocalModel, independent
from plantwide.errors import InputError, unknown
from plantwide.model.algebra import Array

_CONVEX = {"convex-1": 1, "convex-2": 2, "convex-3": 3}
_METHODS = ("exact", "null-space", "singular-value", *_CONVEX)
_RANDOM_STARTS = 3
_SHORTLIST = 3  # subsets that each convex method hands on to be polished


@dataclass(frozen=True)
class Choice:
    """A subset and its H. `gap` is the share by which another's loss may still be lower."""

    subset: Indices
    H: Array
    proven: bool
    gap: float
    score: float = math.nan

    def table(self, local: LocalModel) -> pd.DataFrame:
        """H with a named column for each measurement."""
        rows = [f"c{number}" for number in range(1, len(self.H) + 1)]
        return pd.DataFrame(self.H, rows, [local.measurements[i] for i in self.subset])


@dataclass(frozen=True)
class Method:
    """How H is made, and how many subsets are wanted. See `select`."""

    name: str = "exact"
    pattern: Mask | None = None
    polish: bool = False
    best: int = 1
    seed: int = 0
    most_work: float = math.inf

    def __post_init__(self) -> None:
        if self.name not in _METHODS:
            raise unknown("method", self.name, _METHODS)
        if self.pattern is None and (self.name in _CONVEX or self.polish):
            raise InputError("the convex methods and polish are for a structured H; give its rows")
        if self.pattern is not None and self.name not in ("exact", *_CONVEX):
            raise InputError(f"the method {self.name} takes no rows; use exact or a convex one")

    def choose(
        self, local: LocalModel, allowed: Restrictions, sizes: tuple[int, int], deadline: float
    ) -> list[Choice]:
        """The best structures with from the least to the most of `sizes` measurements."""
        if self.name != "exact":
            return self._by_rule(local, allowed, sizes, deadline)
        if self.pattern is not None:
            return self._best_polished(local, allowed, sizes, deadline)
        information = Information(local)
        entries, bound = best_subsets(
            information, allowed, sizes, self.best, deadline, self.most_work
        )
        gaps = {subset: _gap(loss, bound) for loss, subset in entries}
        return [
            Choice(np.array(subset), information.combination(np.array(subset)), not gap, gap)
            for subset, gap in gaps.items()
        ]

    def _rule(self, local: LocalModel, information: Information) -> Rule:
        if self.pattern is not None:
            return Convex(local, self.pattern, _CONVEX[self.name])
        return (NullSpace if self.name == "null-space" else SingularValue)(information)

    def _by_rule(
        self, local: LocalModel, allowed: Restrictions, sizes: tuple[int, int], deadline: float
    ) -> list[Choice]:
        """By enumeration where that is quick, else by exchange."""
        information = Information(local)
        rule, proven = self._rule(local, information), True
        podium = Podium(self.best, lambda s: independent(rule.combination(s), information.gains[s]))
        for size in range(sizes[0], sizes[1] + 1):
            sized = allowed.sized(size, size)
            if _enumerated(rule, sized, size, podium, deadline):
                continue
            proven = False
            # The first guess of the search for a full H is a good start.
            for _, start in best_subsets(information, allowed, (size, size), 1, -math.inf).entries:
                exchange(np.array(start), rule.scores, sized, podium, deadline)
        # The other rules minimise a measure of their own, which bounds no loss.
        gap = 0.0 if proven and self.name == "null-space" else math.nan
        found = [
            Choice(np.array(subset), rule.combination(np.array(subset)), proven, gap, score)
            for score, subset in podium.entries
        ]
        return [self._polished(information, choice) for choice in found] if self.polish else found

    def _polished(self, information: Information, choice: Choice) -> Choice:
        assert self.pattern is not None
        H = polished(information, choice.subset, self.pattern[:, choice.subset], choice.H)
        return replace(choice, H=H, proven=False, gap=math.nan)

    def _best_polished(
        self, local: LocalModel, allowed: Restrictions, sizes: tuple[int, int], deadline: float
    ) -> list[Choice]:
        """Polish what the convex methods, the best full H and random starts give.

        No structured H beats the best full one, which bounds the gap.
        """
        assert self.pattern is not None
        information, wide = Information(local), replace(self, best=self.best + _SHORTLIST - 1)
        full = replace(wide, pattern=None, polish=False).choose(local, allowed, sizes, deadline)
        starts = [
            choice
            for name in _CONVEX
            for choice in replace(wide, name=name).choose(local, allowed, sizes, deadline)
        ]
        generator = np.random.default_rng(self.seed)
        for choice in {tuple(c.subset): c for c in [*starts, *full]}.values():
            draws = generator.normal(size=(_RANDOM_STARTS, *choice.H.shape))
            scale = self.pattern[:, choice.subset] / information.errors[choice.subset]
            starts += [replace(choice, H=draw * scale) for draw in draws]
        polish = (self._polished(information, start) for start in starts)
        usable = (c for c in polish if independent(c.H, information.gains[c.subset]))
        ranked = sorted(((local.loss(c.table(local)), c) for c in usable), key=lambda pair: pair[0])
        floor = local.loss(full[0].table(local)) * (1 - full[0].gap) if full else 0.0
        found: dict[tuple[int, ...], Choice] = {}
        for loss, choice in ranked:
            gap = _gap(loss, floor)
            found.setdefault(tuple(choice.subset), replace(choice, proven=not gap, gap=gap))
        return list(found.values())[: self.best]


def _gap(loss: float, bound: float) -> float:
    """The share by which another loss may be lower, if none is below `bound`."""
    return 1 - bound / loss if bound < loss * (1 - TIE) else 0.0


def _enumerated(
    rule: Rule, allowed: Restrictions, size: int, podium: Podium, deadline: float
) -> bool:
    """Score every allowed subset of this size if they are few, and tell whether that was done."""
    if (forced := allowed.forced()) is None:
        return True
    chosen, free = map(np.flatnonzero, forced)
    if math.comb(len(free), size - len(chosen)) * size > rule.most_enumerated:
        return False
    for batch in batches(free, size - len(chosen)):
        if podium.entries and time.monotonic() > deadline:
            return False
        subsets = np.hstack([np.tile(chosen, (len(batch), 1)), batch])
        subsets = subsets[allowed.allow(subsets)]
        podium.offer(subsets, rule.scores(subsets))
    return True
