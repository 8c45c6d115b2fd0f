"""Skogestad's column A: binary distillation with both purities to be held by temperatures.

Stages count upwards from the reboiler, 1, to the total condenser. Each has a holdup M and a mole
fraction x of the light component. Relative volatility and molar flows are constant, the liquid
leaving a tray is linear in its holdup, and T = T0 + delta_T (1 − x).

The distillate D and the bottoms B hold the two levels by P control, which leaves the reflux L and
the boilup V as inputs. The cost is ((xD − 0.99)/0.01)² + ((xB − 0.01)/0.01)², zero at the optimum.

From R. Yelchuru, "Quantitative methods for controlled variables selection", PhD thesis, NTNU, 2012,
appendices C and D, as are the ranges of the disturbances and the sensors' biases. Its chapter 5
uses delta_T = 13.5 K and the flow sensors. The limits on L and V and the white noise are our
choice, as is that no flow reverses, and that a vessel that runs dry passes on only what it gets.
"""

import math

import casadi as ca

import plantwide as pw

_PRINTED = "printed"
_FLOW = "kmol/min"
_DRAINING = 0.02  # min: the shortest time in which a vessel can be emptied

# The flows of the 41-stage design, at which each stage holds M0. Printed with three decimals.
_DESIGN = {"L": 2.706293, "V": 3.206293, "D": 0.5, "B": 0.5}


def plant(stages: int = 41, feed_stage: int | None = None, flow_sensors: bool = False) -> pw.Plant:
    """Time is in min. `stages` includes reboiler and condenser; the feed enters the middle one.

    Each stage has a temperature sensor. `flow_sensors` adds sensors on L, V, D and B.
    """
    feed_stage = _checked_feed_stage(stages, feed_stage)
    m = pw.Model("column-a", time_unit="min", description=__doc__)
    numbers = range(1, stages + 1)
    x = {
        i: m.state(f"x{i}", _guess(i, stages), lower=0.0, upper=1.0, unit="mol/mol")
        for i in numbers
    }
    holdup = {i: m.state(f"M{i}", 0.5, lower=0.0, unit="kmol") for i in numbers}
    reflux = m.input("L", _DESIGN["L"], lower=0.0, upper=10.0, unit=_FLOW)
    boilup = m.input("V", _DESIGN["V"], lower=0.0, upper=10.0, unit=_FLOW)
    feed = m.disturbance("F", 1.0, lower=0.8, upper=1.2, unit=_FLOW)
    z_feed = m.disturbance("zF", 0.5, lower=0.4, upper=0.6, unit="mol/mol")
    q_feed = m.disturbance("qF", 1.0, lower=0.9, upper=1.1)

    alpha = m.parameter("alpha", 1.5, source=_PRINTED)
    m0 = m.parameter("M0", 0.5, unit="kmol", source=_PRINTED)
    tau = m.parameter("tau_L", 0.063, unit="min", source=_PRINTED)
    vapour_effect = m.parameter("lambda", 0.0, source=_PRINTED)
    t0 = m.parameter("T0", 341.9, unit="K", source="our choice: it gives the printed setpoints")
    span = m.parameter("delta_T", 10.0, unit="K", source=f"{_PRINTED}; 13.5 in chapter 5")
    gain = m.parameter("level_gain", 10.0, unit="1/min", source="literature: Skogestad's cola_lv")

    distillate = ca.fmax(_DESIGN["D"] + gain * (holdup[stages] - m0), 0)
    bottoms = ca.fmax(_DESIGN["B"] + gain * (holdup[1] - m0), 0)
    below_feed = ca.fmin(boilup, holdup[1] / _DRAINING)
    above_feed = ca.fmax(below_feed + (1 - q_feed) * feed, 0)
    vapour = {i: below_feed if i < feed_stage else above_feed for i in numbers[:-1]}
    liquid = {stages: ca.fmin(reflux, holdup[stages] / _DRAINING)}
    for i in numbers[1:-1]:
        design = _DESIGN["L"] + (1.0 if i <= feed_stage else 0.0)
        pushed = vapour_effect * (vapour[i - 1] - _DESIGN["V"])
        liquid[i] = ca.fmax(design + pushed + (holdup[i] - m0) / tau, 0)
    y = {i: alpha * x[i] / (1 + (alpha - 1) * x[i]) for i in vapour}
    drawn = {1: bottoms, stages: distillate}

    for i in numbers:
        inflows = [(feed, z_feed)] if i == feed_stage else []
        inflows += [(liquid[i + 1], x[i + 1])] if i < stages else []
        inflows += [(vapour[i - 1], y[i - 1])] if i > 1 else []
        outflow = liquid.get(i, 0) + vapour.get(i, 0) + drawn.get(i, 0)
        stripped = vapour[i] * (y[i] - x[i]) if i < stages else 0
        m.derivative(holdup[i], sum(flow for flow, _ in inflows) - outflow)
        m.derivative(x[i], (sum(flow * (c - x[i]) for flow, c in inflows) - stripped) / holdup[i])
        m.measure(f"T{i}", t0 + span * (1 - x[i]), bias=0.5, noise=0.05, unit="K")

    for name, flow in {"L": reflux, "V": boilup, "D": distillate, "B": bottoms}.items():
        if flow_sensors:
            m.measure(name, flow, bias=0.1 * _DESIGN[name], noise=0.01 * _DESIGN[name], unit=_FLOW)
        elif name in ("D", "B"):
            m.output(name, flow, unit=_FLOW)
    m.output("xD", x[stages], unit="mol/mol")
    m.output("xB", x[1], unit="mol/mol")
    m.minimize(((x[stages] - 0.99) / 0.01) ** 2 + ((x[1] - 0.01) / 0.01) ** 2)
    return m.build()


def _checked_feed_stage(stages: int, feed_stage: int | None) -> int:
    if not (isinstance(stages, int) and stages >= 3):
        raise pw.InputError(f"stages is {stages!r}; give a whole number, 3 or more")
    if feed_stage is None:
        return (stages + 1) // 2
    if not (isinstance(feed_stage, int) and 1 < feed_stage < stages):
        raise pw.InputError(f"feed_stage is {feed_stage!r}; give a tray, from 2 to {stages - 1}")
    return feed_stage


def _guess(stage: int, stages: int) -> float:
    """An S-shaped profile from 0.01 in the reboiler to 0.99 in the condenser."""
    return 1 / (1 + math.pow(99, 1 - 2 * (stage - 1) / (stages - 1)))
