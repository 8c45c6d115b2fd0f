"""Any scenario as a Gymnasium environment on the compiled kernel. It needs the extra [gym].

Importing this module registers "plantwide/Scenario-v0" for `gymnasium.make` and `make_vec`.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.utils import EzPickle
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from plantwide.errors import InputError
from plantwide.model.algebra import Array
from plantwide.study.episodes import Cohort, Episodes, Transition
from plantwide.study.scenario.reading import Source

__all__ = ["ScenarioEnv", "ScenarioVectorEnv"]


class _Shared:
    """What the single and the vector environment have in common."""

    _episodes: Episodes
    np_random: np.random.Generator

    def structure(self, policy: Callable[[Array], Array]) -> list[Any]:
        """A structure's blocks, with `policy(observation) -> action` in the agent's place."""
        return self._episodes.structure(policy)

    def _spaces(self) -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
        agent, most = self._episodes.agent, float(np.finfo(np.float32).max)
        observations = gymnasium.spaces.Box(-most, most, (len(agent.observations),))
        return observations, gymnasium.spaces.Box(-1.0, 1.0, (len(agent.inputs),))

    def _start(self, seed: int | None, count: int) -> Cohort:
        if seed is None and not self._episodes.seeded:
            seed = int(self.np_random.integers(2**63))
        return self._episodes.start(seed, count)


class ScenarioEnv(_Shared, gymnasium.Env[Array, Array], EzPickle):
    """One run of a scenario an episode. The reward is minus the loss of each step.

    After `reset(seed=s)` the episodes are runs 0, 1, 2, ... of `compare(seed=s)`. An episode is
    truncated at the duration. A run that fails goes on with `info["failed"]`, and is charged its
    worst step, or at least the size of the optimal cost, for each step that is left. A trip
    terminates it, with the name in `info["trip"]`, and at least twice that charge at once.

    Parameters
    ----------
    structure, inputs
        The action holds `inputs`, scaled from their limits to -1..1; by default all that the
        blocks of `structure` leave free.
    observations, period
        The signals that the agent sees, by default all sensors, and the time between its actions,
        by default a sample. For `noise`, see `compare`.
    """

    def __init__(
        self,
        scenario: Source,
        *,
        structure: str | None = None,
        inputs: Sequence[str] | None = None,
        observations: Sequence[str] | None = None,
        period: float | str | None = None,
        noise: float = 1.0,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:  # Learning libraries try again without one after a TypeError.
            raise TypeError("render_mode: there is nothing to render; leave it out")
        keys = {"inputs": inputs, "observations": observations, "period": period, "noise": noise}
        EzPickle.__init__(self, scenario, structure=structure, **keys)
        self._episodes = Episodes(scenario, structure, inputs, observations, period, noise)
        self.observation_space, self.action_space = self._spaces()
        self._cohort: Cohort | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the next run."""
        super().reset(seed=seed)
        self._cohort = self._start(seed, 1)
        return self._cohort.observations[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold `action` for one period."""
        if self._cohort is None:
            raise InputError("the episode is over; call reset()")
        after = self._cohort.step(_checked(np.asarray(action)[None], 1))
        trip, truncated = after.trips[0], self._cohort.over and not after.trips[0]
        if trip or truncated:
            self._cohort = None
        info = {"failed": bool(after.failed[0])} | ({"trip": trip} if trip else {})
        return after.observations[0], float(after.rewards[0]), bool(trip), truncated, info


class ScenarioVectorEnv(_Shared, VectorEnv[Array, Array, Array]):
    """`num_envs` of `ScenarioEnv`, with its `options`, in the kernel's SIMD lanes.

    The step after an episode's end resets that environment. Those that began together share lanes.
    """

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, scenario: Source, num_envs: int = 1, **options: Any) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs is {num_envs}; give 1 or more")
        self._episodes, self.num_envs = ScenarioEnv(scenario, **options)._episodes, num_envs
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._cohorts: list[tuple[Cohort, Array]] = []
        """With each, the environment of each of its runs, or -1 once that has left it."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the next `num_envs` runs."""
        super().reset(seed=seed)
        cohort = self._start(seed, self.num_envs)
        self._cohorts = [(cohort, np.arange(self.num_envs))]
        return cohort.observations, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Hold `actions`, shape (num_envs, inputs), for one period."""
        count, actions = self.num_envs, _checked(np.asarray(actions), self.num_envs)
        stepped, truncated, failed = np.zeros((3, count), dtype=bool)
        observations = np.zeros((count, len(self._episodes.agent.observations)), np.float32)
        after = Transition(observations, np.zeros(count), failed, np.full(count, "", dtype=object))
        for cohort, envs in self._cohorts:
            part, own = cohort.step(actions[envs]), envs >= 0
            for whole, values in zip(after, part, strict=True):
                whole[envs[own]] = values[own]
            stepped[envs[own]], truncated[envs[own]] = True, cohort.over
            envs[(part.trips != "") | cohort.over] = -1
        self._cohorts = [(cohort, envs) for cohort, envs in self._cohorts if envs.max() >= 0]
        if (waiting := np.flatnonzero(~stepped)).size:
            cohort = self._start(None, len(waiting))
            observations[waiting] = cohort.observations
            self._cohorts.append((cohort, waiting))
        terminated = after.trips != ""
        info = {"failed": failed, "_failed": stepped} if stepped.any() else {}
        info |= {"trip": after.trips, "_trip": terminated.copy()} if terminated.any() else {}
        return observations, after.rewards, terminated, truncated & ~terminated, info


def _checked(actions: Array, count: int) -> Array:
    if actions.shape[:-1] != (count,):
        raise InputError(f"the actions have shape {actions.shape}; give one for each environment")
    return actions


gymnasium.register(
    "plantwide/Scenario-v0",
    entry_point="plantwide.gym:ScenarioEnv",
    vector_entry_point="plantwide.gym:ScenarioVectorEnv",
)
