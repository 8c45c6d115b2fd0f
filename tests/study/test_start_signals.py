"""A run that starts at given values of some signals."""

import pytest
from samples import trace

import plantwide as pw


def two_feeds():
    """x = a + b at steady state. For a given x, the cheapest feeds have a = 2 b."""
    m = pw.Model("two feeds")
    a, b = (m.input(name, 1.0, lower=0, upper=10) for name in "ab")
    x = m.state("x", 1.0)
    m.derivative(x, a + b - x)
    m.measure("y", 10 * x)
    m.minimize(a**2 + 2 * b**2 - 4 * x)
    return m.build()


@pytest.mark.parametrize(
    ("signals", "feeds"),
    [({"x": 6}, [4, 2]), ({"y": 15}, [1, 0.5]), ({"a": 5}, [5, 1]), ({"a": 1, "y": 40}, [1, 3])],
)
def test_it_rests_at_the_cheapest_such_steady_state(signals, feeds):
    run = trace(two_feeds(), start={"signals": signals}, duration=2, engine="reference")
    for row in run[["a", "b", "x"]].to_numpy():
        assert row == pytest.approx([*feeds, sum(feeds)], abs=1e-6)


@pytest.mark.parametrize(
    ("signals", "message"),
    [({"yy": 1}, "did you mean 'y'"), ({"a": 11}, "outside the input's limits"), ({"x": 30}, "")],
)
def test_refusals(signals, message):
    with pytest.raises(pw.PlantwideError, match=f"start.signals: .*{message}"):
        trace(two_feeds(), start={"signals": signals})


def test_the_controllers_start_there_too_and_meet_the_script_as_a_step():
    m = pw.Model("blend")
    x, u, feed = m.state("x", 0.0), m.input("u", 2.0, lower=0, upper=9), m.disturbance("feed", 1.0)
    m.derivative(x, u - 2 * feed - x)
    m.measure("feed", feed)
    m.minimize(x**2)
    limiter = {"block": "rate-limiter", "input": "feed", "output": "slow", "rate": 0.5}
    blocks = [limiter, {"block": "formula", "output": "watched", "value": "slow"}]
    start = {"signals": {"x": 0.0}, "disturbances": {"feed": 1.0}}
    run = trace(m.build(), blocks, start=start, disturbances={"feed": 3.0}, duration=2)
    assert run["slow"].tolist() == pytest.approx([1.25, 1.5, 1.75, 2.0, 2.25])
