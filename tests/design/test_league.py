"""The league, on one small plant whose level integrates."""

import json
import os
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import write_tank

import plantwide as pw
from plantwide.cli.commands.league import command
from plantwide.design.league import equal_tuning
from plantwide.design.league.methods import METHODS
from plantwide.design.tuning.parameters import tunable
from plantwide.study.execution.processes import in_processes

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


def only(monkeypatch, *methods):
    for name in set(METHODS) - set(methods):
        monkeypatch.delitem(METHODS, name)


def test_every_method_runs_above_the_level_loop_and_is_written_up(tmp_path, capsys):
    command([write(tmp_path)], runs=2, threads=2, out=str(tmp_path / "out"), as_json=True)
    printed = json.loads(capsys.readouterr().out)
    table = pd.read_csv(tmp_path / "out" / "league.csv").set_index("structure")
    assert [row["structure"] for row in printed["league"]] == list(table.index)
    assert set(table.index) == {*METHODS, "level|only"}
    assert set(table["status"]) == {"feasible"}
    assert table.loc["level|only", "loss"] == pytest.approx(0.5**2 * 55)
    assert table.loc["hybrid-rto", "loss"] < 0.2 * table.loc["level|only", "loss"]

    results = pd.DataFrame(printed["results"]).set_index(["structure", "tuning", "model"])
    assert len(results) == 4 * len(table) and results["loss"].notna().all()
    assert set(results[results["baseline"]].index.get_level_values(0)) == {"level|only"}
    loss = results["loss"]["primal-dual"]
    assert loss["tuned", "true"] < 0.8 * loss["default", "true"]
    assert "80 % of its gain" in results["mismatch"]["primal-dual", "default", "wrong"]
    assert not any(re.search(r"\b1\.[a-z]", text) for text in results["tunings"].dropna())

    page = (tmp_path / "out" / "league.md").read_text(encoding="utf-8")
    assert "level\\|only" in page
    assert "Paired runs of each structure: 2." in page
    assert (tmp_path / "out" / "league.png").read_bytes().startswith(b"\x89PNG")
    assert not list(tmp_path.glob("out/.*"))


def test_each_result_is_what_compare_gives_for_its_tunings_and_its_mismatch(tmp_path, monkeypatch):
    only(monkeypatch)
    loop = {"block": "pi", "cv": "level", "mv": "q", "gain": 0.2, "integral_time": 9.0}
    case = pw.load_scenario(write_tank(tmp_path), sample_time="30 s", structures={"pi": [loop]})
    found = pw.league([case], runs=5, seed=3)
    results = found.results.set_index(["structure", "tuning", "model"])
    assert list(found.table["structure"]) == ["pi"]
    assert results["kind"]["baseline", "default", "true"] == "baseline"

    row = results.loc["pi", "tuned", "wrong"]
    tuned = loop | {key: float(v) for key, v in re.findall(r"1\.(\w+) \S+ → ([^,]+)", row.tunings)}
    mismatch = {"k": float(re.match(r"k = (\S+)", row.mismatch)[1])}
    assert 0.5 < mismatch["k"] <= 0.55 and tuned["gain"] > loop["gain"]
    structures = {"default": [loop], "tuned": [tuned]}
    for model, changes in {"true": {}, "wrong": {"mismatch": mismatch}}.items():
        scenario = pw.load_scenario(case, structures=structures, **changes)
        for row in pw.compare(scenario, runs=5, seed=3).summary.itertuples():
            own = results.loc["pi", row.structure, model]
            assert (own.loss, own.loss_high) == pytest.approx((row.loss, row.loss_high), rel=1e-4)

    # With a mismatch of its own, the scenario as it is written has the wrong model.
    written = pw.league([pw.load_scenario(case, mismatch=mismatch)], runs=5, seed=3)
    assert written.table["loss"][0] == pytest.approx(results["loss"]["pi", "default", "wrong"])
    assert written.results["loss"].tolist() == pytest.approx(found.results["loss"].tolist())


def test_a_plant_without_parameters_gets_weaker_inputs(tmp_path, monkeypatch):
    only(monkeypatch)
    step = '{ block = "formula", output = "u", value = "1.5 if time >= 5 else 1" }'
    text = SCENARIO + f'structures.step = [{{ block = "pi", cv = "LI", mv = "drain" }}, {step}]'
    results = pw.league([write(tmp_path, text)], runs=1, threads=1).results
    loss = results.set_index(["structure", "tuning", "model"])["loss"]["step"]["default"]
    # x − feed is −0.5 exp(−t) if all of the step arrives, and −0.1 − 0.4 exp(−t) if 80 % does.
    assert loss["true"] == pytest.approx(0.5**2 / 2, rel=1e-3)
    assert loss["wrong"] == pytest.approx(0.1**2 * 55 + 2 * 0.1 * 0.4 + 0.4**2 / 2, rel=1e-3)


