"""The reactor's regions and invariants, and a run through them."""

from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import plantwide as pw

_SETTLED = 0.01  # L/h, for both feeds


def optimum_at(plant: pw.Plant, k1: float) -> pw.Optimum:
    """The optimum for one k1."""
    return pw.optimize(plant.with_values({"k1": k1}))


def invariants(plant: pw.Plant) -> dict[str, pw.Invariant]:
    """c1 does without q, and c3 without k2, as in the slides."""
    (c1,) = pw.invariants(optimum_at(plant, 0.5), measurements=["c_A"], inputs=["F_A"])
    (c3,) = pw.invariants(optimum_at(plant, 1.2), unknown=["k2"], inputs=["F_B"])
    return {"c1": c1, "c3": c3}


def formulas(found: Mapping[str, pw.Invariant]) -> pd.DataFrame:
    """The invariants as text."""
    return pd.DataFrame(
        {"name": name, "active": " ".join(c.active), "formula": repr(c)}
        for name, c in found.items()
    )


def boundaries(plant: pw.Plant) -> list[float]:
    """The k1 at which q reaches its limit, and that at which F leaves its own."""

    def margin(k1: float, constraint: str) -> float:
        optimum = optimum_at(plant, k1)
        # At a boundary both the multiplier and the slack are zero.
        return float(optimum.multipliers[constraint] + 300 * optimum.signals[f"g({constraint})"])

    return [brentq(margin, 0.55, 0.95, args=(name,), xtol=1e-6) for name in ("q", "F")]


def regions(plant: pw.Plant, edges: Sequence[float]) -> pd.DataFrame:
    """The slides' two tables: each region's active constraints and controlled variables."""
    (k1,), rows = plant.disturbances, []
    for number, (low, high) in enumerate(pairwise([k1.lower, *edges, k1.upper]), start=1):
        optimum = optimum_at(plant, (low + high) / 2)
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
        optimum = optimum_at(plant, k1)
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
        best = optimum_at(plant, k1).inputs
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
