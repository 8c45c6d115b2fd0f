"""A new study to edit."""

import json
from pathlib import Path

from plantwide.errors import InputError
from plantwide.files import read_text, write_atomically, writing
from plantwide.study.scenario.json_schema import scenario_schema


def new_study(folder: str | Path) -> Path:
    """Write a commented plant and scenario into `folder`, and return the scenario's path.

    The files are plant.py, NAME.toml after the folder's name, and the schema for editors. If one
    of them exists, none is written.
    """
    name = Path(folder).resolve().name
    if not (name.strip() and name.isprintable() and str(folder).strip()):
        raise InputError(f"{str(folder)!r} cannot name a study; give a name such as my-reactor")
    here, scenario = Path(__file__).parent, Path(folder) / f"{name}.toml"
    quoted = json.dumps(name, ensure_ascii=False)
    plant = read_text(here / "starter_plant.py").replace('"starter"', quoted)
    texts = {
        scenario.with_name("plant.py"): plant,
        scenario.with_name("scenario.schema.json"): json.dumps(scenario_schema(), indent=1),
        scenario: read_text(here / "starter_scenario.toml"),
    }
    with writing(Path(folder)):
        for path in texts:
            if path.exists() or path.is_symlink():
                raise InputError(f"{path} exists, and nothing is overwritten; choose another name")
        for path, text in texts.items():
            write_atomically(path, text.encode())
    return scenario
