"""A user's own blocks, and the wiring of blocks."""

from dataclasses import dataclass

import numpy as np
import pytest
from samples import lags, pi, scenario, step, trace

import plantwide as pw
from plantwide.controllers.pid import PI

SOURCE = """\
import math
from dataclasses import dataclass
import casadi as ca
import plantwide as pw

@dataclass(frozen=True)
class Own(pw.{base}):
    cv: str = "y"
    mv: str = "u"
    gain: pw.Tunable = 0.3

    def reads(self):
        return [self.cv, "applied." + self.mv]

    def writes(self):
        return [self.mv, "event.pushed"]

    def initial(self, signals):
        return {{"first": signals[self.cv]}}

    def step(self, state, signals, dt):
        error = {error}
        move = signals["applied." + self.mv] + self.gain * dt * error
        return state, {{self.mv: move, "event.pushed": 1.0}}
"""


@pytest.fixture
def own(tmp_path):
    def table(base="Block", error='state["first"] - signals[self.cv]', **keys):
        (path := tmp_path / f"{base}.py").write_text(SOURCE.format(base=base, error=error))
        return {"block": f"{path}:Own", **keys}

    return table


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_the_same_code_runs_traced_and_in_python_between_other_blocks(own, engine):
    def structure(base):
        return [
            {"block": "filter", "input": "y", "output": "calm", "time_constant": 1.0},
            own(base, cv="calm", mv="v"),
            {"block": "max", "inputs": ["v", -0.8], "output": "u"},
        ]

    structures = {base: structure(base) for base in ("Block", "HostBlock")}
    keys = {"structures": structures, "disturbances": step(), "noise": {"y": 0.1}}
    result = pw.compare(scenario(lags(2.0), **keys), runs=3, engine=engine)
    losses = result.runs.pivot(index="run", columns="structure", values="loss")
    assert losses["HostBlock"].to_numpy() == pytest.approx(losses["Block"].to_numpy(), rel=1e-9)
    assert losses["Block"].nunique() == 3
    assert list(result.summary["rank"]) == [1, 1]
    assert result.about["events"]["Block"] == {"pushed": 40}


def test_a_host_blocks_events_count_once_a_call(own):
    result = pw.run(scenario(lags(), [own("HostBlock", period="2 s")]))
    assert result.about["events"]["only"] == {"pushed": 10}


def test_a_host_block_holds_its_output_between_calls(own):
    u = trace(lags(), [own("HostBlock", period="2 s")], disturbances=step(at=1))["u"]
    assert u[[1.5, 2.0, 3.5, 4.0]].tolist() == pytest.approx([0, -0.6, -0.6, -0.84])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"error": "1 if signals[self.cv] > 0 else 0"}, r"line 22: `if`"),
        ({"error": "math.exp(signals[self.cv])"}, "line 22: math.exp.*casadi.exp"),
        ({"error": "signals['x1']"}, "uses signal 'x1'; add that to its reads"),
        ({"base": "HostBlock", "error": "1 / 0"}, "line 22: ZeroDivisionError"),
        ({"base": "HostBlock", "period": 0.7}, "multiple of the sample time"),
        ({"gian": 1.0}, "did you mean 'gain'"),
    ],
)
def test_a_faulty_block_is_named(own, keys, message):
    with pytest.raises(pw.InputError, match=rf"structures\.only.*block 1.*{message}"):
        trace(lags(1.0), [own(**keys)])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return [self.cv,", "return [self.cvv,", "line 13: .*did you mean 'cv'"),
        ("return [self.cv,", "return [self.gain,", r"reads\(\) returns \[0.3, "),
        ("return [self.mv,", "[self.mv,", r"writes\(\) returns None"),
        ('[self.mv, "event.pushed"]', "self.mv", r"writes\(\) returns 'u'"),
        ('{"first":', '{"mode": "auto", "first":', "state 'mode' is 'auto'.*HostBlock"),
        ("self.mv: move", "self.mv: None", "output 'u' is None"),
        ("error = 0", "self.error = 0", "line 22: the fields are frozen"),
        ("pw.Tunable", '"Tunable"', "name 'Tunable' is not defined; import"),
    ],
)
def test_a_slip_in_a_blocks_code_is_named(tmp_path, old, new, message):
    source = SOURCE.format(base="Block", error=0)
    assert old in source
    (path := tmp_path / "own.py").write_text(source.replace(old, new))
    with pytest.raises(pw.InputError, match=rf"block 1.*{message}"):
        trace(lags(1.0), [{"block": f"{path}:Own", "cv": "y"}])


