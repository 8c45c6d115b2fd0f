"""`check_block` passes every built-in block, and names what is wrong with a faulty one."""

import random
from dataclasses import dataclass, field

import casadi as ca
import pytest
import zoo
from samples import lags
from surface import built_in

import plantwide as pw

_LOOP = {"block": "pi", "cv": "x_G", "mv": "v", "gain": 0.1, "integral_time": 300}
_SELECTOR = {"inputs": ["x_A", "x_G"], "output": "v"}
KEYS = {
    "combination": {"inputs": ["x_A", "x_G"], "outputs": ["c"], "H": [[1, -1]]},
    "constraint-value": {"constraint": "x_G", "sensors": ["x_G"], "output": "g"},
    "cost-slopes": {"variables": ["F_B", "T_r"]},
    "extremum-seeking": {"period": 600, "pause": 300},
    "filter": {"input": "x_G", "output": "v", "time_constant": "5 min"},
    "formula": {"output": "v", "value": "100 * x_A / max(x_A + x_G, 1e-6)"},
    "gradient-combination": {"outputs": ["c"], "active": ["x_G"]},
    "invariants": {"outputs": ["c"], "linear": True, "at": {"F_A": 1.3}},
    "linear": {"cv": "x_G", "mv": "T_r", "num": [200, 0.6], "den": [1, 0]},
    "max": _SELECTOR,
    "mid": {"inputs": ["x_A", "x_G", 0.1], "output": "v"},
    "min": _SELECTOR,
    "neighbouring-extremal": {"at": {"F_A": 1.3}},
    "pi": {"cv": "x_G", "mv": "T_r"},
    "pid": {"cv": "x_G", "mv": "T_r"},
    "rate-limiter": {"input": "x_G", "output": "v", "rate": 1e-5},
    "ratio": {"input": "F_A", "output": "F_B"},
    "region-tracker": {
        "outputs": ["v"],
        "regions": {"low": [0.0], "high": [1.0]},
        "switches": [{"from": "low", "to": "high", "above": {"x_G": 0.08}}],
    },
    "remainder": {"total": "x_A", "part": "x_G", "output": "v"},
    "self-optimizing": {"mv": ["F_B"], "size": 2},
    "split-range": {"input": "v", "outputs": ["T_r", "F_B"]},
}


@pytest.mark.parametrize("name", built_in("block"))
def test_each_built_in_conforms(name):
    plant = pw.load_plant("williams-otto").with_values({"F_A": 1.3})
    others = [_LOOP] if name == "split-range" else []
    assert pw.check_block({"block": name, **KEYS.get(name, {})}, plant, others=others) is None


@dataclass(frozen=True)
class Gain(pw.Block):
    output: str = "u"

    def reads(self):
        return ["y"]

    def writes(self):
        return [self.output]

    def step(self, state, signals, dt):
        return state, {self.output: self.law(signals["y"])}

    def law(self, y):
        return -0.5 * y


@dataclass(frozen=True)
class Root(Gain):
    def law(self, y):
        return ca.sqrt(-y)


@dataclass(frozen=True)
class Branching(Gain):
    def law(self, y):
        return 1.0 if y > 0 else 0.0


@dataclass(frozen=True)
class Forgetful(Gain):
    def derive(self, optimum, dt):
        pass


@dataclass(frozen=True)
class Drawing(Gain):
    def law(self, y):
        return -random.random() * y


@dataclass(frozen=True)
class Misspelt(Gain):
    def reads(self):
        return ["yy"]


@dataclass(frozen=True)
class Following(Gain):
    def follows(self):
        return "x1"


@dataclass(frozen=True)
class Growing(Gain):
    def step(self, state, signals, dt):
        return {"new": 1.0}, {"u": 0.0}


@dataclass(frozen=True)
class Sharing(pw.HostBlock, Gain):
    _seen: list = field(default_factory=list)

    def law(self, y):
        self._seen.append(y)
        return -sum(self._seen[-3:]) / 6


@dataclass(frozen=True)
class Averaging(pw.HostBlock, Gain):
    def initial(self, signals):
        return []

    def step(self, state, signals, dt):
        state.append(signals["y"])
        return state, {"u": -sum(state[-3:]) / 6}


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Root(), "'u' is not finite"),
        (Root("unread"), "'unread' is not finite"),
        (Root("event.root"), "'event.root' is not finite"),
        (Forgetful(), "derive returns None"),
        (Gain, "not its class"),
        (Branching(), "casadi.if_else"),
        (Drawing(), "other results when it is repeated"),
        (Sharing(), "other results when it is repeated"),
        (Misspelt(), "unknown signal 'yy'"),
        (Following(), "relays or follows 'x1'"),
        (Growing(), "a state with the keys of initial"),
    ],
)
def test_a_fault_is_named(block, message):
    with pytest.raises(pw.InputError, match=message):
        pw.check_block(block, lags(5.0))


@pytest.mark.parametrize("block", [Gain(), Gain("unread"), Averaging(period=0.7)])
@pytest.mark.parametrize("time_constant", [5.0, -0.01])
def test_a_sound_block_passes_even_where_the_plant_runs_away(block, time_constant):
    assert pw.check_block(block, lags(time_constant, noise=0.01)) is None


def test_gradients_are_supplied_above_the_level_loops_among_the_others():
    block = {"block": "filter", "input": "gradient.cost.heat", "output": "v", "time_constant": 1}
    pairs = {"first": "between", "second": "out"}
    loops = [{"block": "pi", "cv": cv, "mv": mv} for cv, mv in pairs.items()]
    assert pw.check_block(block, zoo.levels(), others=loops) is None
