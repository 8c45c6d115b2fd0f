"""What a release offers to programs, as lines of text.

`python tests/surface.py` writes them to tests/promises/. Do that only when making a release.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import tempfile
from enum import Enum
from pathlib import Path

import numpy as np
import typer.main
from samples import write_tank

import plantwide as pw
from plantwide import registry, toolkit
from plantwide.cli import app

PINS = Path(__file__).parent / "promises"
_PUBLIC_MEMBERS = {"Scenario": ("name", "plant", "structures", "source")}
_COMMANDS = {
    "list": "list",
    "show": "show evaporator",
    "optimize": "optimize williams-otto",
    "run": "run tank.toml --structure simc",
    "compare": "compare tank.toml --runs 3",
    "sweep": "compare tank.toml --runs 2 --sweep noise.level=0.01,0.02",
    "tune": "tune tank.toml --structure manual --generations 1 --runs 2",
    "regions": "regions williams-otto --points 9",
    "design": "design tank.py --runs 2",
    "select": "select evaporator --size 2",
    "league": "league short.toml --runs 1",
    "simc": "simc step.csv",
    "figures": "figures gradient-combinations",
    "schema": "schema",
}


def built_in(kind):
    return list(registry.entries(kind))


def pinned(name):
    return (PINS / f"{name}.txt").read_text("utf-8").splitlines()


def arguments(owner, function):
    """A line for each way in which an argument can be passed or left out."""
    lines = [f"{owner}()"]
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name.startswith("_"):
            continue
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            lines.append(f"{owner}({'*' if p.kind is p.VAR_POSITIONAL else '**'})")
            continue
        if p.kind is not p.KEYWORD_ONLY:
            lines.append(f"{owner}({p.name}) is argument {position}")
        if p.kind is not p.POSITIONAL_ONLY:
            lines.append(f"{owner}({p.name}) goes by name")
        if p.default is p.empty:
            lines.append(f"{owner}({p.name}) is required")
    return lines


def class_lines(name, kind):
    bases = (base.__name__ for base in kind.__mro__[1:])
    known = {*pw.__all__, "ValueError", "RuntimeError", "Exception"}
    lines = [f"{name} is a {base}" for base in bases if base in known]
    own = [base for base in kind.__mro__ if base.__module__.startswith("plantwide")]
    members = {member for base in own for member in (*vars(base), *inspect.get_annotations(base))}
    members = {m for m in members if not m.startswith("_") or m in ("__call__", "_repr_html_")}
    for member in sorted(members.intersection(_PUBLIC_MEMBERS.get(name, members))):
        lines.append(f"{name}.{member}")
        if inspect.isfunction(found := inspect.getattr_static(kind, member, None)):
            lines += arguments(f"{name}.{member}", found)
    constructed = "__init__" in vars(kind) and not getattr(kind, "_is_protocol", False)
    if constructed and name not in _PUBLIC_MEMBERS:
        lines += arguments(name, kind)
    return lines


def named_lines(name, found):
    if inspect.isclass(found) and found.__module__.startswith("plantwide"):
        return [name, *class_lines(name, found)]
    return [name, *arguments(name, found)] if inspect.isfunction(found) else [name]


def python():
    lines = [line for name in pw.__all__ for line in named_lines(name, getattr(pw, name))]
    for name in toolkit.__all__:
        lines += named_lines(f"toolkit.{name}", getattr(toolkit, name))
    gym = importlib.import_module("plantwide.gym")
    for name, found in vars(gym).items():
        if getattr(found, "__module__", "") == gym.__name__ and not name.startswith("_"):
            lines += named_lines(f"gym.{name}", found)
    return lines


def blocks():
    lines = []
    for name in built_in("block"):
        kind = registry.lookup("block", name)
        lines += [f"{name} is {kind.__module__}.{kind.__name__}", *arguments(name, kind)]
        keys = (f.name for f in dataclasses.fields(kind) if not f.name.startswith("_"))
        lines += [f"{name}.{key}" for key in keys]
    return lines


def flags():
    group, lines = typer.main.get_command(app), []
    for name, command in {"plantwide": group, **group.commands}.items():
        lines.append(name)
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            spellings = [*p.opts, *p.secondary_opts]
            if p in positional:
                spellings = [f"argument {positional.index(p)}"]
            for spelling in spellings:
                lines.append(f"{name} {spelling}")
                if isinstance(p.default, Enum):
                    lines += [f"{name} {spelling} {choice.value}" for choice in type(p.default)]
                if p.required:
                    lines.append(f"{name} {spelling} is required")
    return lines


def names():
    lines = [f"publication {name}" for name in built_in("publication")]
    for name in built_in("plant"):
        plant = pw.load_plant(name)
        lines += arguments(f"plant {name}", registry.lookup("plant", name))
        for group in ("states", "inputs", "disturbances", "parameters", "sensors", "outputs"):
            lines.append(f"plant {name} has {group}")
            lines += [f"{name} {group} {item.name}" for item in getattr(plant, group)]
        lines += [f"{name} constraints {c.name} {c.signal}" for c in plant.constraints]
    for name in built_in("scenario"):
        lines += [f"scenario {name} {each}" for each in pw.load_scenario(name).structures]
    return lines


def key_paths(data, path):
    if isinstance(data, dict):
        for key, value in data.items():
            yield f"{path}.{key}"
            yield from key_paths(value, f"{path}.{key}")
    elif isinstance(data, list):
        for item in data:
            yield from key_paths(item, f"{path}[]")


def json_keys(command):
    """The keys that a command prints, and those of the result.json that it stores."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        tank = write_tank(Path()).read_text("utf-8")
        Path("short.toml").write_text(tank.replace('"5 s"', '"30 s"'), "utf-8")
        times = np.arange(200.0)
        rows = np.c_[times, times >= 20, 2 - 2 * np.exp(-np.maximum(times - 30, 0) / 30)]
        np.savetxt("step.csv", rows, delimiter=",", header="time,valve,level", comments="")
        words = _COMMANDS[command].split() + ([] if command == "schema" else ["--json"])
        with contextlib.redirect_stdout(printed := io.StringIO()):
            app(words, standalone_mode=False)
        data = json.loads(printed.getvalue())
        if command == "schema":
            tables = {"scenario": data, **data["$defs"]}
            data = {name: dict.fromkeys(t.get("properties", ())) for name, t in tables.items()}
        lines = list(key_paths(data, command))
        for stored in Path().rglob("result.json"):
            lines += [f"{command}.stored.{key}" for key in json.loads(stored.read_bytes())]
        return list(dict.fromkeys(lines))


