"""What each run is judged on, from the totals that the engine keeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from plantwide.engine.loop.optimal_cost import OPTIMAL_COST
from plantwide.engine.simulator import Outcome, Simulator, Watch
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.model.signals import EVENT
from plantwide.study.setup.setup import Setup

_TOTALS = ("integral", "violation", "peak", "time_violated")
_Totals: TypeAlias = Mapping[str, Array]  # by slot; each has shape (runs, marks)


@dataclass(frozen=True)
class Scores:
    """The first axis of each array is the run. `held` says which neither failed nor tripped."""

    outcome: Outcome
    held: Array
    columns: dict[str, Array]
    """The numbers of runs.csv, NaN where a run failed or tripped."""
    segment_loss: Array
    """Shape (runs, 2, segments), for the loss and the raw loss."""
    settled_excess: Array
    """Shape (runs, 3, segments, constraints): how far past its limit each constraint ends, the
    mean of g that this comes from, and the square of that mean."""

    @property
    def tripped_at(self) -> Array:
        """When a trip ended each run, or NaN."""
        times = np.full(len(self.held), np.nan)
        for place, failure in self.outcome.failures.items():
            times[place] = failure.time if failure.tripped else np.nan
        return times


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
    plant, experiment, segments = setup.plant, setup.experiment, setup.segments
    constraints = names(plant.constraints)
    events = [name for name in simulator.loop.program.index if name.startswith(EVENT)]
    optimum = simulator.loop.optimal_cost
    slots = ["raw_loss", "charge", *events, *([] if optimum.slot is None else [OPTIMAL_COST])]
    slots += [f"{total}.{name}" for total in _TOTALS for name in constraints]
    # The last tick is empty, so its start is the end of the run.
    watch = replace(keep or Watch(), marks=[*segments.edges, *segments.tails], slots=slots)
    outcome = simulator.simulate(seed, runs, own, watch, on_progress)

    held = np.ones(len(runs), dtype=bool)
    held[list(outcome.failures)] = False
    marked = np.where(held[:, None, None], outcome.marked, np.nan)
    at_edges, at_tails = (
        dict(zip(slots, np.moveaxis(marks, 2, 0), strict=True))
        for marks in np.split(marked, [len(segments.edges)], axis=1)
    )
    final = {slot: totals[:, -1] for slot, totals in at_edges.items()}

    raw = plant.cost_scale * at_edges["raw_loss"]
    loss = raw + plant.cost_scale * experiment.kappa * at_edges["charge"]
    columns = {"loss": loss[:, -1], "raw_loss": raw[:, -1]}
    optimal = optimum.fixed if optimum.slot is None else final[OPTIMAL_COST]
    columns["mean_cost"] = (final["raw_loss"] + optimal) / experiment.timeline.duration
    for name in constraints:
        columns[f"violation.{name}"] = final[f"violation.{name}"]
        columns[f"peak.{name}"] = final[f"peak.{name}"]
        columns[f"share.{name}"] = final[f"time_violated.{name}"] / experiment.timeline.duration
    return Scores(
        outcome=outcome,
        held=held,
        columns=columns | {name: final[name] for name in events},
        segment_loss=np.diff(np.stack([loss, raw], axis=1), axis=2),
        settled_excess=_settled_excess(setup, at_edges, at_tails),
    )


def _settled_excess(setup: Setup, at_edges: _Totals, at_tails: _Totals) -> Array:
    """From the totals where each segment ends, and where its tail begins."""
    segments, constraints = setup.segments, setup.plant.constraints

    def mean_over_tail(slot: str) -> Array:
        return np.asarray((at_edges[slot][:, 1:] - at_tails[slot]) / segments.tail_lengths)

    excess, mean = np.zeros((2, *at_tails["raw_loss"].shape, len(constraints)))
    for index, constraint in enumerate(constraints):
        g = mean_over_tail(f"integral.{constraint.name}")
        steady = np.abs(g) if constraint.equality else np.maximum(g, 0)
        moving = mean_over_tail(f"violation.{constraint.name}")
        excess[..., index] = np.where(segments.restless, moving, steady) * segments.judged
        mean[..., index] = g * segments.judged
    return np.stack([excess, mean, mean**2], axis=1)
