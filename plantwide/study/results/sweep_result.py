"""The result of a sweep."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import plantwide
from plantwide.study.results.formats import plain


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """`table` has the summary of each comparison, with the `value` of `key` in front."""

    key: str
    table: pd.DataFrame
    about: dict[str, Any]
    folder: Path | None = None

    def __repr__(self) -> str:
        losses = self.table.pivot_table("loss", "value", "structure", sort=False, dropna=False)
        return losses.rename_axis(self.key).to_string()

    def _repr_png_(self) -> bytes:
        picture: Any = plantwide.plot(self)["sweep"]
        return bytes(picture._repr_png_())

    @property
    def flips(self) -> pd.DataFrame:
        """Where the lead changes hands. Neither ideal references nor ties take it."""
        real = self.table if self.table["ideal"].all() else self.table[~self.table["ideal"]]
        (since, holders), *later = (
            (value, list(rows.loc[rows["rank"] == rows["rank"].min(), "structure"]))
            for value, rows in real.groupby("value")
        )
        flips = []
        for value, best in later:
            staying = [name for name in best if name in holders]
            if not staying:
                flips.append((since, value, holders[0], best[0]))
            holders = staying or best
            if holders == best:
                since = value
        return pd.DataFrame(flips, columns=["after", "by", "from", "to"])

    @property
    def notes(self) -> list[str]:
        """Those of all its comparisons, each once."""
        return list(dict.fromkeys(note for point in self.about["sweep"] for note in point["notes"]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: a ranking for each value, and the flips."""
        flips = self.flips.to_dict("records")
        return dict(plain({**self.about, "flips": flips, "folder": self.folder}))
