"""How many runs and how much tuning a plant gets. No clock has a say, so a league repeats."""

import math
from typing import NamedTuple, Self

from plantwide.design.tuning.search import Effort
from plantwide.study.scenario.reading import Scenario

RUNS, RUNS_IF_LARGE = 100, 32

_OVERHEAD = 1000  # what a sample of the smallest plant costs, as optimizers go
_LARGE = 1e7  # the work of a run
_TUNING_WORK = 1.5e9
_FEWEST, _MOST = 24, 1024  # runs of a search
_PER_RANKED_RUN = 20  # so that a quick look, with few runs, is quick
_THOROUGH = 8
_FINAL_SHARE = 0.25  # of the search's runs: what the finalists get besides
_FRUGAL = 128  # runs of a search
_LANES = 8
_MOST_PERIODS, _QUICK_TO_COMPILE = 3, 45  # states


def work(scenario: Scenario) -> float:
    """A measure of what one run costs: the samples times the size of the plant's Jacobian."""
    plant, document = scenario.plant, scenario.document
    size = len(plant.states) + len(plant.inputs)
    return document.duration / document.sample_time * (size**2 + _OVERHEAD)


def has_costly_runs(scenario: Scenario) -> bool:
    """Whether it gets fewer for that reason."""
    return work(scenario) > _LARGE


class Budget(NamedTuple):
    """What each structure of a plant gets."""

    runs: int
    """For each of its results."""
    effort: Effort
    search_runs: int
    """For each candidate."""
    final_runs: int
    """For each finalist."""
    frugal: bool
    """See `JudgeSpec`."""

    @classmethod
    def of(cls, scenario: Scenario, runs: int | None, thorough: bool) -> Self:
        """That of a plant, for the arguments of `league`."""
        runs = runs or (RUNS_IF_LARGE if has_costly_runs(scenario) else RUNS)
        total = max(min(_TUNING_WORK / work(scenario), _MOST, _PER_RANKED_RUN * runs), _FEWEST)
        total *= _THOROUGH if thorough else 1
        # A candidate meets more runs where these differ in more than noise.
        drawn = scenario.script.random or any(sensor.bias for sensor in scenario.plant.sensors)
        each = min(max(int(total // (64 if drawn else 256)), 1), 8 if drawn else 4)
        population = _LANES * min(max(int(total / each // 128), 1), 4)
        generations = int(total / each // population) - 1
        # Each period takes a kernel, which on a large plant costs more than the runs.
        affordable = _MOST_PERIODS * _QUICK_TO_COMPILE // max(len(scenario.plant.states), 1)
        periods = min(int(math.log2(total / _FEWEST)), _MOST_PERIODS, affordable)
        frugal = total < _FRUGAL
        finalists = _LANES // 2 if frugal else _LANES
        final_runs = int(_FINAL_SHARE * total / finalists)
        effort = Effort(generations, population, finalists, periods)
        return cls(runs, effort, each, final_runs, frugal)

    def __str__(self) -> str:
        generations, population, _, periods = self.effort
        runs = "1 run" if self.search_runs == 1 else f"{self.search_runs} runs"
        text = f"{generations + 1} generations of {population} candidates, on {runs} each"
        others = "1 other period" if periods == 1 else f"{periods} other periods"
        return f"{text}, and up to {others} for RTO and MPC" if periods else text
