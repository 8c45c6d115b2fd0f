"""The Kaibel column: tables 3.3 and 5.2, and figures 5.9 to 5.11.

The thesis's losses do not follow from the model that can be rebuilt from it, so each table gives
the printed subset and loss, our loss of that subset, and our own best subset.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import plantwide as pw
from plantwide.scenarios.measurement_selection import common
from plantwide.scenarios.measurement_selection.common import loss, number

_CAUSE = (
    "the thesis prints no thermodynamic constants, holdups or nominal inputs, and its losses do "
    "not follow from the model that can be rebuilt from it"
)
_VALVES = ("L", "S1", "S2", "RL", "D", "B")
_FRACTIONS = "xA*,xB*,xC*"
_SECTIONS = {"T1..T20": 1, "T21..T40": 1, "T61..T70": 1, "T41..T60,T71": 1}
_CASES: dict[str, dict[str, Any]] = {
    "i": {},
    "ii": {"groups": _SECTIONS},
    "iii": {"require": "T12,T25,T45,T62"},
}
# The thesis's solver stopped after two hours on case i with five and with six measurements.
_ECONOMIC = {
    ("i", 4): ("T12,T40,T51,T66", "11.6589"),
    ("i", 5): ("T12,T51,T62,T65,T66", "2.9700"),
    ("i", 6): ("T12,T20,T23,T57,T60,T64", "1.0140"),
    ("i", 71): ("T*", "0.0101"),
    ("ii", 4): ("T12,T40,T51,T66", "11.6589"),
    ("iii", 4): ("T12,T25,T45,T62", "1328.6691"),
    ("iii", 5): ("T12,T25,T45,T62,T69", "65.7180"),
    ("iii", 6): ("T12,T25,T45,T55,T62,T71", "3.5646"),
    ("iii", 7): ("T12,T25,T45,T51,T62,T65,T67", "0.9450"),
}
_DRIFT = {
    (0, 4): ("S1,RL,D,B", "8018.243 8018.590"),
    (1, 4): ("T56,S1,S2,RL", "1628.773 1629.121"),
    (1, 5): ("T54,T61,S1,S2,RL", "1605.107 1605.455"),
    (1, 6): ("T15,T39,T51,S1,S2,RL", "1603.225 1603.572"),
    (1, 77): ("*", "1603.161 1603.508"),
    (2, 4): ("T15,T43,S1,S2", "469.037 469.385"),
    (2, 5): ("T8,T39,T51,S1,S2", "454.122 454.470"),
    (2, 6): ("T9,T29,T51,T65,S1,S2", "454.017 454.364"),
    (2, 77): ("*", "453.975 454.322"),
    (3, 4): ("T7,T39,T51,S1", "33.150 33.497"),
    (3, 5): ("T9,T29,T51,T65,S1", "31.379 31.727"),
    (3, 6): ("T9,T31,T51,T66,S1,D", "31.368 31.715"),
    (3, 77): ("*", "31.319 31.666"),
    (4, 4): ("T9,T31,T51,T66", "0.089 0.437"),
    (4, 5): ("T9,T29,T31,T51,T66", "0.075 0.422"),
    (4, 6): ("T10,T31,T51,T66,D,B", "0.052 0.400"),
    (4, 77): ("*", "0.009 0.357"),
}
# From the top down: the side of the products, then that of the feed.
_PATHS = (
    [72, *range(21, 31), 73, *range(31, 41), 74, *range(61, 71), 75, *range(41, 61), 71],
    list(range(1, 21)),
)


def reproduce() -> pw.Reproduction:
    """Both tables, the three figures, the proven best subset of every size, and the checks."""
    optimum = pw.optimize(pw.load_plant("kaibel", flow_sensors=True))
    local = pw.local_model(optimum, measurements=[f"T{stage}" for stage in range(1, 72)])
    economic, every_size = table_3_3(local), pw.select(local)
    drift, least = _table_5_2(optimum)
    proven = every_size.subsets["proven"]
    title = f"Kaibel column: {proven.sum()} of {len(proven)} sizes proven"
    singles = drift[(drift["loops"] >= 2) & (drift["size"] == 4)]
    layers = [names.split(", ") for names in singles["measurements"]]
    return pw.Reproduction(
        checks=list(_checks(economic, drift, least)),
        figures={
            "kaibel-every-size": common.loss_plot(title, "mol/min", {"": every_size.subsets}),
            "figure-5.9": _figure_5_9(optimum, layers),
            "figure-5.10": common.loss_bars("Kaibel column", drift, (1, 2)),
            "figure-5.11": common.loss_bars("Kaibel column", drift, (3, 4)),
        },
        tables={
            "table-3.3": economic,
            "table-5.2": drift,
            "kaibel-every-size": common.table([every_size]),
        },
    )


def table_3_3(local: pw.LocalModel) -> pd.DataFrame:
    """The economic loss of the best temperatures, freely chosen or restricted."""
    found = (pw.select(local, size, **_CASES[case]) for case, size in _ECONOMIC)
    given = [loss(pw.select(local, only=names)) for names, _ in _ECONOMIC.values()]
    table = common.table(found, case=[case for case, _ in _ECONOMIC])
    return table.assign(**_printed(_ECONOMIC, given))


def _table_5_2(optimum: pw.Optimum) -> tuple[pd.DataFrame, float]:
    """The table, and the least drift."""
    whole = pw.select(optimum, only="*", drift=_FRACTIONS)
    local, least = whole.local, float(whole.subsets["drift"].iloc[0]) - loss(whole)
    found = (pw.select(local, size, valves=_VALVES, loops=loops) for loops, size in _DRIFT)
    given = []
    for (loops, _), (names, _) in _DRIFT.items():
        held = [name for name in _DRIFT[loops, 4][0].split(",") if name in _VALVES]
        given.append(loss(pw.select(local, only=names, valves=held or _VALVES, loops=loops)))
    table = common.table(found)
    return table.assign(drift=table["loss"] + least, **_printed(_DRIFT, given)), least


def _printed(rows: Mapping[Any, tuple[str, str]], ours: Sequence[float]) -> dict[str, Any]:
    return {
        "printed_subset": ["all" if "*" in names else names for names, _ in rows.values()],
        "printed_loss": [float(values.split()[0]) for _, values in rows.values()],
        "our_loss_of_printed_subset": ours,
    }


def _checks(economic: pd.DataFrame, drift: pd.DataFrame, least: float) -> Iterator[pw.Check]:
    yield number("table 5.2: least drift", "0.347", least, _CAUSE)
    for table, printed, form, offsets in (
        (economic, _ECONOMIC, "table 3.3, case {}, {} measurements", [0.0]),
        (drift, _DRIFT, "table 5.2, {} loop(s), {} measurements", [0.0, least]),
    ):
        rows = table.to_dict("records")
        for row, (key, (names, values)) in zip(rows, printed.items(), strict=True):
            item = form.format(*key)
            if "*" not in names:
                proof = "proven best" if row["proven"] else "found in two steps"
                cause = f"ours is {proof} and loses {row['loss']:.4g}; {_CAUSE}"
                yield common.subset(item, names, row["measurements"].split(", "), cause)
            what = "loss and drift" if offsets[1:] else "loss"
            ours = row["our_loss_of_printed_subset"] + np.array(offsets)
            yield number(f"{item}: {what} of the printed subset", values, ours, _CAUSE)


def _figure_5_9(optimum: pw.Optimum, layers: list[list[str]]) -> Figure:
    """The drift of a node is here the 2-norm over its three mole fractions."""
    states = [f"x{component}{node}" for path in _PATHS for node in path for component in "ABC"]
    split, profiles = len(_PATHS[0]), []
    for profile in common.drift_profiles(optimum, states, layers):
        shown = profile.filter(["V", "RV", "F", "error"])
        norms = np.linalg.norm(shown.to_numpy().reshape(len(states) // 3, 3, -1), axis=1)
        profiles.append(pd.DataFrame(np.insert(norms, [split] * 3, np.nan, 0), columns=list(shown)))
    figure, axes = common.drift_plot("Kaibel column", layers, profiles, width=4.8)
    for panel in axes:
        panel.axvline(split + 1, color="0.5", lw=0.8)
        panel.set_ylabel("‖Δx‖ [mol/mol]")
    nodes = [*_PATHS[0], 0, 0, 0, *_PATHS[1]]
    ticks = (72, 31, 61, 41, 51, 71, 1, 11, 20)
    for panel in axes[-2:]:
        panel.set_xticks([nodes.index(node) for node in ticks], [str(node) for node in ticks])
        panel.set_xlabel("stage, top down: product side | feed side")
    return figure
