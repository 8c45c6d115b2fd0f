from dataclasses import dataclass

import control
import numpy as np
import pytest
from samples import lags, pi, scenario, step, write_tank
from scipy.optimize import minimize_scalar

import plantwide as pw
from plantwide.study.execution import versions


def test_the_search_finds_the_gain_that_brute_force_does():
    def case(gain):
        return scenario(
            lags(2.0, delay=1.0),
            [pi(gain=gain, integral_time=2.0)],
            disturbances=step(),
            duration=40,
        )

    best = minimize_scalar(lambda gain: pw.run(case(gain)).summary["loss"][0], bounds=(0.3, 2.0))
    tuned = pw.tune(case(0.3), only=["gain"], allow_fragile=True)
    assert tuned.tunings["after"][0] == pytest.approx(best.x, rel=0.02)
    assert tuned.gain[0] == pytest.approx(pw.run(case(0.3)).summary["loss"][0] - best.fun, rel=1e-3)
    before, after = tuned.robustness[["before", "after"]].iloc[0]
    assert 1 < before < 1.3 < after < np.inf
    from_afar = pw.tune(case(0.003), only=["gain"], allow_fragile=True, generations=12)
    assert from_afar.tunings["after"][0] == pytest.approx(best.x, rel=0.02)


@dataclass(frozen=True)
class Feedforward(pw.Block):
    share: pw.Tunable = 0.002

    def __post_init__(self):
        if self.share > self.most:
            raise pw.InputError("share is too large")

    most = 0.6

    def reads(self):
        return ["true.d"]

    def writes(self):
        return ["u"]

    def step(self, state, signals, dt):
        return state, {"u": -self.share * signals["true.d"]}


def test_the_search_ends_where_the_block_refuses_a_value():
    tuned = pw.tune(scenario(lags(2.0), [Feedforward()], disturbances=step()), generations=15)
    assert 0.59 < tuned.tunings["after"][0] <= 0.6  # 1 would cancel the disturbance


@pytest.mark.parametrize("same_code", [True, False])
def test_a_stopped_search_resumes_to_the_same_result(same_code, tmp_path, monkeypatch):
    def tune(**keys):
        return pw.tune(source, "simc", generations=4, search_runs=2, runs=4, **keys)

    def stop_half_way(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    source = write_tank(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        tune(out=tmp_path / "o", threads=1, progress=stop_half_way)
    if not same_code:
        monkeypatch.setattr(versions, "CODE", "other")
    resumed = tune(out=tmp_path / "o", threads=3)
    found = resumed.comparison.about["timing"]["resumed_candidates"]
    assert not list(tmp_path.glob("o/.*"))
    if same_code:
        undisturbed = tune()
        assert 64 < found < resumed.candidates == undisturbed.candidates
        assert resumed.tunings.equals(undisturbed.tunings) and resumed.gain == undisturbed.gain
    else:
        assert found == 0 and any("code has changed" in note for note in resumed.notes)


def test_the_period_of_an_optimizer_is_tuned_and_written_with_its_helpers_keys(tmp_path):
    def case(**keys):
        blocks = [{"block": "ekf"}, {"block": "hybrid-rto", **keys}]
        return pw.load_scenario(write_tank(tmp_path), sample_time=0.5, structures={"rto": blocks})

    keys = {"only": ["period", "offset_time"], "generations": 1, "search_runs": 1, "runs": 2}
    tuned = pw.tune(case(period=8), **keys, out=tmp_path / "o")
    found = dict(zip(tuned.tunings["key"], tuned.tunings["after"], strict=True))
    assert found["period"] <= 3 and tuned.gain[0] > 0
    by_hand = pw.compare(case(**found), runs=2, seed=1).summary["loss"][0]
    stored = pw.compare(tmp_path / "o/scenario.toml", structures=["rto-tuned"], runs=2, seed=1)
    assert stored.summary["loss"][0] == pytest.approx(by_hand)


def test_a_limit_on_violation_is_met_by_backing_off():
    m = pw.Model("pushed")
    y = m.state("y", 0.0)
    m.derivative(y, m.input("u", 0.0) - y)
    m.measure("y", y, noise=0.2)
    m.constrain("high", y)
    m.minimize(-y)
    case = scenario(
        m.build(),
        [pi(gain=1.0, integral_time=1.0)],
        duration=400,
        loss={"tolerance": {"high": 1.0}},
    )
    free, limited = (
        pw.tune(case, only=["setpoint"], max_violation=v, generations=15)
        for v in ({}, {"high": 0.5})
    )
    # With κ = 2 a violation costs as much as backing off, so the best setpoint is the limit itself.
    assert free.tunings["after"][0] == pytest.approx(0, abs=0.02)
    assert limited.tunings["after"][0] < -0.1
    violations = limited.comparison.violations.set_index("structure")["integral"]
    assert 0.3 < violations["only-tuned"] <= 0.5 < violations["only"]
    assert limited.comparison.about["seed"] == 1


def test_the_command_writes_a_scenario_that_runs_from_anywhere(cli, tmp_path):
    write_tank(tmp_path)
    found = cli(
        "tune",
        "tank.toml",
        "--structure",
        "simc",
        "--generations",
        4,
        "--runs",
        16,
        "--out",
        "a/b",
        "--json",
    ).json
    assert found["gain_ci"][0] > 0 and found["structures"][0]["name"] == "simc-tuned"
    again = pw.compare(tmp_path / "a/b/scenario.toml", structures=["simc-tuned"], runs=16, seed=1)
    assert again.summary["loss"][0] == found["structures"][0]["loss"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"structure": "hold"}, "no number to tune"),
        ({"only": ["gian"]}, "did you mean 'gain'"),
        ({"max_violation": {"overflw": 1}}, "did you mean 'overflow'"),
    ],
)
def test_bad_input(tmp_path, keys, message):
    with pytest.raises(pw.InputError, match=message):
        pw.tune(write_tank(tmp_path), **{"structure": "simc", **keys})


