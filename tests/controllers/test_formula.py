"""The block `formula`: its arithmetic, its refusals, and cascades through it."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import TANK_SCENARIO, lags, pi, scenario, step, trace, tunings, write_tank

import plantwide as pw
from plantwide.controllers.formula import Formula


def formula(output, value):
    return {"block": "formula", "output": output, "value": value}


def value_of(text, signals):
    return float(Formula("v", text).step({}, signals, 1.0)[1]["v"])


_FORMS = "{} + {}|{} - {}|{} * {}|-{} * ({})|max({}, {})|min({}, 2, {})|abs({}) - tanh({})"
_FORMS += "|({} < {})|(({}) <= b < ({}))|({} if a > b else {})|{} / (1 + ({}) ** 2)|-a ** 2 * {}"
TEXTS = st.recursive(
    st.sampled_from(["a", "b", "3", "0.5", "2e-1"]),
    lambda parts: st.builds(str.format, st.sampled_from(_FORMS.split("|")), parts, parts),
    max_leaves=8,
)


@given(TEXTS, st.floats(-3, 3), st.floats(-3, 3))
def test_it_computes_what_python_would(text, a, b):
    wanted = float(eval(text, {"a": a, "b": b, "tanh": math.tanh}))
    assert value_of(text.replace("**", "^"), {"a": a, "b": b}) == pytest.approx(wanted)


def test_names_of_all_kinds():
    signals = {"feed (A)": 2.0, "true.lambda": 3.0, "in": 5.0, "µ": 7.0, "max": 1.0}
    text = "`feed (A)` * true.lambda\n + in * MAX(µ, max) + (not (in > 1 and µ < 1)) + 2^3^2"
    assert value_of(text, signals) == 6 + 35 + 1 + 512


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 * levl", "unknown signal 'levl'; did you mean 'level'"),
        ("aplied.q", "did you mean 'applied.q'"),
        ("level.__class__", "a signal has no attributes"),
        ("(level).real", "'.' cannot be at character 8"),
        ("open(level)", "unknown function 'open'; use one of min, max"),
        ("(level)(1)", "cannot read"),
        ("sqrt(1, 2)", "takes one value"),
        ("max(*level, 1)", "cannot read"),
        ("'level'", "backticks"),
        ("level[0]", "backticks"),
        ("lambda: 1", "':' cannot be"),
        ("1,5 * level", "numbers such as 1.5"),
        ("(level", "close each bracket"),
        (" ", "it is empty"),
        ("9 ** 9 ** 9 ** 9", "huge power"),
        ("level / 0", "division by zero"),
        ("1e999", "too large"),
        pytest.param("(" * 900 + "1" + ")" * 900, "nested too deeply", id="brackets"),
        pytest.param("-" * 1900 + "1", "nested too deeply", id="signs"),
        pytest.param("1<(" * 40 + "1" + ")<1" * 40, "a < b and b < c", id="comparisons"),
        pytest.param("1+" * 5000 + "1", "characters long", id="long"),
    ],
)
def test_bad_text_is_refused(cli, tmp_path, text, message):
    block = f'own = [{{ block = "formula", output = "q", value = {json.dumps(text)} }}]'
    write_tank(tmp_path, scenario=TANK_SCENARIO + block)
    outcome = cli("run", "tank.toml", "--structure", "own")
    assert outcome.code == 2
    for part in ("tank.toml", "structures.own", "block 1", message):
        assert part in " ".join(outcome.err.split())


def test_a_latch_has_hysteresis():
    latch = formula("open", "y > 0.5 or (previous.open and y > -0.5)")
    run = trace(lags(0.5), [latch], disturbances={"d": {"sine": 1.0, "period": 8}})
    state, expected = False, []
    for y in run["y"]:
        expected.append(state := y > 0.5 or (state and y > -0.5))
    assert run["open"].tolist() == expected
    assert np.abs(np.diff(run["open"])).sum() >= 4


def mixer():
    """Three valves give flows of 20, 30 and 50 at the optimum. `lost` is a share of the first."""
    m = pw.Model("mixer")
    lost, flows, cost = m.disturbance("lost", 0.0), [], 0
    for name, size, wanted in zip("abc", (0.5, 1.0, 2.0), (40.0, 30.0, 25.0), strict=True):
        valve, flow = m.input(f"v{name}", wanted, lower=0, upper=100), m.state(name, size * wanted)
        m.derivative(flow, (size * valve * (1 - lost * (name == "a")) - flow) / 0.2)
        m.measure(name, flow)
        flows, cost = [*flows, flow], cost + (valve - wanted) ** 2
    for name, source in {"A": flows[0], "AB": flows[0] + flows[1], "all": sum(flows)}.items():
        lagged = m.state(name, 50.0)
        m.derivative(lagged, (source - lagged) / 3)
        m.measure(name, lagged)
    m.minimize(cost)
    return m.build()


def ratio_control(index="80 + trim", third="0.4 * Fp"):
    flows = [{"block": "pi", "cv": n, "mv": f"v{n}", "setpoint": f"{n}_wanted"} for n in "abc"]
    return [
        {"block": "pi", "cv": "A", "mv": "ra", "tau_c": 3},
        {"block": "pi", "cv": "AB", "mv": "rab", "tau_c": 3},
        {"block": "pi", "cv": "all", "mv": "trim", "tau_c": 10},
        formula("Fp", index),
        formula("rb", "rab - ra"),
        formula("a_wanted", "ra * Fp"),
        formula("b_wanted", "Fp * rb"),
        formula("c_wanted", third),
        *flows,
    ]


def test_ratio_control_starts_at_rest_and_does_not_wind_up():
    lost = {"lost": [{"at": 10, "step_to": 0.8}, {"at": 200, "step_to": 0.0}]}
    keys = scenario(mixer(), ratio_control(), disturbances=lost, duration=400, sample_time=0.05)
    result = pw.run(keys)
    run, first = result.trajectory().set_index("time"), result.about["tunings"]["only"][0]
    start = run.loc[:9.9, ["va", "vb", "vc", "Fp", "ra", "rab"]].to_numpy()
    assert np.abs(start - [40, 30, 25, 125, 0.16, 0.4]).max() < 1e-5
    assert first["process_gain"] == pytest.approx(125, rel=0.02)
    # With its valve wide open, the first flow is 10. The other two loops still reach their aims.
    short = run.loc[190:199].mean()
    assert short[["va", "A", "AB", "all"]].tolist() == pytest.approx([100, 10, 50, 100], rel=1e-3)
    assert short["ra"] == pytest.approx(10 / 125 + first["gain"] * 10, rel=1e-3)
    assert run[["A", "AB", "all"]].iloc[-1].tolist() == pytest.approx([20, 50, 100], rel=1e-3)


@pytest.mark.parametrize(
    ("index", "flows", "expected"),
    [
        ("80 + trim", ["rc * Fp"], {"Fp": 80, "rc": 0.625}),
        ("trim", ["rc * Fp"], {"Fp": 1, "rc": 50}),
        ("80 + trim", ["(0.5 + rc / Fp) * Fp", "(0.3 - 2 * rc / Fp) * Fp"], {"Fp": 100, "rc": 0}),
    ],
)
def test_a_shared_factor_starts_where_all_flows_agree(index, flows, expected):
    blocks = ratio_control(index, flows[0])
    if flows[1:]:
        blocks = [
            b for b in blocks if not {b.get("mv"), b.get("output")} & {"rab", "rb", "b_wanted"}
        ]
        blocks.append(formula("b_wanted", flows[1]))
    blocks.append({"block": "pi", "cv": "c", "mv": "rc"})
    blocks = [b | {"gain": 1e-3, "integral_time": 1} if "cv" in b else b for b in blocks]
    blocks = [{key: value for key, value in b.items() if key != "tau_c"} for b in blocks]
    run = trace(mixer(), blocks, duration=2, sample_time=0.1, engine="reference")
    for name, value in (expected | {"va": 40, "vb": 30, "vc": 25}).items():
        assert run[name].to_numpy() == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "start", "slope"),
    [
        ("exp(v) - 900", math.log(900), 900),
        ("sqrt(v) - 0.1", 0.01, 5),
        ("1 / v - 0.01", 100, -1e-4),
    ],
)
def test_the_start_and_simc_invert_a_curve(text, start, slope):
    blocks = [pi(mv="v"), formula("u", text)]
    assert tunings(lags(5.0), blocks)[0]["process_gain"] == pytest.approx(slope, rel=1e-6)
    assert trace(lags(5.0), blocks, duration=2)["v"].to_numpy() == pytest.approx(start, rel=1e-6)


@pytest.mark.parametrize("text", ["max(a, b)", "a if a > b else b"])
def test_a_choice_is_a_selector(text):
    loops = [pi(mv="a"), pi(cv="x1", mv="b", setpoint=-0.3)]
    selector = {"block": "max", "inputs": ["a", "b"], "output": "u"}
    keys = {"disturbances": step(), "sample_time": 0.1}
    found, wanted = (
        trace(lags(1.0, 4.0), [*loops, last], **keys)[["a", "b", "u"]].to_numpy()
        for last in (formula("u", text), selector)
    )
    assert found == pytest.approx(wanted, abs=1e-9)


def test_the_text_stays_text_in_a_page_and_in_a_tuned_file(tmp_path):
    blocks = """own = [
      { block = "pi", cv = "level", mv = "<b>v", setpoint = 2.0 },
      { block = "formula", output = "q", value = "+`<b>v` if 0<time else `<b>v` " },
    ]"""
    path = write_tank(tmp_path, scenario=TANK_SCENARIO + blocks)
    tuned = pw.tune(path, "own", generations=1, search_runs=1, runs=2, out=tmp_path / "out")
    again = pw.load_scenario(tmp_path / "out" / "scenario.toml").structures
    assert again["own-tuned"][1] == again["own"][1]
    assert "<b>v" not in pw.to_html(tuned.comparison)


@pytest.mark.parametrize("value", ["max(sqrt(-1 - y), 1)", "1 if sqrt(-1 - y) > 0 else 2"])
def test_nan_is_not_hidden(value):
    blocks = [{"block": "formula", "output": "u", "value": value}]
    assert "not finite" in pw.run(scenario(lags(2.0), blocks)).summary["reason"].item()
