"""A Kaibel column: four alcohols split into four products in one dividing-wall shell.

Methanol (A), ethanol (B), 1-propanol (C) and 1-butanol (D) leave as the distillate D, the side
draws S1 and S2, and the bottoms B. The stages are numbered downwards in each section:

                 72 condenser -> D
                 21-30
                 73 liquid splitter
         1-10  | 31-40
               | 74 tank -> S1
    F -> 11    | 61-70
               | 75 tank -> S2
         12-20 | 41-50
                 51-60
                 71 reboiler -> B

Each of the 75 nodes has a holdup M and the mole fractions xA, xB and xC. Stages 1 to 71 are at
their bubble point T, by Antoine's and Wilson's equations. Pressure and molar flows are constant.
D and B hold the two levels by P control. The inputs are the reflux L, S1, S2 and the share RL of
the liquid that goes to the feed side; the share RV of the boilup V is a disturbance, as is V.
The cost is the flow of impurities in the four products.

The structure, the cost, the disturbances and the sensors' biases are printed in R. Yelchuru,
"Quantitative methods for controlled variables selection", PhD thesis, NTNU, 2012, appendix E.
It prints no thermodynamic constants or holdups, so this is a reconstruction, and its losses
differ from the thesis's. The numbering of the stages is inferred. The limits, the white noise and
the ideal mixing of the three heavier alcohols are our choice, as is that no flow reverses, and
that a vessel that runs dry passes on only what it gets.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import casadi as ca

import plantwide as pw

_FLOW = "mol/min"
_KELVIN = 273.15
_DRAINING = 0.02  # min: the shortest time in which a vessel can be emptied

_STAGES, _NODES = range(1, 72), range(1, 76)
_FEED, _REBOILER, _DRUM, _SPLITTER, _S1_TANK, _S2_TANK = 11, 71, 72, 73, 74, 75
_FEED_SIDE = [*range(1, 21)]
_MAIN_SIDE = [*range(31, 41), _S1_TANK, *range(61, 71), _S2_TANK, *range(41, 51)]
_TOP, _BOTTOM = [*range(21, 31), _SPLITTER], [*range(51, 61), _REBOILER]
_PRODUCTS = {"D": _DRUM, "S1": _S1_TANK, "S2": _S2_TANK, "B": _REBOILER}

# log10(p/Pa) = A − B/(T/K + C).
_ANTOINE = {
    "A": (10.20277, 1580.08, -33.650),
    "B": (10.33675, 1648.22, -42.232),
    "C": (9.99991, 1512.94, -67.343),
    "D": (9.64930, 1395.14, -90.411),
}
# ln Λ = a + b/(T/K), and Λ = 1 for the pairs that are left out.
_WILSON = {
    "AB": (0.364742, 33.0626),
    "BA": (-0.364742, -72.2954),
    "AC": (0.610384, -75.5864),
    "CA": (-0.610384, 17.0500),
    "AD": (0.815168, -99.9874),
    "DA": (-0.815168, -49.8257),
}

# Each disturbance's nominal value, half its range, and its unit.
_DISTURBANCES = {
    "V": (3.0, 0.25, _FLOW),
    "RV": (0.4, 0.1, ""),
    "F": (1.0, 0.25, _FLOW),
    "zA": (0.25, 0.05, "mol/mol"),
    "zB": (0.25, 0.05, "mol/mol"),
    "zC": (0.25, 0.05, "mol/mol"),
    "qF": (0.9, 0.05, ""),
}
# The flows at which each node holds M0: those of the nominal optimum.
_DESIGN = {"L": 2.850512, "S1": 0.249953, "S2": 0.250568, "RL": 0.282017}
_DESIGN |= {"D": 0.249488, "B": 0.249991}


class _Stream(NamedTuple):
    source: int
    target: int
    flow: pw.Expr


def plant(flow_sensors: bool = False) -> pw.Plant:
    """Time is in min, temperatures are in °C, and the cost is in mol/min.

    Each stage has a temperature sensor. `flow_sensors` adds sensors on L, S1, S2, RL, D and B.
    """
    m = pw.Model("kaibel", time_unit="min", description=__doc__)
    x = {i: _fractions(m, i) for i in _NODES}
    holdup = {i: m.state(f"M{i}", 0.5, lower=0.0, unit="mol") for i in _NODES}
    u = {
        "L": m.input("L", 2.85, lower=1.0, upper=5.0, unit=_FLOW),
        "S1": m.input("S1", 0.25, lower=0.0, upper=1.0, unit=_FLOW),
        "S2": m.input("S2", 0.25, lower=0.0, upper=1.0, unit=_FLOW),
        "RL": m.input("RL", 0.3, lower=0.05, upper=0.9),
    }
    d = {
        name: m.disturbance(name, value, lower=value - half, upper=value + half, unit=unit)
        for name, (value, half, unit) in _DISTURBANCES.items()
    }
    m0 = m.parameter("M0", 0.5, unit="mol", source="our choice: as in column A")
    tau = m.parameter("tau_L", 0.063, unit="min", source="our choice: as in column A")
    gain = m.parameter("level_gain", 10.0, unit="1/min", source="our choice")

    outflow = {
        i: ca.fmax(flow + (holdup[i] - m0) / tau, 0) for i, flow in _design_outflows().items()
    }
    flows = {"L": ca.fmin(u["L"], holdup[_DRUM] / _DRAINING), "RL": u["RL"]}
    flows |= {name: ca.fmin(u[name], outflow[_PRODUCTS[name]]) for name in ("S1", "S2")}
    for name in ("D", "B"):
        flows[name] = ca.fmax(_DESIGN[name] + gain * (holdup[_PRODUCTS[name]] - m0), 0)
    boilup = ca.fmin(d["V"], holdup[_REBOILER] / _DRAINING)
    outflow |= {_DRUM: flows["L"] + flows["D"], _REBOILER: flows["B"]}
    y = _add_equilibrium(m, x)
    feed = (d["F"], {c: d[f"z{c}"] for c in "ABC"})
    inflows = {i: [feed] if i == _FEED else [] for i in _NODES}
    for source, target, flow in _liquid_streams(outflow, flows):
        inflows[target].append((flow, x[source]))
    boiled = dict.fromkeys(_NODES, 0.0)
    for source, target, flow in _vapour_streams(d | {"V": boilup}):
        inflows[target].append((flow, y[source]))
        boiled[source] += flow

    for i in _NODES:
        m.derivative(holdup[i], sum(flow for flow, _ in inflows[i]) - outflow[i] - boiled[i])
        for c in "ABC":
            gained = sum(flow * (mixture[c] - x[i][c]) for flow, mixture in inflows[i])
            stripped = boiled[i] * (y[i][c] - x[i][c]) if i in _STAGES else 0
            m.derivative(x[i][c], (gained - stripped) / holdup[i])

    for name, flow in (u | {"D": flows["D"], "B": flows["B"]}).items():
        unit = "" if name == "RL" else _FLOW
        if flow_sensors:
            m.measure(name, flow, bias=0.1 * _DESIGN[name], noise=0.01 * _DESIGN[name], unit=unit)
        elif name in ("D", "B"):
            m.output(name, flow, unit=unit)
    purity = {name: x[i][c] for c, (name, i) in zip("ABCD", _PRODUCTS.items(), strict=True)}
    for name, value in purity.items():
        m.output(f"purity_{name}", value, unit="mol/mol")
    m.minimize(sum(flows[name] * (1 - value) for name, value in purity.items()), unit="mol")
    return m.build()


def _fractions(m: pw.Model, node: int) -> dict[str, pw.Expr]:
    x = {c: m.state(f"x{c}{node}", 0.25, lower=0.0, upper=1.0, unit="mol/mol") for c in "ABC"}
    return x | {"D": 1 - sum(x.values())}


def _design_outflows() -> dict[int, float]:
    """The liquid that leaves each node at the design point, side draws included."""
    feed = _DISTURBANCES["qF"][0] * _DISTURBANCES["F"][0]
    added = {_FEED: feed, 61: -_DESIGN["S1"], 41: -_DESIGN["S2"]}
    outflows = dict.fromkeys(_TOP, _DESIGN["L"])
    for side, share in ((_FEED_SIDE, _DESIGN["RL"]), (_MAIN_SIDE, 1 - _DESIGN["RL"])):
        flow = share * _DESIGN["L"]
        for node in side:
            outflows[node] = flow = flow + added.get(node, 0.0)
    return outflows | dict.fromkeys(_BOTTOM[:-1], _DESIGN["L"] + sum(added.values()))


def _liquid_streams(outflow: Mapping[int, pw.Expr], flows: Mapping[str, pw.Expr]) -> list[_Stream]:
    drawn = {_S1_TANK: flows["S1"], _S2_TANK: flows["S2"]}
    paths = (_TOP, [*_FEED_SIDE, _BOTTOM[0]], [*_MAIN_SIDE, _BOTTOM[0]], _BOTTOM)
    return [
        _Stream(_DRUM, _TOP[0], flows["L"]),
        _Stream(_SPLITTER, _FEED_SIDE[0], flows["RL"] * outflow[_SPLITTER]),
        _Stream(_SPLITTER, _MAIN_SIDE[0], (1 - flows["RL"]) * outflow[_SPLITTER]),
        *(_Stream(i, j, outflow[i] - drawn.get(i, 0)) for path in paths for i, j in pairwise(path)),
    ]


def _vapour_streams(d: Mapping[str, pw.Expr]) -> list[_Stream]:
    """The vapour passes by the splitter and the tanks."""
    flashed, feed_side = (1 - d["qF"]) * d["F"], d["RV"] * d["V"]
    top, main_side = _TOP[:-1], [i for i in _MAIN_SIDE if i in _STAGES]
    paths = [
        ([_DRUM, *top], d["V"] + flashed),
        ([top[-1], *range(1, _FEED + 1)], feed_side + flashed),
        ([*range(_FEED, 21), _BOTTOM[0]], feed_side),
        ([top[-1], *main_side, _BOTTOM[0]], d["V"] - feed_side),
        (_BOTTOM, d["V"]),
    ]
    return [_Stream(low, high, flow) for path, flow in paths for high, low in pairwise(path)]


def _add_equilibrium(
    m: pw.Model, x: Mapping[int, Mapping[str, pw.Expr]]
) -> dict[int, dict[str, pw.Expr]]:
    """Add each stage's bubble temperature and its sensor. Returns the vapour's mole fractions."""

    def constants(name: str, letters: str, row: tuple[float, ...], source: str) -> list[pw.Expr]:
        pairs = zip(letters, row, strict=True)
        return [m.parameter(name.format(k), v, source=f"literature: {source}") for k, v in pairs]

    pressure = m.parameter("P", 101325.0, unit="Pa", source="our choice: atmospheric")
    poling, chemsep = "Poling, Prausnitz and O'Connell", "the ChemSep database"
    antoine = {c: constants(f"antoine_{{}}_{c}", "abc", v, poling) for c, v in _ANTOINE.items()}
    wilson = {p: constants(f"wilson_{{}}_{p}", "ab", v, chemsep) for p, v in _WILSON.items()}
    ln10, y = math.log(10), {}
    for i in _STAGES:
        celsius = m.algebraic(f"T{i}", 90.0, lower=40.0, upper=140.0, unit="°C")
        m.measure(f"T{i}", celsius, bias=1.0, noise=0.1)
        t = celsius + _KELVIN
        weight = {pair: ca.exp(a + b / t) for pair, (a, b) in wilson.items()}
        s = {c: sum(weight.get(c + k, 1) * x[i][k] for k in antoine) for c in antoine}
        local = {c: x[i][c] / s[c] for c in antoine}
        partial = {}
        for c, (a, b, shift) in antoine.items():
            # x γ p/P, with ln γ = 1 − ln s − mixing, in one exponential.
            mixing = sum(weight.get(k + c, 1) * local[k] for k in antoine)
            offset = 1 + ln10 * a - ca.log(pressure)
            partial[c] = local[c] * ca.exp(offset - ln10 * b / (t + shift) - mixing)
        total = sum(partial.values())
        m.equation(celsius, ca.log(total))
        y[i] = {c: partial[c] / total for c in "ABC"}
    return y
