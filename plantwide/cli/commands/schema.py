"""`plantwide schema`."""

from plantwide.cli.output import print_json


def command() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from plantwide.study.json_schema import scenario_schema

    print_json(scenario_schema())
