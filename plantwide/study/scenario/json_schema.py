"""The JSON Schema of scenario files, with which editors complete and check them."""

import inspect
import math
from dataclasses import MISSING, Field, fields
from typing import Any, get_type_hints

from pydantic import PydanticUserError, TypeAdapter

from plantwide import registry
from plantwide.model.block import Block, marked_fields
from plantwide.study.scenario.blocks import keys_of, takes_schedule
from plantwide.study.scenario.schema import Document

Schema = dict[str, Any]

_TIME = {
    "type": ["number", "string"],
    "description": 'A number in the plant\'s time unit, or text such as "5 min".',
}
_EVENTS = [
    {"type": "array", "items": {"$ref": "#/$defs/Event"}},
    *({"$ref": f"#/$defs/{name}"} for name in ("Event", "Random", "LogFile")),
]
_OWN_BLOCK = {
    "type": "object",
    "description": "A block of your own, as FILE.py:CLASS.",
    "properties": {"block": {"type": "string", "pattern": ".:."}},
    "required": ["block"],
}


def scenario_schema() -> Schema:
    """The schema, with the keys of each block that is built in or installed.

    It knows keys in their usual spelling, and cannot know the signals of a plant.
    """
    schema = Document.model_json_schema()
    properties, blocks = schema["properties"], registry.entries("block")
    schema["$defs"] |= {f"block-{n}": _block(n, entry.load()) for n, entry in blocks.items()}
    choices = [*({"$ref": f"#/$defs/block-{name}"} for name in blocks), _OWN_BLOCK]
    properties["structures"]["additionalProperties"]["items"] = {"anyOf": choices}
    properties["plant"]["anyOf"] = [{"enum": list(registry.entries("plant"))}, {"type": "string"}]
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **_for_toml(schema), "title": "plantwide scenario"}


def _block(name: str, kind: type[Block]) -> Schema:
    known = keys_of(kind)
    keys = [f for f in fields(kind) if f.name in known and not f.metadata.get("python_only")]
    text = inspect.getdoc(kind) or ""
    return {
        "type": "object",
        "description": text,
        "properties": {"block": {"const": name, "description": text}}
        | {key.name: _key(kind, key) for key in keys},
        "required": ["block", *(k.name for k in keys if k.default is MISSING is k.default_factory)],
        "additionalProperties": False,
    }


def _key(kind: type[Block], key: "Field[Any]") -> Schema:
    if key.name in marked_fields(kind, "time"):
        return dict(_TIME)
    try:
        schema = TypeAdapter(get_type_hints(kind)[key.name]).json_schema()
    except PydanticUserError:  # A type that only Python can give.
        return {}
    schema = dict(_inlined(schema, schema.pop("$defs", {})))
    if key.name == "setpoint" and takes_schedule(kind):
        for several in (choice for choice in schema["anyOf"] if "items" in choice):
            several["items"] = {"anyOf": [several["items"], *_EVENTS]}
        schema["anyOf"] += _EVENTS
    return schema | ({"default": key.default} if isinstance(key.default, int | float | str) else {})


def _inlined(node: Any, definitions: Schema) -> Any:
    """A key's schema without references, which would lead nowhere in the whole."""
    if isinstance(node, list):
        return [_inlined(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if name := str(node.get("$ref", "")).rpartition("/")[2]:
        others = {key: value for key, value in definitions.items() if key != name}
        return _inlined(definitions.get(name, {}), others)
    return {key: _inlined(value, definitions) for key, value in node.items()}


def _for_toml(node: Any) -> Any:
    """Without null, which TOML lacks, and the defaults and titles that tell an editor nothing."""
    if isinstance(node, list):
        return [_for_toml(item) for item in node if item != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    return {key: _for_toml(value) for key, value in node.items() if not _is_idle(key, value)}


def _is_idle(key: str, value: Any) -> bool:
    if key == "default":
        return value in (None, math.inf, -math.inf) or isinstance(value, dict)
    return key == "title" and isinstance(value, str)
