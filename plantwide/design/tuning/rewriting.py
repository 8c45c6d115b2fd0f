"""A tuned structure as the tables of a scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from plantwide import registry
from plantwide.design.tuning.parameters import TuningParameter
from plantwide.model.block import Block
from plantwide.study.scenario.blocks import keys_of
from plantwide.study.scenario.reading import Scenario, load_scenario
from plantwide.study.setup.completion import derived
from plantwide.study.setup.setup import Setup


class Rewriter:
    """Writes the completed `blocks` of one of a scenario's structures, with other tunings.

    A block that derives others in its place is written as those. One that derives helpers beside
    itself is written alone, as it will derive them again, and takes their tunings by its own keys.
    """

    def __init__(self, setup: Setup, structure: str, blocks: Sequence[Block]) -> None:
        self._scenario, self._blocks = setup.scenario, blocks
        self._written_as = list(range(len(blocks)))
        given, first = setup.scenario.structures[structure], 0
        for block in given if len(given) != len(blocks) else ():
            kinds = list(
                map(type, derived([block], setup.design_point, setup.document.sample_time))
            )
            if kinds.count(type(block)) == 1:
                owner = first + kinds.index(type(block))
                self._written_as[first : first + len(kinds)] = [owner] * len(kinds)
            first += len(kinds)

    def can_write(self, parameter: TuningParameter) -> bool:
        """Whether a scenario has a key for it."""
        return parameter.key in keys_of(type(self._blocks[self._written_as[parameter.index]]))

    def with_structure(
        self, name: str, blocks: Sequence[Block], values: Mapping[TuningParameter, float]
    ) -> Scenario:
        """The scenario with one more structure: `blocks`, tuned to `values`."""
        scenario = self._scenario
        known = {
            type(made): next(value for key, value in table.items() if key.casefold() == "block")
            for structure, tables in scenario.document.structures.items()
            for table, made in zip(tables, scenario.structures[structure], strict=True)
            if isinstance(table, Mapping)
        }
        tuned: list[Any] = []
        for index in dict.fromkeys(self._written_as):
            block = blocks[index]
            keys = _keys(block)
            keys |= {k.key: v for k, v in values.items() if self._written_as[k.index] == index}
            kind = known.get(type(block)) or registry.name_of(type(block))
            tuned.append({"block": kind, **keys} if kind else type(block)(**keys))
        return load_scenario(scenario, structures={**scenario.document.structures, name: tuned})


def _keys(block: Block) -> dict[str, Any]:
    """Those of a block's keys that are not at their defaults."""
    keys = {}
    for field in (field for field in fields(block) if field.init and field.name[0] != "_"):
        value = getattr(block, field.name)
        if not (isinstance(value, str | float | int | tuple | None) and value == field.default):
            keys[field.name] = value
    if "gain" in keys:
        keys.pop("tau_c", None)  # it only served to find the gains, which are now given
    return keys