def commands():
    return list(_COMMANDS)


def seeded(scenario):
    """Run 0 of a built-in scenario."""
    return pw.compare(shortened(scenario), runs=1)


def shortened(scenario):
    """Tennessee Eastman's 96,000 samples would take the reference engine a quarter of an hour."""
    changes = {"duration": "0.11 h"} if scenario == "tennessee-eastman" else {}
    return pw.load_scenario(scenario, **changes)


def signals(scenario, result):
    """What the blocks of each structure write. The plant's own signals are among `names`."""
    own = pw.load_scenario(scenario).plant.units
    recorded = result.about["signals"].items()
    lines = [f"{scenario} {s} {name}" for s, row in recorded for name in row if name not in own]
    events = result.about["events"].items()
    return lines + [f"{scenario} {s} event.{name}" for s, row in events for name in row]


def _write(name, lines):
    (PINS / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines), "utf-8")


if __name__ == "__main__":
    for part in (python, blocks, flags, names):
        _write(part.__name__, part())
    _write("json", [line for command in commands() for line in json_keys(command)])
    results = {name: seeded(name) for name in built_in("scenario")}
    _write("signals", [line for pair in results.items() for line in signals(*pair)])
    losses = ((name, result.summary.itertuples()) for name, result in results.items())
    _write("losses", [f"{n} {row.structure} {row.loss:.9g}" for n, rows in losses for row in rows])
