"""Blocks from the tables of a scenario file."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from plantwide import registry
from plantwide.errors import InputError, located
from plantwide.model.block import Block, marked_fields
from plantwide.model.schedule import Schedule
from plantwide.model.symbolic import users_code
from plantwide.model.times import parse_span, parse_time
from plantwide.study.scenario.schedules import scheduled
from plantwide.study.scenario.schema import with_known_keys


def make_block(
    table: object, time_unit: str, folder: Path, schedules: dict[str, Schedule] | None = None
) -> Block:
    """The block that a table describes. A `Block` made in Python has its fields checked alike.

    `schedules` collects those of the block's structure, so that each gets a name of its own.
    """
    if hasattr(table, "input_labels"):  # a python-control system
        table = {"block": "linear", "system": table}
    if isinstance(table, Block):
        kind = type(table)
        given = {f.name: getattr(table, f.name) for f in fields(table) if f.init}
    elif isinstance(table, Mapping):
        given = dict(table)
        name = given.pop(next((key for key in given if key.casefold() == "block"), ""), None)
        if not isinstance(name, str):
            raise InputError('the key "block" is missing; add one such as block = "pi"')
        kind = registry.load_block(name, folder)
        given = with_known_keys(given, keys_of(kind))
    else:
        raise InputError(f'got {table!r}; a block is a table such as {{ block = "pi", ... }}')
    for field in fields(kind):
        if field.name not in given and field.default is MISSING is field.default_factory:
            raise InputError(f"the key {field.name!r} is missing; add it")
    if "setpoint" in given and takes_schedule(kind):
        given["setpoint"] = scheduled(given, time_unit, {} if schedules is None else schedules)
    checked = {name: _checked(kind, name, value, time_unit) for name, value in given.items()}
    with users_code(None):
        return kind(**checked)


def takes_schedule(kind: type[Block]) -> bool:
    """Whether a block's `setpoint` may be the name of a signal, and so a list of events too."""
    marked_fields(kind, "time")  # reports types that cannot be read
    return any(field.name == "setpoint" for field in fields(kind)) and str in get_args(
        get_type_hints(kind)["setpoint"]
    )


def keys_of(kind: type[Block]) -> list[str]:
    """The keys that a scenario may give a block."""
    known = [field.name for field in fields(kind) if field.init]
    if inspect.get_annotations(kind).keys() and "__dataclass_fields__" not in vars(kind):
        raise InputError(f"put @dataclass(frozen=True) above class {kind.__name__}")
    return [name for name in known if not name.startswith("_")]


def _checked(kind: type[Block], name: str, value: Any, time_unit: str) -> Any:
    if name.startswith("_") or isinstance(value, Schedule):
        return value
    with located(name):
        if value is not None and name in marked_fields(kind, "time"):
            marks = next(field.metadata for field in fields(kind) if field.name == name)
            if marks.get("may_be_zero") and parse_time(value, time_unit) == 0:
                return 0.0
            return parse_span(value, time_unit)
        try:
            result = _adapter(kind, name).validate_python(value)
        except ValidationError as error:
            kinds = dict.fromkeys(problem["msg"].split(",")[0] for problem in error.errors())
            wanted = " or ".join(text.removeprefix("Input should be ") for text in kinds)
            if name == "setpoint" and takes_schedule(kind):
                wanted += ", or events such as [{ at = 5, step_to = 2 }]"
            raise InputError(f"got {value!r}; give {wanted.replace('valid ', '')}") from None
        if isinstance(result, float) and (math.isnan(result) or isinstance(value, bool)):
            raise InputError(f"got {value!r}; give a number")
        if isinstance(value, tuple) and any(isinstance(item, Schedule) for item in value):
            pairs = zip(value, result, strict=True)  # The check has made plain text of them.
            return tuple(old if isinstance(old, Schedule) else new for old, new in pairs)
        return result


@cache
def _adapter(kind: type[Block], name: str) -> TypeAdapter[Any]:
    return TypeAdapter(get_type_hints(kind)[name], config=ConfigDict(arbitrary_types_allowed=True))
