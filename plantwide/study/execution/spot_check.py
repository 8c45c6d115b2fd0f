"""Checking the fitted optimum of a random scenario against IPOPT, where the runs really went."""

import numpy as np
import pandas as pd

from plantwide.errors import SolveError
from plantwide.model.plant import names
from plantwide.study.execution.chunks import Runner

_SPOTS = 24
_ALLOWED = 0.01  # of the loss
_SOLVER_ERROR = 1e-8  # of the cost: IPOPT's own


def spot_check(
    runner: Runner, trajectories: pd.DataFrame, summary: pd.DataFrame
) -> tuple[float, list[str]]:
    """The error that the fit adds to a loss, and a note if that is over 1 % of some structure's."""
    setup, plant = runner.setup, runner.setup.plant
    rows = trajectories[trajectories["structure"] == summary["structure"].iloc[0]]
    rows = rows.dropna(subset="optimal_cost")
    rows = rows.iloc[np.unique(np.linspace(0, len(rows) - 1, min(_SPOTS, len(rows))).astype(int))]
    disturbances = rows[names(plant.disturbances)].to_numpy(dtype=float)
    points = zip(disturbances, setup.parameters(runner.seed, rows["run"].to_numpy()), strict=True)
    near, span = setup.profile.optima[0], setup.document.duration * plant.cost_scale
    try:
        exact = [setup.optimizer.solve_afresh(d, p, near).cost for d, p in points]
    except SolveError as error:
        return np.nan, [f"the losses are in doubt, because a run went where {error}"]
    misses = np.abs(rows["optimal_cost"].to_numpy() - exact)
    error_in_loss = float(misses.sum() / max(len(misses), 1) * span)
    rounding = _SOLVER_ERROR * np.abs(exact).max(initial=1.0) * span
    doubtful = summary.loc[summary["loss"].abs() * _ALLOWED + rounding < error_in_loss, "structure"]
    if doubtful.empty:
        return error_in_loss, []
    return error_in_loss, [
        f"the fitted optimum may be off by {error_in_loss:.2g} in each loss, which is over 1 % of "
        f"that of {', '.join(doubtful)}; differences between structures are far less affected"
    ]
