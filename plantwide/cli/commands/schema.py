"""`plantwide schema`."""

import plantwide as pw
from plantwide.cli.output import print_json


def command() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    print_json(pw.scenario_schema())
