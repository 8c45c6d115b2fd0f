"""The reactor's regions and invariants, and a run through them."""

from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise

import casadi as ca
import numpy as np
import pandas as pd

import plantwide as pw
from plantwide.scenarios._optima import optimum_at

_SETTLED = 0.01  # L/h, for both feeds


def variant(plant: pw.Plant, measured: Sequence[str] = (), printed_heat: bool = False) -> pw.Plant:
    """The reactor in another form that a check needs.

    The parameters `measured` become measured disturbances, so that they stay in an invariant.
    With `printed_heat`, the limit on q has c_B in place of c_B².
    """
    m = pw.Model(plant.name, plant.time_unit)
    v = {s.name: m.state(s.name, s.value, lower=0.0) for s in plant.states}
    v |= {u.name: m.input(u.name, u.value, lower=0.0) for u in plant.inputs}
    v |= {d.name: m.disturbance(d.name, d.value) for d in plant.disturbances}
    for p in plant.parameters:
        v[p.name] = (m.disturbance if p.name in measured else m.parameter)(p.name, p.value)
    groups = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    vectors = [ca.vcat([v[item.name] for item in group]) for group in groups]
    signals, rates = plant.signals(*vectors), plant.equations(*vectors).rates
    for index, state in enumerate(plant.states):
        m.derivative(v[state.name], rates[index])
    m.measure("q", signals["q"])
    for name in ("c_A", *measured):
        m.measure(name, v[name])
    excess = 2 * v["k2"] * v["V"] * v["h2"] * (v["c_B"] - v["c_B"] ** 2) if printed_heat else 0
    m.constrain("F", signals["g(F)"])
    m.constrain("q", signals["g(q)"] + excess / v["q_max"])
    m.minimize(signals["cost"])
    return m.build()


def invariants(plant: pw.Plant) -> dict[str, pw.Invariant]:
    """c1 does without q, and c3 without k2, as in the slides."""
    (c1,) = pw.invariants(optimum_at(plant, k1=0.5), measurements=["c_A"], inputs=["F_A"])
    (c3,) = pw.invariants(optimum_at(plant, k1=1.2), unknown=["k2"], inputs=["F_B"])
    return {"c1": c1, "c3": c3}


def formulas(found: Mapping[str, pw.Invariant]) -> pd.DataFrame:
    """The invariants as text."""
    return pd.DataFrame(
        {"name": name, "active": " ".join(c.active), "formula": repr(c)}
        for name, c in found.items()
    )


def regions(plant: pw.Plant, edges: Sequence[float]) -> pd.DataFrame:
    """The slides' two tables: each region's active constraints and controlled variables."""
    (k1,), rows = plant.disturbances, []
    for number, (low, high) in enumerate(pairwise([k1.lower, *edges, k1.upper]), start=1):
        optimum = optimum_at(plant, k1=(low + high) / 2)
        free = len(pw.local_model(optimum).inputs)
        controlled = [f"{name}/{name}_max = 1" for name in optimum.active]
        if free:
            controlled.append(f"c{number} = 0")
        rows.append(
            {"region": number, "k1_from": low, "k1_to": high, "active": " ".join(optimum.active)}
            | {"free": free, "controlled": ", ".join(controlled)}
        )
    return pd.DataFrame(rows)


def optima(
    plant: pw.Plant, found: Mapping[str, pw.Invariant], edges: Sequence[float]
) -> pd.DataFrame:
    """The optimum, and each controlled variable there, on a grid of k1 and at the boundaries."""
    rows = []
    for k1 in sorted([*np.linspace(0.3, 1.2, 19), *edges]):
        optimum = optimum_at(plant, k1=k1)
        signals = optimum.signals
        rows.append(
            {"k1": k1, "active": " ".join(optimum.active), **optimum.inputs, "J": optimum.cost}
            | {**optimum.states, **optimum.multipliers.add_prefix("lambda_")}
            | {f"{name}/{name}_max": 1 + signals[f"g({name})"] for name in ("F", "q")}
            | {name: c(signals) for name, c in found.items()}
        )
    return pd.DataFrame(rows)


def tracking() -> pd.DataFrame:
    """The built-in scenario's region tracker, sampled finely, with no noise and a true model."""
    scenario = pw.load_scenario("cstr-srinivasan", sample_time="0.1 h", mismatch={})
    return pw.run(scenario, "region-tracking", noise=0).trajectory()


def responses(plant: pw.Plant, run: pd.DataFrame) -> pd.DataFrame:
    """What follows each step in k1. Times are in h, and `error` is the feeds' last, in L/h."""
    rows = []
    for _, part in run.groupby(run["k1"].diff().ne(0).cumsum()):
        k1, start = part["k1"].iloc[0], part["time"].iloc[0]
        best = optimum_at(plant, k1=k1).inputs
        error = (part[best.index] - best).abs().max(axis=1)
        unsettled = part["time"][error > _SETTLED]
        path = run["region"].loc[max(part.index[0] - 1, 0) : part.index[-1]]
        rows.append(
            {"start": start, "end": part["time"].iloc[-1], "k1": k1, **best}
            | {"regions": " ".join(f"{number:.0f}" for number, _ in groupby(path))}
            | {"settled_after": unsettled.max() - start if len(unsettled) else 0.0}
            | {"error": error.iloc[-1], "q_lowest": part["q"].min(), "q_highest": part["q"].max()}
        )
    return pd.DataFrame(rows)
