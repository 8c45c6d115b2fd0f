"""The search of `tune` within the league's budget, with the regulatory layer left as it is."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from plantwide.design.league.budget import Budget
from plantwide.design.tuning.jobs import Trials, on_threads
from plantwide.design.tuning.judge import Judge, JudgeSpec
from plantwide.design.tuning.parameters import TuningParameter, tunable
from plantwide.design.tuning.periods import PeriodSearch, periods_of
from plantwide.design.tuning.robustness import pi_loops
from plantwide.design.tuning.safeguards import Safeguards
from plantwide.design.tuning.search import Evolution
from plantwide.engine.simulator import Simulator
from plantwide.model.block import Block
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.spec import StudySpec
from plantwide.study.setup.setup import Setup


class Tunings(NamedTuple):
    """The tuned structure is `simulator` with `values` in its slots; None if it is unchanged."""

    words: str
    simulator: Simulator | None = None
    values: dict[TuningParameter, float] = {}  # noqa: RUF012


def tuned(
    setup: Setup,
    given: Sequence[Block],
    simulator: Simulator,
    regulated: Collection[str],
    budget: Budget,
    seed: int,
    threads: int | None,
    *,
    feasible: Callable[[], bool],
) -> Tunings:
    """`simulator` runs the blocks `given`, and `feasible` finds out whether those are.

    Those that write only `regulated` signals stay.
    """
    if simulator.calls_python:
        return Tunings("not tuned, as a block that runs in Python is too slow for a search")
    blocks = simulator.loop.blocks
    free = [i for i, block in enumerate(blocks) if any(n not in regulated for n in block.writes())]
    runner = Runner(setup, {"": simulator}, seed, range(budget.search_runs))
    moved = [parameter for parameter in tunable(runner, "") if parameter.index in free]
    periods = periods_of(simulator)
    if not moved and not periods:
        return Tunings("nothing to tune")
    study = StudySpec(setup.scenario, seed=seed)
    judging = JudgeSpec(
        study, moved, {}, budget.search_runs, False, budget.final_runs, budget.frugal
    )
    judge = Judge(judging, runner)
    guards = Safeguards(judge, [index for index in pi_loops(blocks) if index in free])
    safe_on = {seed: budget.effort.finalists or 1}
    trials = Trials(judge, on_threads(judge, threads))
    best = Evolution(trials, guards).best(budget.effort, safe_on)
    if best.any():
        # The search keeps a margin to the limits. A higher loss must at least buy feasibility.
        (before, _), (after, excess) = trials.judged(
            np.array([np.zeros_like(best), best]), rough=False
        )
        best = np.zeros_like(best) if after > before and (excess > 0 or feasible()) else best
    values = {k: k.rounded_at(position) for k, position in zip(moved, best, strict=True)}
    pacing = PeriodSearch(judge, given, best, safe_on, threads, trials)
    found = values | {period: pacing.best(period, budget.effort.periods) for period in periods}
    changes = [f"{k.name} {k.value:.4g} → {v:.10g}" for k, v in found.items() if v != k.value]
    if not changes:
        return Tunings("the search found nothing better")
    return Tunings(", ".join(changes), pacing.simulator, values)
