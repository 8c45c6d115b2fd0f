"""The script that visits every corner and region, and noise-free runs that verify a structure."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from plantwide.design.synthesis.collapse import Tour
from plantwide.design.synthesis.loops import Region, Rejected, Table, rounded
from plantwide.design.synthesis.operating_window import TIME_CONSTANTS, OperatingWindow
from plantwide.engine.excursion import Excursion
from plantwide.engine.simulator import Engine
from plantwide.errors import PlantwideError
from plantwide.model.algebra import Array
from plantwide.model.plant import TRIP, excess_of, names, sizes
from plantwide.model.point import Optimum
from plantwide.model.times import seconds_in
from plantwide.study.results.feasibility import BOUND_TOLERANCE
from plantwide.study.scenario.reading import load_scenario
from plantwide.study.setup.setup import Setup

_SHORTEST_STAY = 250  # samples
_LONG_STAY = 150  # of the plant's dominant time constant
_LEAD_IN, _RAMP, _TAIL = 0.2, 0.2, 0.2  # of a stay
_RAMPING = 1600  # samples in all ramps together
_TAIL_ROWS = 40
_HALFWAY = 0.37  # the row in the middle of the tail, as a share of its rows
_SETTLED, _NEARLY_SETTLED = 5e-3, 5e-2  # of how far a signal moves in the whole run
_SHARE_OF_TOLERANCE = 0.25


class Trouble(Enum):
    """What went wrong in a structure's run."""

    NONE = auto()
    FAILS = auto()
    TRIPS = auto()
    COLLAPSES = auto()
    OSCILLATES = auto()
    CREEPS = auto()
    BREAKS = auto()
    OVERSHOOTS = auto()


@dataclass(frozen=True, eq=False)
class Verdict:
    """How a structure ends each stay of `stay` samples. `losses` are rates, one for each stop."""

    stay: int
    losses: Array
    trouble: Trouble
    reason: str
    margins: Mapping[str, float]
    """The least distance to each trip."""
    met: Sequence[tuple[Region, Optimum]] = ()
    """If a limit was broken: the active sets that led there, each with the optimum at that stop."""

    @property
    def reaches_steady_state(self) -> bool:
        """Whether it settles at every stop, within the constraints or not."""
        return self.trouble in (Trouble.NONE, Trouble.BREAKS, Trouble.OVERSHOOTS)


