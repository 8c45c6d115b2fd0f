"""What is too long, too deep or too large is thinned or refused, and nothing grows without end."""

import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import TANK_SCENARIO, lags, pi, scenario, step, write_tank

import plantwide as pw
from plantwide import cache
from plantwide.engine import columns
from plantwide.study.execution import kept_rows, spec
from plantwide.study.setup import disturbance_profile, stretches


def limit_to(monkeypatch, most):
    monkeypatch.setattr(kept_rows, "_MOST_BYTES", most)
    monkeypatch.setattr(kept_rows, "_LEAST_BYTES", most)


def test_thinning_changes_nothing_but_the_trajectories(tmp_path, monkeypatch):
    whole = pw.compare(path := write_tank(tmp_path), runs=20)
    limit_to(monkeypatch, 50_000)
    thin = pw.compare(path, runs=20, out=tmp_path / "o")
    for table in ("summary", "runs", "pairs", "violations", "segments", "bands"):
        pd.testing.assert_frame_equal(getattr(thin, table), getattr(whole, table), check_exact=True)
    assert not whole.about["notes"]
    (note,) = thin.about["notes"]
    rows, all_rows = thin.trajectory("simc", 2), whole.trajectory("simc", 2)
    stride = round(rows["time"][1] / all_rows["time"][1])
    assert f"one sample in {stride}," in note
    expected = pd.concat([all_rows[:-1][::stride], all_rows[-1:]], ignore_index=True)
    pd.testing.assert_frame_equal(rows, expected, check_exact=True)
    assert (tmp_path / "o" / "trajectories.npz").stat().st_size < 60_000
    assert len(pw.run(path, "simc").trajectory()) == len(all_rows)


def test_the_limit_covers_the_csv_of_a_single_run(tmp_path, monkeypatch):
    limit_to(monkeypatch, 50_000)
    pw.compare(write_tank(tmp_path), runs=1, structures=["simc"], out=tmp_path / "o")
    assert sum(path.stat().st_size for path in tmp_path.glob("o/traject*")) < 55_000


def test_thinned_runs_that_all_fail_still_have_bands(monkeypatch):
    limit_to(monkeypatch, 2000)
    result = pw.compare(scenario(lags(-1.0), duration=200, disturbances=step()))
    assert result.summary["failed"][0] == 1
    assert result.bands["p50"].notna().any()


def test_memory_grows_little_with_the_length_of_the_runs(monkeypatch):
    limit_to(monkeypatch, 100_000)
    structures = {f"pi{gain}": [pi(gain=gain / 10, integral_time=5)] for gain in range(1, 4)}
    keys = scenario(lags(1.0, 2.0, noise=0.1), structures=structures, disturbances=step())
    pw.compare(keys, runs=3)
    tracemalloc.start()
    try:
        pw.compare(keys | {"duration": 250_000}, runs=3, threads=1)
        assert tracemalloc.get_traced_memory()[1] < 100 * 500_000  # bytes a sample
    finally:
        tracemalloc.stop()


def test_a_table_in_parts_gives_the_same_study(tmp_path, monkeypatch):
    whole = pw.compare(path := write_tank(tmp_path), runs=4)
    monkeypatch.setattr(columns, "_WHOLE_VALUES", 0)
    monkeypatch.setattr(stretches, "_TICKS_AT_ONCE", 8)
    monkeypatch.setattr(spec, "_ROWS_AT_ONCE", 100)
    monkeypatch.setattr("plantwide.engine.simulator._LEG_TICKS", 37)
    parts = pw.compare(path, runs=4)
    assert parts.about["id"] == whole.about["id"]
    assert parts.trajectories.equals(whole.trajectories)


@given(st.lists(st.floats() | st.integers(0, 70_000), min_size=1), st.integers(1, 40), st.data())
def test_a_column_gives_back_its_numbers_bit_for_bit(numbers, repeats, data):
    values = np.repeat(np.array(numbers, dtype=float), repeats)
    first = data.draw(st.integers(0, len(values) - 1))
    last = data.draw(st.integers(first + 1, len(values)))
    part = columns.Column.of(values, len(values)).between(first, last)
    assert part.astype(float).tobytes() == values[first:last].tobytes()


def test_a_run_that_cannot_fit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(spec, "Setup", None)
    with pytest.raises(pw.InputError, match=r"duration: run keeps every row.*use compare"):
        pw.run(scenario(lags(*[1.0] * 20), duration=5e6))


def test_the_signals_of_blocks_count_too(monkeypatch):
    keys = scenario(lags(1.0), [pi()])
    monkeypatch.setattr(kept_rows, "MOST_VALUES_OF_A_RUN", pw.run(keys).trajectory().size - 42)
    with pytest.raises(pw.InputError, match="run keeps every row"):
        pw.run(keys)


