"""Column A's regulatory layer: table 5.1, and figures 5.2, 5.5 and 5.6."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import plantwide as pw
from plantwide.scenarios.measurement_selection import common
from plantwide.scenarios.measurement_selection.common import loss, number

STATES = [f"x{stage}" for stage in range(1, 42)]

_VALVES = "L,V,D,B"
_GAINS = (0.0, 0.01, 0.1, 1.0, 10.0)
_FREQUENCIES = np.geomspace(1e-4, 10, 60)
_PRINTED = {
    (0, 2): ("V,B", "109.669 109.690"),
    (1, 2): ("T18,L", "0.188 0.209"),
    (1, 3): ("T15,T26,L", "0.129 0.150"),
    (1, 4): ("T15,T16,T27,L", "0.126 0.146"),
    (1, 5): ("T15,T16,T26,T27,L", "0.123 0.144"),
    (1, 45): ("", "0.118 0.138"),
    (2, 2): ("T15,T27", "0.026 0.047"),
    (2, 3): ("T15,T26,T28", "0.020 0.040"),
    (2, 4): ("T14,T16,T26,T28", "0.014 0.034"),
    (2, 5): ("T14,T16,T26,T27,T28", "0.011 0.032"),
    (2, 41): ("", "0.003 0.023"),
}
_LAST_DIGITS = "in the last digit only; the cause is not known"


def chapter_5_plant() -> pw.Plant:
    """The column with its flow sensors, and that chapter's span of boiling points."""
    return pw.load_plant("column-a", flow_sensors=True).with_values({"delta_T": 13.5})


def reproduce() -> pw.Reproduction:
    """The table, the figures and the checks."""
    optimum = pw.optimize(chapter_5_plant())
    select = partial(pw.select, optimum, drift=STATES, valves=_VALVES)
    layers = {
        (loops, size): select(size, candidates="T*" if size == 41 else None, loops=loops)
        for loops, size in _PRINTED
    }
    table, responses = common.table(layers.values()), {k: _response(optimum, k) for k in _GAINS}
    singles = [list(layers[loops, 2].H[0].columns) for loops in range(3)]
    quoted = "the text quotes it from the plot, whose norm is not the squared one that it names"
    return pw.Reproduction(
        checks=[
            *_table_5_1(layers),
            number("figure 5.2: steady drift at k = 0", "12", responses[0.0][0], quoted),
            number("figure 5.2: steady drift at k = 10", "0.45", responses[10.0][0], quoted),
        ],
        figures={
            "figure-5.2": _figure_5_2(responses),
            "figure-5.5": _figure_5_5(optimum, singles),
            "figure-5.6": common.loss_bars("Column A", table, (1, 2)),
        },
        tables={"table-5.1": table},
    )


def _table_5_1(layers: Mapping[tuple[int, int], pw.Selection]) -> Iterator[pw.Check]:
    first = layers[0, 2]
    least = first.subsets["drift"].iloc[0] - loss(first)
    yield number("table 5.1: least drift", "0.0204", least)
    for (loops, size), (names, printed) in _PRINTED.items():
        item, found = f"table 5.1, {loops} loop(s), {size} measurements", layers[loops, size]
        if names:
            yield common.subset(item, names, found.H[0].columns)
        both = [loss(found), loss(found) + least]
        yield number(f"{item}: loss and drift", printed, both, _LAST_DIGITS)
    for (loops, size), ones, others, printed in (
        ((1, 3), "T26", "T15", "1.072"),
        ((1, 4), "T27", "T15,T16", "0.6441 0.6803"),
        ((1, 5), "T27", "T15,T16,T26", "1.1926 1.1522 0.9836"),
        ((2, 3), "T15,T26", "T28", "-0.1352 1.0008"),
        ((2, 4), "T14,T16", "T26,T28", "-6.1395 -6.3356 6.2462 6.2744"),
        ((2, 5), "T14,T16", "T26,T27,T28", "-4.9975 -5.0717 -4.9813 5.1013 5.0847 4.9166"),
    ):
        scaled = common.ratios if loops == 1 else common.weights
        own = scaled(layers[loops, size].H[0], ones, others)
        item = f"table 5.1, {loops} loop(s), {size} measurements: weights of {others}"
        yield number(item, printed, own, _LAST_DIGITS)


def _response(optimum: pw.Optimum, gain: float) -> NDArray[np.float64]:
    """The Frobenius norm from the scaled disturbances to x, with V = −gain × T12."""
    system, spans = pw.linearize(optimum, [*STATES, "T12"]), pw.local_model(optimum).Wd
    closed = system.A - gain * np.outer(system.B[:, system.find_input("V")], system.C[-1])
    shifted = 1j * _FREQUENCIES[:, None, None] * np.eye(len(closed)) - closed
    responses = system.C[:-1] @ np.linalg.solve(shifted, system.B[None, :, -len(spans) :] * spans)
    return np.asarray(np.linalg.norm(responses, axis=(1, 2)))


def _figure_5_2(responses: Mapping[float, NDArray[np.float64]]) -> Figure:
    figure, (panel,) = pw.panels(1, size=(6.6, 3.4))
    for gain, response in responses.items():
        panel.loglog(_FREQUENCIES, response, label=f"k = {gain:g}")
    panel.set(xlabel="frequency [rad/min]", ylabel="state drift ‖x‖ [mol/mol]")
    panel.set_title("Column A: V controls T12 with the gain k [kmol/min per K]")
    panel.legend(frameon=False)
    return figure


def _figure_5_5(optimum: pw.Optimum, layers: list[list[str]]) -> Figure:
    stages = range(1, len(STATES) + 1)
    profiles = [p.set_axis(stages) for p in common.drift_profiles(optimum, STATES, layers)]
    figure, axes = common.drift_plot("Column A", layers, profiles, width=4.6)
    for panel in axes:
        panel.set_ylabel("Δx [mol/mol]")
    for panel in axes[-2:]:
        panel.set_xlabel("stage, from the reboiler")
    return figure
