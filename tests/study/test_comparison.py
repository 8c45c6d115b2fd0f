import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import lags, pi, scenario, step
from scipy import stats

import plantwide as pw

STRUCTURES = {
    "hold": [],
    "slow": [pi(gain=0.5, integral_time=3.0)],
    "fast": [pi(gain=2.0, integral_time=3.0)],
}
NOISY = scenario(lags(3.0, noise=0.2), structures=STRUCTURES, disturbances=step())
TABLES = ("summary", "runs", "pairs", "violations", "segments", "bands", "trajectories")


@pytest.fixture(scope="module")
def result():
    return pw.compare(NOISY, runs=150, threads=2)


def assert_same(one, other):
    for table in TABLES:
        pd.testing.assert_frame_equal(
            getattr(one, table),
            getattr(other, table),
            check_exact=True,
            check_dtype=False,
            check_index_type=False,
        )


def test_intervals_are_students_and_differences_are_paired(result):
    losses = result.runs.pivot(index="run", columns="structure", values="loss")
    summary = result.summary.set_index("structure")
    assert list(summary.index) == ["fast", "slow", "hold"]
    own = stats.ttest_1samp(losses["slow"], 0).confidence_interval()
    paired = stats.ttest_rel(losses["slow"], losses["fast"]).confidence_interval()
    found = summary.loc["slow", ["loss_low", "loss_high", "behind_low", "behind_high"]]
    assert found.tolist() == pytest.approx([*own, *paired])
    assert result.segments.groupby("structure")["loss"].sum()["slow"] == pytest.approx(
        summary.loc["slow", "loss"]
    )


def test_bands_are_percentiles_over_the_runs(result):
    bands = result.bands.query("structure == 'slow' and signal == 'total.loss'").iloc[-1]
    losses = result.runs.query("structure == 'slow'")["loss"]
    assert bands[["p5", "p50", "p95"]].tolist() == pytest.approx(np.percentile(losses, [5, 50, 95]))


def test_threads_and_other_structures_change_nothing_and_a_run_can_be_replayed(result):
    assert_same(result, pw.compare(NOISY, runs=150, threads=1))
    expected = result.runs.query("structure == 'slow'")["loss"].tolist()
    assert pw.compare(NOISY, runs=20, structures=["slow"]).runs["loss"].tolist() == expected[:20]
    assert pw.run(NOISY, "slow", number=141).summary["loss"][0] == expected[141]
    assert pw.run(NOISY, "slow", seed=1).summary["loss"][0] != expected[0]


def test_a_difference_within_the_noise_is_a_tie():
    structures = {name: [pi(cv=name, gain=1.0, integral_time=3.0)] for name in ("y", "x1")}
    keys = {
        "structures": {**structures, "hold": []},
        "noise": {"y": 0.1, "x1": 0.1},
        "disturbances": step(),
    }
    case = pw.load_scenario(scenario(lags(3.0), **keys))
    ranks = [list(pw.compare(case, seed=seed).summary["rank"]) for seed in range(40)]
    # A 95 % interval tells two equals apart once in twenty times.
    assert ranks.count([1, 1, 3]) >= stats.binom.ppf(0.001, len(ranks), 0.95)


def test_failed_ranks_below_infeasible_and_that_below_feasible_whatever_the_loss():
    structures = {
        "wild": [pi(gain=-9.0, integral_time=3.0)],
        "hold": [],
        "far": [pi(gain=2.0, integral_time=3.0, setpoint=-3.0)],
    }
    plant = lags(3.0, limit=0.5, lower=-np.inf, upper=np.inf)
    summary = pw.compare(scenario(plant, structures=structures, disturbances=step(at=1))).summary
    assert list(summary["structure"]) == ["far", "hold", "wild"]
    assert list(summary["feasible"]) == [True, False, False]
    assert summary["loss"][0] > summary["loss"][1]
    assert "high is 0.49" in summary["reason"][1] and "x1" in summary["reason"][2]


def test_tolerance_and_peak_limit_come_from_the_scenario():
    def reason(blocks, **loss):
        return pw.run(
            scenario(lags(3.0, limit=0.1), blocks, disturbances=step(), loss=loss)
        ).summary["reason"][0]

    assert reason([], tolerance={"high": 1.0}) == reason(STRUCTURES["fast"]) == ""
    assert "high peaks" in reason(STRUCTURES["fast"], peak={"high": 0.05})


def test_results_load_again_whole_and_text_stays_text(tmp_path):
    structures = dict(zip(["=1+1", "NA", "007"], STRUCTURES.values(), strict=True))
    stored = pw.compare({**NOISY, "structures": structures}, runs=5, seed=4, out=tmp_path)
    loaded = pw.load_results(tmp_path)
    assert_same(stored, loaded)
    assert loaded.to_dict() == stored.to_dict()
    assert (loaded.about["format"], loaded.about["seed"], loaded.about["scenario"]["duration"]) == (
        1,
        4,
        20,
    )
    assert "casadi" in loaded.about["versions"]
    assert ",'=1+1," in (tmp_path / "summary.csv").read_text()


def test_another_study_is_not_overwritten_unasked(tmp_path):
    for _ in range(2):
        pw.compare(NOISY, runs=2, out=tmp_path)
    with pytest.raises(pw.InputError, match="holds other results"):
        pw.compare({**NOISY, "plant": lags(4.0, noise=0.2)}, runs=2, out=tmp_path)
    pw.compare(NOISY, runs=3, out=tmp_path, overwrite=True)
    assert len(pw.load_results(tmp_path).runs) == 9


def test_damaged_or_newer_results_are_refused(tmp_path):
    pw.run(NOISY, "hold", out=tmp_path)
    (tmp_path / "bands.npz").write_bytes(b"PK")
    with pytest.raises(pw.InputError, match="does not hold whole results"):
        pw.load_results(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(pw.InputError, match="newer"):
        pw.load_results(tmp_path)


def test_files_of_format_1_still_open():
    folder = Path(__file__).parent / "format_1"
    stored, again = (
        pw.load_results(folder / "results"),
        pw.compare(folder / "scenario.toml", noise=0),
    )
    assert list(stored.summary["structure"]) == list(again.summary["structure"])
    assert stored.summary["loss"].to_numpy() == pytest.approx(
        again.summary["loss"].to_numpy(), rel=1e-3
    )
    assert stored.trajectory()["h"].to_numpy() == pytest.approx(
        again.trajectory()["h"].to_numpy(), rel=1e-3
    )
    assert set(pw.plot(stored)) == {"trajectories", "accumulated-loss", "losses"}
