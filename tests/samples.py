"""Small plants with closed-form answers, and short ways to run them."""

import plantwide as pw

TANK_FILE = """\
import plantwide as pw

def plant() -> pw.Plant:
    m = pw.Model("tank", time_unit="min")
    h = m.state("h", guess=1.0, unit="m")
    q = m.input("q", guess=0.5, lower=0.0, upper=2.0, unit="m3/min")
    f = m.disturbance("f", nominal=0.5, lower=0.2, upper=0.8)
    k = m.parameter("k", 0.5)
    m.derivative(h, q + f - k * h)
    m.measure("level", h, noise=0.01)
    m.constrain("overflow", h - 3.0)
    m.minimize((h - 2.0) ** 2 + 0.1 * q)
    return m.build()
"""

TANK_SCENARIO = """\
plant = "tank.py"
duration = "2 h"
sample_time = "5 s"

[disturbances]
f = [{ at = "20 min", step_to = 0.8 }, { at = "1 h", ramp_to = 0.3, over = "10 min" }]

[noise]
level = 0.02

[structures]
hold = []
simc = [{ block = "pi", cv = "level", mv = "q", setpoint = 2.0 }]
manual = [
  { block = "pi", cv = "level", mv = "q", setpoint = 2.0, gain = 1.5, integral_time = "2 min" },
]
"""


def write_tank(folder, plant=TANK_FILE, scenario=TANK_SCENARIO):
    (folder / "tank.py").write_text(plant, encoding="utf-8")
    (folder / "tank.toml").write_text(scenario, encoding="utf-8")
    return folder / "tank.toml"


def lags(*time_constants, gain=1.0, lower=-50.0, upper=50.0, limit=None, **sensor):
    """u + d passes through lags to y, and the cost is y². All is zero at the optimum.

    An infinite time constant is an integrator, and a negative one is unstable.
    """
    m = pw.Model("lags")
    signal = gain * m.input("u", 0.0, lower=lower, upper=upper) + m.disturbance("d", 0.0)
    for number, tau in enumerate(time_constants, start=1):
        x = m.state(f"x{number}", 0.0)
        m.derivative(
            x, signal if tau == float("inf") else (signal - x) / m.parameter(f"tau{number}", tau)
        )
        m.measure(f"x{number}", x)
        signal = x
    m.measure("y", signal, **sensor)
    if limit is not None:
        m.constrain("high", signal - limit)
    m.minimize(signal**2)
    return m.build()


def scenario(plant, blocks=(), *, duration=20, sample_time=0.5, **keys):
    keys.setdefault("structures", {"only": list(blocks)})
    return {"plant": plant, "duration": duration, "sample_time": sample_time, **keys}


def trace(plant, blocks=(), *, engine="compiled", **keys):
    """One run's trajectory, indexed by time."""
    return pw.run(scenario(plant, blocks, **keys), engine=engine).trajectory().set_index("time")


def step(to=1.0, at=2.0):
    return {"d": [{"at": at, "step_to": to}]}


def pi(**keys):
    return {"block": "pi", "cv": "y", "mv": "u", "setpoint": 0.0, **keys}


def tunings(plant, blocks, **keys):
    return pw.run(scenario(plant, blocks, duration=1, **keys), engine="reference").about["tunings"][
        "only"
    ]
