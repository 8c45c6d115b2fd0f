"""The names under which signals travel between blocks. Most are a prefix and a name."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from plantwide.model.algebra import Expr, column, entries
from plantwide.model.plant import Plant, Variable, names

# What the engine offers to blocks; `Block` says what each means.
APPLIED = "applied."
PREVIOUS = "previous."
FRESH = "fresh."
TRUE = "true."
OPTIMAL = "optimal."

# What blocks write for each other, and for the results.
ESTIMATE = "estimate."
GRADIENT = "gradient."
SETPOINT = "setpoint."
MULTIPLIER = "multiplier."
EVENT = "event."

# What the results call a sensor's reading.
MEASURED = "measured."

IDEAL = (TRUE, OPTIMAL)
DELAYED = (APPLIED, PREVIOUS)


class EstimateSignals(NamedTuple):
    """The names of the signals that stand for a plant's x, u, d and p."""

    x: list[str]
    u: list[str]
    d: list[str]
    p: list[str]

    @property
    def all(self) -> list[str]:
        """The four lists in one."""
        return [*self.x, *self.u, *self.d, *self.p]


def estimate_signals(plant: Plant) -> EstimateSignals:
    """What a block reads for x, u, d and p: an estimator's outputs, and the applied inputs."""

    def named(prefix: str, variables: Iterable[Variable]) -> list[str]:
        return [prefix + name for name in names(variables)]

    return EstimateSignals(
        x=named(ESTIMATE, plant.states),
        u=named(APPLIED, plant.inputs),
        d=named(ESTIMATE, plant.disturbances),
        p=named(ESTIMATE, plant.parameters),
    )


def exact_signals(plant: Plant, x: Expr, u: Expr, d: Expr, p: Expr) -> dict[str, Expr]:
    """The sensors, `true.NAME`, `estimate.NAME` and `applied.INPUT`, if none has any error."""
    truth = plant.signals(x, u, d, p)
    signals = {name: truth[name] for name in names(plant.sensors)}
    signals |= {TRUE + name: value for name, value in truth.items()}
    variables = entries(column([x, u, d, p]))
    return signals | dict(zip(estimate_signals(plant).all, variables, strict=True))


def gradient_signals(plant: Plant) -> dict[str, list[str]]:
    """For `cost` and then each constraint, the signals `gradient.NAME.INPUT` of all inputs."""
    return {
        of: [f"{GRADIENT}{of}.{name}" for name in names(plant.inputs)]
        for of in ("cost", *names(plant.constraints))
    }


def stacked(signals: Mapping[str, Expr], items: Iterable[str | float]) -> Expr:
    """A column of the signals that `items` name. An item that is a number stands for itself."""
    return column(signals[item] if isinstance(item, str) else item for item in items)
