"""Figures 4 and 5: the paper's three approaches on the script of the built-in scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import plantwide as pw
from plantwide.scenarios._drawing import legend_below
from plantwide.scenarios.primal_dual.reactor import LIMITS, optimum_at
from plantwide.toolkit import MULTIPLIER

PRINTED_DUAL_GAINS = np.array([-189.9965, 0.0002])
"""We read them as belonging to constraints in K and mol/L."""

_EKF = {"block": "ekf", "Q": {"CA": 1e-8, "CB": 1e-8, "T": 1e-4, "CAin": 1e-6, "CBin": 1e-6}}
_DUAL = {
    "augmented": False,
    "dual_gains": dict(zip(("T", "CB"), (PRINTED_DUAL_GAINS / LIMITS**2).tolist(), strict=True)),
    "dual_tau": {"T": 40.0, "CB": 80.0},
}
_C2 = {"block": "primal-dual", **_DUAL, "gains": {"Tin": 0.004, "F": -0.12}, "tau": 10.0}
_C3 = {"block": "primal-dual-solver", **_DUAL, "tau": 9.0}
APPROACHES: dict[str, list[dict[str, Any]]] = {
    "C1": [{"block": "ideal-rto"}],
    "C2": [_EKF, {"block": "model-gradient"}, _C2],
    "C3": [_EKF, _C3],
}

_AS_PRINTED = {"dual_tau": {"T": 40.0, "CB": 40.0}}
_CROSSED = {"pairing": {"Tin": "F", "F": "Tin"}, "gains": {"Tin": -0.1411, "F": -0.1437}}
PRINTED: dict[str, list[dict[str, Any]]] = {
    "C2": [_EKF, {"block": "model-gradient"}, _C2 | _AS_PRINTED | _CROSSED | {"tau": 1.0}],
    "C3": [_EKF, _C3 | _AS_PRINTED | {"tau": 99.0}],
}

_LEGEND = {"C1": "C1: ideal optimum", "C2": "C2: gradient controllers", "C3": "C3: equation solver"}
_DASHES = {"C1": "-", "C2": "-", "C3": "--"}
_LABELS = {
    "T": "T [K]",
    "CB": "CB [mol/L]",
    MULTIPLIER + "T": "λ₁ [price/s]",
    MULTIPLIER + "CB": "λ₂ [price/s]",
    "Tin": "Tin [K]",
    "F": "F [L/s]",
}


def scenario(structures: Mapping[str, Any]) -> pw.Scenario:
    """The built-in scenario with an exact model, as in the paper."""
    return pw.load_scenario("cstr-economou", mismatch={}, structures=structures)


def draw_variables(study: pw.Comparison) -> Figure:
    """The constrained variables, the multipliers and the inputs against time."""
    figure, axes = pw.panels(len(_LABELS), 2, share_x=True)
    for name in APPROACHES:
        rows = _with_multipliers(study.trajectory(name))
        for panel, (signal, label) in zip(axes, _LABELS.items(), strict=True):
            panel.plot(rows["time"] / 60, rows[signal], _DASHES[name], label=_LEGEND[name])
            panel.set_ylabel(label)
    for panel, limit in zip(axes, LIMITS, strict=False):
        panel.axhline(limit, color="black", ls=":", lw=1, label="limit")
    for panel in axes[-2:]:
        panel.set(xlabel="time [min]", xlim=(0, 80))
    legend_below(figure, axes[0], columns=4)
    return figure


def draw_cost(study: pw.Comparison) -> Figure:
    """The cost against time."""
    figure, (panel,) = pw.panels(1, size=(8.0, 3.2))
    for name in APPROACHES:
        rows = study.trajectory(name)
        panel.plot(rows["time"] / 60, rows["cost"], _DASHES[name], label=_LEGEND[name])
    panel.set(xlabel="time [min]", ylabel="J [price/s]", xlim=(0, 80))
    legend_below(figure, panel, columns=3)
    return figure


def _with_multipliers(rows: pd.DataFrame) -> pd.DataFrame:
    """The ideal optimum has no multipliers among its signals, so they are solved for here."""
    if MULTIPLIER + "T" in rows:
        return rows
    knots = rows.iloc[::20]
    feeds = knots[["CAin", "CBin"]].round(8).to_numpy()
    solved = pd.DataFrame([optimum_at(*feed).multipliers for feed in feeds.tolist()])
    columns = {name: np.interp(rows["time"], knots["time"], solved[name]) for name in ("T", "CB")}
    return rows.assign(**{MULTIPLIER + name: values for name, values in columns.items()})
