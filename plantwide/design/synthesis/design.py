"""`design_structures`: from a plant to verified control structures, compared under noise."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from plantwide.design.league.budget import Budget
from plantwide.design.league.division import Division
from plantwide.design.synthesis import reasons
from plantwide.design.synthesis.candidates import Candidates
from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.keep import kept_loops
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.trial import Trouble
from plantwide.engine.simulator import Engine
from plantwide.errors import InputError, PlantwideError, check_range, located
from plantwide.model.plant import Plant, names
from plantwide.registry import load_plant
from plantwide.study.compare import compare
from plantwide.study.results import store
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.formats import as_csv, plain
from plantwide.study.scenario.reading import Scenario, load_scenario
from plantwide.study.scenario.writing import SCENARIO_FILE, scenario_text

_RUNS, _RUNS_IF_LARGE, _MISMATCH_RUNS = 48, 16, 8
_TABLES = ("candidates", "loops", "corners", "margins", "mismatch")


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Control structures for a plant. Steady-state losses are in the cost's unit, without noise."""

    comparison: Comparison
    """The structures that were kept, ranked under noise."""
    candidates: pd.DataFrame
    """A row for each candidate: whether it is `verified` and `kept`, its `steady_loss` as the mean
    over the corners, the share of the baseline's that is `removed` (NaN if the baseline has none),
    the `reason` in words, its number of `blocks`, whether they are all `plain`, and its `loss`
    under noise."""
    loops: pd.DataFrame
    """A row for each loop of the structures kept: what it `moves` and `holds`, `why`, and its
    largest `Ms` in the regions and at the corners where it acts."""
    corners: pd.DataFrame
    """The steady-state `loss` of each structure kept, at each corner of the disturbance ranges."""
    baseline: str
    """`hold` or, if that is not verified, `constraints`."""
    conclusion: str
    notes: tuple[str, ...]
    scenario: Scenario
    best_plain: str | None = None
    """The best verified structure that a control system can hold, as it needs no estimator."""
    margins: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For each structure kept and each `trip`, the least `margin` to it in a run without noise."""
    mismatch: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The `loss` of the winner and of `best_plain` on a plant that the model does not match."""

    def __repr__(self) -> str:
        return f"{self.comparison!r}\n{self.conclusion}"

    def to_dict(self) -> dict[str, Any]:
        """That of the comparison, with `removed` for each structure, and the key `design`."""
        data, rows = self.comparison.to_dict(), self.candidates.set_index("structure")
        for structure in data["structures"]:
            structure |= {k: rows.loc[structure["name"], k] for k in ("steady_loss", "removed")}
        data["design"] = {"baseline": self.baseline, "conclusion": self.conclusion}
        data["design"] |= {"best_plain": self.best_plain}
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
    keep: str | None = None,
    time_limit: float | None = None,
) -> Design:
    """Build, tune and verify control structures for a plant, and compare them under noise.

    `values` sets parameters and nominal disturbances. The folder `out` gets `scenario.toml` and
    the results; for that, `plant` must be a name or a file. `keep` is "SCENARIO:STRUCTURE",
    whose loops stay as they are in every structure. After about `time_limit` seconds, the best
    structures so far are compared. The other arguments are `compare`'s, and do not affect the
    structures.
    """
    check_range("time_limit", time_limit, 1e-3, 1e9)
    model, clock = load_plant(plant).with_values(values or {}), Clock(time_limit, progress)
    if out is not None and isinstance(plant, Plant):
        raise InputError("out: a scenario file must name its plant; pass the plant's file instead")
    keys: dict[str, Any] = {"plant": str(plant) if isinstance(plant, Path) else plant}
    for table, group in (("parameters", model.parameters), ("disturbances", model.disturbances)):
        given = {name: v for name, v in (values or {}).items() if name in names(group)}
        keys |= {table: given} if given else {}
    given_loops, dt = kept_loops(keep, model) if keep else ((), None)
    with located(model.name if isinstance(plant, Plant) else plant):
        search = Candidates(OperatingWindow(model, dt), keys, given_loops, engine, threads, clock)
    window, kept = search.window, search.kept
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
        progress=lambda share: clock.tell(0.8 + 0.1 * share),
    )
    design = _reported(search, scenario, comparison, threads)
    clock.tell(1.0)
    if folder is not None:
        tables = {f"{table}.csv": as_csv(getattr(design, table)) for table in _TABLES}
        store.write_files(folder, tables, overwrite=True)  # `_written` has made sure of them.
    return design


