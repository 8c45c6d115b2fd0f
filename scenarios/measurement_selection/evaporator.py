"""The evaporator: tables 3.1, 4.3, 4.4 and B.1, and figures 3.6 and 4.4.

The thesis's numbers follow from local matrices rounded to three decimals, so the checks round ours
alike. The tables hold both variants, and the figures the exact one.
"""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

import plantwide as pw
from plantwide.scenarios.measurement_selection import common
from plantwide.scenarios.measurement_selection.common import loss, number, ratios, subset

_OPTIMUM = (
    "F1 9.469, F2 1.334, F3 24.721, F4 8.135, F5 8.135, X2 35.500, P2 51.412, T2 88.400, "
    "T3 81.066, F100 9.434, T100 151.520, P100 400.000, Q100 345.292, F200 217.738, T201 45.550, "
    "Q200 313.210"
)
_BEST = {
    "F3,F200": "56.0260",
    "F2,F100,F200": "11.7014",
    "F2,T201,F3,F200": "9.4807",
    "F2,F100,T201,F3,F200": "8.0960",
    "F2,F100,T201,F3,F5,F200": "7.7127",
    "P2,F2,F100,T201,F3,F5,F200": "7.5971",
    "P2,T2,F2,F100,T201,F3,F5,F200": "7.5756",
    "P2,T2,F2,F100,T201,F3,F5,F200,F1": "7.5617",
    "P2,T2,T3,F2,F100,T201,F3,F5,F200,F1": "7.5499",
}
_UNITS = ("T2,F2,F100,F3,F1", "P2,T3,T201,F5,F200")
_FLOWS, _TEMPERATURES = ("F2,F100", "F200,F1"), ("F3", "T2,T3,T201")
_DESIGNS = {"full H": "exact", "block-diagonal, method 1": "convex-1"}
_DESIGNS["block-diagonal, method 2"] = "convex-2"
_LAST_DIGIT = "by about 0.01 % or less; the cause is not known"


def reproduce() -> pw.Reproduction:
    """The evaporator's tables, figures and checks."""
    optimum = pw.optimize(pw.load_plant("evaporator"))
    exact = pw.local_model(optimum, inputs=["F200", "F1"])
    matrices = ("Gy", "Gyd", "Juu", "Jud", "Wn")
    rounded = replace(exact, **{name: getattr(exact, name).round(3) for name in matrices})
    variants = {"exact": exact, "rounded": rounded}
    best = {"exact": pw.select(optimum), "rounded": pw.select(rounded)}
    by_unit = {
        (variant, design): [_by_unit(local, size, method) for size in range(2, 11)]
        for variant, local in variants.items()
        for design, method in _DESIGNS.items()
    }
    tables = {key: common.table(s, variant=key[0], design=key[1]) for key, s in by_unit.items()}
    curves = {design: tables["exact", design] for design in _DESIGNS}
    return pw.Reproduction(
        checks=[
            *_table_b_1(optimum),
            *_table_3_1(best["rounded"]),
            *_table_4_3(exact, rounded),
            *_table_4_4(*(by_unit["rounded", design] for design in _DESIGNS)),
        ],
        figures={
            "figure-3.6": common.loss_plot("Evaporator", r"\$/h", {"": best["exact"].subsets}),
            "figure-4.4": common.loss_plot("Evaporator, half from each unit", r"\$/h", curves),
        },
        tables={
            "table-3.1": pd.concat(common.table([s], variant=name) for name, s in best.items()),
            "table-3.1-nonlinear": best["exact"].nonlinear.rename(columns={"subset": "row"}),
            "table-4.3": pd.concat(
                common.table([_given(local, rows, method)], variant=variant, method=method)
                for variant, local in variants.items()
                for rows in (_FLOWS, _TEMPERATURES)
                for method in ("convex-1", "convex-2", "convex-3", "exact")
                if (rows, method) != (_TEMPERATURES, "convex-3")
            ),
            "table-4.4": pd.concat(tables.values()),
            "table-B.1": optimum.signals.rename_axis("signal").reset_index(name="value"),
        },
    )


