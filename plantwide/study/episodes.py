"""Runs of a scenario that an outside agent steps through."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from plantwide.engine.hosts import Host
from plantwide.engine.simulator import Batch, Simulator
from plantwide.errors import InputError, check_known, check_list
from plantwide.model.algebra import Array
from plantwide.model.block import Block, HostBlock, Signals, State
from plantwide.model.plant import Plant, names
from plantwide.model.times import parse_span
from plantwide.study.execution.spec import StudySpec
from plantwide.study.scenario.reading import Scenario, Source, load_scenario

_NOTHING = np.zeros(0, dtype=np.int64)
_LARGEST = float(np.finfo(np.float32).max)
_SHUTDOWN = 2.0  # times the worst step, so that running on is strictly better


@dataclass(frozen=True)
class Policy(HostBlock):
    """Sets `inputs` from `observations` by a function whose actions run from -1 to 1."""

    observations: tuple[str, ...]
    inputs: tuple[str, ...]
    _limits: tuple[tuple[float, float], ...]
    _function: Callable[[Array], Array] | None = None

    def reads(self) -> Sequence[str]:
        return self.observations

    def writes(self) -> Sequence[str]:
        return self.inputs

    def step(self, state: State, signals: Signals, dt: float) -> tuple[State, Signals]:
        assert self._function is not None
        action = self._function(observed(np.array([signals[name] for name in self.observations])))
        return state, dict(zip(self.inputs, self.unscaled(np.ravel(action)), strict=True))

    def unscaled(self, actions: Array) -> Array:
        """The inputs that actions stand for. The last axis is the input."""
        if actions.shape[-1] != len(self.inputs):
            raise InputError(
                f"an action has {actions.shape[-1]} numbers; give one for each of {self.inputs}"
            )
        lower, upper = np.transpose(self._limits)
        return np.asarray((lower + upper) / 2 + (upper - lower) / 2 * actions.astype(float))


class Transition(NamedTuple):
    """What follows an action, for each run."""

    observations: Array
    rewards: Array
    failed: Array
    trips: Array
    """The name of the trip that has ended it, or an empty text."""


def observed(values: Array) -> Array:
    """Readings as learning libraries expect them: finite, in single precision."""
    return np.asarray(np.clip(np.nan_to_num(values), -_LARGEST, _LARGEST), dtype=np.float32)


def _free_inputs(scenario: Scenario, structure: str | None) -> list[str]:
    inputs = names(scenario.plant.inputs)
    if structure is None:
        return inputs
    beneath = StudySpec(scenario, [structure]).prepare().simulators[structure].loop.structure
    return [name for name in inputs if name not in beneath.writers]


def _agent(
    plant: Plant,
    inputs: Sequence[str],
    observations: Sequence[str] | None,
    period: float | str | None,
) -> Policy:
    limits = {variable.name: (variable.lower, variable.upper) for variable in plant.inputs}
    check_known("input", inputs, limits)
    for name in inputs:
        if not math.isfinite(limits[name][1] - limits[name][0]):
            raise InputError(f"input {name!r} needs a lower and an upper limit to be an action")
    seen = tuple(names(plant.sensors) if observations is None else observations)
    if not (inputs and seen):
        raise InputError("the agent needs at least one free input and one sensor")
    span = None if period is None else parse_span(period, plant.time_unit)
    return Policy(seen, tuple(inputs), tuple(limits[name] for name in inputs), period=span)


class Episodes:
    """Batches of consecutive runs. See `plantwide.gym.ScenarioEnv` for the arguments."""

    def __init__(
        self,
        source: Source,
        structure: str | None,
        inputs: Sequence[str] | None,
        observations: Sequence[str] | None,
        period: float | str | None,
        noise: float,
    ) -> None:
        check_list("inputs", inputs)
        check_list("observations", observations)
        scenario = load_scenario(source)
        self._blocks: Sequence[Block] = ()
        if structure is not None:
            self._blocks = scenario.structures[scenario.structure_named(structure)]
        plant = scenario.plant
        inputs = _free_inputs(scenario, structure) if inputs is None else inputs
        self.agent = _agent(plant, inputs, observations, period)
        scenario = load_scenario(scenario, structures={"agent": [*self._blocks, self.agent]})
        runner = StudySpec(scenario, noise=noise).prepare()
        self._setup, self._simulator = runner.setup, runner.simulators["agent"]
        loop = self._simulator.loop
        if len(loop.control.hosts) > 1:
            raise InputError(
                f"structure {structure!r} has a host block; use traced blocks beneath an agent"
            )
        self._host = Host(loop, loop.control.hosts[0])
        # Without a least charge, a run that fails at once would have no loss at all.
        largest = max(abs(optimum.cost) for optimum in self._setup.profile.optima) or 1.0
        self._least_rate = plant.cost_scale * largest
        self._seed: int | None = None
        self._next_run = 0

    @property
    def seeded(self) -> bool:
        """Whether `start` has been given a seed."""
        return self._seed is not None

    def structure(self, policy: Callable[[Array], Array]) -> list[Any]:
        """The blocks beneath the agent, and `policy` in its place."""
        return [*self._blocks, replace(self.agent, _function=policy)]

    def start(self, seed: int | None, count: int) -> "Cohort":
        """Begin the next `count` runs, from run 0 if given a seed."""
        if seed is not None:
            self._seed, self._next_run = seed, 0
        runs = self._next_run + np.arange(count)
        self._next_run += count
        return self._cohort(self._seed or 0, runs, lambda: self._harshest_step)

    def _cohort(self, seed: int, runs: Array, after_a_trip: Callable[[], float]) -> "Cohort":
        batch = Batch(self._simulator, seed, runs, self._setup.own_values(seed, runs))
        return Cohort(
            self._simulator, self._host, self.agent, batch, self._least_rate, after_a_trip
        )

    @cached_property
    def _harshest_step(self) -> float:
        """The most that a step loses with the actions fixed, in the middle or at their limits.

        A run that trips early has not yet met what the rest of the script would cost it.
        """
        each = np.eye(len(self.agent.inputs))
        pushes = np.vstack([each, each.sum(axis=0)])
        actions = np.vstack([0 * each[0], pushes, -pushes])
        cohort = self._cohort(0, np.arange(len(actions)), lambda: 0.0)
        after = cohort.step(actions)
        while not (cohort.over or all(after.trips)):
            after = cohort.step(actions)
        return float(cohort.worst[~after.failed].max(initial=0.0))


class Cohort:
    """Episodes that began together. `observations` are those at their start.

    Each step after a failure or a trip is charged by the run's `worst` so far. That is at least the
    loss rate `least_rate` over a step, and for a trip what `after_a_trip` gives.
    """

    def __init__(
        self,
        simulator: Simulator,
        host: Host,
        agent: Policy,
        batch: Batch,
        least_rate: float,
        after_a_trip: Callable[[], float],
    ) -> None:
        self._simulator, self._host, self._agent, self._batch = simulator, host, agent, batch
        experiment, slots = simulator.loop.experiment, simulator.loop.program.index
        self._stops = np.r_[np.flatnonzero(host.due[:-1]), len(experiment.timeline) - 1]
        self._totals = [slots[name] for name in ("raw_loss", "charge", "failed_at")]
        self._weights = experiment.plant.cost_scale * np.array([1.0, experiment.kappa])
        step = experiment.timeline.duration / (len(self._stops) - 1)
        self._after_a_trip = after_a_trip
        self.observations = observed(batch.peek(host, 0))
        count, self._place = len(self.observations), 0
        self._loss, self.worst = np.zeros(count), np.full(count, least_rate * step)
        self._ended, self._trips = np.zeros(count, dtype=bool), np.full(count, "", dtype=object)

    @property
    def over(self) -> bool:
        """Whether the duration has been reached."""
        return self._place == len(self._stops) - 1

    def step(self, actions: Array) -> Transition:
        """Apply actions, shape (runs, inputs). A trip is charged for all steps that are left."""
        for slot, values in zip(self._host.writes, self._agent.unscaled(actions).T, strict=True):
            self._batch.write(slot, values)
        first, last = self._stops[self._place : self._place + 2]
        self._batch.advance(first, last, _NOTHING, _NOTHING)
        self._place += 1
        totals = self._batch.read(self._totals)
        loss, ended = totals[:, :2] @ self._weights, np.isfinite(totals[:, 2])
        added, self._loss = loss - self._loss, loss
        self.worst = np.maximum(self.worst, np.abs(added))
        self._note_trips(ended)
        tripped, left = self._trips != "", len(self._stops) - self._place
        rewards = -np.where(ended, self.worst, added)
        if tripped.any():
            rewards[tripped] = (
                -_SHUTDOWN * left * np.fmax(self.worst, self._after_a_trip())[tripped]
            )
        observations = observed(self._batch.peek(self._host, last))
        return Transition(observations, rewards, ended & ~tripped, self._trips.copy())

    def _note_trips(self, ended: Array) -> None:
        loop, new, self._ended = self._simulator.loop, ended & ~self._ended, ended
        if loop.experiment.plant.trips:
            for run, failure in self._simulator.failures(self._batch, new).items():
                self._trips[run] = failure.signal if failure.tripped else ""