def _written(search: Candidates, keys: Mapping[str, Any], folder: Path, overwrite: bool) -> Path:
    """Write the scenario, but not over one that differs: it may hold someone's edits."""
    dropped = [f"- {c.name}: {c.reason}." for c in search.found if c not in search.kept]
    heading = [
        f"Control structures designed for {search.window.plant.name}.",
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


def _notes(search: Candidates) -> list[str]:
    notes = [*search.window.notes, *reasons.stay(search)[1]]
    if search.clock.cut_short:
        notes.append(
            "the time limit cut the search short, so another design may come out otherwise"
        )
    if search.trial.ramps:
        notes.append("the script ramps, as steps were too harsh")
    creeping = (c for c in search.kept if c.trouble is Trouble.CREEPS)
    return notes + [f"in {c.name}, {c.reason}, so its rank means little" for c in creeping]


def _reported(
    search: Candidates, scenario: Scenario, comparison: Comparison, threads: int | None
) -> Design:
    window, yardstick, trial = search.window, search.yardstick, search.trial
    summary = comparison.summary
    losses = dict(zip(summary["structure"], summary["loss"], strict=True))
    candidates = pd.DataFrame(
        {
            "structure": c.name,
            "verified": c.verified,
            "kept": c in search.kept,
            "steady_loss": yardstick.loss(c),
            "removed": yardstick.removed(c),
            "reason": reasons.outcome(search, c),
            "blocks": len(c.tables),
            "plain": c.plain and c.verdict is not None,
            "loss": losses.get(c.name, math.nan),
        }
        for c in search.found
    )
    loops = pd.DataFrame(
        [(c.name, *row) for c in search.kept for row in reasons.explained(search, c)],
        columns=["structure", "moves", "holds", "why", "Ms"],
    )
    varying = list(zip(names(window.box.variables), window.box.indices, strict=True))
    corners = pd.DataFrame(
        {"structure": c.name, **{n: trial.stops[k].d[i] for n, i in varying}, "loss": c.losses[k]}
        for c in search.kept
        for k in trial.corners
    )
    margins = pd.DataFrame(
        [(c.name, *item) for c in search.kept if c.verdict for item in c.verdict.margins.items()],
        columns=["structure", "trip", "margin"],
    )
    plain = reasons.best_plain(candidates, summary)
    chosen = dict.fromkeys(filter(None, [summary["structure"].iloc[0], plain]))
    wrong = _under_mismatch(scenario, [] if search.clock.is_over() else list(chosen), threads)
    conclusion = " ".join(
        [reasons.conclusion(search, summary), *reasons.choice(candidates, summary, wrong)]
    )
    found = candidates, loops, corners, yardstick.baseline.name, conclusion, tuple(_notes(search))
    return Design(comparison, *found, scenario, plain, margins, wrong)


def _under_mismatch(scenario: Scenario, structures: list[str], threads: int | None) -> pd.DataFrame:
    """A row for each structure, with the league's wrong model."""
    budget, rows = Budget.of(scenario, _MISMATCH_RUNS, thorough=False), []
    division = cache(lambda: Division(scenario, budget, scenario.document.seed, threads))
    for name in structures:
        try:
            result, words = division().mismatched(name)
            loss, row = result.contender.mean if result.contender else math.nan, result.row
            rows.append((name, words, loss, row["status"] == "feasible", row["reason"]))
        except PlantwideError as error:
            rows.append((name, "", math.nan, False, f"it could not be run: {error}"))
    return pd.DataFrame(rows, columns=["structure", "mismatch", "loss", "feasible", "reason"])
