"""Tuning a structure on economic loss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from plantwide import registry
from plantwide.analysis.simc import sensitivity_peak
from plantwide.design.search import Search
from plantwide.design.search_space import Knob, knobs
from plantwide.engine.simulator import Watch
from plantwide.errors import SolveError, located, unknown
from plantwide.model.block import Block
from plantwide.model.plant import names
from plantwide.study.comparison import Comparison, plain
from plantwide.study.executors import interruptibly
from plantwide.study.monte_carlo import Progress, Source, compare
from plantwide.study.plan import Plan, check_range
from plantwide.study.scenario import Scenario, load_scenario
from plantwide.study.scores import score
from plantwide.study.setup import Setup
from plantwide.study.tuning import complete, loop_process
from plantwide.study.writing import write_scenario

_ROBUST = 2.0  # the usual upper limit of Ms


@dataclass(frozen=True, eq=False)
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
    notes: tuple[str, ...]
    candidates: int

    @property
    def gain(self) -> tuple[float, float, float]:
        """The loss saved on fresh runs, and the ends of its 95 % interval."""
        pairs = self.comparison.pairs
        row = pairs[pairs["structure"] == self.structure].iloc[0]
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
            "notes": [*self.comparison.about["notes"], *self.notes],
        }
        return self.comparison.to_dict() | dict(plain(found))


def tune(
    scenario: Source,
    structure: str | None = None,
    *,
    max_violation: Mapping[str, float] | None = None,
    only: Sequence[str] | None = None,
    generations: int = 40,
    search_runs: int = 8,
    runs: int | None = None,
    seed: int | None = None,
    noise: float = 1.0,
    threads: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Tuned:
    """Search a structure's tunings, setpoints and back-offs for the least loss.

    The structure must stay feasible, and the mean of ∫ max(g, 0) dt must stay below
    `max_violation`, by constraint. `only` confines the search to keys ("gain") or to those of
    one block ("2.gain"). Each candidate is judged on `search_runs` runs. The best is then compared
    with the original on `runs` runs of the next seed, and stored in `out` with its scenario.toml.
    """
    loaded, limits = load_scenario(scenario), dict(max_violation or {})
    name = loaded.structure_named(structure)
    check_range("generations", generations, 1, 10_000)
    check_range("search_runs", search_runs, 1, 10_000)
    check_range("threads", threads, 1, 1024)
    runner = interruptibly(Plan(loaded, [name], runs, seed, noise).prepare)
    setup, simulator = runner.setup, runner.simulators[name]
    for constraint, limit in limits.items():
        if constraint not in names(setup.plant.constraints):
            raise unknown("constraint", constraint, names(setup.plant.constraints))
        check_range(f"the violation of {constraint}", limit, 0, 1e300)

    keep, first = Watch(rows=runner.band_rows, signals=simulator.loop.recorded), np.arange(1)
    tried = score(setup, simulator, runner.seed, first, setup.own_values(runner.seed, first), keep)
    with located(f"structures.{name}"):
        moved = knobs(simulator.loop, tried.outcome.recorded[0], only)
    count = search_runs if setup.is_random([simulator]) else 1
    search = Search(setup, simulator, moved, limits, runner.seed, count)
    best = search.best(generations, threads, progress or (lambda share: None))
    values = {
        knob: _rounded(knob, float(knob.at(at))) for knob, at in zip(moved, best, strict=True)
    }

    before, tuned_name = simulator.loop.blocks, f"{name}-tuned"
    tables = [
        _table(loaded, block, {k.key: v for k, v in values.items() if k.index == i})
        for i, block in enumerate(before)
    ]
    changed = load_scenario(loaded, structures={**loaded._document.structures, tuned_name: tables})
    comparison = compare(
        changed, structures=[name, tuned_name], runs=runs, seed=runner.seed + 1, noise=noise,
        threads=threads, out=out, overwrite=overwrite,
    )  # fmt: skip
    if comparison.folder is not None:
        write_scenario(
            changed.source, comparison.folder / "scenario.toml", folder=loaded._folder,
            comments={tuned_name: f"The tunings of least loss for {name}."},
        )  # fmt: skip
    robustness = _robustness(
        setup, before, complete(changed.structures[tuned_name], setup.design_point, setup.rig)
    )
    rows = [(k.index + 1, _title(before[k.index]), k.key, k.value, v) for k, v in values.items()]
    tunings = pd.DataFrame(rows, columns=["block", "name", "key", "before", "after"])
    notes = _notes(
        comparison,
        tuned_name,
        limits,
        robustness,
        [k for k, at in zip(moved, best, strict=True) if abs(at) > 0.97],
    )
    return Tuned(name, changed, tunings, robustness, comparison, tuple(notes), search.candidates)


def _rounded(knob: Knob, value: float) -> float:
    """Four digits of a scaled number, and of a setpoint's reach."""
    return round(value, 4 - math.ceil(math.log10(knob.reach or abs(value))))


