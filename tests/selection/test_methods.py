"""The local methods and the nonlinear check, against values computed apart from this code."""

import numpy as np
import pandas as pd
import pytest

import plantwide as pw

EVAPORATOR = pw.optimize(pw.load_plant("evaporator"))
COLUMN = pw.local_model(pw.optimize(pw.load_plant("column-a")))


def first(source, *size, **options):
    return pw.select(source, *size, check=False, **options).subsets.iloc[0]


@pytest.mark.parametrize(
    ("source", "size", "options", "names", "loss"),
    [
        (EVAPORATOR, 3, {}, "F2 F100 F200", 11.7592),
        (EVAPORATOR, None, {"only": "F200,F1"}, "F200 F1", 62.9962),
        (EVAPORATOR, 5, {"method": "null-space"}, "F2 F100 T201 F3 F200", 10.2029),
        (EVAPORATOR, 10, {"method": "null-space"}, None, 8.7769),
        (COLUMN, 5, {}, "T12 T13 T21 T29 T30", 0.2832),
        (COLUMN, None, {"only": "T12,T30,T31", "method": "null-space"}, None, 31.37),
        (COLUMN, 41, {"method": "null-space"}, None, 0.08536),
        (COLUMN, None, {"method": "singular-value"}, "T11 T31", 0.5824),
        (COLUMN, 41, {"rows": ["T21..T41", "T1..T20"]}, None, 0.1028),
        (COLUMN, 41, {"rows": ["T21..T41", "T*"], "method": "convex-1"}, None, 0.0924),
        (COLUMN, 41, {"rows": ["T21..T41", "T*"], "method": "convex-2"}, None, 0.1424),
        (COLUMN, 2, {"rows": ["T21..T41", "T1..T20"]}, "T12 T30", 0.5437),
        *(
            (COLUMN, 41, {"rows": ["T*", "T*"], "method": f"convex-{n}"}, None, 0.08038)
            for n in "13"
        ),
    ],
)
def test_known_losses(source, size, options, names, loss):
    row = first(source, size, **options)
    last_digit = 10.0 ** -len(str(loss).partition(".")[2])
    assert row["loss"] == pytest.approx(loss, abs=last_digit)
    assert names is None or row["measurements"] == tuple(names.split())


def test_the_worst_case_and_the_singular_value():
    assert first(COLUMN, 2)["worst_case"] == pytest.approx(0.2809, abs=1e-4)
    row = first(EVAPORATOR, method="singular-value")
    assert (row["measurements"], row["sigma_min"]) == (("P2", "F200"), pytest.approx(0.1022, 1e-3))
    assert row["proven"] and np.isnan(row["gap"])  # F3 and F200 lose less


def test_a_structured_h_keeps_its_zeros_and_knows_its_gap():
    found = pw.select(COLUMN, 4, rows=["T21..T41", "T1..T20"])
    assert (found.H[0] != 0).to_numpy().tolist() == [[0, 0, 1, 1], [1, 1, 0, 0]]
    assert found.subsets["gap"].item() == pytest.approx(1 - 0.34141 / 0.3418, abs=2e-4)


def test_mixing_the_rows_of_h_changes_no_loss():
    H = pw.select(COLUMN, 4).H[0]
    mixed = pd.DataFrame([[1e6, 2e6], [-3e-5, 1e-5]] @ H.to_numpy(), columns=H.columns)
    assert COLUMN.loss(mixed) == pytest.approx(COLUMN.loss(H))
    with pytest.raises(pw.InputError, match="H Gy is singular"):
        COLUMN.loss(H.iloc[[0, 0]])


def test_sensors_of_held_variables_are_no_candidates():
    assert pw.select(EVAPORATOR, check=False).subsets["size"].tolist() == list(range(2, 11))
    with pytest.raises(pw.InputError, match="cannot be fixed by X2, F3"):
        pw.select(EVAPORATOR, only="X2,F3")


def test_layers_by_drift():
    plant = pw.load_plant("column-a", flow_sensors=True).with_values({"delta_T": 13.5})
    found = pw.select(plant, [2, 3], drift="x1..x41", valves="L,V,D,B").subsets
    assert found["measurements"].map(" ".join).tolist() == [
        *("V B", "T18 L", "T15 T26 L", "T15 T27", "T15 T26 T28")
    ]
    assert found["loss"].tolist() == pytest.approx(
        [109.67, 0.18852, 0.12955, 0.026453, 0.019888], 1e-4
    )
    assert (found["drift"] - found["loss"]).tolist() == pytest.approx([0.02041] * 5, abs=1e-5)
    assert found["proven"].tolist() == [True, True, False, True, True]
    doubled = first(plant, 2, drift={"x1..x41": 2.0})
    assert doubled["loss"] == pytest.approx(4 * 0.026453, 1e-4)


