"""`plantwide list`."""

from plantwide.cli import options
from plantwide.cli.output import print_json, print_table
from plantwide.registry import listing


def command(as_json: options.Json = False) -> None:
    """List the plants, blocks, scenarios and publications."""
    kinds = {f"{kind}s": summaries for kind, summaries in listing().items()}
    if as_json:
        print_json(kinds)
        return
    for kind, summaries in kinds.items():
        print_table("", [kind, ""], summaries.items())
