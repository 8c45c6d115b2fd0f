import pytest
from samples import lags, pi, scenario

import plantwide as pw

STRUCTURES = {"hold": [], "control": [pi(gain=8.0, integral_time=1.0)]}


def feasible(disturbance):
    keys = {
        "structures": STRUCTURES,
        "disturbances": {"d": disturbance},
        "loss": {"tolerance": {"high": 0.03}},
    }
    result = pw.compare(scenario(lags(2.0, limit=0.0), duration=100, sample_time=0.05, **keys))
    return dict(zip(result.summary["structure"], result.summary["feasible"], strict=True)), result


def test_a_segment_too_short_to_settle_in_is_not_judged_and_the_result_says_so():
    verdict, result = feasible([{"at": 10, "step_to": 1.0}, {"at": 10.5, "step_to": 1.001}])
    assert verdict == {"control": True, "hold": False}
    assert "segments from 10 s" in result.about["notes"][0]


@pytest.mark.parametrize("kind", ["log", "sine"])
def test_where_nothing_settles_the_whole_segment_counts(kind, tmp_path):
    (tmp_path / "d.csv").write_text("time,d\n0,0\n10,0\n11,1\n40,1\n41,-1\n100,-1\n")
    log, sine = {"file": str(tmp_path / "d.csv"), "column": "d"}, {"sine": 1.0, "period": 50}
    verdict, result = feasible(log if kind == "log" else sine)
    assert verdict == {"control": True, "hold": False}
    assert "on average from 0 to 100 s" in result.summary["reason"][1]


def test_a_state_that_leaves_its_bounds_is_infeasible_though_that_pays():
    m = pw.Model("drum")
    level, out = m.state("level", 1.0, upper=3.0), m.input("u", 0.5)
    m.derivative(level, m.disturbance("d", 0.5) - out)
    m.measure("y", level)
    m.minimize(out)
    keys = {
        "structures": {"hold": [], "level": [pi(setpoint=1.0)]},
        "disturbances": {"d": [{"at": 1, "step_to": 0.8}]},
    }
    summary = pw.compare(scenario(m.build(), sample_time=0.1, **keys)).summary
    assert list(summary["structure"]) == ["level", "hold"]
    assert summary["reason"][1] == "level leaves its bounds by 3.67"
