import tomllib
from pathlib import Path

import pytest

import plantwide as pw
from plantwide.scenarios.measurement_selection import (
    column_drift,
    column_dynamics,
    column_subsets,
    evaporator,
    kaibel,
    small_cases,
)

DIFFERING = tomllib.loads(Path(__file__).with_name("measurement_selection.toml").read_text("utf-8"))


@pytest.mark.parametrize(
    ("case", "reproduce", "count"),
    [
        ("small_cases", lambda: small_cases.reproduce(random_cases=3), 19),
        ("evaporator", evaporator.reproduce, 87),
        ("column_subsets", lambda: column_subsets.reproduce(sizes=[2, 3, 4, 41]), 34),
        ("column_drift", column_drift.reproduce, 29),
    ],
    ids=list(DIFFERING),
)
def test_what_differs_from_print_and_that_each_difference_has_a_cause(case, reproduce, count):
    checks = reproduce().checks
    differing = [check for check in checks if not check.matches]
    assert len(checks) == count
    assert [check.item for check in differing] == DIFFERING[case]
    assert all(check.note for check in differing)


@pytest.mark.parametrize(
    ("disturbance", "peak", "final"), [("F", 0.06244, 0), ("qF", 0.003932, 0.00076)]
)
def test_the_combined_temperatures_in_closed_loop(disturbance, peak, final):
    gains = column_dynamics.GAINS["combined"]
    cost = column_dynamics.closed_loop(
        pw.load_plant("column-a"), column_dynamics.COMBINED, gains, {disturbance: 1.0}, 150.0
    )["cost"]
    assert cost.max() == pytest.approx(peak, rel=0.02)
    assert cost.iloc[-1] == pytest.approx(final, rel=0.02, abs=1e-8)


def test_every_case_of_the_kaibel_column_is_proven():
    table = kaibel.table_3_3(pw.local_model(pw.optimize(pw.load_plant("kaibel"))))
    assert table["proven"].all()
    assert table["measurements"][2] == "T7, T15, T28, T32, T49, T65"
    best = [1567, 1295, 1141, 399, 1567, 7680, 5004, 3517, 2304]
    assert (1e6 * table["loss"]).tolist() == pytest.approx(best, rel=5e-4)
    assert table["our_loss_of_printed_subset"][0] == pytest.approx(0.08683, rel=5e-4)