def _by_unit(local: pw.LocalModel, size: int, method: str) -> pw.Selection:
    rows = None if method == "exact" else _UNITS
    return pw.select(local, size, groups={_UNITS[0]: size // 2}, rows=rows, method=method)


def _given(local: pw.LocalModel, rows: tuple[str, str], method: str) -> pw.Selection:
    return pw.select(local, only=rows, rows=rows, method=method)


def _table_b_1(optimum: pw.Optimum) -> Iterator[pw.Check]:
    signals = optimum.signals
    for name, printed in map(str.split, _OPTIMUM.split(",")):
        yield number(f"table B.1: {name}", printed, signals[name], _LAST_DIGIT)


def _table_3_1(best: pw.Selection) -> Iterator[pw.Check]:
    for row, (names, printed) in zip(best.subsets.to_dict("records"), _BEST.items(), strict=True):
        size = row["size"]
        yield subset(f"table 3.1: best {size}", names, row["measurements"])
        yield number(f"table 3.1: loss of the best {size}", printed, row["loss"], _LAST_DIGIT)
    item = "evaporator, one pressure, two temperatures and two flows"
    kinds = pw.select(best.local, 5, groups={"P*": 1, "T*": 2, "F*": 2})
    yield subset(item, "P2,T2,T201,F2,F100", kinds.H[0].columns)
    yield number(f"{item}: loss", "12.9096", loss(kinds), _LAST_DIGIT)


def _table_4_3(exact: pw.LocalModel, rounded: pw.LocalModel) -> Iterator[pw.Check]:
    flows = {1: ("-6.259 -21.723", "11.864"), 3: ("-7.904 -128.004", "1458.176")}
    for method, (weights, printed) in sorted((flows | {2: flows[1]}).items()):
        item = f"table 4.3, flows, method {method}"
        found = _given(rounded, _FLOWS, f"convex-{method}")
        own = [*ratios(found.H[0], "F100", "F2"), *ratios(found.H[0], "F200", "F1")]
        yield number(f"{item}: weights of F2, F1", weights, own, _LAST_DIGIT)
        yield number(f"{item}: loss", printed, loss(found), _LAST_DIGIT)
    polished = loss(_given(rounded, _TEMPERATURES, "exact"))
    cause = f"the printed H is not this method's but the polished one, which loses {polished:.3f}"
    for method in (1, 2):
        item = f"table 4.3, temperatures, method {method}"
        found = _given(rounded, _TEMPERATURES, f"convex-{method}")
        own = list(ratios(found.H[0], "T2", "T3,T201"))
        yield number(f"{item}: weights of T3, T201", "0.894 -1.313", own, cause)
        yield number(f"{item}: loss", "60.367", loss(found), cause)
    try:
        outcome = f"{loss(_given(rounded, _TEMPERATURES, 'convex-3')):.3f}"
    except pw.InputError:
        outcome = "no solution"
    yield pw.Check("table 4.3, temperatures, method 3", "no solution", outcome)

    first = common.combinations({"F2": -6.27, "F100": 1}, {"F200": 1, "F1": -23.3})
    cause = f"Heldt's losses fit the unrounded matrices, which give {exact.loss(first):.3f}"
    yield number("table 4.3, flows: loss of Heldt's H", "11.907", rounded.loss(first), cause)
    second = common.combinations({"F3": 1}, {"T2": 0.36, "T3": 0.33, "T201": 0.87})
    flipped = exact.loss(second.assign(T201=-second["T201"]))
    cause = f"a misprinted sign: with -0.87 T201 the unrounded matrices give {flipped:.3f}"
    yield number(
        "table 4.3, temperatures: loss of Heldt's H", "62.378", rounded.loss(second), cause
    )


def _table_4_4(full: list[pw.Selection], *blocks: list[pw.Selection]) -> Iterator[pw.Check]:
    everything = ",".join(_UNITS)
    printed = {
        2: ("F3,F200", "56.026", "T2,T201", "65.324"),
        3: ("F2,F5,F200", "17.737", "T2,F3,F200", "58.655"),
        4: ("F2,F3,T201,F200", "9.481", "F2,F100,F5,F200", "11.935"),
        5: ("F2,F3,T201,F5,F200", "8.615", "F2,F3,P2,F5,F200", "31.748"),
        10: (everything, "7.550", everything, "9.245"),
    }
    other = _given(full[0].local, ("F2,F3", "P2,F5,F200"), "convex-1")
    causes = {
        3: "a misprint: F3 belongs to the other block, and F5 gives the printed loss",
        5: f"the printed subset loses {loss(other):.3f}, but its ‖H Y‖ is not the least",
    }
    for size, (names, value, block_names, block_value) in printed.items():
        item = f"table 4.4, {size} measurements"
        yield subset(f"{item}, full H", names, full[size - 2].H[0].columns)
        yield number(f"{item}, full H: loss", value, loss(full[size - 2]), _LAST_DIGIT)
        for method, selections in enumerate(blocks, start=1):
            found, cause = selections[size - 2], causes.get(size, _LAST_DIGIT)
            yield subset(f"{item}, method {method}", block_names, found.H[0].columns, cause)
            yield number(f"{item}, method {method}: loss", block_value, loss(found), cause)
    for size, ones, others, weights in (
        (3, "F2,F5", "F200", "-0.007 -0.037"),
        (4, "F2,T201", "F3,F200", "-0.001 -0.007 -1.8 0.457"),
        (5, "F2,T201", "F3,F5,F200", "0.0005 0.105 -0.012 -2.046 -13.275 1.028"),
    ):
        own = common.weights(full[size - 2].H[0], ones, others)
        item = f"table 4.4, {size} measurements, full H: weights of {others}"
        yield number(item, weights, own, _LAST_DIGIT)
    for H, one, others, weights in (
        (blocks[0][1].H[0], "F5", "F200", "-0.038"),
        (blocks[0][2].H[0], "F100", "F2", "-6.259"),
        (blocks[0][2].H[0], "F5", "F200", "-0.039"),
        (other.H[0], "P2", "F5,F200", "117.795 -4.945"),
        (other.H[0], "F2", "F3", "-0.032"),
    ):
        item = f"table 4.4, {len(H.columns)} measurements, method 1: weights of {others}"
        yield number(item, weights, ratios(H, one, others), _LAST_DIGIT)
