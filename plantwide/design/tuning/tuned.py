"""The outcome of tuning a structure, and what a user should know before trusting it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from plantwide.analysis.linear.simc import ROBUST_PEAK
from plantwide.design.tuning.parameters import TuningParameter
from plantwide.design.tuning.robustness import Peaks, pi_loops
from plantwide.model.block import Block
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.formats import plain
from plantwide.study.scenario.reading import Scenario
from plantwide.study.setup.setup import Setup


@dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """The outcome of `tune`. `scenario` holds the structure as it was, and as `structure`-tuned."""

    structure: str
    scenario: Scenario
    tunings: pd.DataFrame
    """Each number that was searched, `before` and `after`."""
    robustness: pd.DataFrame
    """Ms of each PI loop with the others closed, `before` and `after`; infinite if unstable."""
    comparison: Comparison
    """The two on runs that the search has not seen."""
    candidates: int

    def __repr__(self) -> str:
        return f"{self.tunings.to_string(index=False)}\n\n{self.comparison!r}"

    def _repr_html_(self) -> str:
        return self.tunings.to_html(index=False) + self.comparison._repr_html_()

    @property
    def notes(self) -> tuple[str, ...]:
        """Those on the scenario, and doubts about the tunings."""
        return tuple(self.comparison.about["notes"])

    @property
    def gain(self) -> tuple[float, float, float]:
        """The loss saved on fresh runs, and the ends of its 95 % interval."""
        row = self.comparison.pairs.set_index("structure").loc[self.structure].to_dict()
        return float(row["difference"]), float(row["low"]), float(row["high"])

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: that of the comparison, and what the search found."""
        found = {
            "structure": self.structure,
            "gain": self.gain[0],
            "gain_ci": self.gain[1:],
            "tunings": self.tunings.to_dict("records"),
            "robustness": self.robustness.to_dict("records"),
            "candidates": self.candidates,
        }
        return self.comparison.to_dict() | dict(plain(found))


def tunings_table(blocks: Sequence[Block], values: Mapping[TuningParameter, float]) -> pd.DataFrame:
    """See `Tuned.tunings`."""
    rows = [(k.index + 1, _title(blocks[k.index]), k.key, k.value, v) for k, v in values.items()]
    return pd.DataFrame(rows, columns=["block", "name", "key", "before", "after"])


def robustness_table(setup: Setup, before: Sequence[Block], after: Sequence[Block]) -> pd.DataFrame:
    """See `Tuned.robustness`."""
    peaks = zip(pi_loops(before), Peaks(setup, before)(), Peaks(setup, after)(), strict=True)
    rows = [(index + 1, _title(before[index]), old, new) for index, old, new in peaks]
    return pd.DataFrame(rows, columns=["block", "name", "before", "after"])


def doubts(
    comparison: Comparison,
    tuned_name: str,
    limits: Mapping[str, float],
    robustness: pd.DataFrame,
    at_ends: Sequence[TuningParameter],
) -> Iterator[str]:
    """What speaks against the tunings. `at_ends` are the parameters that could move no further."""
    tuned, original = sorted(
        comparison.to_dict()["structures"], key=lambda structure: structure["name"] != tuned_name
    )
    if not tuned["feasible"]:
        yield "no feasible tuning was found; check the signs of the gains, and the pairings"
    elif tuned["settling"] == "oscillates":
        yield f"{tuned_name} does not settle, so its loss says little; lower the gains"
    elif original["rank"] <= tuned["rank"] and not limits:
        yield f"on fresh runs the tunings found are no better; keep {original['name']} as it is"
    for constraint, limit in limits.items():
        if (violation := tuned["violation"][constraint]["integral"] or 0.0) > limit:
            yield (
                f"no tuning was found that keeps the violation of {constraint} "
                f"below {limit:g}; it is {violation:.3g}"
            )
    if unstable := list(robustness.loc[robustness["after"] == math.inf, "name"]):
        yield f"{', '.join(unstable)} is unstable at the nominal point; check the gain's sign"
    if fragile := list(robustness.query(f"{ROBUST_PEAK} < after < inf")["name"]):
        yield (
            f"Ms is above {ROBUST_PEAK:g} for {', '.join(fragile)}; add the delays and the "
            "mismatch that you expect to the scenario, and the search will respect them"
        )
    if at_ends:
        listed = ", ".join(parameter.name for parameter in at_ends)
        yield f"{listed} reached the end of the range; tune again from here"


def _title(block: Block) -> str:
    match block.settings():
        case {"cv": str(cv), "mv": str(mv)}:
            return f"{cv} ← {mv}"
    return type(block).__name__
