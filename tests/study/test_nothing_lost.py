"""Stopped studies, full disks and clusters give the result of one undisturbed local run."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client
from samples import TANK_SCENARIO, write_tank

import plantwide as pw
from plantwide.study.execution import checkpoints, versions

ROOT = Path(__file__).parents[2]
OWN_BLOCK = """\
import time
from dataclasses import dataclass
import plantwide as pw

@dataclass(frozen=True)
class Slow(pw.HostBlock):
    def reads(self):
        return ["level"]

    def writes(self):
        return ["q"]

    def step(self, state, signals, dt):
        time.sleep(0.003)
        return state, {"q": 0.5 + 0.1 * (2 - signals["level"])}
"""
RUNS = 400
# A process that a script has started in the background inherits deafness to Ctrl-C.
HEARS_CTRL_C = """
import signal
from plantwide.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.fixture
def slow(tmp_path):
    (tmp_path / "own.py").write_text(OWN_BLOCK)
    return write_tank(
        tmp_path, scenario=TANK_SCENARIO + 'slow = [{ block = "own.py:Slow", period = "1 h" }]\n'
    )


@pytest.fixture
def start():
    """Starts Python on the checkout, and ends it with the test."""
    with ExitStack() as stack:

        def process(*arguments, cwd):
            command = [sys.executable, *map(str, arguments)]
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            started = stack.enter_context(
                subprocess.Popen(command, cwd=cwd, env=environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(started.kill)
            return started

        yield process


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_as_if_undisturbed(result, scenario):
    expected = pw.compare(scenario, runs=RUNS, threads=8)
    for table in ("summary", "runs", "segments", "bands", "trajectories"):
        pd.testing.assert_frame_equal(
            getattr(result, table), getattr(expected, table), check_exact=True
        )


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_a_stopped_study_resumes(slow, start, how, tmp_path):
    process = start(
        "-c",
        HEARS_CTRL_C,
        "compare",
        slow,
        "--runs",
        RUNS,
        "--threads",
        1,
        "--out",
        "o",
        cwd=tmp_path,
    )
    wait_for(lambda: len(list(tmp_path.glob("o/.chunks-*/*.npz"))) > 1)
    process.send_signal(getattr(signal, how))
    assert process.wait() == (130 if how == "SIGINT" else -9)
    max(tmp_path.glob("o/.chunks-*/*.npz")).write_bytes(b"PK damaged")
    result = pw.compare(slow, runs=RUNS, threads=8, out=tmp_path / "o")
    assert 0 < result.about["timing"]["resumed_runs"] < RUNS
    assert not list(tmp_path.glob("o/.*"))
    assert_as_if_undisturbed(result, slow)


def test_a_full_disk_is_reported_and_keeps_what_was_done(slow, tmp_path, monkeypatch):
    write, written = checkpoints.write_atomically, []

    def until_full(path, data):
        if len(written) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written.append(write(path, data))

    with monkeypatch.context() as patch, pytest.raises(pw.InputError, match="No space left"):
        patch.setattr(checkpoints, "_GRACE_SECONDS", 0)
        patch.setattr(checkpoints, "write_atomically", until_full)
        pw.compare(slow, runs=RUNS, threads=8, out=tmp_path / "o")
    result = pw.compare(slow, runs=RUNS, threads=8, out=tmp_path / "o")
    assert result.about["timing"]["resumed_runs"] > 0
    assert_as_if_undisturbed(result, slow)


@pytest.mark.parametrize("what", ["compare", "sweep"])
def test_what_other_code_computed_is_not_resumed(what, tmp_path, monkeypatch):
    scenario, shares = write_tank(tmp_path), []

    def study(progress):
        options = {"runs": 200, "threads": 1, "out": tmp_path / "o", "progress": progress}
        if what == "sweep":
            return pw.sweep(scenario, "noise", [1, 2], **options)
        return pw.compare(scenario, **options)

    def stop(share):
        if share > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study(stop)
    assert list(tmp_path.glob("o/.chunks-*/*"))
    monkeypatch.setattr(versions, "CODE", "that of another engine")
    result = study(shares.append)
    assert shares[0] < 0.01
    assert "plantwide's code has changed" in str(result.to_dict())
    assert not list(tmp_path.glob("o/.*"))


def test_a_block_that_was_edited_in_a_script_makes_another_study(tmp_path):
    def study(gain):
        @dataclass(frozen=True)
        class Own(pw.Block):
            def reads(self):
                return ["level"]

            def writes(self):
                return ["q"]

            def step(self, state, signals, dt):
                return state, {"q": 0.5 + gain * (2 - signals["level"])}

        scenario = pw.load_scenario(write_tank(tmp_path), structures={"own": [Own()]})
        return pw.compare(scenario, runs=2).about["id"]

    assert study(0.1) == study(0.1) != study(0.2)


def test_moving_a_built_in_block_keeps_the_study(tmp_path, monkeypatch):
    scenario = pw.load_scenario(write_tank(tmp_path))
    before, kind = pw.compare(scenario, runs=2).about["id"], type(scenario.structures["simc"][0])
    monkeypatch.setitem(sys.modules, "plantwide.moved", sys.modules[kind.__module__])
    monkeypatch.setattr(kind, "__module__", "plantwide.moved")
    assert pw.compare(scenario, runs=2).about["id"] == before


def test_the_mark_of_the_code_follows_the_engines_source(tmp_path, monkeypatch):
    shutil.copytree(Path(pw.__file__).parent, tmp_path / "copy")
    monkeypatch.setattr(pw, "__path__", [str(tmp_path / "copy"), *pw.__path__[1:]])
    assert versions.source_digest() == versions.CODE
    (tmp_path / "copy" / "engine" / "noise.py").write_text("# another generator")
    assert versions.source_digest() != versions.CODE


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_without_the_files_that_loses_a_worker(slow, start, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    contact = elsewhere / "scheduler.json"
    local = (
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        contact,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    start("-m", "dask", "scheduler", *local, "--port", 0, cwd=elsewhere)
    workers = [
        start("-m", "dask", "worker", *local, "--no-nanny", "--nthreads", 1, cwd=elsewhere)
        for _ in range(2)
    ]
    wait_for(contact.exists)
    with Client(scheduler_file=contact, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        address = client.scheduler.address
    scenario = pw.load_scenario(slow)
    for path in tmp_path.glob("*.py"):
        path.unlink()

    def kill_one_half_way(share):
        if share > 0.3:
            workers[0].kill()

    result = pw.compare(scenario, runs=RUNS, scheduler=address, progress=kill_one_half_way)
    assert workers[0].wait() != 0
    assert_as_if_undisturbed(result, scenario)

    keys = {"generations": 2, "search_runs": 4, "runs": 4}
    simc = pw.load_scenario(
        scenario, plant=scenario.plant, structures={"simc": scenario.structures["simc"]}
    )
    there, here = (pw.tune(simc, scheduler=a, **keys) for a in (address, None))
    assert there.tunings.equals(here.tunings) and there.gain == here.gain


def test_a_scheduler_address_that_makes_no_sense(slow):
    with pytest.raises(pw.InputError, match="scheduler: cannot reach"):
        pw.compare(slow, scheduler="nonsense://")
    with pytest.raises(pw.InputError, match="scheduler: cannot reach"):
        pw.tune(slow, "simc", scheduler="nonsense://", progress=pytest.fail)
