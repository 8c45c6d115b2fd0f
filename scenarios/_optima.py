"""What the publications on reactors share: the optimum as a disturbance changes."""

from scipy.optimize import brentq

import plantwide as pw

_SLACK_WEIGHT = 300  # any weight above zero gives the same root


def optimum_at(plant: pw.Plant, **values: float) -> pw.Optimum:
    """The optimum for other disturbances or parameters."""
    return pw.optimize(plant.with_values(values))


def boundary(plant: pw.Plant, constraint: str, disturbance: str, low: float, high: float) -> float:
    """The disturbance's value at which the constraint's multiplier and slack are both zero."""

    def margin(value: float) -> float:
        optimum = optimum_at(plant, **{disturbance: value})
        g = optimum.signals[f"g({constraint})"]
        return float(optimum.multipliers[constraint] + _SLACK_WEIGHT * g)

    return float(brentq(margin, low, high, xtol=1e-6))
