"""`regions`: the map of the active constraint sets, as tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from plantwide.analysis.regions.active_sets import ActiveSets, Label, Sample, default_count
from plantwide.analysis.regions.disturbance_box import MANY_DISTURBANCES
from plantwide.analysis.steady.flat_directions import flat_notes
from plantwide.errors import InputError, located
from plantwide.model.plant import Plant, described, names, values
from plantwide.model.point import Optimum
from plantwide.model.signals import MULTIPLIER
from plantwide.registry import load_plant

_FEWEST_POINTS, _MOST_POINTS = 3, 20_000
_ON_AXIS = 1e-4  # of a range; a point on a boundary is moved off it by less


@dataclass(frozen=True, eq=False, repr=False)
class Regions:
    """Where each set of constraints is active. Regions are numbered from 1, the largest first.

    Every table has the column `region`, and a column for each disturbance that varies.
    """

    table: pd.DataFrame
    """A row for each region: `active`, `status` ("optimal", "infeasible" or "unsolved"), its
    `share` of the range, whether it holds the `nominal` point, and a typical point."""
    points: pd.DataFrame
    """A row for each point solved, with `cost`, the inputs and each `multiplier.CONSTRAINT` of
    the best optimum."""
    boundaries: pd.DataFrame
    """A row for each point found on the boundary between `region` and the region `other`."""
    plant: Plant
    disturbances: tuple[str, ...]
    """The disturbances that vary."""
    notes: tuple[str, ...]
    others: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each other local optimum at those points: `active`, `cost` and the inputs."""

    def __repr__(self) -> str:
        return self.table.to_string(index=False)

    def to_dict(self) -> dict[str, Any]:
        """The map as plain data for JSON."""
        varying, found = list(self.disturbances), []
        for row in self.table.to_dict("records"):
            own = self.points[self.points["region"] == row["region"]]
            found.append(
                {
                    **{key: row[key] for key in ("region", "status", "share", "nominal")},
                    "active": list(row["active"]),
                    "typical": {name: row[name] for name in varying},
                    "extent": {name: _extent(own[name]) for name in varying},
                    "multipliers": {c: _extent(own[MULTIPLIER + c]) for c in row["active"]},
                }
            )
        boundaries = [
            {"between": [int(part[key].iloc[0]) for key in ("region", "other")]}
            | {"points": part[varying].to_dict("records")}
            for _, part in self.boundaries.groupby(["region", "other"])
        ]
        return {
            "plant": self.plant.name,
            "regions": [region for region in found if region["status"] == "optimal"],
            "infeasible": [region for region in found if region["status"] != "optimal"],
            "boundaries": boundaries,
            "other_optima": [
                row | {"active": list(row["active"])} for row in self.others.to_dict("records")
            ],
            "notes": list(self.notes),
        }


def regions(
    plant: str | Path | Plant,
    values: Mapping[str, float] | None = None,
    *,
    points: int | None = None,
) -> Regions:
    """Map the active constraint sets of the optimum over the ranges of the disturbances.

    `values` sets parameters, and fixes the disturbances that it names. The optimum is solved at
    about `points` evenly spread points, by default up to 441, and at the corners. Boundaries are
    then found by bisection between neighbours, which also finds the thin regions between others.
    With more than eight disturbances, the default is 50 points, and boundaries are sought from the
    nominal point along one disturbance at a time.
    """
    loaded = load_plant(plant).with_values(values or {})
    if points is not None and not _FEWEST_POINTS <= points <= _MOST_POINTS:
        raise InputError(f"points: got {points}; give {_FEWEST_POINTS} to {_MOST_POINTS:,}")
    pinned = tuple(
        replace(v, lower=v.value, upper=v.value) if v.name in (values or {}) else v
        for v in loaded.disturbances
    )
    if pinned and all(v.name in (values or {}) for v in pinned):
        raise InputError("every disturbance is set to one value; leave one to vary over its range")
    loaded = replace(loaded, disturbances=pinned)
    with located(loaded.name if isinstance(plant, Plant) else plant):
        return _tabulated(ActiveSets(loaded, points or default_count(loaded)))


def always_active(found: Regions) -> list[str]:
    """The constraints that are active in every region with an optimum."""
    sets = list(found.table["active"][found.table["status"] == "optimal"])
    return [name for name in (sets[0] if sets else ()) if all(name in other for other in sets)]


