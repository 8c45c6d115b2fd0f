"""From the records of the structures to the tables of a `Comparison`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from plantwide.model.algebra import Array
from plantwide.model.block import Block
from plantwide.model.wiring import label, unread
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.records import Record, Records, Violation
from plantwide.study.results.comparison import IAE, MOVEMENT
from plantwide.study.results.ranking import Contender, interval, paired_differences, ranks
from plantwide.study.setup.setup import Setup

_ROUNDING = 1e-11  # of the accumulated cost: losses closer than this are equal


def tables(gathered: Records) -> dict[str, pd.DataFrame]:
    """All tables of a `Comparison`, each with the best structure first, but for `runs`."""
    runner, records = gathered.runner, list(gathered)
    exact = not runner.setup.is_random(runner.simulators.values())
    contenders = {record.name: contender(record) for record in records}
    pairs = paired_differences(contenders, exact, rounding_error(runner.setup))
    places = placings(contenders, pairs, exact)
    ranked = sorted(records, key=lambda record: list(places).index(record.name))
    rows = [places[r.name] | findings(r, contenders[r.name], runner) for r in ranked]
    summary = pd.DataFrame(rows)
    summary.insert(5, "raw_loss", [record.mean("raw_loss") for record in ranked])
    violations = [row for record in ranked for row in record.violations()]
    return {
        "summary": summary,
        "runs": gathered.runs(),
        "pairs": pairs,
        "violations": pd.DataFrame(violations, columns=Violation._fields),
        "segments": pd.concat(map(Record.segments, ranked), ignore_index=True),
        "iae": pd.DataFrame([row for r in ranked for row in r.iae()], columns=IAE),
        "movement": pd.DataFrame([row for r in ranked for row in r.movement()], columns=MOVEMENT),
        "bands": pd.concat(map(Record.bands, ranked), ignore_index=True),
        "trajectories": pd.concat(map(Record.trajectories, ranked), ignore_index=True),
    }


def structure_notes(runner: Runner, summary: pd.DataFrame) -> list[str]:
    """The remarks on each structure, and the blocks in it that act on nothing or too late."""
    notes = []
    for name, remark in zip(summary["structure"], summary["remark"], strict=True):
        blocks = runner.simulators[name].loop.blocks
        notes += [f"{name}: {remark}"] if remark else []
        notes += [
            f"{name}: nothing reads {label(index, blocks[index])}, so it is only recorded"
            for index in unread(runner.setup.plant, blocks)
        ]
        notes += [f"{name}: {note}" for note in _too_slow(runner.setup, blocks)]
    return notes


def _too_slow(setup: Setup, blocks: Sequence[Block]) -> Iterator[str]:
    """A note on each block that waits or experiments for longer than the run lasts."""
    duration, unit = setup.experiment.timeline.duration, setup.plant.time_unit
    for index, block in enumerate(blocks):
        if (cycle := getattr(block, "cycle_time", float)()) > duration:
            yield (
                f"the run is too short for {label(index, block)}: an update takes "
                f"{cycle:g} {unit}, and the run {duration:g} {unit}; raise duration"
            )


def rounding_error(setup: Setup) -> float:
    """The difference in loss below which two structures tie."""
    start, timeline = setup.experiment.start, setup.experiment.timeline
    return _ROUNDING * timeline.duration * start.plant.cost_scale * max(abs(start.cost), 1e-3)


def placings(
    contenders: Mapping[str, Contender], pairs: pd.DataFrame, exact: bool
) -> dict[str, dict[str, Any]]:
    """The summary's columns of rank and loss, by structure and best first."""
    rank = ranks(contenders, pairs)
    best = contenders[next(iter(rank))].losses
    return {
        name: {
            "rank": rank[name],
            "structure": name,
            **_with_interval("loss", contenders[name].losses, exact),
            **_with_interval("behind", contenders[name].losses - best, exact),
        }
        for name in rank
    }


def findings(record: Record, own: Contender, runner: Runner) -> dict[str, Any]:
    """The summary's columns that do not depend on the other structures."""
    trip = None if record.first_trip is None else record.trips[record.first_trip]
    return {
        "feasible": not (own.infeasible or record.failures or record.trips),
        "ideal": runner.simulators[record.name].loop.structure.ideal,
        "runs": len(own.losses),
        "failed": len(record.failures),
        "reason": "; ".join(filter(None, [record.shutdown(), record.failure()])) or own.infeasible,
        "settling": record.verdict.settling,
        "remark": "; ".join(record.verdict.remarks),
        "tripped": len(record.trips),
        "tripped_at": trip.time if trip else np.nan,
        "trip": trip.signal if trip else "",
        "mean_cost": record.mean("mean_cost"),
    }


def contender(record: Record) -> Contender:
    """What a structure is ranked on."""
    losses, times = record.columns["loss"], [trip.time for trip in record.trips.values()]
    if times:
        return Contender(np.full(len(losses), np.nan), "", len(record.failures), times)
    return Contender(losses, record.infeasibility(), len(record.failures))


def _with_interval(name: str, values: Array, exact: bool) -> dict[str, float]:
    mean, low, high = interval(values, exact)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}
