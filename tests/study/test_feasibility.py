from dataclasses import dataclass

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
    assert summary["reason"][1] == "level leaves its bounds by 3.7"


@dataclass(frozen=True)
class Pulse(pw.Block):
    start: pw.Tunable
    samples: pw.Tunable
    height: pw.Tunable

    def reads(self):
        return ["time"]

    def writes(self):
        return ["u"]

    def step(self, state, signals, dt):
        since = signals["time"] - self.start
        return state, {"u": self.height * (since >= 0) * (since < self.samples)}


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("far", [-1.0, -1e30])
def test_a_state_is_held_to_its_bounds_at_every_sample(engine, far):
    m = pw.Model("followers")
    u = m.input("u", 0.0)
    for name, bounds in {"wide": {"upper": 4.0}, "narrow": {"lower": far, "upper": 2.0}}.items():
        x = m.state(name, 0.5, **bounds)
        m.derivative(x, 15 * (u - x))
    m.minimize(u**2)
    cases = {
        Pulse(20, 5, 5.0): "narrow leaves its bounds by 3",
        Pulse(32, 5, 5.0): "narrow leaves its bounds by 3",
        **{Pulse(start, 1, 2.5): "narrow leaves its bounds by 0.5" for start in (0, 7, 8, 9)},
        Pulse(39, 1, 2.5): "narrow leaves its bounds by 0.5",  # only the last row shows it
        Pulse(11, 1, -3.0): "narrow leaves its bounds by 2" if far == -1 else "",
        Pulse(20, 5, 2.004): "",  # within 1 % of the state's size
    }
    structures = {repr(pulse): [pulse] for pulse in cases}
    keys = scenario(m.build(), duration=40, sample_time=1, structures=structures)
    summary = pw.compare(keys, engine=engine).summary.set_index("structure")
    assert {pulse: summary["reason"][repr(pulse)] for pulse in cases} == cases
    assert (summary["feasible"] == (summary["reason"] == "")).all()
