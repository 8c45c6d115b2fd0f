"""The search for the tunings of least loss, with the candidates side by side in the lanes."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution

from plantwide.design.tuning.parameters import TuningParameter
from plantwide.design.tuning.safeguards import Safeguards
from plantwide.engine.simulator import Simulator
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import names
from plantwide.study.compare import Progress
from plantwide.study.execution.executors import map_on_threads
from plantwide.study.execution.scores import Scores, score
from plantwide.study.results.feasibility import BOUND_TOLERANCE
from plantwide.study.setup.setup import Setup

_CANDIDATES_PER_PARAMETER, _FEWEST_CANDIDATES = 6, 32
_MARGIN = 0.9  # of each limit, so that what holds on the search's runs also holds on fresh ones
_LANES_PER_JOB = 64
_GENERATIONS_PER_STAGE = 12
# Shares of the way from the given tunings to the best.
_RETREAT = (1, 0.995, 0.98, 0.95, 0.9, 0.8, 0.6, 0.3)


class Evolution:
    """Every candidate meets the same `runs`, so that chance does not pick among them."""

    def __init__(
        self,
        setup: Setup,
        simulator: Simulator,
        parameters: Sequence[TuningParameter],
        limits: Mapping[str, float],
        seed: int,
        runs: int,
        guards: Safeguards,
    ) -> None:
        self._setup, self._simulator, self._parameters = setup, simulator, parameters
        self._limits, self._seed, self._runs = limits, seed, np.arange(runs)
        self._own, self._guards = setup.own_values(seed, self._runs), guards
        self._scale = abs(np.nan_to_num(self._judged(np.zeros((1, len(parameters))))[0, 0])) or 1.0
        self.candidates = 0
        """How many have been tried."""

    def best(
        self,
        generations: int,
        threads: int | None,
        progress: Progress | None,
        trips: Callable[[Array], bool],
    ) -> Array:
        """The positions of the best candidate, by differential evolution from the given tunings.

        One that `trips` is passed over: the least loss is often at the very edge of a trip.
        """
        rng, n = np.random.default_rng(self._seed), len(self._parameters)
        count = max(_CANDIDATES_PER_PARAMETER * n, _FEWEST_CANDIDATES)
        # Most of the box is unstable, so most of the first candidates lie near the given tunings.
        first = rng.uniform(-1, 1, (count, n)) * np.linspace(0, 1, count)[:, None]
        leaders = [first[0]]

        def merit(positions: Array) -> Array:
            found = self._merits(positions.T, threads, rough=True)
            leaders.append(positions[:, found.argmin()].copy())
            self.candidates += len(found)
            if progress is not None:
                progress(min(self.candidates / (count * (generations + 1)), 1.0))
            return found

        # Ms is taken with the other loops as the best candidate has them, anew in each stage.
        stages = 1 + self._guards.loops_interact * (generations // _GENERATIONS_PER_STAGE)
        population = first
        for rounds in np.array_split(range(generations + 1), stages):
            found = differential_evolution(
                merit, [(-1, 1)] * n, strategy="currenttobest1bin", maxiter=len(rounds) - 1,
                init=population, mutation=(0.4, 0.9), recombination=0.9, tol=0, atol=1e-5,
                polish=False, vectorized=True, updating="deferred", seed=rng,
            )  # fmt: skip
            population = found.population
            self._guards.centre_on(found.x)
        return self._confirmed(np.vstack([np.outer(_RETREAT, found.x), leaders]), threads, trips)

    def _confirmed(
        self, finalists: Array, threads: int | None, trips: Callable[[Array], bool]
    ) -> Array:
        """The best of `finalists` that passes the checks which are too slow for the search."""
        merits = self._merits(finalists, threads, rough=False)
        ranked = finalists[np.argsort(merits, kind="stable")]
        for strictly, position in itertools.product((True, False), ranked):
            if self._guards.is_robust(position, strictly=strictly) and not trips(position):
                return np.asarray(position)
        return np.zeros(finalists.shape[1])

    def _merits(self, positions: Array, threads: int | None, *, rough: bool) -> Array:
        """Less is better. Any loss maps below 1, and any candidate beyond a limit above it."""
        jobs = math.ceil(len(positions) * len(self._runs) / _LANES_PER_JOB)
        parts = np.array_split(positions, min(jobs, len(positions)))
        work = [partial(self._guards.unrest, positions, rough=rough)]
        work += [partial(self._judged, part) for part in parts]
        unrest, *judged = map_on_threads(lambda job: job(), work, threads)
        loss, excess = np.concatenate(judged).T
        excess = excess + unrest
        if rough:
            excess += self._guards.fragility(positions)
        within = np.arctan(loss / self._scale) * 2 / np.pi
        return np.asarray(np.where(excess > 0, 1 + excess, within))

    def _judged(self, positions: Array) -> Array:
        """For each candidate, its mean loss and how far it is past the limits."""
        runs, count = self._runs, len(positions)
        own = {name: np.tile(values, count) for name, values in self._own.items()}
        for parameter, position in zip(self._parameters, positions.T, strict=True):
            own[parameter.slot] = np.repeat(parameter.at(position), len(runs))
        scores = score(self._setup, self._simulator, self._seed, np.tile(runs, count), own)
        loss = scores.columns["loss"].reshape(count, -1).mean(axis=1)
        return np.column_stack([loss, self._excess(scores, count)])

    def _excess(self, scores: Scores, count: int) -> Array:
        setup, excess = self._setup, np.zeros(count)
        _, _, *per_run = scores.settled_excess.shape
        settled = scores.settled_excess[:, 0].reshape(count, len(self._runs), *per_run)
        for index, name in enumerate(names(setup.plant.constraints)):
            violation = scores.columns[f"violation.{name}"].reshape(count, -1)
            peak = scores.columns[f"peak.{name}"].reshape(count, -1)
            tolerance = setup.experiment.tolerances[index]
            measures = (
                (settled[..., index].mean(axis=1).max(axis=1), tolerance),
                (peak.max(axis=1), setup.document.loss.peak.get(name, math.inf)),
                (_mean_at_most(violation), self._limits.get(name, math.inf)),
            )
            for measure, limit in measures:
                past = np.maximum(measure - _MARGIN * limit, 0)
                excess += np.log1p(past / divisor(max(limit, 1e-3 * tolerance)))
        beyond = scores.outcome.beyond_bounds.reshape(count, -1).max(axis=1, initial=0.0)
        excess += np.log1p(np.maximum(beyond / BOUND_TOLERANCE - _MARGIN, 0))
        failed = (~scores.held).reshape(count, -1).mean(axis=1)
        # Where all candidates trip, a later trip shows the search the way.
        lasted = np.nan_to_num(scores.tripped_at / setup.document.duration).reshape(count, -1)
        credit = lasted.mean(axis=1) / len(self._runs)
        return np.where(failed > 0, 1e3 * (1 + failed - credit), excess)


def _mean_at_most(values: Array) -> Array:
    """The mean of each row of runs plus its standard error, as a few runs may all be lucky."""
    count = values.shape[1]
    return np.asarray(values.mean(axis=1) + values.std(axis=1) / math.sqrt(max(count - 1, 1)))