def test_a_subclass_of_a_built_in_is_blamed_with_its_own_line(tmp_path):
    (path := tmp_path / "own.py").write_text(
        "from plantwide.controllers.pid import PI\n"
        "class Own(PI):\n"
        "    def initial(self, signals):\n"
        "        return 1 / 0\n"
    )
    with pytest.raises(pw.InputError, match="line 4: ZeroDivisionError"):
        trace(lags(1.0), [pi() | {"block": f"{path}:Own"}])


def test_a_traced_step_may_change_its_state_in_place():
    class Counter(pw.Block):
        def reads(self):
            return []

        def writes(self):
            return ["u"]

        def initial(self, signals):
            return {"ones": 0.0, "tens": np.zeros(2)}

        def step(self, state, signals, dt):
            u = state["ones"] + state["tens"][1]
            state["ones"] += 1
            state["tens"][1] += 10
            return state, {"u": u}

    assert trace(lags(1.0), [Counter()])["u"][:1.5].tolist() == [0, 11, 22, 33]


def test_a_traced_blocks_state_must_be_a_dict():
    class Listing(PI):
        def initial(self, signals):
            return [0.0]

    with pytest.raises(pw.InputError, match=r"block 1 \(Listing\): initial must return .* a dict"):
        trace(lags(1.0), [Listing("y", "u", 0.0, 1.0, 1.0)])


@pytest.mark.parametrize("base", ["Block", "HostBlock"])
def test_nan_fails_the_run_though_a_selector_would_hide_it(own, base):
    blocks = [
        own(base, "ca.sqrt(0.5 - signals[self.cv]) * 1e-9", mv="v"),
        {"block": "max", "inputs": ["v", 0.0], "output": "u"},
    ]
    run = pw.run(scenario(lags(), blocks, disturbances=step(at=3))).runs.iloc[0]
    assert (run["failed_at"], run["failed_signal"]) == (3.0, "v") and np.isnan(run["loss"])


def add(output, *inputs):
    return {
        "block": "combination",
        "inputs": inputs,
        "outputs": [output],
        "H": [[0.5] * len(inputs)],
    }


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([pi(cv="Y")], "unknown signal 'Y'; did you mean 'y'"),
        ([pi(mv="uu")], "writes 'uu', which is not an input.*did you mean 'u'"),
        ([pi(mv="x1")], "writes 'x1', which is not an input"),
        ([pi(cv="d")], "'d' is not measured.*true.d"),
        ([pi(), pi()], "block 1 .* and block 2 .* both write 'u'"),
        ([add("u", "a"), add("a", "y", "u")], "algebraic loop (u -> a -> u|a -> u -> a).*previous"),
        ([{"block": "pdi"}], "unknown block 'pdi'; did you mean 'pi"),
        ([{"block": "Gap"}], "unknown block 'Gap'.*blocks.py:MyBlock"),
        ([{"block": "own:Gap"}], "own:Gap names no Python file"),
    ],
)
def test_bad_wiring_is_named(blocks, message):
    with pytest.raises(pw.InputError, match=message):
        trace(lags(1.0), blocks)


def test_a_delay_breaks_a_cycle():
    u = trace(lags(1.0), [add("u", "a"), add("a", "true.d", "previous.u")], disturbances=step())[
        "u"
    ]
    assert u[1.5:3.0].tolist() == pytest.approx([0, 0.25, 0.3125, 0.328125])


@dataclass(frozen=True)
class Estimate(pw.HostBlock):
    def reads(self):
        return ["x_G"]

    def writes(self):
        return ["percent"]

    def step(self, state, signals, dt):
        return state, {"percent": 100 * float(signals["x_G"])}


def test_a_pi_on_a_host_blocks_output_takes_its_setpoint_from_it():
    blocks = [
        Estimate(),
        {"block": "pi", "cv": "percent", "mv": "T_r", "gain": 2, "integral_time": 300},
    ]
    result = pw.run(scenario("williams-otto", blocks), noise=0)
    assert result.about["tunings"]["only"][1]["setpoint"] == pytest.approx(8.0)
    assert np.ptp(result.trajectory()["T_r"]) < 1e-9
