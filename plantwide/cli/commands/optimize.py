"""`plantwide optimize`."""

from typing import Any

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import cell, print_json, print_table, say_notes
from plantwide.errors import located


def command(
    plant: options.Plant, settings: options.Settings = None, as_json: options.Json = False
) -> None:
    """Find a plant's steady-state optimum, with its active constraints."""
    from plantwide.analysis.steady.flat_directions import flat_notes
    from plantwide.study.execution.trip_notes import trip_notes

    loaded = options.plant_with(plant, settings)
    with located(plant):
        optimum = pw.optimize(loaded)
    groups: dict[str, dict[Any, float]] = {
        "disturbances": {variable.name: variable.value for variable in loaded.disturbances},
        "states": optimum.states.to_dict(),
        "inputs": optimum.inputs.to_dict(),
    }
    multipliers = optimum.multipliers.to_dict()
    notes = [*flat_notes(optimum), *trip_notes([optimum])]
    if as_json:
        data = {"cost": optimum.cost, **groups, "active": optimum.active}
        data |= {"multipliers": multipliers, "other_optima": list(map(_brief, optimum.others))}
        print_json(data | {"notes": notes})
        return
    for title, group in groups.items():
        if group:
            rows = ([name, value, loaded.units[str(name)]] for name, value in group.items())
            print_table("", [title, "value", "unit"], rows)
    if multipliers:
        rows = ([name, name in optimum.active, value] for name, value in multipliers.items())
        print_table("", ["constraints", "active", "multiplier"], rows)
    if optimum.others:
        rows = ([o.cost, ", ".join(o.active) or "none", *o.u] for o in optimum.others)
        print_table("Other local optima", ["cost", "active", *groups["inputs"]], rows)
    print(f"The least cost of {loaded.name} is {cell(optimum.cost)} {loaded.units['cost']}.")
    say_notes(notes)


def _brief(optimum: "pw.Optimum") -> dict[str, Any]:
    point = {"states": optimum.states.to_dict(), "inputs": optimum.inputs.to_dict()}
    return {"cost": optimum.cost, **point, "active": optimum.active}
