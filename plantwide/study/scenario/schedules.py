"""Reading the events in a block's key `setpoint`."""

from collections.abc import Mapping
from itertools import count
from typing import Any

from plantwide.errors import InputError
from plantwide.model.schedule import Schedule, replaced
from plantwide.model.signals import SETPOINT
from plantwide.study.scenario.schema import validated_events


def scheduled(keys: Mapping[str, Any], time_unit: str, known: dict[str, Schedule]) -> Any:
    """A block's `setpoint` with schedules for its events. `known` collects the structure's."""
    setpoint = _as_events(keys["setpoint"])
    cv = keys.get("cv") or getattr(keys.get("system"), "input_labels", ())
    cvs = list(cv) if isinstance(cv, list | tuple) else [cv]

    def schedule(events: Any, position: int, field: str) -> Schedule:
        if position >= len(cvs):
            raise InputError(f"{field}: events start from the value of a cv; give the block one")
        checked = validated_events(events, time_unit, field)
        base = f"{SETPOINT}{cvs[position]}"
        choices = (f"{base}.{number}" if number > 1 else base for number in count(1))
        made = Schedule(next(n for n in choices if n not in known or known[n].events == checked))
        made.cv, made.given, made.events = cvs[position], events, checked
        return known.setdefault(str(made), made)

    if _are_events(setpoint):
        return schedule(setpoint, 0, "setpoint")
    if isinstance(setpoint, list | tuple) and any(map(_are_events, setpoint)):
        return tuple(
            schedule(item, position, f"setpoint[{position + 1}]") if _are_events(item) else item
            for position, item in enumerate(setpoint)
        )
    return setpoint


def as_given(structures: Any) -> Any:
    """The key `structures`, with events again where a table was made from a completed block."""
    if not isinstance(structures, Mapping):
        return structures

    def restored(table: Any) -> Any:
        if isinstance(table, Mapping) and "setpoint" in table:
            return {**table, "setpoint": _as_events(table["setpoint"])}
        return table

    return {
        name: list(map(restored, tables)) if isinstance(tables, list) else tables
        for name, tables in structures.items()
    }


def _as_events(setpoint: Any) -> Any:
    return replaced(setpoint, lambda schedule: schedule.given)


def _are_events(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return bool(items) and all(isinstance(item, Mapping) for item in items)
