"""The search for the tunings of least loss, with the candidates side by side in the lanes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import differential_evolution

from plantwide.design.tuning.parameters import TuningParameter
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
    ) -> None:
        self._setup, self._simulator, self._parameters = setup, simulator, parameters
        self._limits, self._seed, self._runs = limits, seed, np.arange(runs)
        self._own = setup.own_values(seed, self._runs)
        self.candidates = 0
        """How many have been tried."""

    def best(self, generations: int, threads: int | None, progress: Progress | None) -> Array:
        """The positions of the best candidate, by differential evolution from the given tunings."""
        rng, n = np.random.default_rng(self._seed), len(self._parameters)
        count = max(_CANDIDATES_PER_PARAMETER * n, _FEWEST_CANDIDATES)
        # Most of the box is unstable, so most of the first candidates lie near the given tunings.
        first = rng.uniform(-1, 1, (count, n)) * np.linspace(0, 1, count)[:, None]
        scale = abs(np.nan_to_num(self._judged(first[:1])[0, 0])) or 1.0

        def merit(positions: Array) -> Array:
            jobs = math.ceil(positions.shape[1] * len(self._runs) / _LANES_PER_JOB)
            parts = np.array_split(positions.T, min(jobs, positions.shape[1]))
            loss, excess = np.concatenate(map_on_threads(self._judged, parts, threads)).T
            self.candidates += len(loss)
            if progress is not None:
                progress(min(self.candidates / (count * (generations + 1)), 1.0))
            # Any loss maps below 1, and so any candidate within the limits beats any beyond them.
            return np.asarray(np.where(excess > 0, 1 + excess, np.arctan(loss / scale) * 2 / np.pi))

        found = differential_evolution(
            merit, [(-1, 1)] * n, strategy="currenttobest1bin", maxiter=generations, init=first,
            mutation=(0.4, 0.9), recombination=0.9, tol=0, atol=1e-5, polish=False,
            vectorized=True, updating="deferred", seed=rng,
        )  # fmt: skip
        return np.asarray(found.x)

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
        _, *per_run = scores.settled_excess.shape
        settled = scores.settled_excess.reshape(count, len(self._runs), *per_run)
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
        return np.where(failed > 0, 1e3 * (1 + failed), excess)


def _mean_at_most(values: Array) -> Array:
    """The mean of each row of runs plus its standard error, as a few runs may all be lucky."""
    count = values.shape[1]
    return np.asarray(values.mean(axis=1) + values.std(axis=1) / math.sqrt(max(count - 1, 1)))
