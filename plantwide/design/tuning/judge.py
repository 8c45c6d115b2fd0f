"""What simulation says of candidate tunings, which run side by side in the lanes."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from plantwide.design.tuning.parameters import TuningParameter
from plantwide.engine.simulator import Simulator, Watch
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import names
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.scores import Scores, score
from plantwide.study.execution.settling import settling
from plantwide.study.execution.spec import StudySpec
from plantwide.study.results.feasibility import BOUND_TOLERANCE

_MARGIN = 0.9  # of each limit, so that what holds on the search's runs also holds on fresh ones

Job: TypeAlias = Callable[["Judge"], Array]
"""A call of one of a judge's methods, in a form that can be sent to a worker."""


@dataclass(frozen=True)
class JudgeSpec:
    """How the candidates for the one structure of `study` are judged: on `runs` runs each.

    `limits` are those on the constraints' violations. If `lenient`, a candidate need not settle,
    but only not break a constraint again and again. With `final_runs`, the finalists meet so many
    other runs: a search on very few fits its setpoints to their biases.
    """

    study: StudySpec
    parameters: Sequence[TuningParameter]
    limits: Mapping[str, float]
    runs: int
    lenient: bool
    final_runs: int | None = None
    frugal: bool = False
    """Whether only the finalists are run without noise, to see that they settle."""

    def prepare(self) -> "Judge":
        """Solve, tune and compile."""
        return Judge(self, self.study.prepare())


class Judge:
    """Every candidate meets the same runs, so that chance does not pick among them.

    Candidates are given by their positions, shape (candidates, parameters).
    """

    def __init__(self, spec: JudgeSpec, runner: Runner) -> None:
        self._spec, self.setup, self.seed = spec, runner.setup, runner.seed
        self.simulators, self.parameters = runner.simulators, spec.parameters
        (self.simulator,) = runner.simulators.values()
        self._random = self.setup.is_random([self.simulator])
        self.runs = self.final_runs = range(spec.runs if self._random else 1)
        if spec.final_runs and self._random:
            self.final_runs = range(spec.runs, spec.runs + spec.final_runs)
        self._own = {
            runs: self.setup.own_values(self.seed, np.array(runs))
            for runs in dict.fromkeys([self.runs, self.final_runs])
        }

    def __call__(self, job: Job, on_progress: Callable[[int], None] | None = None) -> Array:
        """The result of a job."""
        return job(self)

    def on(self, simulator: Simulator) -> "Judge":
        """The same runs and parameters, for the structure in another kernel."""
        other = copy.copy(self)
        other.simulator, other.simulators = simulator, dict.fromkeys(self.simulators, simulator)
        return other

    def scored(self, positions: Array, runs: range) -> Array:
        """A row for each candidate: its mean loss, and how far it is past the limits."""
        count = len(positions)
        own = {name: np.tile(values, count) for name, values in self._own[runs].items()}
        own |= self._slots(np.repeat(positions, len(runs), axis=0))
        scores = score(self.setup, self.simulator, self.seed, np.tile(runs, count), own)
        losses = scores.columns["loss"].reshape(count, -1)
        # A loop that noise sets cycling may earn much in a few runs, and lose as much in others.
        loss = losses.mean(axis=1) if runs == self.runs else _mean_at_most(losses, errors=2)
        return np.column_stack([loss, self._excess(scores, count)])

    def unrest(self, positions: Array, *, rough: bool) -> Array:
        """For each candidate, zero if it settles without noise, and more the worse it swings."""
        count = len(positions)
        if rough and self._spec.frugal:
            return np.zeros(count)
        own = {name: np.repeat(values[:1], count) for name, values in self._own[self.runs].items()}
        own |= self._slots(positions)
        runs = np.zeros(count, dtype=int)
        found = settling(self.setup, self.simulator, self.seed, runs, own, rough=rough)
        tolerances = divisor(self.setup.experiment.tolerances)
        restless = self.setup.segments.restless[:, None]
        excess = np.maximum(np.where(restless, 0.0, found.excess), found.peak)
        repeated = np.fmax(excess / tolerances - 1, 0)
        oscillating = 0.0 if self._spec.lenient else (found.oscillating >= 0).mean(axis=1)
        ends = found.failed | (found.trips != "").any(axis=1)
        return np.asarray(oscillating + np.log1p(repeated).sum(axis=(1, 2)) + ends)

    def trips(self, position: Array, seed: int, runs: range) -> Array:
        """For each of some runs, whether a candidate trips, rounded as it would be written."""
        numbers = np.array(runs if self._random else runs[:1])
        pairs = zip(self.parameters, position, strict=True)
        simulator = self.simulator.with_defaults({k.slot: k.rounded_at(at) for k, at in pairs})
        outcome = simulator.simulate(seed, numbers, self.setup.own_values(seed, numbers), Watch())
        tripped = [place for place, failure in outcome.failures.items() if failure.tripped]
        return np.isin(np.arange(len(numbers)), tripped)

    def _slots(self, positions: Array) -> dict[str, Array]:
        return {k.slot: k.at(at) for k, at in zip(self.parameters, positions.T, strict=True)}

    def _excess(self, scores: Scores, count: int) -> Array:
        setup, excess = self.setup, np.zeros(count)
        runs, (_, _, *per_run) = len(scores.held) // count, scores.settled_excess.shape
        settled = scores.settled_excess[:, 0].reshape(count, runs, *per_run)
        for index, name in enumerate(names(setup.plant.constraints)):
            violation = scores.columns[f"violation.{name}"].reshape(count, -1)
            peak = scores.columns[f"peak.{name}"].reshape(count, -1)
            tolerance = setup.experiment.tolerances[index]
            measures = (
                (settled[..., index].mean(axis=1).max(axis=1), tolerance),
                (peak.max(axis=1), setup.document.loss.peak.get(name, math.inf)),
                (_mean_at_most(violation), self._spec.limits.get(name, math.inf)),
            )
            for measure, limit in measures:
                past = np.maximum(measure - _MARGIN * limit, 0)
                excess += np.log1p(past / divisor(max(limit, 1e-3 * tolerance)))
        beyond = scores.outcome.beyond_bounds.reshape(count, -1).max(axis=1, initial=0.0)
        excess += np.log1p(np.maximum(beyond / BOUND_TOLERANCE - _MARGIN, 0))
        failed = (~scores.held).reshape(count, -1).mean(axis=1)
        # Where all candidates trip, a later trip shows the search the way.
        lasted = np.nan_to_num(scores.tripped_at / setup.document.duration).reshape(count, -1)
        credit = lasted.mean(axis=1) / runs
        return np.where(failed > 0, 1e3 * (1 + failed - credit), excess)


def _mean_at_most(values: Array, errors: float = 1.0) -> Array:
    """The mean of each row of runs plus standard errors, as a few runs may all be lucky."""
    count = values.shape[1]
    error = values.std(axis=1) / math.sqrt(max(count - 1, 1))
    return np.asarray(values.mean(axis=1) + errors * error)