def _title(block: Block) -> str:
    settings = block.settings()
    return (
        f"{settings['cv']} ← {settings['mv']}"
        if {"cv", "mv"} <= settings.keys()
        else type(block).__name__
    )


def _table(scenario: Scenario, block: Block, changes: Mapping[str, float]) -> Any:
    """A completed block with `changes`, as a scenario's table if its class has a name there."""
    keys = {
        f.name: getattr(block, f.name)
        for f in fields(block)
        if f.name[0] != "_" and getattr(block, f.name) != f.default
    }
    if "gain" in keys:
        keys.pop("tau_c", None)  # it only served to find the gains, which are now given
    known = {
        type(made): next(value for key, value in table.items() if key.casefold() == "block")
        for name, tables in scenario._document.structures.items()
        for table, made in zip(tables, scenario.structures[name], strict=True)
        if isinstance(table, Mapping)
    }
    name = known.get(type(block)) or registry.name_of(type(block))
    return {"block": name, **keys, **changes} if name else type(block)(**keys | dict(changes))


def _robustness(setup: Setup, before: Sequence[Block], after: Sequence[Block]) -> pd.DataFrame:
    def peak(blocks: Sequence[Block], index: int) -> float:
        settings = blocks[index].settings()
        try:
            process = loop_process(
                blocks, index, settings["mv"], settings["cv"], setup.design_point, setup.rig
            )
            return sensitivity_peak(
                process,
                settings["gain"],
                settings.get("integral_time", math.inf),
                settings.get("derivative_time", 0.0),
            )
        except SolveError:
            return math.nan

    loops = [i for i, block in enumerate(before) if {"cv", "mv", "gain"} <= block.settings().keys()]
    rows = [(i + 1, _title(before[i]), peak(before, i), peak(after, i)) for i in loops]
    return pd.DataFrame(rows, columns=["block", "name", "before", "after"])


def _notes(
    comparison: Comparison,
    name: str,
    limits: Mapping[str, float],
    robustness: pd.DataFrame,
    at_ends: list[Knob],
) -> list[str]:
    violations = comparison.violations.query("structure == @name").set_index("constraint")[
        "integral"
    ]
    notes = [
        f"no tuning was found that keeps the violation of {constraint} "
        f"below {limit:g}; it is {violations[constraint]:.3g}"
        for constraint, limit in limits.items()
        if not violations[constraint] <= limit
    ]
    if fragile := list(robustness.loc[robustness["after"] > _ROBUST, "name"]):
        notes.append(
            f"Ms is above {_ROBUST:g} for {', '.join(fragile)}; add the delays and the mismatch "
            "that you expect to the scenario, and the search will respect them"
        )
    if at_ends:
        notes.append(
            f"{', '.join(knob.name for knob in at_ends)} "
            "reached the end of the range; tune again from here"
        )
    return notes
