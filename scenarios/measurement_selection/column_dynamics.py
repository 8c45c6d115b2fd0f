"""Column A in time: figures 4.10, 4.11, 5.7 and 6.2 to 6.11.

The thesis gives no sample time or, in chapter 6, time of the step or of the end: those are ours.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers.region_tracking import RegionTracker
from plantwide.scenarios.measurement_selection import column_drift, common
from plantwide.scenarios.measurement_selection.common import number

SINGLE = common.combinations({"T30": 1.0}, {"T12": 1.0})
COMBINED = common.combinations(
    {"T12": -0.0369, "T30": 0.6449, "T31": 0.6572}, {"T12": -1.25, "T30": 0.2051, "T31": 0.1537}
)
GAINS = {"single": (-0.5449, 0.60), "combined": (-0.5933, -0.7249), "drift": (-0.5191, 0.6307)}
"""Of L on c1 and of V on c2. All are printed but 0.60, which replaces an unstable −11.5129."""

_BLOCKS = common.combinations({"T30": 0.63, "T31": 0.6229}, {"T12": 0.9675})
_DRIFT = common.combinations({"T27": 1.0}, {"T15": 1.0})
_PRINTED_SINGLE_GAINS = (-0.5449, -11.5129)
_INTEGRAL_TIME, _TAU_C, _SAMPLE_TIME = 8.0, 2.0, 0.02
_STEPS = {"F": 1.2, "zF": 0.6, "qF": 1.1}
_LABELS = {
    "c1": "c1 [K]",
    "c2": "c2 [K]",
    "L": "L [kmol/min]",
    "V": "V [kmol/min]",
    "xD": "xD [mol/mol]",
    "xB": "xB [mol/mol]",
    "cost": "J [-]",
    "drift": "J₂ [(mol/mol)²]",
}


def reproduce() -> pw.Reproduction:
    """The figures, the peak and final cost of each closed-loop run, and the checks."""
    plant, chapter_5 = pw.load_plant("column-a"), column_drift.chapter_5_plant()
    figures, costs = dict(_open_loop_figures(plant)), []
    numbers = iter(range(6, 12))
    for name, H in {"single": SINGLE, "combined": COMBINED}.items():
        for disturbance, value in _STEPS.items():
            run = closed_loop(plant, H, GAINS[name], {disturbance: 10.0}, 200.0)
            title = f"{name.capitalize()} temperatures: {disturbance} steps to {value}"
            figures[key := f"figure-6.{next(numbers)}"] = _draw(title, run, list(_LABELS)[:-1])
            costs.append((key, run["cost"].max(), run["cost"].iloc[-1]))
    run = closed_loop(chapter_5, _DRIFT, GAINS["drift"], {"F": 10, "zF": 120, "qF": 200}, 300.0)
    states = run[column_drift.STATES]
    run["drift"] = ((states - states.iloc[0]) ** 2).sum(axis=1)
    title = "c1 = T27 and c2 = T15: F, zF and qF step in turn"
    figures["figure-5.7"] = _draw(title, run, ["c1", "c2", "L", "V", "drift"])
    costs.append(("figure-5.7", run["drift"].max(), run["drift"].iloc[-1]))
    return pw.Reproduction(
        checks=list(_checks(pw.optimize(plant), pw.optimize(chapter_5))),
        figures=figures,
        tables={"closed-loop-costs": pd.DataFrame(costs, columns=["figure", "peak", "final"])},
    )


def closed_loop(
    plant: pw.Plant,
    H: pd.DataFrame,
    gains: Sequence[float],
    times: Mapping[str, float],
    duration: float,
) -> pd.DataFrame:
    """A run without noise, in which each named disturbance steps at its time."""
    combination = {"inputs": list(H), "outputs": ["c1", "c2"], "H": H.to_numpy().tolist()}
    loops = (
        {"block": "pi", "cv": cv, "mv": mv, "gain": gain, "integral_time": _INTEGRAL_TIME}
        for cv, mv, gain in zip(("c1", "c2"), "LV", gains, strict=True)
    )
    steps = {name: [{"at": at, "step_to": _STEPS[name]}] for name, at in times.items()}
    return _run(plant, [{"block": "combination", **combination}, *loops], duration, steps)


def _run(plant: pw.Plant, blocks: list[Any], duration: float, steps: Any) -> pd.DataFrame:
    scenario = {"plant": plant, "duration": duration, "sample_time": _SAMPLE_TIME}
    scenario |= {"disturbances": steps, "structures": {"thesis": blocks}}
    return pw.run(scenario, noise=0).trajectory().copy()


def _step_test(plant: pw.Plant, stepped: str) -> pw.Block:
    """Holds L and V at their optimum, and raises one of them by 5 % at 50 min."""
    before = pw.optimize(plant).inputs
    after = before.mask(before.index == stepped, 1.05 * before)
    switch = {"from": "before", "to": "after", "above": {"time": 50 - _SAMPLE_TIME / 2}}
    return RegionTracker(("L", "V"), {"before": tuple(before), "after": tuple(after)}, (switch,))


def _open_loop_figures(plant: pw.Plant) -> Iterator[tuple[str, Figure]]:
    runs = {name: _run(plant, [_step_test(plant, name)], 300.0, {}) for name in ("L", "V")}
    for figure, H, stepped, title in (
        ("4.10", COMBINED, "V", "Full H"),
        ("4.11", _BLOCKS, "V", "Block-diagonal H"),
        ("6.2", SINGLE, "L", "c1 = T30 and c2 = T12"),
        ("6.3", SINGLE, "V", "c1 = T30 and c2 = T12"),
        ("6.4", COMBINED, "L", "Three temperatures combined"),
        ("6.5", COMBINED, "V", "Three temperatures combined"),
    ):
        c = runs[stepped][list(H)].to_numpy() @ H.to_numpy().T
        run = runs[stepped].assign(c1=c[:, 0], c2=c[:, 1])
        yield f"figure-{figure}", _draw(f"{title}: {stepped} rises by 5 %", run, ["c1", "c2"])


def _draw(title: str, run: pd.DataFrame, signals: Sequence[str]) -> Figure:
    figure, axes = pw.panels(len(signals), 2, size=(4.4, 1.9), share_x=True)
    for panel, signal in zip(axes, signals, strict=True):
        panel.plot(run["time"], run[signal])
        panel.set_ylabel(_LABELS[signal])
    if len(axes) % 2:  # the last signal, which is the cost, takes the whole width
        grid = axes[0].get_gridspec()
        assert grid is not None
        axes[-1].set_subplotspec(grid[-1, :])
    for panel in axes[-3:]:
        panel.tick_params(labelbottom=True)
        panel.set_xlabel("time [min]")
    figure.suptitle(title)
    return figure


def _checks(optimum: pw.Optimum, chapter_5: pw.Optimum) -> Iterator[pw.Check]:
    cause = "T0 is inferred from them"
    for name, H, printed in (
        ("single", SINGLE, "343.74 350.06"),
        ("combined", COMBINED, "434.46 -314.29"),
    ):
        setpoints = H.to_numpy() @ optimum.signals[H.columns].to_numpy()
        yield number(f"chapter 6, {name} temperatures: setpoints", printed, setpoints, cause)
    for item, point, H, gains in (
        ("chapter 6, single temperatures", optimum, SINGLE, _PRINTED_SINGLE_GAINS),
        ("chapter 6, combined temperatures", optimum, COMBINED, GAINS["combined"]),
        ("section 5.6", chapter_5, _DRIFT, GAINS["drift"]),
    ):
        model = tk.linear_model(point, list(H.columns))
        A, B, C = model.A, model.B, H.to_numpy() @ model.C
        loops = [pw.Process(A, B[:, i], C[i], 0, 0, _SAMPLE_TIME) for i in (0, 1)]
        yield number(
            f"{item}: SIMC gains at tau_c = 2 min",
            " ".join(map(str, gains)),
            [pw.simc(loop, _TAU_C).gain for loop in loops],
            "the thesis fits its models to 5 % steps; ours come from the linear model",
        )
        closed = np.block([[A - B * gains @ C, B * gains / _INTEGRAL_TIME], [-C, np.zeros((2, 2))]])
        growth = np.linalg.eigvals(closed).real.max()
        yield pw.Check(
            f"{item}: the loops with the printed gains",
            "stable",
            "stable" if growth < 0 else "unstable",
            note=f"the rightmost pole is at {growth:.3g} per min"
            + ("" if growth < 0 else "; the second gain has the wrong sign, and we use +0.60"),
        )
