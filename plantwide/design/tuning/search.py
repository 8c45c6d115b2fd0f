"""The search for the tunings of least loss, by differential evolution."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from plantwide.design.tuning.jobs import Trials
from plantwide.design.tuning.safeguards import Safeguards
from plantwide.model.algebra import Array
from plantwide.study.compare import Progress

_CANDIDATES_PER_PARAMETER, _FEWEST_CANDIDATES = 6, 32
_GENERATIONS_PER_LINEARISATION = 12
_NEAR_THE_END = 0.25  # of the first range: from here on, the search looks beyond that end
_SCOUTS = 0.25  # of the population
# Or a number that hardly matters would drift off: each decade past the first has to save this much.
_TOLL = 0.002  # of the loss
_DECIMALS = 9  # of a position, which SciPy hands back with rounding errors
# Shares of the way from the given tunings to the best.
_RETREAT = (1, 0.9, 0.6, 0.98, 0.3, 0.8, 0.95, 0.995)


class Effort(NamedTuple):
    """How long a search is. By default the population grows with the number of parameters."""

    generations: int
    """Those that follow the first."""
    population: int | None = None
    finalists: int | None = None
    """The most candidates that get the checks which are too slow for the search."""
    periods: int = 6
    """The most values that are tried for a period, each of which takes a kernel."""


class Evolution:
    """A search that starts from the given tunings, and widens its range where it nears an end."""

    def __init__(self, trials: Trials, guards: Safeguards) -> None:
        self._trials, self._guards = trials, guards
        self._limits = np.array([parameter.limits for parameter in trials.judge.parameters])
        self._box = np.clip(self._limits, -1, 1)
        self._rng = np.random.default_rng(trials.judge.seed)
        self._scale = 1.0
        self.candidates = 0
        """How many have been tried."""

    def best(
        self, effort: Effort, safe_on: Mapping[int, int], progress: Progress | None = None
    ) -> Array:
        """The positions of the best candidate.

        The least loss is often at the very edge of a trip. So a candidate is passed over if it
        trips in the runs `safe_on`, which gives their number by seed.
        """
        if not len(self._limits):
            return np.zeros(0)
        leaders = list(self._leaders(effort, progress or (lambda share: None)))
        finalists = self._finalists(leaders)[: effort.finalists]
        merits = self._merits(finalists, rough=False)
        ranked = finalists[np.argsort(merits, kind="stable")]
        for strictly, position in itertools.product((True, False), ranked):
            if self._guards.is_robust(position, strictly=strictly) and not any(
                self._trials.trips(position, *runs) for runs in safe_on.items()
            ):
                return np.asarray(position)
        return np.zeros(len(self._box))

    def _leaders(self, effort: Effort, progress: Callable[[float], None]) -> Iterator[Array]:
        """The best candidate after each generation."""
        n = len(self._box)
        count = effort.population or max(_CANDIDATES_PER_PARAMETER * n, _FEWEST_CANDIDATES)
        # Most of the box is unstable, so most of the first candidates lie near the given tunings.
        spread = np.linspace(0, 1, count)[:, None]
        low, high = self._box.T
        population = _rounded(self._rng.uniform(low, high, (count, n)) * spread)
        self._scale = abs(np.nan_to_num(self._trials.judged(population, rough=True)[0, 0])) or 1.0
        self.candidates = count
        for generation in range(1, effort.generations + 1):
            found = differential_evolution(
                lambda positions: self._merits(positions.T, rough=True), self._box,
                strategy="currenttobest1bin", maxiter=1, init=population, mutation=(0.4, 0.9),
                recombination=0.9, tol=3e-5, polish=False, vectorized=True, updating="deferred",
                seed=self._rng,
            )  # fmt: skip
            self.candidates += count
            progress(generation / effort.generations)
            yield (leader := _rounded(found.x))
            population = found.population[np.argsort(found.population_energies, kind="stable")]
            if generation == effort.generations:
                return
            if len(scouts := self._widened(leader, round(_SCOUTS * count))):
                population[-len(scouts) :] = scouts
                self.candidates += len(scouts)
            elif found.success:
                return
            if self._guards.loops_interact and generation % _GENERATIONS_PER_LINEARISATION == 0:
                self._guards.centre_on(leader)

    def _widened(self, leader: Array, count: int) -> Array:
        """Move out the ends that `leader` is near, and give candidates for the new ground."""
        near = np.abs(self._box - leader[:, None]) < _NEAR_THE_END
        wider = np.clip(self._box + near * np.array([-1, 1]), *self._limits.T[..., None])
        moved, self._box = wider != self._box, wider
        if not moved.any():
            return np.zeros((0, len(leader)))
        toward_the_ends = ((wider - leader[:, None]) * moved).sum(axis=1)
        return np.asarray(leader + toward_the_ends * self._rng.random((count, len(leader))))

    def _finalists(self, leaders: list[Array]) -> Array:
        """The given tunings, then steps back from the best and earlier leaders by turns."""
        earlier = np.array(leaders[::-1])
        turns = itertools.zip_longest(np.outer(_RETREAT, leaders[-1]), _distinct(earlier))
        positions = [position for pair in turns for position in pair if position is not None]
        return _distinct(_rounded(np.array([0 * leaders[-1], *positions])))

    def _merits(self, positions: Array, *, rough: bool) -> Array:
        """Less is better. Any loss maps below 1, and any candidate beyond a limit above it."""
        positions = _rounded(positions)
        loss, excess = self._trials.judged(positions, rough=rough).T
        if rough:
            excess = excess + self._guards.fragility(positions)
        toll = _TOLL * np.abs(loss) * np.maximum(np.abs(positions) - 1, 0).sum(axis=1)
        within = np.arctan((loss + toll) / self._scale) * 2 / np.pi
        return np.asarray(np.where(excess > 0, 1 + excess, within))


def _rounded(positions: Array) -> Array:
    return np.asarray(np.round(positions, _DECIMALS) + 0.0)  # with no negative zero


def _distinct(positions: Array) -> Array:
    return np.asarray(positions[np.sort(np.unique(positions, axis=0, return_index=True)[1])])
