"""Writing a scenario file that people can read and edit."""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from plantwide import registry
from plantwide.errors import InputError

SCENARIO_FILE = "scenario.toml"
"""What `design` and `tune` call the one that they write."""

_WIDTH = 98


def scenario_text(
    keys: Mapping[str, Any],
    destination: Path,
    *,
    folder: Path = Path(),
    heading: str = "",
    comments: Mapping[str, str] | None = None,
) -> str:
    """A file for the folder `destination`, of `keys` whose file names are relative to `folder`.

    `heading` and, for each structure, `comments` become comments.
    """
    keys = _relocated(dict(keys), folder, destination)
    tables = {name: table for name, table in keys.items() if isinstance(table, Mapping)}
    lines = [*_comment(heading), *(_line(k, v) for k, v in keys.items() if k not in tables)]
    for name, table in ((name, table) for name, table in tables.items() if table):
        lines += ["", f"[{name}]"]
        for position, (key, value) in enumerate(table.items()):
            if name == "structures":
                if position:
                    lines.append("")
                lines += _comment((comments or {}).get(key, ""))
            lines.append(_line(key, value))
    return "\n".join([*lines, ""])


def _comment(text: str) -> list[str]:
    return [f"# {line}" for part in text.splitlines() for line in textwrap.wrap(part, _WIDTH)]


def _line(key: str, value: Any) -> str:
    if isinstance(value, list | tuple) and len(value) > 1 and isinstance(value[0], Mapping):
        items = "".join(f"  {_value(item)},\n" for item in value)
        return f"{tomlkit.key(key).as_string()} = [\n{items}]"
    return f"{tomlkit.key(key).as_string()} = {_value(value)}"


def _value(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        pairs = (f"{tomlkit.key(k).as_string()} = {_value(v)}" for k, v in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if not isinstance(value, str | int | float):
        raise InputError(
            f"{value!r} cannot go in a scenario file; put it in a Python file, and name that"
        )
    return tomlkit.item(value).as_string()


def _relocated(value: Any, old: Path, new: Path, key: str = "") -> Any:
    """`value` with each file name made relative to the folder `new`."""
    if isinstance(value, Mapping):
        return {
            k: v if k == "arguments" else _relocated(v, old, new, k.casefold())
            for k, v in value.items()
        }
    if isinstance(value, list | tuple):
        return [_relocated(item, old, new) for item in value]
    if key in ("file", "plant") and isinstance(value, str):
        value = value.replace("\\", "/")  # as the scenario's reader does
    is_plant = key == "plant" and isinstance(value, str | Path)
    if key == "file" or (is_plant and registry.is_file_name(value)):
        try:
            return Path(os.path.relpath((old / value).resolve(), new.resolve())).as_posix()
        except ValueError:  # on another drive
            return (old / value).resolve().as_posix()
    if key == "block" and ":" in value:
        file, _, name = value.rpartition(":")
        return f"{_relocated(file, old, new, 'file')}:{name}"
    return value
