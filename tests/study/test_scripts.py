"""Disturbance scripts, mismatch, starts, and the optimum that follows them."""

import numpy as np
import pytest
from samples import lags, scenario, trace

import plantwide as pw

REACTOR = pw.load_plant("williams-otto")


def test_a_row_holds_the_values_at_its_own_time():
    events = [
        {"at": 1, "step_to": 2.0},
        {"at": 2, "ramp_to": 6.0, "over": 4},
        {"at": 4, "ramp_to": 0.0, "over": "2 s"},
        {"at": 7, "sine": 1.0, "period": 2, "until": 8.2},
    ]
    d = trace(lags(), disturbances={"d": events}, duration=9.2)["d"]
    assert d[[0, 0.5, 1, 3, 4, 5, 6, 7.5, 8.5, 9.2]].tolist() == pytest.approx(
        [0, 0, 2, 3, 4, 2, 0, 1, 0, 0]
    )
    assert len(d) == 20


def test_a_sine_faster_than_the_samples_is_not_aliased():
    result = pw.run(scenario(lags(), disturbances={"d": {"sine": 2.0, "period": 0.5}}))
    assert result.summary["loss"][0] == pytest.approx(2.0 * 20, rel=1e-5)


def test_a_log_is_followed_between_samples(tmp_path):
    (tmp_path / "feed.csv").write_text("time,FI-101\n0,0\n1.2,3\n1.3,0\n20,0\n")
    log = {"file": str(tmp_path / "feed.csv"), "column": "FI-101"}
    assert pw.run(scenario(lags(), disturbances={"d": log})).summary["loss"][0] == pytest.approx(
        3 * 1.3
    )


def test_the_optimum_along_a_ramp_is_ipopts():
    ramp = {"F_A": [{"at": 10, "ramp_to": 1.0, "over": 2000}]}
    rows = trace(REACTOR, [{"block": "ideal-rto"}], disturbances=ramp, duration=2100, sample_time=1)
    for _, row in rows.iloc[::190].iterrows():
        optimum = pw.optimize(REACTOR.with_values({"F_A": row["F_A"]}))
        assert row["optimal_cost"] == pytest.approx(optimum.cost, abs=1e-6)
        assert row[["F_B", "T_r"]].to_numpy() == pytest.approx(optimum.u, abs=1e-4)


@pytest.mark.parametrize(("draw", "square"), [({"normal": [1, 2]}, 5), ({"uniform": [0, 3]}, 3)])
def test_levels_drawn_per_run_have_their_distribution(draw, square):
    result = pw.compare(
        scenario(lags(), disturbances={"d": [{"at": 10, "step_to": draw}]}), runs=4000
    )
    row = result.summary.iloc[0]
    assert (
        abs(row["loss"] - 10 * square) < 1.5 * (row["loss_high"] - row["loss"]) < 0.1 * row["loss"]
    )


def test_a_drift_has_its_spread_and_memory():
    d = trace(lags(), disturbances={"d": {"drift": 0.7, "time_constant": 2}}, duration=20000)["d"]
    assert d.iloc[0] == 0 and d.std() == pytest.approx(0.7, rel=0.04)
    assert d.autocorr(4) == pytest.approx(np.exp(-1), abs=0.03)


def test_each_run_starts_at_its_own_optimum():
    keys = {
        "disturbances": {"F_A": {"uniform": [1.0, 2.2]}},
        "mismatch": {"a2": {"normal": [7.2e8, 3e7]}},
    }
    result = pw.compare(scenario(REACTOR, duration=1000, sample_time=10, **keys), runs=30)
    assert result.trajectories["F_B"].round(6).nunique() == 3
    assert result.runs["loss"].abs().max() < 1e-5 * 75 * 1000


def test_the_fitted_optimum_of_a_drift_across_regions_is_within_a_percent_of_the_loss():
    script = {"F_A": [{"at": 0, "step_to": 1.6}, {"drift": 0.25, "time_constant": "1 h"}]}
    changed = pw.load_scenario("williams-otto", disturbances=script, duration="4 h")
    result = pw.compare(changed, runs=16, structures=["ideal-rto", "constraints-only"])
    rows = result.trajectory("ideal-rto").iloc[::120]
    exact = [pw.optimize(REACTOR.with_values({"F_A": feed})) for feed in rows["F_A"]]
    assert len({optimum.active for optimum in exact}) == 2
    miss = np.abs(rows["optimal_cost"] - [optimum.cost for optimum in exact]).mean() * 4 * 3600
    assert max(miss, result.about["optimum_error"]) < 1e-3 * result.summary["loss"].abs().min()
    assert rows["T_r"].to_numpy() == pytest.approx([optimum.u[1] for optimum in exact], abs=1e-2)


def test_mismatch_changes_the_plant_but_not_the_controllers_model():
    blocks = [{"block": "pi", "cv": "y", "mv": "u"}]
    result = pw.run(scenario(lags(4.0), blocks, mismatch={"tau1": 9.0}))
    assert result.about["tunings"]["only"][0]["process_lag"] == pytest.approx(4.0)
    y = trace(lags(4.0), mismatch={"tau1": 9.0}, start={"states": {"x1": 1.0}})["y"]
    assert y[9.0] == pytest.approx(np.exp(-1), rel=1e-5)


def test_other_starts():
    keys = {"mismatch": {"a1": 1.5e6}, "disturbances": {"F_A": 1.3}}
    start = {"optimum_of": "model", "disturbances": {"F_A": 1.8275}}
    first = trace(REACTOR, start=start, **keys).iloc[0]
    assert first[["F_B", "T_r", "F_A"]].tolist() == pytest.approx(
        [4.38939, 353.6463, 1.3], rel=1e-6
    )
    assert trace(lags(1.0), start={"inputs": {"u": 2.0}})["y"].tolist() == pytest.approx([2.0] * 41)


def test_a_state_bound_that_holds_the_optimum_back_is_charged_like_a_constraint():
    m = pw.Model("bounded")
    x = m.state("x", 0.5, upper=1.0)
    m.derivative(x, m.input("u", 0.5) - x)
    m.minimize(-x)
    result = pw.run(scenario(m.build(), start={"inputs": {"u": 1.5}, "states": {"x": 1.5}}))
    assert result.summary[["loss", "raw_loss"]].iloc[0].tolist() == pytest.approx([10, -10])
    assert "x.upper" in result.summary["reason"][0]
