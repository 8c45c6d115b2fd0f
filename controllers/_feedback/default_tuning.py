"""An optimizing block's default tuning: the robust one of least loss in its linear closed loop."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.damping import Requirement, least_tau_when_released
from plantwide.controllers._feedback.linear_loop import (
    Controller,
    Form,
    Tuning,
)
from plantwide.controllers._feedback.linear_loss import linear_losses
from plantwide.controllers._feedback.override_offset import override_offsets
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.surroundings import Beneath, SampledPlant, Surroundings
from plantwide.controllers._large_plants import slow_samples

# In time constants of the plant:
_SLOWEST, _HORIZON = 30, 300
_BETWEEN_STEPS = 15, 400  # the least and the most from one disturbance to the next

_LEAST_SAMPLES = 25  # in a time constant, for that purpose
_PERIODS = 1.25  # of a large plant's gradients, in the shortest tau: a gain margin of 2.5
_QUICKEST_FILTER = 0.2  # samples
_LEAST_SEPARATION = 3.0  # with less, multipliers overshoot when a constraint becomes active
_MOST_COST = 3.0  # the factor in loss that full robustness at the other design points may cost
_TIE = 1.01  # regrets within this factor count as equal, and the other extreme decides
_MOST_REGIONS = 4  # of active constraints, in which the loss is counted


class TimeScales:
    """The plant's `time_constant`, and the values of `tau` and `tau_c` that are worth trying."""

    def __init__(self, problem: ReducedProblem, dt: float) -> None:
        dead_times = (problem.dead_time(i, dt) for i in range(len(problem.rows)))
        own = tk.linear_model(problem.on_open_plant).time_constant
        self.dt, self.time_constant = dt, max(own, 2 * dt, *dead_times)
        least = max(_PERIODS * slow_samples(problem.on_open_plant, None, dt), 1) * dt
        self.taus = _ladder(least, _SLOWEST * max(self.time_constant, least), 1.6)
        self.tau_cs = _ladder(dt, 4 * self.time_constant, 2.0)

    @property
    def filter_taus(self) -> list[float]:
        """`taus` for a filter, which unlike an integrator can be quicker than a sample."""
        return [float(f"{_QUICKEST_FILTER * self.dt:.3g}"), *self.taus[:-1]]

    def separations(self, tau: float) -> list[float]:
        """Those that give the multipliers a time constant anywhere near the plant's."""
        ratio = self.time_constant / tau
        return _ladder(max(ratio / 10, _LEAST_SEPARATION), max(_SLOWEST * ratio, 10), 1.5)


class TuningSearch:
    """The choice among one block's tunings. `step_weight` multiplies the loss from steps."""

    def __init__(
        self,
        problem: ReducedProblem,
        loops: pw.Loops,
        beneath: Beneath,
        times: TimeScales,
        step_weight: float,
    ) -> None:
        self._problem, self._loops, self._beneath, self._dt = problem, loops, beneath, times.dt
        self._samples = times.time_constant / times.dt
        unit = max(self._samples, _LEAST_SAMPLES) / step_weight
        self._between_steps = np.multiply(_BETWEEN_STEPS, unit)

    def best(self, forms: Sequence[Form], tunings: Sequence[Tuning]) -> tuple[int, Tuning] | None:
        """The number of the best form, and its tuning. None if none is robust at the optimum."""
        problem, dt, samples = self._problem, self._dt, self._samples
        plants = self._plants(forms[0])
        if not forms[0].settled:
            taus, reads = sorted({tuning.tau for tuning in tunings}), forms[0].block.reads()
            least = least_tau_when_released(problem, plants, reads, taus, dt, samples)
            tunings = [tuning for tuning in tunings if tuning.tau >= least]
        controllers, table = [Controller(f.block, problem, dt) for f in forms], np.array(tunings)
        of_steps, of_noise = self._losses(plants, forms[0], controllers, table)

        @cache
        def meets(index: int, requirement: Requirement) -> bool:
            form, row = divmod(index, len(table))
            return requirement.met_by(controllers[form].linearised(requirement.plant, table[[row]]))

        def least_of(
            losses: tk.Array, required: Sequence[Requirement], most: float = np.inf
        ) -> int | None:
            ranked = (int(i) for i in np.argsort(losses, kind="stable") if losses[i] < most)
            return next((i for i in ranked if all(meets(i, each) for each in required)), None)

        often, seldom = (of_steps + between * of_noise for between in self._between_steps)
        typical, required = np.sqrt(often) * np.sqrt(seldom), [Requirement.full(plants[0], samples)]
        if (first := least_of(typical, required)) is None:
            return None
        affordable = _MOST_COST * typical[first]
        for plant in plants[1:]:  # one at which no tuning is even stable is left out
            options = {
                Requirement.full(plant, samples): affordable,
                Requirement.least(plant): np.inf,
            }
            for requirement, most in options.items():
                if least_of(typical, [requirement, *required], most) is not None:
                    required.insert(0, requirement)
                    break
        # How often disturbances come is not known, so take the least regret at the two extremes.
        regrets = [losses / losses[least_of(losses, required)] for losses in (often, seldom)]
        worst = np.max(regrets, axis=0)
        tied = worst <= _TIE * worst[least_of(worst, required)]
        chosen = least_of(np.where(tied, np.sum(regrets, axis=0), np.inf), required)
        form, row = divmod(chosen or 0, len(table))
        return form, tunings[row]

    def _plants(self, form: Form) -> list[SampledPlant]:
        """The plant at each design point that has a linear model, the nominal one first."""
        problem, horizon = self._problem, _HORIZON * self._samples
        surroundings = Surroundings(
            problem, self._loops, self._beneath, form.block.reads(), self._dt, settled=form.settled
        )
        plants = [surroundings.at(problem.nominal, horizon)]
        for point in problem.points[1:]:
            with suppress(pw.SolveError, np.linalg.LinAlgError):
                plants.append(surroundings.at(point, horizon))
        return plants

    def _losses(
        self,
        plants: Sequence[SampledPlant],
        form: Form,
        controllers: Sequence[Controller],
        table: tk.Array,
    ) -> tk.Array:
        """Shape (2, controllers × tunings): `linear_losses`, with each region counting alike."""
        typical = np.sqrt(np.prod(self._between_steps))
        regions: dict[bytes, SampledPlant] = {}
        for plant in plants:
            regions.setdefault(np.r_[plant.point.active, plant.point.free].tobytes(), plant)
        problem, reads, tau_cs = self._problem, form.block.reads(), table[:, -1]
        total, horizon = np.zeros((2, len(controllers) * len(table))), _HORIZON * self._samples
        for plant in list(regions.values())[:_MOST_REGIONS]:
            offsets = override_offsets(problem, plant, reads, form.overrides, tau_cs)
            each = (c.linearised(plant, table) for c in controllers)
            losses = np.hstack([linear_losses(problem, plant, k, offsets, horizon) for k in each])
            if np.isfinite(total + losses).any():
                total += losses / (min(losses[0] + typical * losses[1]) or 1.0)
        return total + np.finfo(float).tiny


def _ladder(least: float, most: float, factor: float) -> list[float]:
    """A geometric series, rounded to three digits."""
    count = int(np.log(most / least) / np.log(factor)) + 1
    return [float(f"{least * factor**k:.3g}") for k in range(count)]
