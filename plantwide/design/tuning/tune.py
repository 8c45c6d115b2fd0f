"""Tuning a structure on economic loss."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from plantwide.design.tuning import jobs
from plantwide.design.tuning.judge import Judge, JudgeSpec
from plantwide.design.tuning.parameters import REACH, TuningParameter, tunable
from plantwide.design.tuning.periods import PeriodSearch, periods_of
from plantwide.design.tuning.rewriting import Rewriter
from plantwide.design.tuning.robustness import pi_loops
from plantwide.design.tuning.safeguards import Safeguards
from plantwide.design.tuning.search import Effort, Evolution
from plantwide.design.tuning.tuned import Tuned, doubts, robustness_table, tunings_table
from plantwide.errors import InputError, check_known, check_list, check_range, located
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.study.compare import Progress, carry_out
from plantwide.study.execution.checkpoints import Checkpoints
from plantwide.study.execution.executors import MOST_THREADS, interruptibly
from plantwide.study.execution.provenance import Provenance
from plantwide.study.execution.spec import DEFAULT_RUNS, StudySpec
from plantwide.study.results import store
from plantwide.study.scenario.reading import Source, load_scenario
from plantwide.study.scenario.writing import SCENARIO_FILE, scenario_text

_AT_THE_END = 0.99 * REACH
_FILES = (SCENARIO_FILE, "tunings.csv", "robustness.csv")


def tune(
    scenario: Source,
    structure: str | None = None,
    *,
    max_violation: Mapping[str, float] | None = None,
    only: Sequence[str] | None = None,
    generations: int = 40,
    search_runs: int = 8,
    allow_fragile: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    noise: float = 1.0,
    threads: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Tuned:
    """Search a structure's tunings, setpoints and back-offs for the least loss.

    The structure must stay feasible, settle and never trip, and each PI loop must keep its
    sensitivity peak Ms at 2 or less, or at no more than it began. The best candidate is compared
    with the original on `runs` runs of the next seed, and stored in `out` with its scenario.toml.
    A stopped search resumes there, and ends with the same result.

    Parameters
    ----------
    max_violation
        By constraint, a limit on the mean of ∫ max(g, 0) dt.
    only
        Confines the search to keys ("gain") or to those of one block ("2.gain").
    allow_fragile
        Whether to accept any Ms, and an oscillation that stays within the constraints.
    generations, search_runs
        The rounds of the search, and the runs that judge a candidate. For the rest, see `compare`.
    """
    loaded, limits = load_scenario(scenario), dict(max_violation or {})
    name = loaded.structure_named(structure)
    check_list("only", only)
    check_range("generations", generations, 1, 10_000)
    check_range("search_runs", search_runs, 1, 10_000)
    check_range("threads", threads, 1, MOST_THREADS)
    check_known("constraint", limits, names(loaded.plant.constraints))
    for constraint, limit in limits.items():
        check_range(f"the violation of {constraint}", limit, 0, 1e300)

    spec = StudySpec(loaded, [name], runs, seed, noise)
    runner = interruptibly(spec.prepare)
    setup, simulator = runner.setup, runner.simulators[name]
    asked = [spec.about(runner)["id"], limits, only, generations, search_runs, allow_fragile]
    study_id = store.identify(f"{loaded.name}-tune", asked)
    folder = None if out is None else store.claim(out, study_id, overwrite, also=_FILES)
    if folder is not None:  # Refuse before the search what could not be written after it.
        scenario_text(loaded.source, folder, folder=loaded.folder)

    provenance, checkpoints = Provenance(runner), None
    if folder and spec.identifiable:
        checkpoints = Checkpoints(folder, study_id, provenance)

    with located(f"structures.{name}"):
        rewriter, periods = Rewriter(setup, name, simulator.loop.blocks), periods_of(simulator)
        chosen = _chosen([*filter(rewriter.can_write, tunable(runner, name)), *periods], only)
    moved = [parameter for parameter in chosen if parameter not in periods]
    judging = JudgeSpec(spec, moved, limits, search_runs, lenient=allow_fragile)
    judge, seed = Judge(judging, runner), (runner.seed + 1) % 2**64
    safe_on = {runner.seed: len(judge.runs), seed: max(len(runner.runs), DEFAULT_RUNS)}

    effort = Effort(generations)

    def searched() -> tuple[Array, int, int]:
        workers: AbstractContextManager[jobs.Executor] = (
            jobs.on_cluster(judging, scheduler, provenance)
            if scheduler
            else nullcontext(jobs.on_threads(judge, threads))
        )
        with workers as executor:
            trials = jobs.Trials(judge, executor, checkpoints)
            guards = Safeguards(judge, [] if allow_fragile else pi_loops(simulator.loop.blocks))
            search = Evolution(trials, guards)
            positions = search.best(effort, safe_on, progress)
        return positions, search.candidates, trials.resumed

    positions, candidates, resumed = searched()
    if checkpoints and checkpoints.outdated():
        positions, candidates, resumed = searched()
    best = dict(zip(moved, positions, strict=True))
    values = {parameter: parameter.rounded_at(position) for parameter, position in best.items()}
    pacing = PeriodSearch(judge, loaded.structures[name], positions, safe_on, threads)
    for period in (parameter for parameter in chosen if parameter in periods):
        values[period] = interruptibly(partial(pacing.best, period, effort.periods))

    before, tuned_name = simulator.loop.blocks, f"{name}-tuned"
    changed = rewriter.with_structure(tuned_name, pacing.simulator.loop.blocks, values)
    if folder is not None:
        changed = replace(changed, origin=str(folder / SCENARIO_FILE), as_filed=True)
    both = StudySpec(changed, [name, tuned_name], runs, seed, noise)
    result = carry_out(both, threads, scheduler, whole=provenance, checkpoints=checkpoints)
    result.about["timing"]["resumed_candidates"] = resumed
    after = setup.completed(changed.structures[tuned_name])
    tunings, robustness = tunings_table(before, values), robustness_table(setup, before, after)
    at_ends = [parameter for parameter, position in best.items() if abs(position) > _AT_THE_END]
    result.about["notes"] += doubts(result, tuned_name, limits, robustness, at_ends)
    if folder is not None:
        result = replace(result, about=result.about | {"id": study_id}, folder=folder)
        store.save(result, folder, tunings=tunings, robustness=robustness)
        comments = {tuned_name: f"The tunings of least loss for {name}."}
        text = scenario_text(changed.source, folder, folder=loaded.folder, comments=comments)
        store.write_files(folder, {SCENARIO_FILE: text.encode()}, overwrite)
    if checkpoints:
        checkpoints.clear()
    return Tuned(name, changed, tunings, robustness, result, candidates + pacing.candidates)


def _chosen(found: Sequence[TuningParameter], only: Sequence[str] | None) -> list[TuningParameter]:
    check_known("tunable number", only or (), [*(k.name for k in found), *(k.key for k in found)])
    chosen = [k for k in found if not only or {k.name, k.key} & {*only}]
    if not chosen:
        raise InputError("it has no number to tune; choose a structure with a controller in it")
    return chosen
