"""The Gymnasium environments beside PC-Gym, on PC-Gym's own CSTR and with the same actions."""

import sys
import warnings

import casadi as ca
import numpy as np

import plantwide as pw
from benchmarks.timing import one_core, processor_seconds, report
from plantwide.gym import ScenarioEnv, ScenarioVectorEnv

STEPS, DT = 100, 0.25  # min
START, COOLANT, SETPOINT, NOISE = (0.8, 330.0), (295.0, 302.0), 0.85, 1e-3
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (STEPS, 1)).astype(np.float32)


def cstr():
    """The exothermic reactor of Seborg, Edgar and Mellichamp, with the numbers that PC-Gym uses."""
    m = pw.Model("cstr", time_unit="min")
    c_a, t = m.state("Ca", 0.85), m.state("T", 327.0)
    coolant = m.input("Tc", 300.0, lower=COOLANT[0], upper=COOLANT[1])
    rate = 7.2e10 * ca.exp(-8750 / t) * c_a
    m.derivative(c_a, 1 - c_a - rate)
    m.derivative(t, 350 - t + 5e4 / 239 * rate + 500 / 239 * (coolant - t))
    m.measure("Ca", c_a, noise=NOISE * START[0])
    m.measure("T", t, noise=NOISE * START[1])
    m.minimize((c_a - SETPOINT) ** 2)
    return m.build()


SCENARIO = {
    "plant": cstr(),
    "duration": STEPS * DT,
    "sample_time": DT,
    "start": {"states": dict(zip(("Ca", "T"), START, strict=True))},
    "structures": {"hold": []},
}


def pc_gym(method, noise):
    import pcgym

    return pcgym.make_env(
        {
            "model": "cstr",
            "N": STEPS + 1,
            "tsim": (STEPS + 1) * DT,
            "SP": {"Ca": [SETPOINT] * (STEPS + 1)},
            "x0": np.array([*START, SETPOINT]),
            "a_space": {"low": np.array(COOLANT[:1]), "high": np.array(COOLANT[1:])},
            "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
            "normalise_a": True,
            "normalise_o": False,
            "noise": noise,
            "noise_percentage": NOISE,
            "integration_method": method,
        }
    )


def episode(env, actions=ACTIONS):
    env.reset(seed=0)
    return [env.step(action)[0] for action in actions]


def steps_per_second(env, count=None):
    actions = ACTIONS if count is None else np.repeat(ACTIONS[:, None], count, axis=1)
    episode(env, actions)
    return STEPS * (count or 1) / processor_seconds(lambda: episode(env, actions))


def main():
    rates = {"plantwide, single": steps_per_second(ScenarioEnv(SCENARIO))}
    for count in (16, 256, 4096):
        vector = ScenarioVectorEnv(SCENARIO, count)
        rates[f"plantwide, vector of {count}"] = steps_per_second(vector, count)
    try:
        theirs = {f"PC-Gym, {m}": steps_per_second(pc_gym(m, True)) for m in ("casadi", "jax")}
    except ModuleNotFoundError as error:
        report("The CSTR as an environment", ["", "steps a second"], list(rates.items()))
        print(f"PC-Gym is skipped: {error.name} is not installed")
        return
    ours = np.array(episode(ScenarioEnv(SCENARIO, noise=0)))
    miss = np.abs(np.array(episode(pc_gym("casadi", False)))[:, :2] - ours) / np.ptp(ours, axis=0)
    report(
        f"The CSTR as an environment; the states agree within {miss.max():.0e} of their range",
        ["", "steps a second", "times PC-Gym's"],
        [[name, rate, rate / max(theirs.values())] for name, rate in (theirs | rates).items()],
    )
    if not miss.max() < 1e-2:
        sys.exit("the two environments do not simulate the same reactor")


if __name__ == "__main__":
    with one_core(), warnings.catch_warnings(action="ignore"):  # PC-Gym gives many
        main()
