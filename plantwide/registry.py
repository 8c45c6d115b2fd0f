"""Finding plants, blocks, scenarios and publications by name, or in a user's own file.

Built-ins are found in their folders without being imported. Other packages add to them through
the entry-point groups `plantwide.plants` and `plantwide.blocks`.
"""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

from plantwide.errors import InputError, check_known, located, unknown
from plantwide.files import read_text

if TYPE_CHECKING:
    from plantwide.model.block import Block
    from plantwide.model.plant import Plant

Kind: TypeAlias = Literal["plant", "block", "scenario", "publication"]

USERS_MODULES = "_plantwide_"
"""How the names of the modules that are made from users' files begin."""

_OWN = {
    "plant": 'one of your own is named by its file, as in "plant.py"',
    "block": 'one of your own is named as in "blocks.py:MyBlock"',
}


@dataclass(frozen=True)
class Entry:
    """Something that has a name: what it is in a line, and how to get it."""

    summary: str
    load: Callable[[], Any]


@cache
def entries(kind: Kind) -> dict[str, Entry]:
    """All that there is of one kind, by name."""
    found = {
        "plant": _plants,
        "block": _blocks,
        "scenario": _scenarios,
        "publication": _publications,
    }[kind]()
    for point in entry_points(group=f"plantwide.{kind}s") if kind in ("plant", "block") else ():
        package = point.dist.name if point.dist else point.module
        summary = f"From the package {package}."
        found.setdefault(point.name, Entry(summary, partial(_plugged_in, point)))
    return dict(sorted(found.items()))


def listing() -> dict[str, dict[str, str]]:
    """The summary of all that there is, by kind and name."""
    return {k: {name: entry.summary for name, entry in entries(k).items()} for k in get_args(Kind)}


def _plugged_in(point: EntryPoint) -> Any:
    try:
        return point.load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{point.name} cannot be loaded from {point.value}: {error}; reinstall its package"
        ) from None


def lookup(kind: Kind, name: str) -> Any:
    """A plant's function, a block's class, a scenario's path or a publication's function."""
    known = entries(kind)
    entry = known.get(name) or known.get(canonical(name))
    if entry is None:
        error, own = unknown(kind, name, known), _OWN.get(kind)
        raise InputError(f"{error} ({own})") if own else error
    return entry.load()


def canonical(name: str) -> str:
    """A name as the built-ins spell theirs."""
    return name.strip().casefold().replace("_", "-")


def load_plant(source: "str | Path | Plant", /, **arguments: Any) -> "Plant":
    """A built-in plant by name, or the one that `plant()` in a Python file returns.

    `arguments` are passed to that function. Loading a file runs the code in it.
    """
    from plantwide.model.plant import Plant
    from plantwide.model.symbolic import users_code

    if isinstance(source, Plant):
        if arguments:
            raise InputError(
                f"{source.name} is built already, and takes no {', '.join(arguments)}; "
                "pass the arguments to the function that builds it"
            )
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"got a {type(source).__name__}; give a plant's name, its file, or m.build()"
        )
    file = Path(source).resolve() if is_file_name(source) else None
    if file and file.suffix.casefold() != ".py":
        raise InputError(
            f"{source} is not a plant; give a built-in name, or a .py file with plant()"
        )
    factory = _from_file(Path(source), "plant") if file else lookup("plant", str(source))
    with located(source), users_code(file):
        accepted = inspect.signature(factory).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
            check_known("argument of plant()", arguments, accepted)
        plant = factory(**arguments)
        if not isinstance(plant, Plant):
            raise InputError(
                f"plant() returns {type(plant).__name__}; end it with return m.build()"
            )
    return plant


