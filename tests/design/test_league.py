"""The league, on one small plant whose level integrates."""

import json

import pandas as pd
import pytest

import plantwide as pw
from plantwide.cli.commands.league import command
from plantwide.design.league.methods import METHODS

PLANT = """\
import plantwide as pw

def plant():
    m = pw.Model("drum")
    level, x = m.state("level", 1.0), m.state("x", 1.0)
    drain, u = m.input("drain", 1.0, lower=0, upper=4), m.input("u", 1.0, lower=0, upper=4)
    feed = m.disturbance("feed", 1.0, lower=0.5, upper=2.0)
    m.derivative(level, feed - drain)
    m.derivative(x, u - x)
    m.measure("LI", level, noise=0.002)
    m.measure("x", x, noise=0.002)
    m.minimize((x - feed) ** 2, unit="$")
    return m.build()
"""
SCENARIO = """\
plant = "drum.py"
duration = 60
sample_time = 0.5
disturbances.feed = [{ at = 5, step_to = 1.5 }]
structures."level|only" = [{ block = "pi", cv = "LI", mv = "drain" }]
"""


def write(folder, scenario=SCENARIO):
    (folder / "drum.py").write_text(PLANT, encoding="utf-8")
    (folder / "drum.toml").write_text(scenario, encoding="utf-8")
    return str(folder / "drum.toml")


def test_every_method_runs_above_the_level_loop_and_is_written_up(tmp_path, capsys):
    command([write(tmp_path)], runs=2, out=str(tmp_path / "out"), as_json=True)
    rows = json.loads(capsys.readouterr().out)["league"]
    table = pd.read_csv(tmp_path / "out" / "league.csv").set_index("structure")
    assert [row["structure"] for row in rows] == list(table.index)
    assert set(table.index) == {*METHODS, "level|only"}
    assert set(table["status"]) == {"feasible"}
    assert table.loc["level|only", "loss"] == pytest.approx(0.5**2 * 55)
    assert table.loc["hybrid-rto", "loss"] < 0.2 * table.loc["level|only", "loss"]
    page = (tmp_path / "out" / "league.md").read_text(encoding="utf-8")
    assert "level\\|only" in page
    assert "Paired runs of each structure: 2." in page
    assert (tmp_path / "out" / "league.png").read_bytes().startswith(b"\x89PNG")


def test_a_method_that_does_not_apply_is_listed_with_the_reason(tmp_path):
    no_loop = SCENARIO.partition("structures")[0] + "structures.hold = []"
    table = pw.league([write(tmp_path, no_loop)], runs=1).table.set_index("structure")
    assert set(table.index[table["status"] != "does not apply"]) == {"hold", "economic-mpc"}
    assert "give level a loop" in table.loc["hybrid-rto", "reason"]
    assert pd.isna(table.loc["hybrid-rto", "loss"])


@pytest.mark.parametrize(
    ("plants", "message"),
    [("kaibel", "give a list"), (["cstr-gros"] * 2, "given twice"), (["cstr-gross"], "cstr-gros")],
)
def test_bad_plants_are_refused(plants, message):
    with pytest.raises(pw.InputError, match=message):
        pw.league(plants)
