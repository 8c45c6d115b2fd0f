import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from samples import TANK_FILE, TANK_SCENARIO, write_tank

import plantwide as pw

COPY_BLOCK = """
from dataclasses import dataclass

@dataclass(frozen=True)
class Copy(pw.Block):
    cv: str
    mv: str

    def reads(self):
        return [self.cv]

    def writes(self):
        return [self.mv]

    def step(self, state, signals, dt):
        return state, {self.mv: 1 / signals[self.cv]}
"""


def imported_after(code, *modules):
    code += f"; import sys; print([m for m in {modules} if m in sys.modules])"
    return subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parents[2],
    ).stdout


def test_list_and_help_import_nothing_heavy():
    code = "from plantwide.cli import app; app(['list'], standalone_mode=False)"
    printed = imported_after(code, "casadi", "pandas", "numpy", "matplotlib")
    assert "williams-otto" in printed and printed.endswith("[]\n")


def test_runs_on_a_small_plant_start_before_scipy_and_matplotlib_are_loaded():
    code = (
        "import plantwide as pw; from plantwide.study.compare import StudySpec;"
        "StudySpec(pw.load_scenario('williams-otto'), ['ratio']).prepare()"
    )
    assert imported_after(code, "scipy", "matplotlib") == "[]\n"


def test_every_public_name_loads_and_is_documented():
    aliases = {"Expr", "Signals", "State", "Time", "Tunable"}
    assert all(getattr(pw, name).__doc__ for name in set(pw.__all__) - aliases)


def test_show(cli, tmp_path):
    write_tank(tmp_path)
    shown = cli("show", "williams-otto").out
    assert "721,170,000" in shown and "[structures]" in shown
    assert "overflow" in cli("show", "tank.py").out
    assert {"key": "cv", "default": "required"} in cli("show", "pi", "--json").json["block"]["keys"]


def test_optimize(cli, tmp_path):
    write_tank(tmp_path)
    found = cli("optimize", "tank.py", "--set", "f=0.8", "--json").json
    assert found["states"] == pytest.approx({"h": 1.975}) and found["inputs"] == pytest.approx(
        {"q": 0.1875}
    )
    assert (found["cost"], found["active"], found["multipliers"]) == (
        pytest.approx(0.019375),
        [],
        {"overflow": 0},
    )
    assert "-76.7095 $/s" in cli("optimize", "williams-otto", "--set", "F_A=1.3").out


def test_run_writes_the_trajectory(cli, tmp_path):
    outcome = cli("run", write_tank(tmp_path), "--structure", "simc", "--noise", 0, "--out", "one")
    assert "tau_c" in outcome.out
    rows = pd.read_csv(tmp_path / "one" / "trajectory.csv")
    assert {"time", "h", "q", "f", "level", "overflow", "cost", "optimal_cost"} <= set(rows)
    assert (len(rows), rows["time"].iloc[-1]) == (1441, 120)
    assert (rows["q"].iloc[0], rows["h"].iloc[-1]) == pytest.approx((0.4875, 2.0))


def test_a_block_without_pi_keys_has_no_row_among_the_tunings(cli, tmp_path):
    own = 'own = [{ block = "tank.py:Copy", cv = "level", mv = "q" }]\n'
    study = write_tank(tmp_path, TANK_FILE + COPY_BLOCK, TANK_SCENARIO + own)
    tunings = cli("compare", study, "--runs", 2).out.partition("Tunings")[2]
    assert tunings.count("level ← q") == 2
    assert "Tunings" not in cli("run", study, "--structure", "own").out


def test_compare_keeps_the_contract(cli, tmp_path):
    found = cli("compare", write_tank(tmp_path), "--runs", 40, "--seed", 3, "--json").json
    assert found["structures"][-1]["name"] == "hold"
    best = found["structures"][0]
    assert best["loss_ci"][0] < best["loss"] < best["loss_ci"][1]
    assert (best["runs"], best["failed"], best["feasible"]) == (40, 0, True)
    assert best["violation"]["overflow"]["integral"] == 0 and best["raw_loss"] == best["loss"]
    assert found["timing"]["steps"] == 1440 * 40 * 3
    written = {path.name for path in Path(found["folder"]).iterdir()}
    assert written >= {"summary.csv", "runs.csv", "trajectories.png", "losses.png"}
    assert Path(found["folder"]).parent == Path("results/runs")


