"""A study that is resumed, or spread over workers, never mixes runs from different code."""

import importlib
import os
import sys
import time

import pytest
from samples import TANK_FILE, write_tank

import plantwide as pw
from plantwide import imports, registry
from plantwide.study.execution import cluster
from plantwide.study.execution.provenance import Provenance
from plantwide.study.execution.spec import StudySpec

BLOCK = """\
import importlib
import plantwide as pw
{top}

class Policy(pw.HostBlock):
    def reads(self):
        return ["level"]

    def writes(self):
        return ["q"]

    def step(self, state, signals, dt):
        {inside}
        return state, dict(q=own_settings.FEED)
"""
WAYS = {
    "at the top": ("import own_settings", ""),
    "through another module": ("from own_relay import own_settings", ""),
    "inside a function": ("", "import own_settings"),
    "by name": ("", "own_settings = importlib.import_module('own_' + 'settings')"),
}
SCENARIO = """\
plant = "tank.py"
duration = 2
sample_time = 1
[structures]
own = [{ block = "own.py:Policy" }]
"""
RUNS = 64


def restart():
    """Forget the user's code, as a new process would have."""
    for name in [name for name in sys.modules if name.startswith(("own_", registry.USERS_MODULES))]:
        del sys.modules[name]
    importlib.invalidate_caches()
    registry.entries.cache_clear()
    imports.imported()


@pytest.fixture(autouse=True)
def _own_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before = {n: m for n, m in sys.modules.items() if n.startswith(registry.USERS_MODULES)}
    restart()
    yield
    restart()
    sys.modules.update(before)


def set_feed(folder, feed):
    (folder / "own_settings.py").write_text(f"FEED = {feed}\n")


def write_study(folder, way="inside a function"):
    top, inside = WAYS[way]
    (folder / "own.py").write_text(BLOCK.format(top=top, inside=inside))
    (folder / "own_relay.py").write_text("import own_settings\n")
    set_feed(folder, 0.4)
    return write_tank(folder, scenario=SCENARIO)


def study(scenario, progress=None):
    return pw.compare(scenario, runs=RUNS, threads=1, out=scenario.parent / "o", progress=progress)


def swept(scenario, progress=None):
    return pw.sweep(scenario, "noise", [1, 2], runs=2, out=scenario.parent / "o", progress=progress)


def interrupt(scenario, how=study):
    def stop(share):
        if share > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        how(scenario, stop)


def assert_afresh(result, scenario, cause="own_settings.py has changed"):
    assert result.about["timing"]["resumed_runs"] == 0
    assert [note for note in result.about["notes"] if "not resumed" in note and cause in note]
    assert result.runs["loss"].equals(pw.compare(scenario, runs=RUNS).runs["loss"])


@pytest.mark.parametrize("way", WAYS)
def test_an_edited_module_discards_the_runs_that_were_done(way, tmp_path):
    interrupt(scenario := write_study(tmp_path, way))
    set_feed(tmp_path, 0.6)
    restart()
    assert_afresh(study(scenario), scenario)


def test_a_module_that_was_only_saved_again_does_not(tmp_path):
    interrupt(scenario := write_study(tmp_path))
    set_feed(tmp_path, 0.4)
    restart()
    result = study(scenario)
    assert result.about["timing"]["resumed_runs"] > 0
    assert not result.about["notes"]


def test_a_module_that_was_edited_after_its_import_does_not_pass_for_its_file(tmp_path):
    scenario = write_study(tmp_path)
    sys.path.append(str(tmp_path))
    importlib.import_module("own_settings")
    set_feed(tmp_path, 0.6)
    os.utime(tmp_path / "own_settings.py", (time.time(),) * 2)  # Files have a coarser clock.
    interrupt(scenario)
    restart()
    assert_afresh(study(scenario), scenario)


def test_a_module_that_was_reloaded(tmp_path):
    interrupt(scenario := write_study(tmp_path))
    set_feed(tmp_path, 0.6)
    importlib.reload(sys.modules["own_settings"])
    assert_afresh(study(scenario), scenario)