def test_a_stopped_league_resumes_unless_its_scenario_has_changed(tmp_path, monkeypatch):
    def league(text=SCENARIO, **keys):
        return pw.league([write(tmp_path, text)], runs=2, threads=1, **keys)

    def stopped():
        with pytest.raises(KeyboardInterrupt):
            league(checkpoints=tmp_path / "o", progress=stop)

    def stop(share):
        raise KeyboardInterrupt

    only(monkeypatch)
    stopped()
    resumed = league(checkpoints=tmp_path / "o")
    assert resumed.notes == ("resumed: 1 of 2 entries were done",)
    timeless = [found.results.drop(columns="seconds_per_step") for found in (resumed, league())]
    pd.testing.assert_frame_equal(*timeless, check_exact=True)
    stopped()
    changed = league(SCENARIO.replace("1.5", "1.25"), checkpoints=tmp_path / "o")
    assert not changed.notes and changed.table["loss"][0] == pytest.approx(0.25**2 * 55)


def test_a_script_that_is_too_short_for_experiments_is_pointed_out(tmp_path, monkeypatch):
    only(monkeypatch)
    seeking = (
        'structures.{} = [{{ block = "pi", cv = "LI", mv = "drain" }}, {{ block = "ekf" }}, '
        '{{ block = "extremum-seeking", held = {{ LI = "drain" }}, pause = 2, period = {} }}]\n'
    )
    monkeypatch.setattr(equal_tuning, "tunable", lambda *_: [])
    text = SCENARIO + seeking.format("quick", 6) + seeking.format("slow", 24)
    found = pw.league([write(tmp_path, text)], runs=1, threads=1)
    remarks = found.table.set_index("structure")
    assert set(found.results.query("script_too_short")["structure"]) == {"slow"}
    assert "too short for it: an update takes 26 " in remarks["remark"]["slow"]
    assert "too short" not in remarks["remark"]["quick"]


def test_tunings_that_only_lose_more_are_not_taken(tmp_path, monkeypatch):
    only(monkeypatch)
    monkeypatch.setattr(equal_tuning.Evolution, "best", lambda *_: np.ones(1))
    monkeypatch.setattr(
        equal_tuning, "tunable", lambda *a: [k for k in tunable(*a) if k.name == "2.setpoint"]
    )
    loops = '{ block = "pi", cv = "LI", mv = "drain" }, '
    loops += '{ block = "pi", cv = "x", mv = "u", setpoint = 1.5 }'
    results = pw.league(
        [write(tmp_path, f"{SCENARIO}structures.best = [{loops}]")], runs=1, threads=1
    ).results
    assert set(results.query("structure == 'best'")["tunings"].dropna()) == {
        "the search found nothing better"
    }


def test_a_search_that_fails_is_reported_and_the_league_goes_on(tmp_path, monkeypatch):
    def fail(*_):
        raise pw.SolveError("no luck")

    only(monkeypatch)
    monkeypatch.setattr(equal_tuning, "tunable", fail)
    results = pw.league([write(tmp_path)], runs=1, threads=1).results
    assert set(results["tunings"].dropna()) == {"not tuned, as the search failed: no luck"}
    assert set(results["status"]) == {"feasible"}


def test_a_process_that_dies_costs_only_its_job():
    jobs = [partial(os._exit, 3), partial(print, "noise on stdout"), partial(pow, 2, 5)]
    outcomes = dict(in_processes(jobs, 1))
    assert "code 3" in str(outcomes[0]) and (outcomes[1], outcomes[2]) == (None, 32)


def test_a_league_made_from_a_table_alone_is_drawn(tmp_path):
    stored = pd.read_csv(Path(__file__).parents[2] / "results/league/league.csv")
    pw.plot(pw.League(stored[stored["plant"] == "cstr-gros"]), tmp_path)
    assert "| hybrid-rto | rival | **" in (tmp_path / "league.md").read_text(encoding="utf-8")


def test_a_method_that_does_not_apply_is_listed_with_the_reason(tmp_path):
    no_loop = SCENARIO.partition("structures")[0] + "structures.hold = []"
    table = pw.league([write(tmp_path, no_loop)], runs=1, threads=1).table.set_index("structure")
    assert set(table.index[table["status"] != "does not apply"]) == {"hold", "economic-mpc"}
    assert "no loop of the scenario holds level; add one" in table.loc["hybrid-rto", "reason"]
    assert pd.isna(table.loc["hybrid-rto", "loss"])


@pytest.mark.parametrize(
    ("plants", "message"),
    [("kaibel", "give a list"), (["cstr-gros"] * 2, "given twice"), (["cstr-gross"], "cstr-gros")],
)
def test_bad_plants_are_refused(plants, message):
    with pytest.raises(pw.InputError, match=message):
        pw.league(plants)
