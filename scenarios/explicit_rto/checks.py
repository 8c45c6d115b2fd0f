"""What the slides say of the reactor's regions, beside what the model gives."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import plantwide as pw
from plantwide.scenarios._optima import optimum_at
from plantwide.scenarios.explicit_rto import reactor

_CONTROLLED = "F/F_max = 1, c1 = 0; F/F_max = 1, q/q_max = 1; q/q_max = 1, c3 = 0"


def regions(plant: pw.Plant, table: pd.DataFrame, optima: pd.DataFrame) -> Iterator[pw.Check]:
    """The two tables."""
    yield pw.Check("active constraints, by rising k1", "F; F q; q", "; ".join(table["active"]))
    yield pw.Check("unconstrained degrees of freedom", (1, 0, 1), table["free"])
    yield pw.Check("controlled variables", _CONTROLLED, "; ".join(table["controlled"]))
    grid = optima[np.isclose(optima["k1"], (20 * optima["k1"]).round() / 20)]
    for index, printed in enumerate((0.65, 0.8)):
        last = grid.loc[grid["active"] == table["active"][index], "k1"].max()
        yield pw.Check(
            f"k1 between regions {index + 1} and {index + 2} [L/(mol h)]",
            printed,
            table["k1_to"][index],
            0.005,
            "the slides give neither the heats of reaction nor q_max, so these are our choice. "
            f"On a grid of 0.05, the last point of region {index + 1} is {last:.2f}",
        )
    misprinted = reactor.variant(plant, printed_heat=True)
    sets = (" ".join(optimum_at(misprinted, k1=k1).active) for k1 in (0.3, 0.6, 0.9, 1.2))
    yield pw.Check(
        "active constraints, with the heat equation as printed",
        "F; F q; q",
        "; ".join(dict.fromkeys(sets)),
        note="the side reaction's heat is printed with c_B for c_B²; the balance of B and the "
        "printed invariant of region 3 both need the square",
    )


def tracking(steps: pd.DataFrame) -> pw.Check:
    """The conclusion that the regions can be tracked."""
    item = "region tracking: the feeds' largest distance from the optimum, 300 h after a step [L/h]"
    note = "the slides say that the regions can be tracked; the pairing and the tunings are ours"
    return pw.Check(item, 0.0, round(steps["error"].max(), 6), 1e-3, note)
