"""Ranking structures on their losses, with paired intervals and ties."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from plantwide.model.algebra import Array

_CONFIDENCE = 0.95
_SAME_LOSS = 1e-6  # of the larger loss: a smaller difference is within the integrator's error


@dataclass(frozen=True)
class Contender:
    """A structure's loss in each run, NaN where it failed, and why it is infeasible, if it is.

    One that trips has `trip_times`, and no losses at all.
    """

    losses: Array
    infeasible: str
    failed: int
    trip_times: Sequence[float] = ()

    @property
    def mean(self) -> float:
        """The mean loss of the runs that held."""
        return interval(self.losses, exact=True)[0]

    @property
    def standing(self) -> tuple[float, ...]:
        """What ranks ahead of the loss: fewer runs that end early, later trips, and feasibility."""
        lasted = float(f"{np.mean(self.trip_times):.6g}") if self.trip_times else 0.0
        return self.failed + len(self.trip_times), self.failed, -lasted, bool(self.infeasible)


def status_of(row: Mapping[Any, Any]) -> str:
    """A structure's row of the summary in a word: tripped, failed, infeasible or feasible."""
    ended = (word for word in ("tripped", "failed") if row[word])
    return next(ended, "feasible" if row["feasible"] else "infeasible")


def interval(samples: Array, exact: bool) -> tuple[float, float, float]:
    """The mean of the finite samples, and its 95 % interval by Student's t.

    One sample gives no interval, unless it is `exact` because nothing in the study is random.
    """
    from scipy.special import stdtrit  # late, so that the runs can start before SciPy is loaded

    finite = samples[np.isfinite(samples)]
    mean = float(finite.mean()) if len(finite) else math.nan
    if len(finite) < 2:
        return (mean, mean, mean) if exact else (mean, math.nan, math.nan)
    quantile = stdtrit(len(finite) - 1, (1 + _CONFIDENCE) / 2)
    # Taken from the first, so that equal samples have no spread at all.
    half = quantile * (finite - finite[0]).std(ddof=1) / math.sqrt(len(finite))
    return mean, mean - float(half), mean + float(half)


def paired_differences(
    contenders: Mapping[str, Contender], exact: bool, floor: float
) -> pd.DataFrame:
    """For each ordered pair, the loss of `structure` less that of `other`, run by run.

    They tie if the interval holds zero, or if the difference is within rounding or `floor`.
    Two that trip have no difference, and tie if they trip as often and as late.
    """
    rows = []
    for (name, one), (other_name, other) in permutations(contenders.items(), 2):
        difference, low, high = interval(one.losses - other.losses, exact)
        scale = max(abs(one.mean), abs(other.mean))
        tie = low <= 0 <= high or abs(difference) <= max(_SAME_LOSS * scale, floor)
        tie |= bool(one.trip_times) and one.standing == other.standing
        rows.append((name, other_name, difference, low, high, bool(tie)))
    return pd.DataFrame(rows, columns=["structure", "other", "difference", "low", "high", "tie"])


def ranks(contenders: Mapping[str, Contender], pairs: pd.DataFrame) -> dict[str, int]:
    """The rank of each, best first. One that ties with the first of a group shares its rank."""

    def key(name: str) -> tuple[tuple[float, ...], float]:
        return contenders[name].standing, np.nan_to_num(contenders[name].mean)

    ties = {(pair["structure"], pair["other"]) for pair in pairs.to_dict("records") if pair["tie"]}
    result: dict[str, int] = {}
    leader = None
    for place, name in enumerate(sorted(contenders, key=key), start=1):
        if leader is None or (name, leader) not in ties or key(name)[0] != key(leader)[0]:
            leader = name
        result[name] = result.get(leader, place)
    return result
