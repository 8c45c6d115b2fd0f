"""From the tallies of the chunks to the tables of a `Comparison`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from plantwide.engine.failure import Failure
from plantwide.model.plant import names
from plantwide.model.symbolic import Array
from plantwide.study.chunks import Runner, Tally
from plantwide.study.ranking import Contender, interval, paired_differences, ranks

_PERCENTILES = {"p5": 0.05, "p50": 0.5, "p95": 0.95}
_ROUNDING = 1e-11  # of the accumulated cost: losses closer than this are equal
_VIOLATION_COLUMNS = [
    "structure",
    "constraint",
    "integral",
    "peak",
    "share",
    "settled",
    "tolerance",
]


class Record:
    """One structure over all its runs."""

    def __init__(self, name: str, tallies: Sequence[Tally], runner: Runner) -> None:
        self.name, self._tallies, self._runner, self._setup = name, tallies, runner, runner.setup
        self.columns = {
            key: np.concatenate([t.columns[key] for t in tallies]) for key in tallies[0].columns
        }
        self.failures: dict[int, Failure] = {
            run: f for t in tallies for run, f in t.failures.items()
        }
        self._held = (len(runner.runs) - len(self.failures)) or math.nan
        self._settled = sum(tally.settled_excess for tally in tallies) / self._held

    def mean(self, column: str) -> float:
        """The mean over the runs that held."""
        return float(np.nansum(self.columns[column]) / self._held)

    def runs(self) -> pd.DataFrame:
        """A row for each run."""
        table = pd.DataFrame({"structure": self.name, "run": self._runner.runs, **self.columns})
        failures = [self.failures.get(run) for run in self._runner.runs]
        table["failed"] = [failure is not None for failure in failures]
        table["failed_at"] = [failure.time if failure else math.nan for failure in failures]
        table["failed_signal"] = [failure.signal if failure else "" for failure in failures]
        return table

    def violations(self) -> list[tuple[Any, ...]]:
        """A row for each constraint."""
        constraints = names(self._setup.plant.constraints)
        rows = zip(
            constraints, np.transpose(self._settled), self._setup.rig.tolerances, strict=True
        )
        return [
            (
                self.name,
                c,
                self.mean(f"violation.{c}"),
                self._peak(c),
                self.mean(f"share.{c}"),
                settled.max(),
                tolerance,
            )
            for c, settled, tolerance in rows
        ]

    def segments(self) -> pd.DataFrame:
        """A row for each segment of the script."""
        loss, raw = np.sum([tally.segment_loss for tally in self._tallies], axis=0) / self._held
        times = self._setup.segments.times
        return pd.DataFrame(
            {
                "structure": self.name,
                "start": times[:-1],
                "end": times[1:],
                "loss": loss,
                "raw_loss": raw,
            }
        )

    def bands(self) -> pd.DataFrame:
        """A row for each plotted signal and time. If all runs failed, the first one stands in."""
        runner, signals = self._runner, self._runner.band_signals
        times = self._setup.rig.timeline.times[runner.band_rows]
        if parts := [tally.band for tally in self._tallies if tally.band.size]:
            ordered = np.sort(np.concatenate(parts).T, axis=2)
        else:
            first = self.trajectories().iloc[
                np.searchsorted(self._setup.rig.timeline.rows, runner.band_rows)
            ]
            ordered = first[signals].to_numpy().T[..., None]
        columns = {key: _percentile(ordered, share).ravel() for key, share in _PERCENTILES.items()}
        index = {"signal": np.repeat(signals, len(times)), "time": np.tile(times, len(signals))}
        return pd.DataFrame({"structure": self.name, **index, **columns})

    def trajectories(self) -> pd.DataFrame:
        """A row for each kept run and sample."""
        whole, timeline = self._tallies[0].whole, self._setup.rig.timeline
        table = pd.DataFrame(
            np.concatenate(whole), columns=self._runner.simulators[self.name].loop.recorded
        )
        table.insert(0, "time", np.tile(timeline.times[timeline.rows], len(whole)))
        table.insert(0, "run", np.repeat(self._runner.runs[: len(whole)], len(timeline.rows)))
        table.insert(0, "structure", self.name)
        return table

    def failure(self) -> str:
        """What happened to the first run that failed, if any did."""
        for run, failure in self.failures.items():
            return (
                f"{len(self.failures)} of {len(self._runner.runs)} runs failed; run {run} at "
                f"{failure.time:.6g} {self._setup.plant.time_unit} in {failure.signal}: "
                f"{failure.reason}"
            )
        return ""

    def infeasibility(self) -> str:
        """The constraints that are broken for good or too far, if any are."""
        setup, reasons = self._setup, []
        for index, constraint in enumerate(setup.plant.constraints):
            name, settled = constraint.name, np.asarray(self._settled)[:, index]
            tolerance, limit = (
                setup.rig.tolerances[index],
                setup.document.loss.peak.get(name, math.inf),
            )
            if settled.max() > tolerance:
                end = setup.segments.times[1 + settled.argmax()]
                reasons.append(
                    f"{name} is still {settled.max():.3g} past its limit at {end:g} "
                    f"{setup.plant.time_unit} (tolerance {tolerance:.2g})"
                )
            elif self._peak(name) > limit:
                reasons.append(
                    f"{name} peaks {self._peak(name):.3g} past its limit (allowed {limit:g})"
                )
        return "; ".join(reasons)

    def _peak(self, constraint: str) -> float:
        return float(np.fmax.reduce(self.columns[f"peak.{constraint}"]))


def tables(records: Sequence[Record], runner: Runner, exact: bool) -> dict[str, pd.DataFrame]:
    """All tables of a `Comparison`, each with the best structure first."""
    start, timeline = runner.setup.rig.start, runner.setup.rig.timeline
    contenders = {r.name: Contender(r.columns["loss"], r.infeasibility()) for r in records}
    floor = _ROUNDING * timeline.duration * start.plant.cost_scale * max(abs(start.cost), 1e-3)
    pairs = paired_differences(contenders, exact, floor)
    rank = ranks(contenders, pairs)
    ranked = sorted(records, key=lambda record: list(rank).index(record.name))
    rows = []
    for record in ranked:
        losses, infeasible = record.columns["loss"], contenders[record.name].infeasible
        behind = interval(losses - ranked[0].columns["loss"], exact)
        rows.append(
            {
                "rank": rank[record.name],
                "structure": record.name,
                **dict(
                    zip(("loss", "loss_low", "loss_high"), interval(losses, exact), strict=True)
                ),
                "raw_loss": record.mean("raw_loss"),
                **dict(zip(("behind", "behind_low", "behind_high"), behind, strict=True)),
                "feasible": not (infeasible or record.failures),
                "ideal": runner.simulators[record.name].loop.structure.ideal,
                "runs": len(losses),
                "failed": len(record.failures),
                "reason": record.failure() or infeasible,
            }
        )
    violations = [row for record in ranked for row in record.violations()]
    stacked = {
        part.__name__: pd.concat([part(record) for record in ranked], ignore_index=True)
        for part in (Record.runs, Record.segments, Record.bands, Record.trajectories)
    }
    return {
        "summary": pd.DataFrame(rows),
        "pairs": pairs,
        "violations": pd.DataFrame(violations, columns=_VIOLATION_COLUMNS),
        **stacked,
    }


def _percentile(ordered: Array, share: float) -> Array:
    """Along the last axis, which is sorted: sorting once is far faster than NumPy's percentiles."""
    position = share * (ordered.shape[-1] - 1)
    low, high = ordered[..., math.floor(position)], ordered[..., math.ceil(position)]
    return np.asarray(low + (high - low) * (position % 1))
