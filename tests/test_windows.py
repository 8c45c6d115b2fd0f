"""What goes wrong only on Windows. Elsewhere its rules are imitated."""

import _thread
import errno
import io
import os
import pickletools
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from samples import write_tank

import plantwide as pw
from plantwide import files, shell
from plantwide.cli.output import print_table
from plantwide.cli.spelling import spell_out
from plantwide.study.execution import cluster, executors
from plantwide.study.execution.spec import StudySpec


@pytest.fixture
def opened(monkeypatch):
    """Holds a file open, as Excel does, so that it cannot be renamed, replaced or removed."""
    held = set()

    def guarded(method):
        def call(path, *others, **options):
            if not held.isdisjoint(Path(p).absolute() for p in (path, *others)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return method(path, *others, **options)

        return call

    monkeypatch.setattr(files, "_PAUSES", ())
    if os.name != "nt":
        for name in ("replace", "rename", "unlink"):
            monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))

    @contextmanager
    def hold(path):
        held.add(path)
        with path.open("rb"):
            yield
        held.remove(path)

    return hold


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def never(*_, **__):
    pytest.fail("the work was begun")


@pytest.mark.parametrize("name", ["summary.csv", "trajectories.npz", "result.json"])
def test_a_rerun_with_a_file_open_is_refused_before_the_work(name, opened, tmp_path):
    scenario, out = write_tank(tmp_path), tmp_path / "o"
    pw.compare(scenario, runs=2, out=out)
    before = contents(out)
    with opened(out / name), pytest.raises(pw.InputError, match=f"{name}; close it"):
        pw.compare(scenario, runs=2, out=out, progress=never)
    assert contents(out) == before


@pytest.mark.parametrize("seed", [0, 1], ids=["the same study", "another"])
def test_a_file_that_is_opened_during_the_work_spoils_nothing(seed, opened, tmp_path, monkeypatch):
    scenario, out = write_tank(tmp_path), tmp_path / "o"
    pw.compare(scenario, runs=2, out=out)
    before = contents(out)
    monkeypatch.setattr("plantwide.study.results.store.check_closed", lambda *_: None)
    with opened(out / "segments.csv"), pytest.raises(pw.InputError, match=r"segments\.csv; close"):
        pw.compare(scenario, runs=2, seed=seed, out=out, overwrite=True)
    assert {p: c for p, c in contents(out).items() if p.parent == out} == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("compare tank.toml --runs 2 --sweep noise=1,2", "sweep.csv"),
        ("run tank.toml --structure hold", "report.html"),
        ("tune tank.toml --structure manual --generations 1 --runs 2", "tunings.csv"),
        ("regions tank.py", "points.csv"),
    ],
)
def test_every_command_names_the_open_file(command, name, cli, opened, tmp_path):
    write_tank(tmp_path)
    assert cli(*command.split(), "--out", "o").code == 0
    before = contents(tmp_path / "o")
    with opened(tmp_path / "o" / name):
        again = cli(*command.split(), "--out", "o")
    assert again.code == 2
    assert f"{name}; close it" in again.err
    after = contents(tmp_path / "o")
    assert after.keys() == before.keys()
    assert all(after[path] == before[path] for path in before if path.name != "result.json")
    assert "format" in (tmp_path / "o" / "result.json").read_text()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("league", "league.csv"),
        ("figures explicit-rto", "checks.csv"),
        ("figures explicit-rto", "explicit-rto/optimum.csv"),
    ],
)
def test_minutes_of_work_do_not_end_at_an_open_file(command, name, cli, opened, tmp_path):
    files.write_atomically(path := tmp_path / "o" / name, b"plant,rank,structure,kind,")
    with opened(path):
        refused = cli(*command.split(), "--out", "o")
    assert (refused.code, refused.out) == (2, "")
    assert f"{path.name}; close it" in refused.err
    assert list(contents(tmp_path)) == [path]


def test_a_folder_of_the_users_is_not_replaced_by_a_file(tmp_path):
    files.write_atomically(kept := tmp_path / "b" / "mine", b"kept")
    with pytest.raises(IsADirectoryError):
        files.write_together([(tmp_path / "a", b"new"), (tmp_path / "b", b"new")])
    assert contents(tmp_path) == {kept: b"kept"}


