"""Steady operating points of a plant."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from plantwide.errors import InputError
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, by_name, hidden_signals, names


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A steady state: the vectors `x`, `u`, `d` and `p`, and the same as named tables."""

    plant: Plant
    x: Array
    u: Array
    d: Array
    p: Array

    @property
    def states(self) -> "pd.Series[float]":
        """The states, algebraic ones included."""
        states = _series(self.x, names(self.plant.states))
        return states[~states.index.isin(hidden_signals(self.plant))]

    @property
    def inputs(self) -> "pd.Series[float]":
        """The inputs."""
        return _series(self.u, names(self.plant.inputs))

    @property
    def signals(self) -> "pd.Series[float]":
        """Every true signal: variables, measurements, outputs, constraints and `cost`."""
        signals = self.plant.signals(self.x, self.u, self.d, self.p)
        return _series(map(float, signals.values()), signals)

    @property
    def cost(self) -> float:
        """The cost per time unit."""
        return float(self.plant.equations(self.x, self.u, self.d, self.p).cost)

    def _repr_html_(self) -> str:
        signals = self.signals.drop(list(hidden_signals(self.plant))).to_frame("value")
        return _html(signals.assign(unit=signals.index.map(self.plant.units)))


@dataclass(frozen=True, eq=False)
class Optimum(SteadyState):
    """The steady state of least cost.

    `prices` holds λ of L = J + λᵀg for each constraint. `bound_prices` holds it for the bounds
    of (x, u): above zero at an upper bound, below zero at a lower one, else exactly zero.
    `others` are the other local optima that were found, the cheapest first.
    """

    prices: Array
    bound_prices: Array
    others: tuple["Optimum", ...] = ()

    @property
    def multipliers(self) -> "pd.Series[float]":
        """λ of each constraint and of each active bound (`NAME.lower` or `NAME.upper`)."""
        variables = names(self.plant.states + self.plant.inputs)
        found = by_name(self.plant.constraints, self.prices)
        for name, multiplier in zip(variables, self.bound_prices, strict=True):
            if multiplier:
                found[f"{name}.{'upper' if multiplier > 0 else 'lower'}"] = abs(multiplier)
        return _series(found.values(), found)

    @property
    def active(self) -> tuple[str, ...]:
        """The constraints and bounds that are active at the optimum, equalities included."""
        equalities = names(c for c in self.plant.constraints if c.equality)
        multipliers = self.multipliers.items()
        return tuple(str(name) for name, value in multipliers if value or name in equalities)

    def _repr_html_(self) -> str:
        table = self.multipliers.to_frame("multiplier")
        return super()._repr_html_() + _html(table.assign(active=table.index.isin(self.active)))


def check_point(point: object, kind: type[SteadyState]) -> None:
    """Refuse anything but an operating point of this kind, such as the plant itself."""
    if not isinstance(point, kind):
        other = "" if kind is Optimum else " or pw.steady_state(plant)"
        raise InputError(
            f"got a {type(point).__name__}; give what pw.optimize(plant){other} returns"
        )


def _html(table: pd.DataFrame) -> str:
    return table.to_html(max_rows=60, float_format="{:.6g}".format) if len(table) else ""


def _series(numbers: Iterable[float], index: Iterable[str]) -> "pd.Series[float]":
    return pd.Series(list(numbers), index=list(index), dtype=float)
