"""The published structures on Tennessee Eastman, against runs of Downs and Vogel's Fortran."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import plantwide as pw
from plantwide.engine.simulator import Watch
from plantwide.study.setup.setup import Setup

PAGE = Path(__file__).parents[2] / "docs" / "tennessee-eastman.md"
LINES = re.findall(r"^# (IDV\d+):.*\n((?:\w.*\n)+)", PAGE.read_text("utf-8"), re.M)
SWITCHES = {name: {"disturbances": {}} | tomllib.loads(lines) for name, lines in LINES}


def without_overrides(blocks):
    """Ricker's structure up to its overrides, which the Fortran runs did not have."""
    first = next((i for i, block in enumerate(blocks) if block.get("mv") == "cut"), len(blocks))
    plain = {"value": "100 * rate_sp / 22.89 + trim"}
    return [block | plain if block.get("output") == "Fp" else block for block in blocks[:first]]


def quiet_run(setup, structure):
    """The cost and the reactor's pressure over a run, and what ended it early, if anything did."""
    watch = Watch(rows=setup.experiment.timeline.rows[::10], signals=["cost", "XMEAS7"])
    outcome = setup.simulator(structure).simulate(0, np.arange(1), {}, watch)
    return *outcome.recorded[0].T, outcome.failures.get(0)


def as_in_the_fortran(switch):
    source = pw.load_scenario("tennessee-eastman").source
    start = source["start"] | {"signals": source["start"]["signals"] | {"XMV5": 1, "XMV9": 1}}
    structures = {name: without_overrides(b) for name, b in source["structures"].items()}
    changes = {"start": start, "structures": structures, **SWITCHES[switch]}
    return Setup(pw.load_scenario("tennessee-eastman", **changes), noise_scale=0.0)


def test_the_page_switches_on_all_twenty():
    assert list(SWITCHES) == [f"IDV{number}" for number in range(1, 21)]
    for keys in SWITCHES.values():
        scenario = pw.load_scenario("tennessee-eastman", **keys)
        assert scenario.document.disturbances or scenario.document.actuators


@pytest.mark.parametrize(
    ("switch", "expected"),
    [
        ("IDV1", {"ricker": (112.6, 2811), "larsson": (112.3, 2806)}),
        ("IDV2", {"ricker": (172.1, 2805), "larsson": (170.7, 2806)}),
    ],
)
def test_mean_cost_and_peak_pressure(switch, expected):
    setup = as_in_the_fortran(switch)
    for structure, (mean, peak) in expected.items():
        cost, pressure, ended = quiet_run(setup, structure)
        assert ended is None
        # The last digit: starting 0.03 mol % of G away moves these means by up to 0.09.
        assert cost.mean() == pytest.approx(mean, abs=0.1)
        assert pressure.max() == pytest.approx(peak, abs=0.5)


def test_without_the_a_feed_the_stripper_runs_dry():
    setup = as_in_the_fortran("IDV6")
    for structure, hours in {"ricker": 7.1, "larsson": 7.5}.items():
        ended = quiet_run(setup, structure)[2]
        assert (ended.signal, round(ended.time, 1)) == ("stripper_level_low", hours)


def test_the_scenario_starts_at_rest_and_all_three_ride_out_the_loss_of_c():
    result = pw.compare(pw.load_scenario("tennessee-eastman", **SWITCHES["IDV7"]), runs=2)
    summary = result.summary.set_index("structure")
    assert summary["feasible"].to_dict() == {"ricker": True, "larsson": True, "braatz": True}
    for structure in summary.index:
        first = result.trajectory(structure).iloc[0]
        assert first[["XMEAS7", "XMEAS9", "XMEAS17"]].tolist() == pytest.approx(
            [2800, 122.9, 22.89]
        )