def load_block(name: str, folder: Path) -> "type[Block]":
    """A built-in block's class by name, or a user's as "FILE.py:CLASS", relative to `folder`."""
    from plantwide.model.block import Block

    file, _, attribute = name.rpartition(":")
    if name.endswith((".py", ".py:")):
        raise InputError(f'name the class too, as in "{name.rstrip(":")}:MyBlock"')
    if file and not (folder / file).exists() and not file.endswith(".py"):
        raise InputError(f'{name} names no Python file; write it as in "blocks.py:MyBlock"')
    kind = _from_file(folder / file, attribute) if file else lookup("block", name)
    if not (isinstance(kind, type) and issubclass(kind, Block)):
        raise InputError(f"{name} is not a block; derive it from pw.Block or pw.HostBlock")
    if inspect.isabstract(kind):
        raise InputError(f"{name} lacks the method {', '.join(sorted(kind.__abstractmethods__))}")
    return kind


def name_of(kind: "type[Block]") -> str | None:
    """The name by which scenarios know a block's class, if it has one."""
    return next((name for name, entry in entries("block").items() if entry.load() is kind), None)


def is_file_name(source: str | Path) -> bool:
    """Whether `source` names a file and not a built-in."""
    return isinstance(source, Path) or bool(Path(source).suffix) or len(Path(source).parts) > 1


def _from_file(path: Path, attribute: str) -> Any:
    text, file = read_text(path), path.resolve()
    name = USERS_MODULES + hashlib.sha256(f"{file}\n{text}".encode()).hexdigest()[:16]
    with located(path):
        if name not in sys.modules:
            _run_as_module(name, text, file)
        if not callable(found := getattr(sys.modules[name], attribute, None)):
            members = vars(sys.modules[name]).items()
            defined = [key for key, member in members if getattr(member, "__module__", "") == name]
            raise InputError(
                f"it must define {attribute!r}, and defines {', '.join(defined) or 'nothing'}"
            )
    return found


def _run_as_module(name: str, text: str, file: Path) -> None:
    from plantwide.model.symbolic import users_code

    module = sys.modules[name] = ModuleType(name)  # dataclasses look their module up
    module.__file__ = str(file)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # for the modules that lie beside it
    try:
        with users_code(file):
            exec(compile(text, str(file), "exec"), module.__dict__)
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, SystemExit):
            raise InputError(
                'it exits while it is loaded; put its script under if __name__ == "__main__":'
            ) from None
        raise


def _folder(package: str) -> Path:
    spec = find_spec(f"plantwide.{package}")
    assert spec and spec.origin
    return Path(spec.origin).parent


def _entry(node: ast.Module | ast.ClassDef, module: str, attribute: str) -> Entry:
    summary = (ast.get_docstring(node) or "").partition("\n")[0]
    return Entry(summary, lambda: getattr(import_module(f"plantwide.{module}"), attribute))


def _plants() -> dict[str, Entry]:
    """A plant is a module, or a package if it is large."""
    folder = _folder("plants")
    files = {path.stem: path for path in folder.glob("[!_]*.py")}
    files |= {path.parent.name: path for path in folder.glob("[!_]*/__init__.py")}
    return {
        canonical(module): _entry(ast.parse(path.read_bytes()), f"plants.{module}", "plant")
        for module, path in files.items()
    }


def _blocks() -> dict[str, Entry]:
    """Each module of controllers lists its blocks in a dict, BLOCKS, from names to classes."""
    found = {}
    for path in _folder("controllers").glob("[!_]*.py"):
        body = ast.parse(path.read_bytes()).body
        classes = {node.name: node for node in body if isinstance(node, ast.ClassDef)}
        for node in body:
            match node:
                case ast.Assign([ast.Name("BLOCKS")], ast.Dict(keys, values)):
                    for key, kind in zip(keys, map(ast.unparse, values), strict=True):
                        name = ast.literal_eval(key) if key else ""
                        found[name] = _entry(classes[kind], f"controllers.{path.stem}", kind)
    return found


def _scenarios() -> dict[str, Entry]:
    """A scenario's first line is a comment that sums it up."""
    return {
        path.stem: Entry(read_text(path).partition("\n")[0].lstrip("# "), path.resolve)
        for path in _folder("scenarios").glob("*.toml")
    }


def _publications() -> dict[str, Entry]:
    return {
        canonical(path.parent.name): _entry(
            ast.parse(path.read_bytes()), f"scenarios.{path.parent.name}", "reproduce"
        )
        for path in _folder("scenarios").glob("*/__init__.py")
    }