def test_the_evaporators_best_combinations_fail_on_the_nonlinear_plant():
    found = pw.select(EVAPORATOR, [2, 3, 4])
    losses = found.nonlinear.loc[found.nonlinear["subset"] == 0, "loss"]
    assert losses.tolist() == pytest.approx([40.873, 53.218, 2.511, 2.476, 0.360, 0.351], abs=0.01)
    assert found.subsets["failed"].tolist() == [0, 1, 1]
    assert "infeasible at X1 = 4.75: it breaks P2_min by 7.25" in found.warnings[0]
    assert "no steady state at X1 = 4.75: its steady state ends 21%" in found.warnings[1]
    assert found.nonlinear.loc[found.nonlinear["status"] == "no steady state", "loss"].isna().all()


def test_samples_give_the_local_loss_where_the_plant_is_linear():
    m = pw.Model("linear")
    u, d = m.input("u", 0.0), m.disturbance("d", 0.0, lower=-2, upper=2)
    m.measure("a", u + d, bias=0.5)
    m.measure("b", 3 * u - d, bias=1.0)
    m.minimize((u - d) ** 2)
    found = pw.select(m.build(), 2, samples=300)
    assert found.nonlinear["loss"].tolist() == pytest.approx(found.nonlinear["local_loss"].tolist())
    assert found.subsets["nonlinear_loss"].item() == pytest.approx(
        found.subsets["loss"].item(), 0.25
    )


def two_tanks():
    m = pw.Model("two")
    x = [m.state(f"x{i}", 0.0) for i in (1, 2)]
    u = [m.input(f"u{i}", 0.0, lower=-9, upper=9) for i in (1, 2)]
    d = m.disturbance("d", 0.0, lower=-1, upper=1)
    m.derivative(x[0], u[1] + 0.2 * u[0] + d - x[0])
    m.derivative(x[1], u[0] - x[1])
    for name, value in {"x1": x[0], "x2": x[1], "feed": d}.items():
        m.measure(name, value, bias=0.1)
    m.minimize((x[0] - 0.5 * d) ** 2 + (x[1] + d) ** 2)
    return m.build()


TANKS = pw.optimize(two_tanks())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limit": "3"}, "time_limit is '3'"),
        ({"prices": [1, 2, 3], "budget": 5}, "prices is .1, 2, 3.; give numbers by name"),
        ({"prices": {"*": 1}, "budget": "5"}, "budget is '5'"),
        ({"require": 3}, "require: got 3; give names"),
        ({"drift": {"x1": "a"}}, "drift: the weight of x1 is 'a'"),
        ({"drift": "x1"}, "drift: some move of the free inputs .u1, u2. leaves these signals"),
        ({"valves": "x1", "loops": [0, 1]}, "any allowed subset with loops = 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pw.InputError, match=message):
        pw.select(TANKS, **options)


def closed(**keys):
    blocks = [{"block": "self-optimizing", "mv": ["u1", "u2"], **keys}]
    steps = {"d": [{"at": 1, "step_to": 1.0}]}
    scenario = {"plant": two_tanks(), "duration": 20, "sample_time": 0.1, "disturbances": steps}
    return pw.run(scenario | {"structures": {"s": blocks}}, noise=0, engine="reference")


@pytest.mark.parametrize(
    "keys", [{"size": 3}, {"size": 3, "decouple": True}, {"measurements": ["x1", "x2"]}]
)
def test_the_block_settles_where_the_nonlinear_check_says(keys):
    result, expected = closed(**keys), pw.select(TANKS, 3 if "size" in keys else 2)
    settings, end = result.about["tunings"]["s"][0], result.trajectory().iloc[-1]
    assert settings["local_loss"] == pytest.approx(expected.subsets["loss"].item())
    assert end["cost"] - end["optimal_cost"] == pytest.approx(expected.nonlinear["loss"][1], 1e-3)
    assert np.array(settings["H"])[0, 0] == pytest.approx(0, abs=1e-12)  # u1 is paired with x2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either size"),
        ({"size": 1}, "size is 1; give 2 to 3"),
        ({"size": 2, "mv": ["u1"]}, "leave 2 free, not 1"),
        ({"measurements": ["x1", "x2"], "candidates": ["x1"]}, "candidates go with size"),
        ({"size": 2, "outputs": ["c"]}, "outputs: give 2"),
    ],
)
def test_a_bad_block(keys, message):
    with pytest.raises(pw.InputError, match=message):
        closed(**keys)
