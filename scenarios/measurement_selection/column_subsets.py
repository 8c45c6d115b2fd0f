"""Column A's purities by temperatures: tables 3.2 (also 6.1) and 4.5, figures 3.8, 4.6 and 4.8."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

import plantwide as pw
from plantwide.scenarios.measurement_selection import common
from plantwide.scenarios.measurement_selection.common import loss, number, subset

_TOP = "T21..T41"
_PATTERNS = {"block-diagonal": (_TOP, "T1..T20"), "triangular": (_TOP, "T1..T41")}
_UNIT = "-"
_DERIVATIVES = (
    "within 2 % of print. The cause is not known; finite differences in place of our exact "
    "derivatives move the results by as much"
)


def reproduce(sizes: Sequence[int] = range(2, 42)) -> pw.Reproduction:
    """The tables, figures and checks. `sizes` of the structured designs must hold 2 to 4 and 41."""
    local = pw.local_model(pw.optimize(pw.load_plant("column-a")))
    best = pw.select(local)
    designs = {
        (pattern, method): {size: _structured(local, size, pattern, method) for size in sizes}
        for pattern in _PATTERNS
        for method in (1, 2)
    }
    tables = {
        key: common.table(found.values(), design=f"{key[0]}, method {key[1]}")
        for key, found in designs.items()
    }
    figures = {"figure-3.8": common.loss_plot("Column A", _UNIT, {"": best.subsets})}
    for name, pattern in zip(("figure-4.6", "figure-4.8"), _PATTERNS, strict=True):
        curves = {f"{pattern}, method {method}": tables[pattern, method] for method in (1, 2)}
        title = f"Column A: full and {pattern} H"
        figures[name] = common.loss_plot(title, _UNIT, {"full H": best.subsets} | curves)
    return pw.Reproduction(
        checks=[*_table_3_2(best), *_table_4_5(local, designs)],
        figures=figures,
        tables={"table-3.2": common.table([best]), "table-4.5": pd.concat(tables.values())},
    )


def _structured(local: pw.LocalModel, size: int, pattern: str, method: int) -> pw.Selection:
    """Half from the top, rounded up as in the thesis's designs, though its text rounds down."""
    half = (size + 1) // 2
    return pw.select(
        local, size, groups={_TOP: half}, rows=_PATTERNS[pattern], method=f"convex-{method}"
    )


def _table_3_2(best: pw.Selection) -> Iterator[pw.Check]:
    losses = best.subsets.set_index("size")["loss"]
    for size, printed in {2: "0.5477", 3: "0.4425", 4: "0.3436", 41: "0.0813"}.items():
        yield number(f"table 3.2: loss of the best {size}", printed, losses[size], _DERIVATIVES)
    for H, others, printed in (
        (best.H[0], "", ""),
        (best.H[1], "T31", "0.0446 1.0216"),
        (best.H[2], "T11,T31", "1.0316 0.0993 0.0891 1.0263"),
    ):
        item = f"table 3.2: best {len(H.columns)}"
        yield subset(item, f"T12,T30,{others}".strip(","), H.columns)
        if others:
            own = common.weights(H, "T12,T30", others)
            yield number(f"{item}, weights of {others}", printed, own, _DERIVATIVES)


def _table_4_5(
    local: pw.LocalModel, designs: Mapping[tuple[str, int], Mapping[int, pw.Selection]]
) -> Iterator[pw.Check]:
    """The entries that are legible in our copy."""
    four = "T11,T12,T30,T31"
    printed = {
        "block-diagonal": {2: ("0.557", "0.557"), 4: ("0.344", "0.344"), 41: ("0.105", "0.127")},
        "triangular": {2: ("0.548", "0.548"), 4: ("0.344", "0.344"), 41: ("0.081", "0.141")},
    }
    subsets = {
        "block-diagonal": {2: "T12,T29", 3: "T12,T30,T31", 4: four},
        "triangular": {2: "T12,T30", 3: "T12,T30,T31", 4: four},
    }
    polished = loss(pw.select(local, 41, rows=_PATTERNS["triangular"]))
    other_set = "ours has the smaller ‖H Y‖, which is what the method minimises"
    for (pattern, method), found in designs.items():
        item = f"table 4.5, {pattern}, method {method}"
        for size, names in subsets[pattern].items():
            yield subset(f"{item}: best {size}", names, found[size].H[0].columns, other_set)
        for size, values in printed[pattern].items():
            names, value, cause = subsets[pattern].get(size, "T*"), values[method - 1], _DERIVATIVES
            if value == "0.081":
                cause = f"it lies below the best triangular H that polishing finds, {polished:.4f}"
            given = pw.select(local, only=names, rows=_PATTERNS[pattern], method=f"convex-{method}")
            yield number(f"{item}: loss of the printed {size}", value, loss(given), cause)
    own = common.ratios(designs["block-diagonal", 1][3].H[0], "T30", "T31")
    yield number("table 4.5, block-diagonal, best 3: weight of T31", "0.9887", own, _DERIVATIVES)
