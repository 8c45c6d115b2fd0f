"""Step tests as loggers save them. Each file in step_tests/ was made from a known model."""

from pathlib import Path

import pytest
from random_steps import doubts

import plantwide as pw

FILES = Path(__file__).parent / "step_tests"
USUAL = (2, 30, 10)


@pytest.mark.parametrize(
    ("name", "options", "model", "notes"),
    [
        ("switched-heater.csv", {}, (50, 100, 8), ["same mean, 0.2, before"]),
        ("heater-already-on.csv", {}, (0.7, 180, 10), ["'heater' at about 0 before"]),
        ("heater-already-on.csv", {"input_before": 0}, (0.7, 180, 10), []),
        ("still-settling.csv", {}, (2, 50, 8), ["does not start at rest"]),
        ("step-at-time-zero.csv", {}, (0.6, 140, 15), ["'Time' is in s", "a step", "duplicate"]),
        ("millis.csv", {}, USUAL, []),
        ("millis.csv", {"time_column": "millis"}, USUAL, []),
        ("units-row-brackets.csv", {}, USUAL, []),
        ("units-row-dashes.csv", {}, USUAL, []),
        ("labview.lvm", {}, USUAL, []),
        ("labview.lvm", {"time_column": "X_Value"}, USUAL, []),
        ("labview-no-x.lvm", {}, USUAL, []),
        ("no-header.csv", {}, USUAL, ["no header", "time from column 1", "is in s"]),
        ("no-time-column.csv", {"sample_time": "5 s"}, USUAL, ["5 s apart"]),
        ("on-off-words.csv", {}, (30, 60, 10), ["'TRUE' as 1"]),
    ],
)
def test_the_model_and_what_was_assumed(name, options, model, notes):
    fit = pw.fit_step_test(FILES / name, **options)
    assert (fit.model, fit.units["time"]) == ("first-order", "s")
    assert (fit.gain, fit.lag, fit.delay) == pytest.approx(model, rel=0.005)
    guess, *said = fit.notes
    assert "for the input" in guess and len(said) == len(notes)
    assert all(part in note for part, note in zip(notes, said, strict=True))


def test_two_heaters(cli):
    command = ("simc", FILES / "two-heaters.csv", "--input", "heater_b")
    found = cli(*command, "--json").json
    (other,) = found["other_inputs"]
    assert (found["output"], other["input"]) == ("temp_b", "heater_a")
    for model, right in ((found, (0.3, 150, 10)), (other, (0.13, 250, 40))):
        assert (model["gain"], model["lag"], model["delay"]) == pytest.approx(right, rel=0.005)
    assert "from heater_a:\n\n    0.13" in cli(*command, "--input", 2).out


def test_an_oscillation():
    fit = pw.fit_step_test(FILES / "oscillating.csv")
    assert (fit.model, doubts(fit)) == ("underdamped", [])
    assert (fit.gain, fit.lag, fit.damping_ratio) == pytest.approx((1, 10, 0.3), rel=0.002)
    assert fit.delay < 0.02


def test_a_form_that_is_forced_is_judged_on_the_better_model():
    said = " ".join(pw.fit_step_test(FILES / "oscillating.csv", model="first-order").notes)
    assert "fits clearly better" in said and "s + 1) has Ms" in said


@pytest.mark.parametrize("model", ["first-order", "second-order", "underdamped", "integrating"])
def test_any_form_can_be_forced(model):
    fit = pw.fit_step_test(FILES / "millis.csv", model=model)
    assert fit.model == model
    assert ("fits clearly better" in " ".join(fit.notes)) == (not model.endswith("order"))


def test_an_earlier_input_that_the_log_contradicts():
    fit = pw.fit_step_test(FILES / "millis.csv", input_before=30)
    assert "check that value" in " ".join(fit.notes)


def test_columns_by_number():
    assert pw.fit_step_test(FILES / "no-header.csv", 2, 3).gain == pytest.approx(2, rel=1e-3)
    assert pw.fit_step_test(FILES / "labview.lvm", "2").output.name == "temp"
