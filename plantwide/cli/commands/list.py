"""`plantwide list`."""

from itertools import groupby

from plantwide.cli import options
from plantwide.cli.output import print_json, print_table
from plantwide.report.catalogue import listing


def command(as_json: options.Json = False) -> None:
    """List the plants, blocks, scenarios and publications."""
    kinds = {
        f"{kind}s": {name: summary for _, name, summary in rows}
        for kind, rows in groupby(listing(), key=lambda row: row[0])
    }
    if as_json:
        print_json(kinds)
        return
    for kind, summaries in kinds.items():
        print_table("", [kind, ""], summaries.items())
