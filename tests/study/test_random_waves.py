"""Disturbances that wander or pulse."""

import math

import numpy as np
import pytest
from samples import lags, pi, scenario, trace
from scipy import stats
from scipy.interpolate import CubicHermiteSpline

import plantwide as pw
from plantwide.engine import noise
from plantwide.engine.excursion import Excursion
from plantwide.engine.simulator import Watch
from plantwide.study.setup.setup import Setup

WANDER = {"wander": 0.3, "period": 2.0, "jitter": 0.8, "at": 0.7}
PULSES = {"pulses": -0.35, "period": 2.0, "jitter": 1.5, "at": 0.7}


def uniforms(stream, seed):
    key = noise.keys(seed, np.arange(1), f"wave.d.0.{stream}_bits")
    bits = math.ceil(noise.uniform(key)[0] * (2**31 - 2))
    return np.array([2 * (bits * 48271**k % (2**31 - 1)) / (2**31 - 1) - 1 for k in range(1, 60)])


def spline(event, times, seed=0):
    """The signal as Hermite cubics between its knots. A parabola is such a cubic too."""
    lengths = event["period"] + event["jitter"] * uniforms("length", seed)
    if "wander" in event:
        values = np.r_[0, event["wander"] * uniforms("target", seed)]
        slopes = 0 * values
    else:
        values = event["pulses"] * (np.arange(2 * len(lengths) + 1) % 2)
        slopes = 2 * values / np.r_[1, lengths.repeat(2)]
        lengths = np.c_[lengths, np.full(len(lengths), event.get("fall_time", 0.1))].ravel()
    knots = event["at"] + np.r_[0, lengths.cumsum()]
    during = np.clip(times, event["at"], event.get("until", np.inf))
    return CubicHermiteSpline(knots, values, slopes)(during)


@pytest.mark.parametrize(
    ("event", "sample_time", "seed"),
    [
        (WANDER, 5.0, 2**40),
        (PULSES, 0.31, 1),
        (PULSES | {"fall_time": 0.6, "until": 13.3}, 0.05, 0),
    ],
)
def test_a_wave_is_its_spline_at_any_sample_time(event, sample_time, seed):
    keys = {"disturbances": {"d": event}, "sample_time": sample_time, "seed": seed}
    run = trace(lags(math.inf), [pi(gain=1e-12, integral=False)], **keys)
    assert run["d"].to_numpy() == pytest.approx(spline(event, run.index, seed), abs=1e-9)
    # The plant integrates it, and so shows what it does between the samples.
    fine = np.linspace(0, 20, 200_001)
    assert run["y"].iloc[-1] == pytest.approx(
        np.trapezoid(spline(event, fine, seed), fine), abs=2e-3
    )


def test_the_reference_engine_draws_the_same():
    run = trace(lags(1.0), disturbances={"d": WANDER}, duration=4, engine="reference")
    assert run["d"].to_numpy() == pytest.approx(spline(WANDER, run.index), abs=1e-9)


def paths(event, rows, runs=2000):
    setup = Setup(pw.load_scenario(scenario(lags(1.0), disturbances={"d": event}, duration=40)))
    numbers, watch = (
        np.arange(runs),
        Watch(rows=setup.experiment.timeline.rows[rows], signals=["d"]),
    )
    outcome = setup.simulator("only").simulate(3, numbers, setup.own_values(3, numbers), watch)
    return outcome.recorded[..., 0]


def test_targets_are_uniform_and_independent():
    targets = paths({"wander": 0.3, "period": 2.0}, slice(4, None, 4))
    assert stats.kstest(targets.ravel(), "uniform", (-0.3, 0.6)).pvalue > 0.01
    assert np.abs(np.corrcoef(targets.T) - np.eye(20)).max() < 0.09
    assert abs(np.corrcoef(targets[1:].ravel(), targets[:-1].ravel())[0, 1]) < 0.02


def test_pulses_have_their_mean_and_their_height():
    found = paths(PULSES, slice(30, None)) / -0.35
    # A rise of length h has the area h/3, and a fall of length f has f/2 + f²/(6 h).
    area = 2 / 3 + 0.05 + 0.01 / 6 * math.log(3.5 / 0.5) / 3
    assert found.mean() == pytest.approx(area / 2.1, rel=0.01)
    assert 0 <= found.min() < 1 < found.max() < 1.013


def test_a_wave_is_restless_and_stands_still_when_prolonged():
    keys = scenario(lags(1.0), disturbances={"d": WANDER | {"until": 15}})
    setup, first = Setup(pw.load_scenario(keys)), np.arange(1)
    assert setup.segments.restless.tolist() == [False, True]
    runs = Excursion(setup.simulator("only"), 0, first, setup.own_values(0, first))
    runs.advance(20, ["d"])
    assert runs.held().advance(90, ["d"]) == pytest.approx(float(spline(WANDER, 10.0)), abs=1e-9)


def test_the_fitted_optimum_covers_several_of_many_disturbances():
    m = pw.Model("many")
    d = [m.disturbance(f"d{number}", 1.0) for number in range(16)]
    x, u = m.state("x", 1.0), m.input("u", 1.0)
    m.derivative(x, u - x)
    m.minimize((x - sum(d) / 16) ** 2 + d[0] * d[1] + d[2] ** 2 / d[3])
    events = {"d0": WANDER, "d1": WANDER, "d2": PULSES, "d3": PULSES}
    result = pw.run(scenario(m.build(), disturbances=events))
    run = result.trajectory()
    exact = run["d0"] * run["d1"] + run["d2"] ** 2 / run["d3"]
    assert run["optimal_cost"].to_numpy() == pytest.approx(exact.to_numpy(), abs=1e-5)
    assert abs(run["d0"].corr(run["d1"])) < 0.9
    assert not any("fitted" in note or "cut off" in note for note in result.about["notes"])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"wander": 1}, "needs the key 'period'"),
        (WANDER | {"jitter": 2}, "jitter must be shorter than period"),
        (WANDER | {"fall_time": 1}, "'fall_time' does not go with wander"),
        ({"pulses": 1, "period": 1e-9}, "far too short"),
    ],
)
def test_refusals(event, message):
    with pytest.raises(pw.InputError, match=f"disturbances.d.*{message}"):
        trace(lags(1.0), disturbances={"d": event})
