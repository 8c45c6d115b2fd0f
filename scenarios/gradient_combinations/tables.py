"""The reactor at steady state: its optimum, and what simpler controlled variables lose."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

import plantwide as pw
from plantwide.controllers.gradients import null_space
from plantwide.scenarios._optima import optimum_at

DESIGN_FEED = 1.3
Variable: TypeAlias = Callable[[pw.SteadyState], float]


def gains(point: pw.SteadyState, signal: str) -> NDArray[np.float64]:
    """A signal's steady-state gradient with respect to the inputs."""
    return np.asarray(pw.steady_gains(point, [signal])(point.x, point.u, point.d, point.p)).ravel()


def weights(point: pw.SteadyState) -> NDArray[np.float64]:
    """N for the region in which x_G alone is active."""
    return null_space(gains(point, "x_G")[None]).ravel()


def combination(fixed: ArrayLike) -> Variable:
    """c with constant weights."""
    return lambda point: float(gains(point, "cost") @ np.asarray(fixed))


def settled(optimum: pw.Optimum, variable: Variable, setpoint: float) -> pw.SteadyState:
    """Where the plant settles if T_r holds x_G, and F_B holds `variable` unless x_A needs more."""

    def at(feed_b: float, t_r: float) -> pw.SteadyState:
        return pw.steady_state(optimum.plant, {"F_B": feed_b, "T_r": t_r}, near=optimum)

    def on_limit(feed_b: float) -> pw.SteadyState:
        t_r = brentq(lambda t_r: at(feed_b, t_r).states["x_G"] - 0.08, 330, 375, xtol=1e-8)
        return at(feed_b, t_r)

    def error(feed_b: float) -> float:
        return variable(on_limit(feed_b)) - setpoint

    low, high = optimum.inputs["F_B"] * np.array([0.75, 1.4])
    least = brentq(lambda feed_b: on_limit(feed_b).states["x_A"] - 0.12, low, high, xtol=1e-8)
    if error(least) * error(high) >= 0:
        return on_limit(least)
    return on_limit(brentq(error, least, high, xtol=1e-8))


def optima(plant: pw.Plant) -> pd.DataFrame:
    """The optimum and N across both regions."""
    rows = []
    for feed in (1.0, 1.3, 1.5, 1.8275, 2.2):
        optimum = optimum_at(plant, F_A=feed)
        rows.append(
            {"F_A": feed, "active": " ".join(optimum.active), **optimum.inputs, "J": optimum.cost}
            | {"x_A": optimum.states["x_A"], **optimum.multipliers.add_prefix("lambda_")}
            | dict(zip(("N_F_B", "N_T_r"), weights(optimum), strict=True))
        )
    return pd.DataFrame(rows).round(5)


def steady_losses(plant: pw.Plant) -> pd.DataFrame:
    """The loss in $/s of holding each variable at its optimal value for F_A = 1.3."""
    design = optimum_at(plant, F_A=DESIGN_FEED)
    candidates: dict[str, Variable] = {
        "F_B": lambda point: point.inputs["F_B"],
        "T_r": lambda point: point.inputs["T_r"],
        "x_A": lambda point: point.states["x_A"],
        "F_B/F_A": lambda point: point.inputs["F_B"] / point.d[0],
        "c, N frozen": combination(weights(design)),
        "c, N updated": lambda point: combination(weights(point))(point),
    }
    rows = []
    for feed in (1.0, 1.5):
        optimum = optimum_at(plant, F_A=feed)
        losses = {
            name: settled(optimum, c, c(design)).cost - optimum.cost
            for name, c in candidates.items()
        }
        rows.append({"F_A": feed, **losses})
    return pd.DataFrame(rows).round(5) + 0.0