DEEP, HUGE = "nested over 32 levels", "is too large"
TOO_MUCH = {
    "lists": ("arguments.a = " + "[" * 5000 + "]" * 5000, DEEP),
    "fewer lists": ("arguments.a = " + "[" * 200 + "]" * 200, "arguments.a[1][1]"),
    "tables": ("arguments = " + "{a = " * 2000 + "1" + "}" * 2000, DEEP),
    "dotted key": ("arguments" + ".a" * 100_000 + " = 1", "line 1 (arguments.a.a"),
    "header": ("[arguments" + '."a"' * 3000 + "]", DEEP),
    "inline key": ("arguments = {a" + ".a" * 3000 + " = 1}", DEEP),
    "digits": ("seed = " + "9" * 5000, "line 1 (seed = 999"),
    "hexadecimal": ("format = 0x" + "f" * 5000, f"format: an integer of over 30 digits {HUGE}"),
    "time": ("sensors.level.period = " + "9" * 400, "sensors.level.period: an integer"),
    "negative": ("parameters.k = -" + "9" * 400, HUGE),
    "runs": ("runs = " + "9" * 100, "runs: got an integer of over 30 digits"),
}


@pytest.mark.parametrize("kind", TOO_MUCH)
def test_toml_that_is_too_much_is_refused(kind, cli, tmp_path):
    line, message = TOO_MUCH[kind]
    refused = cli("compare", write_tank(tmp_path, scenario=f"{line}\n{TANK_SCENARIO}"))
    assert refused.code == 2
    assert message in refused.err
    assert len(refused.err) < 400


def test_keys_that_hold_themselves():
    keys = scenario("parallel-units")
    keys["arguments"] = keys
    with pytest.raises(pw.InputError, match=DEEP):
        pw.load_scenario(keys)


def test_the_kernel_cache_drops_the_least_recently_used(tmp_path, monkeypatch):
    monkeypatch.setenv("PLANTWIDE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    (mine := tmp_path / "mine.kernel").write_bytes(bytes(9000))
    for age, name in enumerate("abc"):
        cache.keep("kernel", name, bytes(1000))
        os.utime(cache._path("kernel", name), (1e9 + age, 1e9 + age))
    assert cache.load("kernel", "a") == bytes(1000)
    cache.keep("kernel", "d", bytes(1000))
    assert [name for name in "abcd" if cache.load("kernel", name)] == ["a", "c", "d"]
    assert mine.exists()


def test_a_kernel_that_another_process_removes_or_holds_is_no_error(tmp_path, monkeypatch):
    def gone(*_, **__):
        raise FileNotFoundError

    monkeypatch.setenv("PLANTWIDE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    with monkeypatch.context() as patch:
        for name in ("unlink", "utime"):
            patch.setattr(os, name, gone)
        cache.keep("kernel", "a", b"code")
        assert cache.load("kernel", "a") == b"code"


@pytest.mark.parametrize(
    "call",
    [
        lambda huge: pw.compare("parallel-units", runs=huge),
        lambda huge: pw.sweep("parallel-units", "noise", [1, huge]),
        lambda huge: pw.load_scenario("parallel-units", duration=huge),
        lambda huge: lags(1.0).with_values({"d": huge}),
        lambda huge: pw.Model("a").state("x", huge),
    ],
)
def test_a_huge_integer_from_python(call):
    with pytest.raises(pw.InputError, match="an integer of over 30 digits"):
        call(10**5000)


def test_a_huge_run_of_sizes(cli):
    refused = cli("select", "evaporator", "--size", f"2..{10**20}")
    assert (refused.code, "--size" in refused.err) == (2, True)


def test_a_manifest_that_is_nested_too_deeply(tmp_path):
    (tmp_path / "result.json").write_text("[" * 100_000)
    with pytest.raises(pw.InputError, match="does not hold whole results"):
        pw.load_results(tmp_path)


@pytest.mark.parametrize("level", [0.4, {"uniform": [0.2, 0.6]}])
def test_a_script_too_long_to_hold_gives_the_same_runs(monkeypatch, level):
    events = [{"at": 2, "ramp_to": level, "over": 7.3}, {"at": 12, "sine": 0.2, "period": 9}]
    keys = scenario(lags(1.0, noise=0.1), structures={"pi": [pi()]}, disturbances={"d": events})
    held = pw.compare(keys, runs=3)
    monkeypatch.setattr(disturbance_profile, "_MOST_HELD", 0)
    monkeypatch.setattr(columns, "_WHOLE_VALUES", 0)
    monkeypatch.setattr(stretches, "_TICKS_AT_ONCE", 16)
    computed = pw.compare(keys, runs=3)
    assert computed.about["optimum_error"] < 1e-6
    pd.testing.assert_frame_equal(computed.trajectories, held.trajectories, atol=1e-7)
    pd.testing.assert_frame_equal(computed.runs, held.runs, atol=1e-6)


def test_a_moving_script_takes_little_more_memory_than_a_step(monkeypatch):
    limit_to(monkeypatch, 100_000)
    monkeypatch.setattr(disturbance_profile, "_MOST_HELD", 1000)
    peaks = []
    for event in ({"at": 1, "step_to": 0.2}, {"at": 1, "sine": 0.2, "period": 900}):
        keys = scenario(lags(1.0), duration=4e5, sample_time=1, disturbances={"d": [event]})
        tracemalloc.start()
        pw.compare(keys)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