@pytest.mark.parametrize("how", [study, swept])
def test_a_module_that_now_comes_from_another_folder(how, tmp_path):
    interrupt(scenario := write_study(tmp_path), how)
    (other := tmp_path / "other").mkdir()
    set_feed(other, 0.6)
    sys.path.insert(0, str(other))
    restart()
    if how is study:
        assert_afresh(study(scenario), scenario)
    else:
        result = swept(scenario)
        assert result.table["loss"].nunique() == 1
        assert "not resumed" in result.notes[0]


def test_a_plug_in_that_was_reinstalled_under_the_same_version(tmp_path):
    (site := tmp_path / "site-packages").mkdir()
    (info := site / "own_plugin-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: own-plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[plantwide.blocks]\npolicy = own_plugin:Policy\n")
    (site / "own_plugin.py").write_text(BLOCK.format(top="", inside="import own_settings"))
    set_feed(site, 0.4)
    sys.path.append(str(site))
    interrupt(scenario := write_tank(tmp_path, scenario=SCENARIO.replace("own.py:P", "p")))
    set_feed(site, 0.6)
    restart()
    assert_afresh(study(scenario), scenario)


@pytest.mark.parametrize(
    ("place", "cause"),
    [("h - 3.0", "of another study or other code"), ("bias=0.1", "plant or a block has changed")],
)
def test_a_module_that_the_plant_imports(place, cause, tmp_path):
    """It sets a constraint, or a sensor's bias, which is not in the study's id."""
    plant = TANK_FILE.replace("noise=0.01", "bias=0.1")
    plant = plant.replace(place, place[:-3] + "own_settings.FEED")
    blocks = '{ block = "pi", cv = "level", mv = "q", setpoint = 3, gain = 9, integral_time = 1 }'
    text = SCENARIO.replace('{ block = "own.py:Policy" }', blocks)
    set_feed(tmp_path, 2.5)
    interrupt(scenario := write_tank(tmp_path, "import own_settings\n" + plant, text))
    set_feed(tmp_path, 2.6)
    restart()
    assert_afresh(study(scenario), scenario, cause)


@pytest.fixture
def sent(tmp_path):
    """A study as the client holds it, and a worker's part in it."""
    spec = StudySpec(pw.load_scenario(write_study(tmp_path)), runs=2)
    provenance, packed = Provenance(spec.prepare()), cluster.by_value(spec)

    def work(code=None):
        cluster._prepared.cache_clear()
        return cluster._run_job(range(2), packed, cluster._code() | (code or {}))[1]

    return provenance, work


def test_a_worker_with_an_old_module_is_refused(sent, tmp_path):
    provenance, work = sent
    digests = {"own_settings": work()["own_settings"]}
    set_feed(tmp_path, 0.6)
    with pytest.raises(pw.InputError, match=r"own_settings than .*own_settings\.py.*restart"):
        provenance.admit(digests)


def test_workers_must_agree_on_a_module_that_the_client_lacks(sent):
    provenance, _ = sent
    provenance.admit({"own_absent": "a"})
    with pytest.raises(pw.InputError, match="own_absent than the others do"):
        provenance.admit({"own_absent": "b"})


def test_what_only_the_workers_imported_counts_on_resuming(sent, tmp_path):
    provenance, work = sent
    digest = work()["own_settings"]
    del sys.modules["own_settings"]
    provenance.admit({"own_settings": digest})
    marks = provenance.marks()
    set_feed(tmp_path, 0.6)
    later = Provenance(StudySpec(pw.load_scenario(tmp_path / "tank.toml")).prepare())
    assert later.change_since(marks).endswith("own_settings.py")


def test_a_worker_with_another_library_is_refused(sent):
    with pytest.raises(pw.InputError, match=r"another version of casadi; install 1\.0 there"):
        sent[1]({"casadi": "1.0"})
