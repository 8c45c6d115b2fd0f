"""The command line. Each command is a thin call of a public function."""

import atexit
import gc
import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

import plantwide
from plantwide.cli import commands
from plantwide.cli.output import say
from plantwide.cli.spelling import spell_out
from plantwide.errors import PlantwideError

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _module in iter_modules(commands.__path__):
    app.command(_module.name)(import_module(f"{commands.__name__}.{_module.name}").command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"plantwide {plantwide.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Which control structure earns the most when disturbances hit?"""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends it with one message and exit code 2."""
    # Collections would walk all that the libraries import, again and again, and once more at exit.
    gc.set_threshold(1_000_000, 50, 100)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        spell_out(stream)
    try:
        app(arguments, prog_name="plantwide")
    except PlantwideError as error:
        say(f"error: {error}")
        sys.exit(2)
