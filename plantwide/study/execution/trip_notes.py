"""Whether a plant would shut down at its own optimum."""

from collections.abc import Iterable

from plantwide.model.plant import described, trips_in
from plantwide.model.point import SteadyState

_ROUNDING = 1e-7


def trip_notes(optima: Iterable[SteadyState]) -> list[str]:
    """A note for each trip that one of the optima lies beyond."""
    notes: dict[str, str] = {}
    for optimum in (optimum for optimum in optima if optimum.plant.trips):
        plant = optimum.plant
        at = plant.equations(optimum.x, optimum.u, optimum.d, optimum.p)
        values = trips_in(plant, at).full().ravel()
        for name, g in zip(plant.trips, values, strict=True):
            if g > _ROUNDING and name not in notes:
                where = described(plant, optimum.d, optimum.p)
                notes[name] = (
                    f"the optimum{f' at {where}' if where else ''} lies {g:.3g} beyond the trip "
                    f"{name}, so the plant cannot run there; add a constraint short of the trip"
                )
    return list(notes.values())
