"""`design_structures`: from a plant to verified control structures, compared under noise."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from plantwide.design.synthesis import reasons
from plantwide.design.synthesis.candidates import Search
from plantwide.design.synthesis.fallbacks import best_search
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.trial import Trouble
from plantwide.engine.simulator import Engine
from plantwide.errors import InputError, located
from plantwide.model.plant import Plant, names
from plantwide.registry import load_plant
from plantwide.study.compare import compare
from plantwide.study.results import store
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.formats import as_csv, plain
from plantwide.study.scenario.reading import Scenario, load_scenario
from plantwide.study.scenario.writing import SCENARIO_FILE, scenario_text

_RUNS, _RUNS_IF_LARGE = 48, 16
_TABLES = ("candidates", "loops", "corners")


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Control structures for a plant. Steady-state losses are in the cost's unit, without noise."""

    comparison: Comparison
    """The structures that were kept, ranked under noise."""
    candidates: pd.DataFrame
    """A row for each candidate: whether it is `verified` and `kept`, its `steady_loss` as the mean
    over the corners, the share of the baseline's that is `removed` (NaN if the baseline has none),
    and the `reason` in words."""
    loops: pd.DataFrame
    """A row for each loop of the structures kept: what it `moves` and `holds`, and `why`."""
    corners: pd.DataFrame
    """The steady-state `loss` of each structure kept, at each corner of the disturbance ranges."""
    baseline: str
    """`hold` or, if that is not verified, `constraints`."""
    conclusion: str
    notes: tuple[str, ...]
    scenario: Scenario

    def __repr__(self) -> str:
        return f"{self.comparison!r}\n{self.conclusion}"

    def to_dict(self) -> dict[str, Any]:
        """That of the comparison, with `removed` for each structure, and the key `design`."""
        data, rows = self.comparison.to_dict(), self.candidates.set_index("structure")
        for structure in data["structures"]:
            structure |= {k: rows.loc[structure["name"], k] for k in ("steady_loss", "removed")}
        data["design"] = {"baseline": self.baseline, "conclusion": self.conclusion}
        data["design"] |= {name: getattr(self, name).to_dict("records") for name in _TABLES}
        data["notes"] = [*self.notes, *data["notes"]]
        return dict(plain(data))


def design_structures(
    plant: str | Path | Plant,
    values: Mapping[str, float] | None = None,
    *,
    runs: int | None = None,
    seed: int | None = None,
    noise: float = 1.0,
    engine: Engine = "compiled",
    threads: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Design:
    """Build, tune and verify control structures for a plant, and compare them under noise.

    `values` sets parameters and nominal disturbances. The folder `out` gets `scenario.toml` and
    the results; for that, `plant` must be a name or a file. The other arguments are `compare`'s,
    and do not affect the structures.
    """
    model, tell = load_plant(plant).with_values(values or {}), progress or (lambda share: None)
    if out is not None and isinstance(plant, Plant):
        raise InputError("out: a scenario file must name its plant; pass the plant's file instead")
    keys: dict[str, Any] = {"plant": str(plant) if isinstance(plant, Path) else plant}
    for table, group in (("parameters", model.parameters), ("disturbances", model.disturbances)):
        given = {name: v for name, v in (values or {}).items() if name in names(group)}
        keys |= {table: given} if given else {}
    stages = (0.7 * (1 - 0.75**count) for count in itertools.count(1))
    with located(model.name if isinstance(plant, Plant) else plant):
        search = best_search(OperatingWindow(model), keys, engine, lambda: tell(next(stages)))
    window, kept = search.layer.window, search.kept
    keys = search.trial.keys(reasons.stay(search)[0])
    keys |= {"runs": runs or (_RUNS_IF_LARGE if window.large else _RUNS)}
    keys |= {} if seed is None else {"seed": seed}
    keys["structures"] = {candidate.name: list(candidate.tables) for candidate in kept}
    name = re.sub(r"[^\w-]", "_", f"{model.name}-design")
    scenario, folder = load_scenario(keys), None
    if out is not None:
        folder = store.folder_for(out, store.identify(name, [keys, noise, engine]))
        scenario = load_scenario(_written(search, keys, folder, overwrite))
    scenario = replace(scenario, name=name)
    comparison = compare(
        scenario,
        runs=runs,
        noise=noise,
        engine=engine,
        threads=threads,
        out=folder,
        overwrite=overwrite,
        progress=lambda share: tell(0.7 + 0.3 * share),
    )
    design = _reported(search, scenario, comparison)
    if folder is not None:
        tables = {f"{table}.csv": as_csv(getattr(design, table)) for table in _TABLES}
        store.write_files(folder, tables, overwrite=True)  # `_written` has made sure of them.
    return design


def _written(search: Search, keys: Mapping[str, Any], folder: Path, overwrite: bool) -> Path:
    """Write the scenario, but not over one that differs: it may hold someone's edits."""
    dropped = [f"- {c.name}: {c.reason}." for c in search.found if c not in search.kept]
    heading = [
        f"Control structures designed for {search.layer.window.plant.name}.",
        "The script visits the corners of the disturbance ranges, and every region of active "
        "constraints. Edit what you like, and run it again with `plantwide compare`.",
        *filter(None, [reasons.gaps(search)]),
        *(f"Note: {note}." for note in _notes(search)),
        *(["Dropped:", *dropped] if dropped else []),
    ]
    comments = reasons.comments(search)
    text = scenario_text(keys, folder, heading="\n".join(heading), comments=comments)
    if not (folder / SCENARIO_FILE).exists():
        store.claim(folder, "", overwrite, also=[f"{table}.csv" for table in _TABLES])
    store.check_closed(folder, also=[f"{table}.csv" for table in _TABLES])
    store.write_files(folder, {SCENARIO_FILE: text.encode()}, overwrite)
    return folder / SCENARIO_FILE


def _notes(search: Search) -> list[str]:
    notes = [*search.layer.window.notes, *reasons.stay(search)[1]]
    if search.trial.ramps:
        notes.append("the script ramps, as steps were too harsh")
    creeping = (c for c in search.kept if c.trouble is Trouble.CREEPS)
    return notes + [f"in {c.name}, {c.reason}, so its rank means little" for c in creeping]


def _reported(search: Search, scenario: Scenario, comparison: Comparison) -> Design:
    window, yardstick, trial = search.layer.window, search.yardstick, search.trial
    candidates = pd.DataFrame(
        {
            "structure": c.name,
            "verified": c.verified,
            "kept": c in search.kept,
            "steady_loss": yardstick.loss(c),
            "removed": yardstick.removed(c),
            "reason": reasons.outcome(search, c),
        }
        for c in search.found
    )
    loops = pd.DataFrame(
        [(c.name, *row) for c in search.kept for row in reasons.explained(search, c)],
        columns=["structure", "moves", "holds", "why"],
    )
    varying = list(zip(names(window.box.variables), window.box.indices, strict=True))
    corners = pd.DataFrame(
        {"structure": c.name, **{n: trial.stops[k].d[i] for n, i in varying}, "loss": c.losses[k]}
        for c in search.kept
        for k in trial.corners
    )
    conclusion, notes = reasons.conclusion(search, comparison.summary), tuple(_notes(search))
    baseline = yardstick.baseline.name
    return Design(comparison, candidates, loops, corners, baseline, conclusion, notes, scenario)