def test_diverged_runs_are_shown_as_failed(cli, tmp_path):
    plant = TANK_FILE.replace("- k * h", "+ k * (h - 4)")
    outcome = cli("compare", write_tank(tmp_path, plant), "--runs", 4)
    assert outcome.code == 0
    assert "hold: 4 of 4 runs failed; run 0 at " in outcome.out and "in h: it grows" in outcome.out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration =", "duratoin =", "unknown key 'duratoin'; did you mean 'duration'?"),
        ('duration = "2 h"', "", "duration: missing"),
        ('"2 h"', '"0 h"', "duration: '0 h' is not a length of time"),
        ('"5 s"', "-5", "sample_time: -5 is not a length of time"),
        ('"5 s"', "5 s", "is not valid TOML"),
        ('"5 s"', '"3 h"', "longer than the duration"),
        ('"5 s"', "1e-9", "the limit is 10,000,000"),
        ('"20 min"', '"-20 min"', "disturbances.f[1].at: '-20 min' is negative"),
        ("step_to", "stepto", "disturbances.f[1]: unknown key 'stepto'; did you mean 'step_to'?"),
        ("step_to = 0.8", 'step_to = "0.8"', "disturbances.f[1].step_to: got '0.8'"),
        (', over = "10 min"', "", "ramp_to needs the key 'over'"),
        ("f = [", "ff = [", "disturbances: unknown disturbance 'ff'; did you mean 'f'?"),
        ("level = 0.02", "levle = 0.02", "noise: unknown sensor 'levle'; did you mean 'level'?"),
        ("level = 0.02", "level = nan", "noise.level: got nan"),
        ('"2 min"', "0", "structures.manual, block 1: integral_time: 0 is not a length of time"),
        ("gain = 1.5", 'gain = "high"', "gain: got 'high'; give a number"),
        ('cv = "level", ', "", "the key 'cv' is missing"),
        ("hold = []", "hold = 3", "structures.hold: got 3"),
        ("tank.py", "tnak.py", "cannot read"),
        ('"tank.py"', '"williams-oto"', "did you mean 'williams-otto'?"),
        ("plant =", "format = 2\nplant =", "format 2 is newer"),
    ],
)
def test_a_bad_scenario_gets_one_line_that_names_file_field_and_fix(
    cli, tmp_path, old, new, message
):
    assert old in TANK_SCENARIO
    write_tank(tmp_path, scenario=TANK_SCENARIO.replace(old, new))
    outcome = cli("compare", "tank.toml")
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert "tank.toml" in outcome.err and message in outcome.err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare tank.toml --runs 0", "runs: got 0"),
        ("compare tank.toml --noise -1", "noise: got -1"),
        ("compare tank.toml --threads 0", "threads: got 0"),
        ("compare tank.toml --out tank.py", "cannot write to tank.py"),
        ("compare tank.py", "is not a scenario"),
        ("run tank.toml", "name one of hold, simc, manual"),
        ("run tank.toml --structure smic", "did you mean 'simc'?"),
        ("optimize tank.py --set f", "NAME=NUMBER"),
        ("optimize tank.py --set F=1", "did you mean 'f'?"),
        ("show pdi", "did you mean"),
        ("figures gradient-combination", "did you mean 'gradient-combinations'?"),
    ],
)
def test_bad_arguments(cli, tmp_path, line, message):
    write_tank(tmp_path)
    outcome = cli(*line.split())
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: f"# 20 °C\n{text}".encode("cp1252"),
        lambda text: (
            text.replace('"2 h"', "“2 H”")
            .replace("[noise]", "[Noise]")
            .replace('"pi"', '"PI"')
            .encode()
        ),
    ],
)
def test_a_scenario_as_people_save_it(tmp_path, save):
    clean = pw.load_scenario(path := write_tank(tmp_path))
    path.write_bytes(save(TANK_SCENARIO))
    saved = pw.load_scenario(path)
    assert (saved.structures, saved.document.duration) == (clean.structures, 120)
    assert saved.plant.sensors[0].noise == 0.02


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("regions cstr-gros --points 5", "regions.csv"),
        ("select evaporator --size 2 --no-check", "subsets.csv"),
    ],
)
def test_a_users_file_is_replaced_only_when_asked(cli, command, file):
    path, words = Path("mine", file), [*command.split(), "--out", "mine"]
    path.parent.mkdir()
    path.write_text("my notes")
    refused = cli(*words)
    assert refused.code == 2 and file in refused.err and path.read_text() == "my notes"
    assert cli(*words, "--overwrite").code == 0 and path.read_text() != "my notes"
    assert cli(*words).code == 0