class Trial:
    """Takes a plant through its `stops`: the corners, and the regions that hold no corner."""

    def __init__(
        self, window: OperatingWindow, keys: Mapping[str, Any], engine: Engine, ramps: bool
    ):
        self.window, self._keys, self._engine, self.ramps = window, keys, engine, ramps
        visited = {optimum.active for optimum in window.corners}
        inside = [anchor for anchor in window.anchors if anchor.active not in visited]
        self.stops = _tour(window, list(dict.fromkeys([*window.corners, *inside])))
        self.corners = [self.stops.index(corner) for corner in window.corners]
        affordable = max(_stay(window.most_samples / len(self.stops)), _SHORTEST_STAY)
        self.stay = _stay(
            min(max(TIME_CONSTANTS * window.lag / window.dt, _SHORTEST_STAY), affordable)
        )
        """The samples at each stop, unless a closed loop needs more to settle."""
        # The optimum is solved all along a ramp, which is too slow to do for several scripts.
        self.longest = self.stay if ramps else max(affordable, _stay(2.5 * self.stay))
        self._setups: dict[int, Setup] = {}
        states = window.plant.states
        self._bounds = [f"{v.name}.{side}" for side in ("lower", "upper") for v in states]
        self._sizes = np.tile(sizes(states), 2)
        self._limits = [*names(window.plant.constraints), *self._bounds]

    def is_long(self, stay: int) -> bool:
        """Whether a stay is out of proportion to the plant."""
        return stay > self.stay and stay * self.window.dt > _LONG_STAY * self.window.lag

    def keys(self, stay: int) -> dict[str, Any]:
        """A scenario without its structures."""
        window, script = self.window, dict[str, Any]()
        ramp_samples = self._ramp_samples(stay)
        # All times of a script are multiples of these, and so are whole in the same unit.
        time = partial(self.time, among=[_LEAD_IN * stay, stay, ramp_samples if self.ramps else 0])
        for index, name in enumerate(names(window.plant.disturbances)):
            events, level = list[dict[str, Any]](), window.nominal.d[index]
            if name in self._keys.get("disturbances", {}):
                events.append({"at": 0, "step_to": rounded(level, 12)})
            for number, stop in enumerate(self.stops):
                if stop.d[index] != level:
                    level, at = stop.d[index], time((_LEAD_IN + number) * stay)
                    ramp = {"ramp_to": rounded(level, 10), "over": time(ramp_samples)}
                    events.append(
                        {"at": at} | (ramp if self.ramps else {"step_to": ramp["ramp_to"]})
                    )
            script |= {name: events} if events else {}
        duration = time((_LEAD_IN + len(self.stops)) * stay)
        return {
            **self._keys,
            "duration": duration,
            "sample_time": self.time(1),
            "disturbances": script,
        }

    def time(self, samples: float, among: Sequence[float] = ()) -> str:
        """A number of samples as a time, in the largest unit in which it and `among` are whole."""
        step = self.window.dt * seconds_in(self.window.plant.time_unit)
        seconds = np.round([samples, *among]) * step
        counts = {unit: np.round(seconds / seconds_in(unit), 6) for unit in ("h", "min")}
        unit = next((u for u, n in counts.items() if n[0] and not (n % 1).any()), "s")
        return f"{seconds[0] / seconds_in(unit):.12g} {unit}"

    def verdict(self, tables: Sequence[Table], *, patient: bool = True) -> Verdict:
        """Run a structure; if `patient`, for longer while it still creeps at the end of a stay."""
        verdict = self._run(tables, self.stay)
        while patient and verdict.trouble is Trouble.CREEPS and verdict.stay < self.longest:
            verdict = self._run(tables, min(_stay(3 * verdict.stay), self.longest))
        return verdict

    def setup(self, stay: int) -> Setup:
        """The script with that stay, ready to run."""
        if stay not in self._setups:
            scenario = load_scenario(self.keys(stay) | {"structures": {"hold": []}})
            self._setups[stay] = Setup(scenario)
        return self._setups[stay]

    def _run(self, tables: Sequence[Table], stay: int) -> Verdict:
        plant, tour = self.window.plant, self._toured(self.setup(stay), tables, stay)
        ends = np.round((_LEAD_IN + 1 + np.arange(len(self.stops))) * stay).astype(int) - 1
        # Unevenly spaced, so that no oscillation hides between them.
        back = np.unique(np.round(_TAIL * stay * np.linspace(0, 1, _TAIL_ROWS) ** 1.5))[::-1]
        tails = tour.rows[ends[:, None] - back.astype(int)]
        losses, excess = self._at_steady_state(tails[:, -1], self.setup(stay))
        margins = dict(zip(plant.trips, (-tour.nearest_trips).tolist(), strict=True))
        verdict = partial(Verdict, stay, losses, margins=margins)
        for stop, failure in tour.failures.items():
            where = f"{failure.signal} on the way to {self._at(stop)}"
            if not failure.tripped:
                return verdict(Trouble.FAILS, f"it loses control of {where}")
            met = self._met(
                stop, [TRIP + failure.signal], tour.rows[: np.isnan(tour.rows[:, 0]).argmax()]
            )
            return verdict(Trouble.TRIPS, f"it trips on {where}", met=met)
        for stop, what in tour.collapses.items():
            return verdict(Trouble.COLLAPSES, f"{what} at {self._at(stop)}")
        trouble, reason = self._trouble(tails, excess, stay)
        if excess.any():
            stop = int(excess.any(axis=1).argmax())
            broken = itertools.compress(self._limits, excess[stop])
            return verdict(trouble, reason, met=self._met(stop, broken, tour.rows[: ends[stop]]))
        if trouble is Trouble.NONE and (beyond := self._beyond_bounds(tour.rows)).any():
            row, side = np.unravel_index((beyond / self._sizes).argmax(), beyond.shape)
            stop, bound = int(np.searchsorted(ends[:-1], row)), self._bounds[side]
            reason = (
                f"it overshoots {bound} by {beyond[row, side]:.3g} on the way to {self._at(stop)}"
            )
            return verdict(
                Trouble.OVERSHOOTS, reason, met=self._met(stop, [bound], tour.rows[: row + 1])
            )
        return verdict(trouble, reason)

    def _met(self, stop: int, broken: Iterable[str], rows: Array) -> list[tuple[Region, Optimum]]:
        """A stop's constraints and those `broken`, with the inputs as they saturate in turn."""
        plant, optimum, since = self.window.plant, self.stops[stop], dict[str, int]()
        active = [*(name for name in optimum.active if name in names(plant.constraints)), *broken]
        for variable, values in zip(plant.inputs, rows.T, strict=False):
            for side in ("lower", "upper"):
                if len(values) and (saturated := values == getattr(variable, side))[-1]:
                    since[f"{variable.name}.{side}"] = np.flatnonzero(~saturated).max(initial=0)
        times = sorted({*since.values()} - {0}) or [0]
        bounds = ([name for name in since if since[name] <= time] for time in times)
        return [(tuple(dict.fromkeys(active + each)), optimum) for each in bounds]

    def _toured(self, setup: Setup, tables: Sequence[Table], stay: int) -> Tour:
        """A run without noise."""
        try:
            blocks = setup.completed(tables)
            simulator = setup.compiled(blocks, self._engine, pilots=False)
        except PlantwideError as error:
            raise Rejected.by(error) from None
        # With its noise set to zero, this is the very kernel that the comparison will use.
        run = Excursion(simulator, 0, np.zeros(1, dtype=int), {})
        run.scale_noise(0.0)
        ramp = round(self._ramp_samples(stay)) if self.ramps else 0
        return Tour(run, self.stops, round(_LEAD_IN * stay), stay, ramp, self.window.dt)

    def _ramp_samples(self, stay: int) -> float:
        return min(_RAMP * stay, _RAMPING / len(self.stops))

    def _beyond_bounds(self, rows: Array) -> Array:
        """How far each of `_bounds` is passed in each row of a run, if by too much."""
        plant = self.window.plant
        lower, upper = np.reshape([(v.lower, v.upper) for v in plant.states], (-1, 2)).T
        x = rows[:, len(plant.inputs) : -1]
        beyond = np.c_[lower - x, x - upper]
        return np.where(beyond > BOUND_TOLERANCE * self._sizes, beyond, 0.0)

    def _at_steady_state(self, ends: Array, setup: Setup) -> tuple[Array, Array]:
        """The loss rate at each stop, and how far each of `_limits` is broken, if by too much."""
        plant, n_u = self.window.plant, len(self.window.plant.inputs)
        tolerances = dict(
            zip(names(setup.plant.constraints), setup.experiment.tolerances, strict=True)
        )
        allowed = [tolerances.get(name, math.inf) for name in names(plant.constraints)]
        losses, excess = [], []
        for stop, end in zip(self.stops, ends, strict=True):
            g = plant.equations(end[n_u:-1], end[:n_u], stop.d).constraints.full().ravel()
            over = excess_of(plant, g)
            losses.append(end[-1] - stop.cost + setup.experiment.kappa * np.abs(stop.prices) @ over)
            excess.append(np.where(over > _SHARE_OF_TOLERANCE * np.array(allowed), over, 0.0))
        return np.array(losses), np.c_[np.array(excess), self._beyond_bounds(ends)]

    def _trouble(self, tails: Array, excess: Array, stay: int) -> tuple[Trouble, str]:
        plant, tails = self.window.plant, tails[..., :-1]
        variables, optima = plant.inputs + plant.states, [np.r_[s.u, s.x] for s in self.stops]
        moved = np.maximum(np.ptp(tails, axis=(0, 1)), np.ptp(optima, axis=0))
        unrest = np.ptp(tails, axis=1) / (moved + 1e-2 * np.array([v.size for v in variables]))
        stop, signal = np.unravel_index(unrest.argmax(), unrest.shape)
        if unrest.max() > _SETTLED:
            tail, where = tails[stop, :, signal], f"at {self._at(int(stop))}"
            if np.abs(np.diff(tail)).sum() > 2.5 * np.ptp(tail):
                return Trouble.OSCILLATES, f"{variables[signal].name} keeps oscillating {where}"
            # Where no longer stay can be afforded, a small drift that is dying out will do.
            early, late = np.abs(np.diff(tail[[0, round(len(tail) * _HALFWAY), -1]]))
            if stay < self.longest or unrest.max() > _NEARLY_SETTLED or late > 0.85 * early:
                return Trouble.CREEPS, f"{variables[signal].name} does not settle {where}"
        if excess.any():
            stop, index = np.argwhere(excess)[0]
            return Trouble.BREAKS, (
                f"it settles {excess[stop, index]:.3g} past the limit of "
                f"{self._limits[index]} at {self._at(stop)}"
            )
        return Trouble.NONE, ""

    def _at(self, stop: int) -> str:
        return self.window.box.describe(self.stops[stop].d)


def _tour(window: OperatingWindow, stops: list[Optimum]) -> list[Optimum]:
    """The stops in an order of short steps: always the nearest that is left."""
    tour, box = [window.nominal], window.box
    while stops:
        steps = [np.linalg.norm(box.position(s.d) - box.position(tour[-1].d)) for s in stops]
        tour.append(stops.pop(int(np.round(steps, 6).argmin())))
    return tour[1:]


def _stay(samples: float) -> int:
    """The next round number of samples, so that few lengths of script are ever set up."""
    decade = 10 ** math.floor(math.log10(samples))
    return next(int(k * decade) for k in (1, 1.5, 2.5, 4, 6, 10) if k * decade >= samples)
