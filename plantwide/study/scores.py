"""What each run is judged on, from the totals that the engine keeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from plantwide.engine.simulator import Outcome, Simulator, Watch
from plantwide.model.plant import names
from plantwide.model.symbolic import Array
from plantwide.study.setup import Setup

_TOTALS = ("integral", "violation", "peak", "time_violated")


@dataclass(frozen=True)
class Scores:
    """The first axis of each array is the run. `held` says which did not fail."""

    outcome: Outcome
    held: Array
    columns: dict[str, Array]
    """The numbers of runs.csv, NaN where a run failed."""
    segment_loss: Array
    """Shape (runs, 2, segments), for the loss and the raw loss."""
    settled_excess: Array
    """How far past its limit each constraint ends; shape (runs, segments, constraints)."""
    beyond_bounds: Array
    """The farthest that a state left its bounds, in its own sizes, and its number; (runs, 2)."""


def score(
    setup: Setup,
    simulator: Simulator,
    seed: int,
    runs: Array,
    own: Mapping[str, Array],
    keep: Watch | None = None,
    on_progress: Callable[[int], None] = lambda ticks: None,
) -> Scores:
    """Simulate runs as `Simulator.simulate` does, and score them. `keep` says what to record."""
    plant, rig, segments = setup.plant, setup.rig, setup.segments
    constraints = names(plant.constraints)
    events = [name for name in simulator.loop.program.index if name.startswith("event.")]
    slots = ["raw_loss", "charge", *(f"{t}.{c}" for t in _TOTALS for c in constraints), *events]
    slots += ["beyond_bounds", "beyond_state"]
    # The last tick is empty, so its start is the end of the run.
    watch = replace(keep or Watch(), marks=[*segments.edges, *segments.tails], slots=slots)
    outcome = simulator.simulate(seed, runs, own, watch, on_progress)

    held = np.ones(len(runs), dtype=bool)
    held[list(outcome.failures)] = False
    marked = np.where(held[:, None, None], outcome.marked, np.nan)
    at_edges, at_tails = np.split(marked, [len(segments) + 1], axis=1)
    raw = plant.cost_scale * at_edges[..., 0]
    loss = raw + plant.cost_scale * rig.kappa * at_edges[..., 1]
    final = dict(zip(slots, at_edges[:, -1].T, strict=True))
    columns = {"loss": loss[:, -1], "raw_loss": raw[:, -1]}
    for name in constraints:
        columns[f"violation.{name}"] = final[f"violation.{name}"]
        columns[f"peak.{name}"] = final[f"peak.{name}"]
        columns[f"share.{name}"] = final[f"time_violated.{name}"] / rig.timeline.duration
    means = (at_edges[:, 1:] - at_tails)[..., 2:] / segments.tail_lengths[:, None]
    g, violation = (means[..., i * len(constraints) :][..., : len(constraints)] for i in range(2))
    equality = [constraint.equality for constraint in plant.constraints]
    settled = np.where(
        segments.restless[:, None], violation, np.where(equality, np.abs(g), np.maximum(g, 0))
    )
    return Scores(
        outcome,
        held,
        columns | {name: final[name] for name in events},
        np.diff(np.stack([loss, raw], axis=1), axis=2),
        settled * segments.judged[:, None],
        np.nan_to_num(at_edges[:, -1, -2:]),
    )