def along_axes(found: Regions) -> dict[str, list[tuple[int, float, float]]]:
    """For each disturbance, with the others nominal: (region, from, to), in rising order."""
    variables = [v for v in found.plant.disturbances if v.name in found.disturbances]
    nominal, spans = np.array([(v.value, v.upper - v.lower) for v in variables]).T
    moved = np.abs(found.points[list(found.disturbances)].to_numpy() - nominal) > _ON_AXIS * spans
    stretches = {}
    for index, name in enumerate(found.disturbances):
        line = found.points[~np.delete(moved, index, axis=1).any(axis=1)].sort_values(name)
        places, numbers = line[name].to_numpy(), line["region"].to_numpy()
        changes = np.flatnonzero(np.diff(numbers))
        edges = np.r_[places[0], (places[changes] + places[changes + 1]) / 2, places[-1]].tolist()
        crossed = numbers[np.r_[changes, -1]].tolist()
        stretches[name] = list(zip(crossed, edges[:-1], edges[1:], strict=True))
    return stretches


def _tabulated(sets: ActiveSets) -> Regions:
    shares, varying = sets.shares(), names(sets.box.variables)
    numbers = {label: number for number, label in enumerate(shares, start=1)}

    def place(*samples: Sample) -> dict[str, float]:
        d = sets.box.disturbances(np.mean([sample.position for sample in samples], axis=0))
        return dict(zip(varying, d[sets.box.indices].tolist(), strict=True))

    table = [
        {
            "region": numbers[label],
            "active": () if isinstance(label, str) else label,
            "status": label if isinstance(label, str) else "optimal",
            "share": share,
            "nominal": label == sets.nominal.label,
            **place(sets.typical(label)),
        }
        for label, share in shares.items()
    ]
    active = list(dict.fromkeys(name for s in sets.samples if s.optimum for name in s.label))
    points = [
        {"region": numbers[s.label], **place(s), **_outcome(s.optimum, active)}
        for s in sets.samples
    ]
    others = [
        {"region": numbers[s.label], **place(s), "active": other.active, **_outcome(other, [])}
        for s in sets.coarse
        for other in (s.optimum.others if s.optimum else ())
    ]
    boundaries = [
        [*sorted(numbers[side.label] for side in pair), *place(*pair).values()]
        for pair in sets.crossings
    ]
    return Regions(
        pd.DataFrame(table),
        pd.DataFrame(points),
        pd.DataFrame(sorted(boundaries), columns=["region", "other", *varying]),
        sets.plant,
        tuple(varying),
        (*sets.box.notes, *_assumed(sets), *_reasons(sets, numbers), *_several_optima(sets)),
        pd.DataFrame(others),
    )


def _outcome(optimum: Optimum | None, active: list[str]) -> dict[Any, float]:
    if optimum is None:
        return {"cost": np.nan}
    multipliers = optimum.multipliers.to_dict()
    inputs = zip(names(optimum.plant.inputs), optimum.u, strict=True)
    return {"cost": optimum.cost, **dict(inputs)} | {
        MULTIPLIER + name: multipliers.get(name, 0.0) for name in active
    }


def _assumed(sets: ActiveSets) -> list[str]:
    notes = flat_notes(sets.nominal.optimum) if sets.nominal.optimum else []
    if len(sets.box) > MANY_DISTURBANCES:
        notes.append(
            f"with {len(sets.box)} disturbances, the shares are estimates from {len(sets.even)} "
            f"points, {len(sets.corners)} of the {2 ** len(sets.box):,} corners are solved, and "
            "boundaries are sought one disturbance at a time; set some disturbances for a full map"
        )
    return notes


def _reasons(sets: ActiveSets, numbers: Mapping[Label, int]) -> list[str]:
    notes = []
    for label in (label for label in numbers if isinstance(label, str)):
        sample = sets.typical(label)
        reason, d = sample.reason, sets.box.disturbances(sample.position)
        if len(sets.box) > MANY_DISTURBANCES:
            point = described(sets.plant, d, values(sets.plant.parameters))
            reason = reason.replace(point, "its point in regions.csv")
        notes.append(f"region {numbers[label]}: {reason}")
    return notes


def _several_optima(sets: ActiveSets) -> list[str]:
    optima, notes = [s.optimum for s in sets.coarse if s.optimum], []
    if several := [optimum for optimum in optima if optimum.others]:
        first, other = several[0], several[0].others[0]
        notes.append(
            f"the map shows the best optimum; {len(several)} of {len(optima)} points have other "
            f"local optima, as {sets.box.describe(first.d)} has one that costs {other.cost:.6g} "
            f"against {first.cost:.6g}"
        )
    if jump := sets.optimizer.first_jump(optima):
        between = " and ".join(sets.box.describe(optimum.d) for optimum in jump)
        notes.append(f"the best optimum jumps to another branch between {between}")
    return notes


def _extent(column: "pd.Series[float]") -> list[float]:
    return [float(column.min()), float(column.max())]
