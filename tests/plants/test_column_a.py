"""Expected values were computed independently, with controllers in continuous time."""

import numpy as np
import pytest

import plantwide as pw


def pi(cv, mv, gain):
    return {"block": "pi", "cv": cv, "mv": mv, "gain": gain, "integral_time": 8}


def scenario(blocks, **keys):
    return pw.load_scenario("column-a", structures={"only": blocks}, **keys)


@pytest.fixture(scope="module")
def optimum():
    return pw.optimize(pw.load_plant("column-a"))


def test_the_operating_point_and_its_gains(optimum):
    assert optimum.u == pytest.approx([2.706293, 3.206293], abs=1e-6)
    assert list(optimum.signals[["x12", "x21", "x30", "xD", "xB"]]) == pytest.approx(
        [0.184147, 0.498725, 0.815827, 0.99, 0.01], rel=1e-5
    )
    linear = pw.linearize(optimum, ["xD", "xB"])
    assert -1 / linear.poles().real.max() == pytest.approx(193.97, rel=1e-4)
    gains = [
        [0.875404, -0.861756, 0.393945, 0.881249, 0.867662],
        [1.084596, -1.098244, 0.586055, 1.118751, 1.092338],
    ]
    assert linear.dcgain() == pytest.approx(np.array(gains), rel=1e-4)


def test_the_default_local_model_is_the_economic_study(optimum):
    local = pw.local_model(optimum)
    assert local.measurements == tuple(f"T{i}" for i in range(1, 42))
    assert local.Juu.ravel() == pytest.approx([38853.6, -38910.7, -38910.7, 38975.3], rel=1e-5)
    assert [*local.Wd, *set(local.Wn)] == pytest.approx([0.2, 0.1, 0.1, 0.5])
    flows = pw.load_plant("column-a", flow_sensors=True).sensors[41:]
    assert {s.name: s.bias for s in flows} == pytest.approx(
        {"L": 0.2706, "V": 0.3206, "D": 0.05, "B": 0.05}, abs=1e-4
    )


@pytest.mark.parametrize(("stages", "feed_stage"), [(33, None), (41, 15), (81, None)])
def test_other_columns_need_the_reflux_that_stepping_off_stages_confirms(stages, feed_stage):
    plant = pw.load_plant("column-a", stages=stages, feed_stage=feed_stage)
    reflux, boilup = pw.optimize(plant).u
    x = 0.01
    for stage in range(1, stages):
        y = 1.5 * x / (1 + 0.5 * x)
        if stage < (feed_stage or (stages + 1) // 2):
            x = (boilup * y + 0.5 * 0.01) / (reflux + 1)
        else:
            x = (boilup * y - 0.5 * 0.99) / reflux
    assert (x, boilup - reflux) == pytest.approx((0.99, 0.5), abs=1e-6)


@pytest.mark.parametrize("arguments", [{"stages": 2}, {"stages": "41"}, {"feed_stage": 41}])
def test_a_column_that_cannot_be_built(arguments):
    with pytest.raises(pw.InputError, match=f"{next(iter(arguments))} is"):
        pw.load_plant("column-a", **arguments)


@pytest.mark.parametrize(
    ("name", "value", "peak", "final"),
    [("F", 1.2, 0.1391, 0), ("zF", 0.6, 0.1446, 0.1446), ("qF", 1.1, 0.005545, 0.000813)],
)
def test_two_temperature_loops_after_a_step(name, value, peak, final):
    blocks = [pi("T30", "L", -0.5449), pi("T12", "V", 0.6)]
    step = {name: {"at": 10, "step_to": value}}
    keys = {"duration": 500, "sample_time": 0.025, "disturbances": step}
    cost = pw.run(scenario(blocks, **keys), noise=0).trajectory()["cost"]
    assert (cost.max(), cost.iloc[-1]) == pytest.approx((peak, final), rel=0.02, abs=1e-9)


def test_state_drift_under_the_regulatory_layer():
    blocks = [pi("T27", "L", -0.5191), pi("T15", "V", 0.6307)]
    keys = {"sample_time": 0.05, "parameters": {"delta_T": 13.5}}
    rows = pw.run(scenario(blocks, **keys), noise=0).trajectory().set_index("time")
    x = rows[[f"x{i}" for i in range(1, 42)]]
    drift = ((x - x.iloc[0]) ** 2).sum(axis=1)
    assert [drift.loc[:100].max(), drift.max(), drift.iloc[-1]] == pytest.approx(
        [0.008738, 0.02618, 0.02463], rel=0.02
    )
    assert list(rows[["L", "V"]].iloc[-1]) == pytest.approx([3.1, 3.948], abs=2e-3)


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_a_drum_that_runs_dry_returns_what_it_gets(method):
    blocks = [{"block": "pi", "cv": "T30", "mv": "L", "setpoint": 0, "gain": -1, "integral": False}]
    blocks[0]["bumpless"] = False
    keys = {"duration": 30, "disturbances": {}, "integrator": {"method": method}}
    last = pw.run(scenario(blocks, **keys), noise=0).trajectory().iloc[-1]
    assert list(last[["L", "D", "B"]]) == pytest.approx([10, 0, 1], abs=1e-4)
    assert last["M41"] > 0
