"""What must hold for every built-in plant and scenario."""

import re

import numpy as np
import pytest
import surface

import plantwide as pw
from plantwide.study.execution import records
from plantwide.study.execution.settling import settling


def built_in(kind):
    return pw.catalogue().query("kind == @kind")["name"].tolist()


@pytest.mark.parametrize("name", built_in("plant"))
def test_a_plant_has_a_scenario_and_a_steady_optimum_and_says_where_its_numbers_are_from(name):
    plant = pw.load_plant(name)
    assert pw.load_scenario(name).plant.name == name
    optimum = pw.optimize(plant)
    rates = plant.equations(optimum.x, optimum.u, optimum.d).rates.full()
    assert np.abs(rates).max(initial=0.0) < 1e-7
    assert all(p.note.startswith(("printed", "literature", "our choice")) for p in plant.parameters)


def compiled_settling(setup, simulator, *runs):
    """On the reference engine, the run without noise would take twice as long as the test."""
    return settling(setup, setup.compiled(simulator.loop.blocks), *runs)


@pytest.mark.parametrize("name", built_in("scenario"))
def test_a_seeded_run_keeps_its_signals_and_its_loss_and_the_engines_agree(name, monkeypatch):
    result = surface.seeded(name)
    released = [line for line in surface.pinned("signals") if line.split()[0] == name]
    assert set(released) <= set(surface.signals(name, result))
    compiled = result.summary.set_index("structure")
    # A better default tuning may change a line of losses.txt. Moving code may not.
    # Kaibel's tunings come from the zeros of 371 states, which change with BLAS's rounding.
    within = {"rel": 1e-2, "abs": 1e-3} if name == "kaibel" else {"rel": 1e-3}
    pins = {s: float(loss) for n, s, loss in map(str.split, surface.pinned("losses")) if n == name}
    assert dict(compiled["loss"][list(pins)]) == pytest.approx(pins, **within)

    monkeypatch.setattr(records, "settling", compiled_settling)
    some = list(result.about["tunings"])[::-6]  # It takes that engine ten seconds for each.
    reference = pw.compare(surface.shortened(name), structures=some, runs=1, engine="reference")
    reference = reference.summary.set_index("structure")
    assert not compiled["failed"].any()
    floor = 1e-3 * compiled["loss"].abs().max()
    for structure, loss in reference["loss"].items():
        allowed = 1e-3 * (abs(loss) if abs(loss) > floor else floor)
        assert compiled.loc[structure, "loss"] == pytest.approx(loss, abs=allowed)
        assert compiled.loc[structure, "feasible"] == reference.loc[structure, "feasible"]


@pytest.mark.parametrize("name", built_in("block"))
def test_a_block_explains_each_of_its_keys(name):
    (description,) = (found for found in pw.describe(name) if found.kind == "block")
    keys = description.tables["keys"]["key"] if description.tables else []
    inherited = pw.describe("pi")[0].text if name == "pid" else ""
    explained = re.findall(r"`(\w+)(?: = [^`]*)?`", description.text + inherited)
    assert [key for key in keys if key not in explained] == []
