"""The noise study: three policies iterate on the steady-state plant."""

from typing import Any

import pandas as pd

import plantwide as pw

CASES = {1: (1.2, 1.2), 2: (0.8, 0.8), 3: (1.2, 0.8), 4: (0.8, 1.2)}
"""k1 and k2 as multiples of their nominal values."""
LEVELS = (0, 5, 10, 20)
"""In per cent."""
READINGS = {
    "A": "10 % is the design's sensor noise",
    "B": "10 % is the design's sensor noise and input error",
    "C": "the sensors' standard deviation is that share of the nominal value",
}
POLICIES = ("open loop", "noise-free design", "noise-optimal design")
DESIGN_ERROR = 0.005
"""Wn and Wdu as shares of the nominal values. The paper calls this 10 %."""
ITERATIONS, _COUNTED, _RUNS = 30, 20, 1000


def disturbances(plant: pw.Plant, case: int) -> dict[str, float]:
    """k1 and k2 in one case."""
    return {v.name: v.value * f for v, f in zip(plant.disturbances, CASES[case], strict=True)}


def optima(plant: pw.Plant) -> pd.DataFrame:
    """Table 2, with the profit in mol/h."""
    rows = []
    for case in CASES:
        optimum = pw.optimize(plant.with_values(d := disturbances(plant, case)))
        rows.append({"case": case, **d, **optimum.inputs, "profit": -optimum.cost})
    return pd.DataFrame(rows)


def design(nominal: pw.Optimum, error: float = DESIGN_ERROR) -> dict[str, Any]:
    """The keys of the paper's own controller, which is the same at every level of noise."""
    return {
        "measurement_sd": dict(error * nominal.states),
        "input_sd": dict(error * nominal.inputs),
    }


def scenario(nominal: pw.Optimum, reading: str, level: float, **keys: Any) -> dict[str, Any]:
    """A scenario in which one sample is one iteration, and runs start at the nominal inputs."""
    share = level / 100 if reading == "C" else DESIGN_ERROR * level / 10
    block = {"block": "neighbouring-extremal"}
    structures: list[Any] = [[], [block | {"noise_optimal": False}], [block | design(nominal)]]
    errors = dict(share * nominal.inputs) if reading == "B" else {}
    return {
        "plant": nominal.plant,
        "sample_time": 1,
        "settles": True,
        "start": {"disturbances": {v.name: v.value for v in nominal.plant.disturbances}},
        "noise": dict(share * nominal.states),
        "actuators": {name: {"noise": error} for name, error in errors.items()},
        "structures": dict(zip(POLICIES, structures, strict=True)),
        **keys,
    }


def mean_losses(plant: pw.Plant) -> pd.DataFrame:
    """Each policy's mean loss in 1e-6 mol/h, by reading, level and case."""
    nominal = pw.optimize(plant)
    quiet = _mean_losses(nominal, "A", 0)
    tables = {
        (reading, level): _mean_losses(nominal, reading, level) if level else quiet
        for reading in READINGS
        for level in LEVELS
    }
    return pd.concat(tables, names=["reading", "level"]).reset_index()


def _mean_losses(nominal: pw.Optimum, reading: str, level: float) -> pd.DataFrame:
    """The cases follow each other in one run. Two iterations forget a start, and ten are let go."""
    starts = {case: ITERATIONS * index for index, case in enumerate(CASES)}
    counted = {start + ITERATIONS - _COUNTED: case for case, start in starts.items()}
    # A step to the same value begins the segment whose loss counts.
    steps = sorted([*counted.items(), *((start, case) for case, start in starts.items())])
    script = {
        v.name: [{"at": at, "step_to": disturbances(nominal.plant, c)[v.name]} for at, c in steps]
        for v in nominal.plant.disturbances
    }
    keys = scenario(nominal, reading, level, duration=ITERATIONS * len(CASES), disturbances=script)
    result = pw.compare(keys, runs=_RUNS if level else 1)
    if result.summary["failed"].any():
        raise pw.SolveError(f"runs failed in reading {reading} at {level} % noise")
    totals = result.segments.pivot(index="start", columns="structure", values="loss")
    totals = totals.loc[list(counted), list(POLICIES)].set_axis(pd.Index(CASES, name="case"))
    return 1e6 * totals / _COUNTED
