import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from samples import lags, scenario, step

import plantwide as pw
from plantwide.gym import ScenarioEnv

SHORT = pw.load_scenario(
    "williams-otto",
    duration="10 min",
    disturbances={"F_A": [{"at": 60, "step_to": {"uniform": [1.2, 2]}}]},
)


def policy(observation):
    return np.clip(
        np.array([0.0, 0.0], dtype=np.float32) + 20 * (0.08 - observation[..., 5:6]), -1, 1
    )


def test_gymnasiums_own_checker():
    check_env(gymnasium.make("plantwide/Scenario-v0", scenario=SHORT).unwrapped)


def test_rewards_add_up_to_the_loss_that_the_policy_is_ranked_on():
    envs = gymnasium.make_vec("plantwide/Scenario-v0", 20, scenario=SHORT, period="30 s")
    observations, _ = envs.reset(seed=5)
    returns = []
    for _ in range(2):
        total, over = 0.0, [False]
        while not over[0]:
            assert observations in envs.observation_space
            observations, rewards, _, over, _ = envs.step(policy(observations))
            total += rewards
        returns.append(total)
        observations, *_ = envs.step(envs.action_space.sample())
    ranked = pw.compare(
        pw.load_scenario(SHORT, structures={"learned": envs.structure(policy)}), runs=40, seed=5
    )
    assert -np.concatenate(returns) == pytest.approx(ranked.runs["loss"].to_numpy(), rel=1e-9)


def test_an_agent_can_sit_on_top_of_a_structure():
    structures = {"purity": [{"block": "pi", "cv": "x_G", "mv": "T_r"}]}
    env = ScenarioEnv(
        pw.load_scenario(SHORT, structures=structures),
        structure="purity",
        observations=["applied.F_B", "applied.T_r"],
    )
    first, _ = env.reset(seed=0)
    for _ in range(5):
        observation, *_ = env.step(np.array([1.0]))
    assert observation[0] == 8.0 and observation[1] != first[1]


def test_failing_at_once_is_not_free():
    env = copy.deepcopy(ScenarioEnv(scenario(lags(1.0)), render_mode=None))
    env.reset(seed=0)
    _, reward, *_, info = env.step(np.array([np.nan]))
    assert info["failed"] and reward < 0


def test_failing_does_not_pay():
    env = ScenarioEnv(scenario(lags(-0.3), disturbances=step()))
    env.reset(seed=0)
    steps = [env.step(np.zeros(1)) for _ in range(40)]
    assert steps[-1][4]["failed"] and steps[-1][3]
    assert steps[-1][1] == min(reward for _, reward, *_ in steps) < -1e9
    with pytest.raises(pw.InputError, match="call reset"):
        env.step(np.zeros(1))
