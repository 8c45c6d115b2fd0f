"""The regulatory layer that the league puts beneath every method."""

from pathlib import Path

import pytest

import plantwide as pw
from plantwide.design.league.methods import METHODS, Regulation
from plantwide.study.setup.setup import Setup

REACTOR = str(Path(__file__).parents[2] / "examples/runaway_reactor.py")


def regulation(source, **keys):
    return Regulation(Setup(pw.load_scenario(source, **keys)))


def test_every_method_keeps_the_loops_that_the_structures_share():
    found = regulation("evaporator")
    assert [(loop["cv"], loop["mv"]) for loop in found.alone()] == [("L2", "F3"), ("X2", "F2")]
    for method in METHODS.values():
        assert all(tables[:2] == found.alone() for tables in found.structures(method))


def test_cascades_come_whole_and_only_setpoints_of_economic_worth_are_moved():
    scenario = pw.load_scenario("tennessee-eastman", duration="1 h", disturbances={})
    found = regulation(scenario)
    assert found.alone() == list(scenario.document.structures["larsson"])
    rto, feedback = (next(found.structures(METHODS[n]))[-1] for n in ("hybrid-rto", "primal-dual"))
    assert set(rto["setpoints"]) == {"XMEAS5", "XMEAS9", "XMEAS31"}
    assert rto["inputs"] == ["XMV5", "XMV9"]  # the agitator changes nothing but the coolant
    assert feedback["inputs"] == [*rto["inputs"], *(f"setpoint.{n}" for n in rto["setpoints"])]


@pytest.mark.parametrize("method", ["primal-dual", "equation-solver"])
def test_a_feedback_method_takes_an_unstable_plant_to_its_optimum_through_a_setpoint(method):
    loop = {"block": "pi", "cv": "T", "mv": "Tc", "gain": 6.0, "integral_time": 1.0}
    case = {"plant": REACTOR, "duration": 100, "sample_time": 0.02, "structures": {"pi": [loop]}}
    case["disturbances"] = {"activity": [{"at": 1, "step_to": 1.15}]}
    *first, block = next(regulation(case).structures(METHODS[method]))
    structures = {"only": [*first, block | {"tau": 2.0}]}
    end = pw.run(case | {"structures": structures}, noise=0).trajectory().iloc[-1]
    best = pw.optimize(pw.load_plant(REACTOR).with_values({"activity": 1.15})).signals
    assert end[["T", "q"]].to_numpy() == pytest.approx(best[["T", "q"]].to_numpy(), rel=1e-4)