def test_a_scenario_of_the_users_is_never_replaced_unasked(tmp_path):
    def tune(out, **keys):
        return pw.tune(source, "simc", generations=1, search_runs=1, runs=2, out=out, **keys)

    source = write_tank(tmp_path).rename(tmp_path / "scenario.toml")
    with pytest.raises(pw.InputError, match=r"such as scenario\.toml"):
        tune(tmp_path, progress=pytest.fail)
    for _ in range(2):
        written = tune(tmp_path / "o").comparison.folder / "scenario.toml"
    assert str(written) in pw.load_results(written.parent).about["command"]
    written.write_text("# edited")
    with pytest.raises(pw.InputError, match="would be replaced"):
        tune(tmp_path / "o")


def test_a_gain_of_the_wrong_sign_is_pointed_out():
    case = scenario(lags(2.0), [pi(gain=-0.1, integral_time=2.0)], disturbances=step())
    assert any("check the gain's sign" in note for note in pw.tune(case, generations=1).notes)


def test_ms_is_kept_at_two_unless_that_is_lifted():
    block = pi(gain=0.5, integral_time=2.0)
    case = scenario(lags(2.0, delay=1.0), [block], disturbances=step(), duration=40)
    robust, fragile = (pw.tune(case, generations=12, allow_fragile=v) for v in (False, True))
    gain, integral_time = robust.tunings.set_index("key")["after"][["gain", "integral_time"]]
    z = control.tf([1, 0], [1], 0.5)
    loop = control.c2d(control.tf([1], [2, 1]), 0.5) / z**2
    loop *= gain * (1 + 0.5 / integral_time / (z - 1))
    assert 1.9 < 1 / np.abs(1 + loop(np.exp(1j * np.linspace(0.01, 3, 2000)))).min() < 2.002
    assert fragile.robustness["after"][0] > 2.2 and fragile.gain[0] > robust.gain[0] > 0


def test_a_loop_that_begins_fragile_gets_no_worse():
    block = pi(gain=1.8, integral_time=9.0)
    case = scenario(lags(2.0, delay=1.0), [block], disturbances=step(), duration=40)
    tuned = pw.tune(case, generations=8)
    before, after = tuned.robustness[["before", "after"]].iloc[0]
    assert 2 < after <= before and tuned.gain[0] > 0


def test_the_search_does_not_take_a_limit_cycle_for_a_gain():
    tuned = pw.tune("cstr-srinivasan", "primal-dual", generations=10, search_runs=2, runs=8)
    found = tuned.comparison.summary.set_index("structure").loc["primal-dual-tuned"]
    assert found["feasible"] and not found["settling"] and found["loss"] > 37  # the ideal RTO's


def test_a_loop_that_begins_unstable_ends_robust():
    block = pi(gain=4.0, integral_time=2.0)
    plant = lags(2.0, lower=-3, upper=3, delay=1.0)
    tuned = pw.tune(scenario(plant, [block], disturbances=step(), duration=40), generations=12)
    assert tuned.robustness["after"][0] <= 2
