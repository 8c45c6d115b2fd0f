"""From the records of the structures to the tables of a `Comparison`."""

import numpy as np
import pandas as pd

from plantwide.model.algebra import Array
from plantwide.model.wiring import label, unread
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.records import Record, Records, Violation
from plantwide.study.results.comparison import IAE, MOVEMENT
from plantwide.study.results.ranking import Contender, interval, paired_differences, ranks

_ROUNDING = 1e-11  # of the accumulated cost: losses closer than this are equal


def tables(gathered: Records) -> dict[str, pd.DataFrame]:
    """All tables of a `Comparison`, each with the best structure first, but for `runs`."""
    runner, records = gathered.runner, list(gathered)
    exact = not runner.setup.is_random(runner.simulators.values())
    start, timeline = runner.setup.experiment.start, runner.setup.experiment.timeline
    contenders = {r.name: _contender(r) for r in records}
    floor = _ROUNDING * timeline.duration * start.plant.cost_scale * max(abs(start.cost), 1e-3)
    pairs = paired_differences(contenders, exact, floor)
    rank = ranks(contenders, pairs)
    ranked = sorted(records, key=lambda record: list(rank).index(record.name))
    rows = []
    for record in ranked:
        losses, infeasible = contenders[record.name].losses, contenders[record.name].infeasible
        behind = losses - contenders[ranked[0].name].losses
        trip = None if record.first_trip is None else record.trips[record.first_trip]
        rows.append(
            {
                "rank": rank[record.name],
                "structure": record.name,
                **_with_interval("loss", losses, exact),
                "raw_loss": record.mean("raw_loss"),
                **_with_interval("behind", behind, exact),
                "feasible": not (infeasible or record.failures or record.trips),
                "ideal": runner.simulators[record.name].loop.structure.ideal,
                "runs": len(losses),
                "failed": len(record.failures),
                "reason": "; ".join(filter(None, [record.shutdown(), record.failure()]))
                or infeasible,
                "settling": record.verdict.settling,
                "remark": "; ".join(record.verdict.remarks),
                "tripped": len(record.trips),
                "tripped_at": trip.time if trip else np.nan,
                "trip": trip.signal if trip else "",
                "mean_cost": record.mean("mean_cost"),
            }
        )
    violations = [row for record in ranked for row in record.violations()]
    return {
        "summary": pd.DataFrame(rows),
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
    """The remarks on each structure, and the blocks in it that act on nothing."""
    notes = []
    for name, remark in zip(summary["structure"], summary["remark"], strict=True):
        blocks = runner.simulators[name].loop.blocks
        notes += [f"{name}: {remark}"] if remark else []
        notes += [
            f"{name}: nothing reads {label(index, blocks[index])}, so it is only recorded"
            for index in unread(runner.setup.plant, blocks)
        ]
    return notes


def _contender(record: Record) -> Contender:
    losses, times = record.columns["loss"], [trip.time for trip in record.trips.values()]
    if times:
        return Contender(np.full(len(losses), np.nan), "", len(record.failures), times)
    return Contender(losses, record.infeasibility(), len(record.failures))


def _with_interval(name: str, values: Array, exact: bool) -> dict[str, float]:
    mean, low, high = interval(values, exact)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}
