"""What belongs to the user or to another study is left alone, and odd input is refused."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from samples import lags, scenario, write_tank

import plantwide as pw
from plantwide import files

CASE = scenario(lags(1.0), [])


@pytest.mark.parametrize("name", ["report.html", "losses.pdf", "bands.npz"])
def test_a_file_of_the_users_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(pw.InputError, match=f"such as {name}"):
        pw.compare(CASE, out=tmp_path)


def test_two_studies_never_share_a_folder(tmp_path):
    first = pw.compare(CASE, out=tmp_path)
    (tmp_path / "report.html").write_text("of the first")
    pw.compare(CASE, seed=1, out=tmp_path, overwrite=True)
    assert not (tmp_path / "report.html").exists()
    with pytest.raises(pw.InputError, match="another study"):
        pw.plot(first, tmp_path)


def two_sensors():
    m = pw.Model("two")
    u, d = m.input("u", 1.0), m.disturbance("d", 1.0, lower=0.5, upper=1.5)
    m.measure("a", u - d, noise=0.01)
    m.measure("b", u + d, noise=0.01)
    m.minimize((u - d) ** 2)
    return m.build()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: pw.compare(CASE), "report.html"),
        (lambda: pw.sweep(CASE, "noise", [0, 1]), "sweep.svg"),
        (lambda: pw.regions(two_sensors(), points=5), "points.csv"),
        (lambda: pw.select(two_sensors(), 1), "H.csv"),
    ],
)
def test_plot_replaces_nothing_unasked(tmp_path, make, name):
    result, mine = make(), tmp_path / name
    mine.write_text("mine")
    with pytest.raises(pw.InputError, match=f"{name} would be replaced"):
        pw.plot(result, tmp_path, format="svg")
    assert (list(tmp_path.iterdir()), mine.read_text()) == ([mine], "mine")
    pw.plot(result, tmp_path, format="svg", overwrite=True)
    assert mine.read_bytes() != b"mine"
    pw.plot(result, tmp_path, format="svg")  # the same files again


def step_fit(folder, gain):
    t = np.arange(100.0)
    rise = gain * (1 - np.exp(-np.maximum(t - 12, 0) / 10))
    pd.DataFrame({"time": t, "u": 1.0 * (t >= 10), "y": rise}).to_csv(folder / "t.csv", index=False)
    return pw.fit_step_test(folder / "t.csv")


@pytest.mark.parametrize(
    ("make", "format"),
    [
        (lambda _, n: pw.compare(CASE, runs=n), "png"),
        (lambda _, n: pw.sweep(CASE, "noise", [0, n]), "svg"),
        (lambda _, n: pw.regions(two_sensors(), points=5 * n), "pdf"),
        (lambda _, n: pw.select(two_sensors(), n, check=n == 1), "png"),
        (lambda _, n: pw.select(two_sensors(), n, drift="a", valves="b"), "png"),
        (step_fit, "png"),
    ],
)
def test_plot_replaces_what_it_wrote_before(tmp_path, make, format):
    first, second = make(tmp_path, 1), make(tmp_path, 2)
    for result, folder in ((first, "used"), (second, "used"), (second, "fresh")):
        pw.plot(result, tmp_path / folder, format=format)
    used, fresh = (
        {file.name: file.read_bytes() for file in (tmp_path / folder).iterdir()}
        for folder in ("used", "fresh")
    )
    assert used == fresh


@pytest.mark.parametrize("format", ["png", "pdf", "svg"])
def test_plot_leaves_a_picture_of_the_users_own_alone(tmp_path, format):
    Figure().savefig(tmp_path / f"loss.{format}")
    with pytest.raises(pw.InputError, match="would be replaced"):
        pw.plot(pw.select(two_sensors(), 1), tmp_path, format=format)


def test_plot_removes_nothing_of_the_users(tmp_path):
    (tmp_path / "nonlinear.csv").write_text("mine")
    pw.plot(pw.select(two_sensors(), 1, check=False), tmp_path)
    assert (tmp_path / "nonlinear.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "name"),
    [(["league", "cstr-gros"], "league.md"), (["design", "tank.py"], "loops.csv")],
)
def test_a_command_leaves_a_namesake_alone(cli, tmp_path, command, name):
    write_tank(tmp_path)
    (tmp_path / name).write_text("mine")
    outcome = cli(*command, "--out", ".")
    assert (outcome.code, name in outcome.err) == (2, True)
    assert (tmp_path / name).read_text() == "mine"


def test_figures_leaves_a_foreign_table_of_checks_alone(tmp_path):
    (tmp_path / "checks.csv").write_text("date,amount\n1,2\n")
    with pytest.raises(pw.InputError, match="not a table of plantwide's checks"):
        pw.figures("explicit-rto", out=tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"structures": {"a\rb": []}}, "one line of text"),
        ({"disturbances": {"d": {"sine": 1.0, "period": 1e-320}}}, "far too short"),
    ],
)
def test_what_could_not_be_run_or_stored_is_refused(changes, message):
    with pytest.raises(pw.InputError, match=message):
        pw.compare(CASE | changes)


def test_a_huge_scenario_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 3)
    (tmp_path / "a.toml").write_text("# long")
    with pytest.raises(pw.InputError, match="GiB"):
        pw.load_scenario(tmp_path / "a.toml")
