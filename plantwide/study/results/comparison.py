"""The result of a study."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import plantwide
from plantwide.errors import unknown
from plantwide.study.results.formats import plain

IAE = ("structure", "loop", "cv", "mv", "iae")
MOVEMENT = ("structure", "input", "movement", "share_at_limit")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Tables about the structures of one scenario. Means leave out the runs that failed.

    A structure that trips in any run has no means. Losses are in the cost's unit, and times in the
    plant's.
    """

    summary: pd.DataFrame
    """A row for each structure, best first. `reason` says why one is not `feasible`. `settling` is
    "oscillates", "settles past the limit", "not yet settled" or empty, and `remark` says more.
    `tripped` counts the runs that a trip ended; `trip` and `tripped_at` are of the soonest.
    `mean_cost` is the time average of the cost, with no charge for violations."""
    runs: pd.DataFrame
    """A row for each structure and run."""
    pairs: pd.DataFrame
    """The paired difference in loss between each two structures."""
    violations: pd.DataFrame
    """A row for each structure and constraint."""
    segments: pd.DataFrame
    """The mean loss of each structure in each segment of the script."""
    bands: pd.DataFrame
    """The 5th, 50th and 95th percentile of the main signals over time."""
    trajectories: pd.DataFrame
    """Every signal at every sample, for the first few runs. Past a size limit, at every n-th."""
    about: dict[str, Any]
    """The scenario, the options, the tunings used, units, notes, timing and library versions."""
    folder: Path | None = None
    """Where it is stored, if it is."""
    iae: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=IAE))
    """For each structure and loop, ∫ |setpoint − cv| dt, as the mean over the first 200 runs."""
    movement: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=MOVEMENT))
    """For each structure and input, its total variation and its share of the time at a limit, as
    the means over the first 200 runs."""

    def __repr__(self) -> str:
        shown = ["rank", "structure", "loss", "feasible", "failed"]
        shown += ["tripped"] if self.summary["tripped"].any() else []
        return self.summary[shown].to_string(index=False)

    def _repr_html_(self) -> str:
        return plantwide.to_html(self, brief=True)

    def trajectory(self, structure: str | None = None, run: int | None = None) -> pd.DataFrame:
        """One kept run, with a column for `time` and each signal. By default the best's first."""
        name = self.summary["structure"].iloc[0] if structure is None else structure
        rows = self.trajectories[self.trajectories["structure"] == name]
        if rows.empty:
            raise unknown("structure", name, self.summary["structure"])
        kept = rows["run"].unique()
        if run is not None and run not in kept:
            raise unknown("kept run", str(run), map(str, kept))
        rows = rows[rows["run"] == (kept[0] if run is None else run)]
        return pd.DataFrame(rows[["time", *self.about["signals"][name]]]).reset_index(drop=True)

    def to_dict(self) -> dict[str, Any]:
        """The ranking as plain data for JSON, with None for what has no value."""
        structures, violations, segments = [], _rows_of(self.violations), _rows_of(self.segments)
        loops, inputs = _rows_of(self.iae), _rows_of(self.movement)
        for row in self.summary.to_dict("records"):
            name = row["structure"]
            structures.append(
                {
                    "name": name,
                    **{key: row[key] for key in ("rank", "loss", "raw_loss", "feasible", "ideal")},
                    **{key: row[key] for key in ("runs", "failed", "reason", "behind")},
                    **{key: row[key] for key in ("mean_cost", "tripped", "tripped_at")},
                    "trip": row["trip"] or None,
                    **{key: row[key] for key in ("settling", "remark")},
                    "loss_ci": _pair(row["loss_low"], row["loss_high"]),
                    "behind_ci": _pair(row["behind_low"], row["behind_high"]),
                    "violation": {v.pop("constraint"): v for v in violations[name]},
                    "loops": {loop.pop("loop"): loop for loop in loops[name]},
                    "inputs": {u.pop("input"): u for u in inputs[name]},
                    "segments": segments[name],
                    "events": self.about["events"][name],
                    "tunings": self.about["tunings"][name],
                }
            )
        shared = ("name", "seed", "engine", "noise", "loss_unit", "time_unit", "notes", "timing")
        result = {"structures": structures, **{key: self.about[key] for key in shared}}
        result["cost_unit"] = self.about["units"]["cost"]
        result["timing"] = {**result["timing"], "seconds_per_step": self.about["seconds_per_step"]}
        return dict(plain({**result, "folder": self.folder}))


def _rows_of(table: pd.DataFrame) -> dict[str, list[dict[Any, Any]]]:
    """The rows of each structure."""
    rows = defaultdict(list)
    for row in table.to_dict("records"):
        rows[row.pop("structure")].append(row)
    return rows


def _pair(low: float, high: float) -> list[float] | None:
    return None if math.isnan(low) else [low, high]
