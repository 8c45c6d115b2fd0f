"""`plantwide optimize`."""

from typing import Any

import plantwide as pw
from plantwide.cli import options
from plantwide.cli.output import cell, print_json, print_table
from plantwide.errors import located


def command(
    plant: options.Plant, settings: options.Settings = None, as_json: options.Json = False
) -> None:
    """Find a plant's steady-state optimum, with its active constraints."""
    loaded = pw.load_plant(plant)
    with located("--set"):
        loaded = loaded.with_values(options.parse_settings(settings))
    with located(plant):
        optimum = pw.optimize(loaded)
    groups: dict[str, dict[Any, float]] = {
        "disturbances": {variable.name: variable.value for variable in loaded.disturbances},
        "states": optimum.states.to_dict(),
        "inputs": optimum.inputs.to_dict(),
    }
    if as_json:
        prices = optimum.multipliers.to_dict()
        print_json(
            {"cost": optimum.cost, **groups, "active": optimum.active, "multipliers": prices}
        )
        return
    for title, group in groups.items():
        if group:
            rows = ([name, value, loaded.units[str(name)]] for name, value in group.items())
            print_table("", [title, "value", "unit"], rows)
    if len(optimum.multipliers):
        rows = (
            [name, name in optimum.active, price] for name, price in optimum.multipliers.items()
        )
        print_table("", ["constraints", "active", "multiplier"], rows)
    print(f"The least cost of {loaded.name} is {cell(optimum.cost)} {loaded.units['cost']}.")
