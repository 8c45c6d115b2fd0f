"""Checking the optimum behind the loss against the solver, where the runs really went."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from plantwide.analysis.steady.optimum import Optimizer
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, Variable, excess_of, names
from plantwide.model.point import Optimum
from plantwide.study.execution.chunks import Runner

_SPOTS = 24
_BETTER = 1e-4  # of the cost
_MOST_SUSPECTS, _MOST_SEARCHES = 8, 2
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
        exact = [setup.optimizer.solve(d, p, near).cost for d, p in points]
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


def better_optimum(runner: Runner, trajectories: pd.DataFrame) -> list[str]:
    """A note if a run ends a segment below J*, and a search from there finds a better optimum."""
    setup, plant = runner.setup, runner.setup.plant
    first = trajectories[trajectories["run"] == runner.runs.start]
    times = np.unique(first["time"])
    ends = times[np.maximum(np.searchsorted(times, setup.segments.times[1:]) - 1, 0)]
    rows = first[first["time"].isin(ends)]
    margin = _BETTER * max(np.nan_to_num(first["cost"].abs().median()), _SOLVER_ERROR)
    gaps = (rows["cost"] - rows["optimal_cost"]).nsmallest(_MOST_SUSPECTS)
    (p,), searches = setup.parameters(runner.seed, np.array([runner.runs.start])), 0
    for row in rows.loc[gaps.index[gaps < -margin]].to_dict("records"):
        x, u, d = (
            np.array([row.get(v.name, v.value) for v in group])
            for group in (plant.states, plant.inputs, plant.disturbances)
        )
        # Most such rows owe their cost to noise, to stored material or to a violation.
        known = setup.optimizer.solve(d, p, setup.profile.optima[0])
        at = plant.equations(x := setup.steady_solver.approach(x, u, d, p), u, d, p)
        g = at.constraints.full().ravel()
        excess = excess_of(plant, g)
        charged = float(at.cost) + setup.experiment.kappa * np.abs(known.prices) @ excess
        if charged >= known.cost - margin or np.any(excess > setup.experiment.tolerances):
            continue
        if (found := _nearest_optimum(plant, x, u, d, p)) and found.cost < known.cost - margin:
            inputs = ", ".join(f"{name} = {value:.6g}" for name, value in found.inputs.items())
            return [
                f"the losses are too low: at {row['time']:g} {plant.time_unit}, "
                f"{row['structure']} is near a better optimum, with the cost {found.cost:.6g} "
                f"where J* is {known.cost:.6g}; give the plant guesses near it ({inputs})"
            ]
        if (searches := searches + 1) == _MOST_SEARCHES:
            break
    return []


def _nearest_optimum(plant: Plant, x: Array, u: Array, d: Array, p: Array) -> Optimum | None:
    def guessed(variables: tuple[Variable, ...], vector: Array) -> tuple[Variable, ...]:
        return tuple(replace(v, value=value) for v, value in zip(variables, vector, strict=True))

    there = replace(plant, states=guessed(plant.states, x), inputs=guessed(plant.inputs, u))
    with contextlib.suppress(SolveError):
        return Optimizer(there, spread=False).solve(d, p)
    return None