def test_a_folder_that_refuses_new_files_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    scenario = write_tank(tmp_path)
    pw.compare(scenario, runs=2)  # The kernels are in the cache now.
    monkeypatch.setattr(os, "mkdir", refuse)
    monkeypatch.setattr(tempfile, "TemporaryFile", never)  # On Windows it would not give up.
    with pytest.raises(pw.InputError, match=r"cannot write to .*Access is denied"):
        pw.compare(scenario, runs=2, out=tmp_path / "o", progress=never)
    assert len(tries) == 1


def test_a_drive_that_does_not_exist(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(pw.InputError, match="no such drive"):
        patch.setattr(Path, "exists", lambda _: False)
        files.check_writable(Path("Q:/results"))


@pytest.mark.parametrize(
    "wait",
    [
        executors.interruptibly,
        lambda work: executors.map_on_threads(lambda _: work(), [1], 1),
        lambda work: list(executors.on_threads(lambda *_: work(), [range(1)], 1, never)),
    ],
)
def test_ctrl_c_is_heard_while_the_work_goes_on(wait):
    """`interrupt_main` wakes no wait, which is how Ctrl-C arrives on Windows."""
    heard, over = threading.Event(), threading.Event()

    def work():
        heard.wait(0.05)  # for the main thread to begin its wait
        _thread.interrupt_main()
        heard.wait(30)
        over.set()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            wait(work)
        assert not over.is_set()
    finally:
        heard.set()
        signal.signal(signal.SIGINT, handler)


def test_a_study_travels_without_paths_of_one_platform(tmp_path):
    sent = cluster.by_value(StudySpec(pw.load_scenario(write_tank(tmp_path))))
    words = {argument for _, argument, _ in pickletools.genops(sent) if isinstance(argument, str)}
    assert tmp_path.as_posix() in words
    assert not words & {"PosixPath", "WindowsPath"}


def test_the_command_that_repeats_a_study_has_double_quotes(cli, tmp_path):
    (tmp_path / "my plant").mkdir()
    write_tank(tmp_path / "my plant")
    command = pw.compare("my plant/tank.toml", runs=2).about["command"]
    assert command == 'plantwide compare "my plant/tank.toml" --runs 2 --seed 0'
    assert 'plantwide optimize "a b/plant.py"' in cli("new", "a b").out


def test_words_for_cmd(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    words = ["C:\\a\\b.toml", "C:\\a b\\", "R&D", "it's", 'a "b"']
    assert shell.command_line(words) == 'C:\\a\\b.toml "C:\\a b\\\\" "R&D" "it\'s" "a ""b"""'


def test_the_shell_gives_back_the_words():
    words = ["a b", "R&D", "it's", "$HOME", "a\\b c\\", "(x)", "a,b;c", "", 'say "hi"', "^~*"]
    line = shell.command_line([sys.executable, "-c", "import sys; print(sys.argv[1:])", *words])
    printed = subprocess.run(line, shell=True, capture_output=True, text=True).stdout
    assert printed.strip() == str(words)
    assert os.name == "nt" or shlex.split(line)[3:] == words


@pytest.mark.parametrize(
    ("encoding", "text", "shown"),
    [
        ("cp1252", "x_G → T_r ± 2 °C", "x_G -> T_r ± 2 °C"),
        ("cp1252", "Δτ ≤ λ₁ s⁻¹", "Deltatau <= lambda1 s^-1"),
        ("ascii", "Température ± 1 µs, m³", "Temperature +/- 1 us, m^3"),
        ("cp1252", "温度", r"\u6e29\u5ea6"),
        ("utf-8", "x_G → 温度", "x_G → 温度"),
    ],
)
def test_a_pipe_spells_what_its_code_page_lacks(encoding, text, shown, monkeypatch):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), encoding))
    spell_out(pipe)
    print(text)
    print_table("", ["name", "n"], [[text, 1], ["other", 2]])
    pipe.flush()
    first, *table = pipe.buffer.getvalue().decode(encoding).strip().splitlines()
    assert first == shown
    assert shown in table[-2]
    assert encoding == "utf-8" or len(table[-2].rstrip()) == len(table[-1].rstrip())


def test_the_command_line_spells_for_its_pipe(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    cli("new", "a→b")
    pipe.flush()
    assert b"a->b" in pipe.buffer.getvalue()
