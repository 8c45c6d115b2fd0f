"""What the last release offers to programs is still there. The lists beside this file hold it."""

import pytest
import surface
from samples import write_tank

import plantwide as pw


def broken(released, offered):
    """What is gone, and what has become required in something that was there."""
    required = {line for line in (*released, *offered) if line.endswith(" is required")}
    gone = set(released) - set(offered) - required
    owners = {line.partition("(")[0] for line in released}
    demanded = [
        line
        for line in required - set(released)
        if line.partition("(")[0] in owners or line.split()[0] in owners
    ]
    return sorted([*gone, *demanded])


@pytest.mark.parametrize("part", ["python", "blocks", "flags", "names"])
def test_nothing_is_taken_away(part):
    assert broken(surface.pinned(part), getattr(surface, part)()) == []


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda a, b=1, c=2: 0, False),
        (lambda a=0, b=1: 0, False),
        (lambda a, renamed=1: 0, True),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, b: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(function, breaks):
    released = surface.arguments("f", lambda a, b=1: 0)
    assert bool(broken(released, surface.arguments("f", function))) == breaks


@pytest.mark.parametrize("command", surface.commands())
def test_json_keeps_its_keys(command):
    released = [
        line for line in surface.pinned("json") if line.startswith((f"{command}.", f"{command}["))
    ]
    assert released
    assert broken(released, surface.json_keys(command)) == []


def test_a_seed_keeps_its_noise(tmp_path):
    rows = pw.run(write_tank(tmp_path), "simc", seed=7, number=3).trajectory()
    noise = (rows["measured.level"] - rows["h"]).to_numpy()[[0, 1, 2, 1000]]
    assert noise == pytest.approx(
        [0.0119499171, -0.0567012691, -0.0038407257, 0.0132812226], abs=1e-9
    )
