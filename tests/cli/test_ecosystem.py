"""Editors, shells, other packages and new studies."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from samples import TANK_FILE, TANK_SCENARIO

import plantwide as pw
from plantwide import registry
from plantwide.study.scenario.json_schema import scenario_schema

ROOT = Path(__file__).parents[2]
OFFSET_BLOCK = """
from dataclasses import dataclass

@dataclass(frozen=True)
class Offset(pw.Block):
    mv: str
    value: pw.Tunable

    def reads(self):
        return []

    def writes(self):
        return [self.mv]

    def step(self, state, signals, dt):
        return state, {self.mv: self.value}
"""


@pytest.fixture(scope="module")
def validator():
    return Draft202012Validator(scenario_schema())


def test_the_schema_is_valid_and_has_every_block(cli):
    schema = cli("schema").json
    Draft202012Validator.check_schema(schema)
    assert {f"block-{name}" for name in registry.entries("block")} <= schema["$defs"].keys()
    assert schema["$defs"]["block-pi"]["required"] == ["block", "cv", "mv"]


@pytest.mark.parametrize("name", registry.entries("scenario"))
def test_the_schema_accepts_each_built_in_scenario(validator, name):
    validator.validate(tomllib.loads(registry.lookup("scenario", name).read_text("utf-8")))


@pytest.mark.parametrize(
    ("old", "new", "valid"),
    [
        ('"pi"', '"own.py:Mine"', True),
        ('"2 min"', "2", True),
        ("0.8 }", "{ uniform = [0.6, 0.8] } }", True),
        ('"pi"', '"pie"', False),
        ("gain = 1.5", "gian = 1.5", False),
        ("gain = 1.5", 'gain = "high"', False),
        ('cv = "level", ', "", False),
        ("step_to", "stepto", False),
        ('duration = "2 h"', "", False),
    ],
)
def test_the_schema_tells_right_from_wrong(validator, old, new, valid):
    assert old in TANK_SCENARIO
    assert validator.is_valid(tomllib.loads(TANK_SCENARIO.replace(old, new))) == valid


@pytest.fixture
def other_package(tmp_path, monkeypatch):
    """A package as pip leaves it."""
    site = tmp_path / "site"
    (info := site / "acme-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[plantwide.plants]\nacme-tank = acme:plant\n[plantwide.blocks]\noffset = acme:Offset\n"
    )
    (site / "acme.py").write_text(TANK_FILE + OFFSET_BLOCK)
    monkeypatch.syspath_prepend(site)
    registry.entries.cache_clear()
    yield
    registry.entries.cache_clear()
    sys.modules.pop("acme", None)


def test_another_package_adds_a_plant_and_a_block(cli, other_package):
    listed = cli("list", "--json").json
    assert listed["plants"]["acme-tank"] == listed["blocks"]["offset"] == "From the package acme."
    assert "value" in cli("schema").json["$defs"]["block-offset"]["properties"]
    blocks = [{"block": "offset", "mv": "q", "value": 0.25}]
    scenario = {"plant": "acme-tank", "duration": 60, "sample_time": 1, "structures": {"a": blocks}}
    assert pw.run(scenario).trajectory()["h"].iloc[-1] == pytest.approx((0.25 + 0.5) / 0.5)


def test_a_new_study_works_and_is_never_overwritten(cli, tmp_path):
    made = cli("new", 'my "reactor"', "--json").json
    plant, scenario = Path(made["plant"]), Path(made["scenario"])
    assert pw.load_plant(plant).name == 'my "reactor"'
    schema = json.loads(scenario.with_name("scenario.schema.json").read_text())
    Draft202012Validator(schema).validate(tomllib.loads(scenario.read_text()))
    summary = pw.compare(scenario, runs=4).summary
    assert list(summary["feasible"]) == [True, True, False]

    plant.unlink()
    scenario.write_text("mine")
    again = cli("new", 'my "reactor"')
    assert again.code == 2 and "nothing is overwritten" in again.err
    assert scenario.read_text() == "mine" and not plant.exists()
    assert cli("new", " ").code == 2


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("comp", ["compare"]),
        ("compare williams-ott", ["williams-otto"]),
        ("compare mi", ["mine/mine.toml"]),
        ("optimize mine/", ["mine/plant.py"]),
        ("show rate-l", ["rate-limiter"]),
        ("figures gradient-c", ["gradient-combinations"]),
        ("figures --format p", ["png", "pdf"]),
    ],
)
def test_completion_in_bash(tmp_path, typed, offered):
    (tmp_path / "mine").mkdir()
    for name in ("mine.toml", "plant.py", "notes.txt"):
        (tmp_path / "mine" / name).touch()
    asked = {
        "_PLANTWIDE_COMPLETE": "complete_bash",
        "COMP_WORDS": f"plantwide {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    printed = subprocess.check_output(
        [sys.executable, ROOT / "runner.py"], env=os.environ | asked, cwd=tmp_path, text=True
    )
    assert printed.split()[: len(offered)] == offered and "notes" not in printed
