"""What the paper prints, beside what the model gives."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.scenarios._optima import boundary
from plantwide.scenarios.primal_dual import reactor, runs, tables

_PRINTED_PROFITS = {"C2": 31034.30, "C3": 31034.36}
_SETTLED = {"Tin": 0.1, "F": 0.01}  # K and L/s


def design() -> Iterator[pw.Check]:
    """The regions, the gradients and the gains."""
    feeds = product(np.linspace(0.28, 0.42, 3).tolist(), (0.0253, 0.0493))
    regions = sorted({" and ".join(reactor.optimum_at(*feed).active) for feed in feeds})
    edge = boundary(reactor.PLANT.with_values({"CBin": 0.03}), "T", "CAin", 0.27, 0.33)
    note = f"T becomes active at CAin + CBin = {edge + 0.03:.3f} mol/L; our limits were chosen so"
    yield pw.Check("regions of active constraints", "CB; T and CB", "; ".join(regions), note=note)

    optimum = reactor.optimum_at(*reactor.POINTS["nominal"])
    yield from _gradients(optimum)
    nominal, on_edge = reactor.gains(optimum), reactor.gains(reactor.optimum_at(edge, 0.03))
    duals = [gains.dual * reactor.LIMITS**2 for gains in (nominal, on_edge)]
    for i, printed in enumerate(runs.PRINTED_DUAL_GAINS):
        note = (
            "for g in K and mol/L, not normalised as the paper defines it. The paper gives neither "
            f"its limits nor its operating point: between the regions we get {duals[1][i]:.3g}"
        )
        yield pw.Check(f"table 2: dual gain {i + 1}", printed, duals[0][i], 5e-5, note)
    note = f"these are the cross derivatives of L; its curvature in F is {nominal.H[1, 1]:.3g}"
    crossed = nominal.H[[1, 0], [0, 1]]
    yield pw.Check("table 2: gradient gains", (-0.1411, -0.1437), crossed, 5e-5, note)

    everywhere = [reactor.gains(reactor.optimum_at(*feed)) for feed in reactor.POINTS.values()]
    relative = [gains.relative_gain for gains in everywhere]
    note = (
        f"it is {min(relative):.2f} to {max(relative):.2f}. The Hessian is indefinite, so it is "
        "the signs of the loops on F and on CB that must be reversed, and not the pairing"
    )
    sign = "negative" if max(relative) < 0 else "positive"
    yield pw.Check("diagonal RGA element of the Hessian", "negative", sign, note=note)
    filter_time = runs.PRINTED["C3"][-1]["tau"]
    yield pw.Check("filter gain for 99 s", 0.01, 1 / (1 + filter_time), 5e-3)


def closed_loop(study: pw.Comparison) -> Iterator[pw.Check]:
    """The runs of figures 4 and 5, and the same with the printed tunings."""
    profits = tables.losses(study).set_index("approach")["profit"]
    note = "we read the printed cost as profit; the limits and the disturbances' course are ours"
    for name, printed in _PRINTED_PROFITS.items():
        yield pw.Check(f"accumulated profit of {name}", printed, profits[name], 5e-3, note)
    gap = abs(profits["C2"] / profits["C3"] - 1)
    alike = "yes" if gap < 1e-3 else "no"
    yield pw.Check("C2 and C3 earn alike", "yes", alike, note=f"they are {gap:.2%} apart")

    printed_study = pw.compare(runs.scenario(runs.PRINTED), noise=0)
    causes = {
        "C2": "the crossed loops with time constants of 1 s are unstable on this model",
        "C3": "the multipliers, at 40 s, are faster than the filter of 99 s beneath them",
    }
    for name, cause in causes.items():
        item = f"{name} reaches the optimum in both regions"
        yield pw.Check(item, "yes", _settles(study, name, study), note="with our tunings")
        settles = _settles(printed_study, name, study)
        yield pw.Check(f"{item}, tuned as printed", "yes", settles, note=cause)


def computing_times(times: pd.DataFrame) -> Iterator[pw.Check]:
    """Table 1."""
    note = "another computer and other solvers; this figure changes from run to run"
    for name, printed, here in times.to_numpy():
        yield pw.Check(f"table 1: time per sample of {name} [s]", printed, here, 5e-7, note)
    printed, here = (" < ".join(times.sort_values(c)["approach"]) for c in times.columns[1:])
    yield pw.Check("table 1: order of the computing times", printed, here)


def _gradients(optimum: pw.Optimum) -> Iterator[pw.Check]:
    value = {v.name: v.value for v in optimum.plant.parameters}
    heating, cooling = tk.jacobian(optimum, ["cost"], "u")[0, 0], tk.balance_jacobian(optimum)[2, 2]
    item = "equation 11: slope of the heating cost at the nominal optimum"
    printed = 2 * value["price_Tin"] * optimum.inputs["Tin"]
    yield pw.Check(item, printed, heating, 1e-6, "a misprint: the price must be squared")
    printed = optimum.inputs["F"] / value["V"] / cooling
    gain = reactor.gains(optimum).G[0, 0] * value["Tmax"]
    note = "the printed formula lacks a minus sign, and leaves out the concentrations' response"
    yield pw.Check("gain from Tin to T at the nominal optimum", printed, gain, 1e-4, note)


def _settles(study: pw.Comparison, name: str, reference: pw.Comparison) -> str:
    """Whether the inputs are those of C1 just before each change of the feed, and at the end."""
    if study.summary.set_index("structure")["failed"][name]:
        return "no"
    ends = reference.segments["end"].unique() - 1
    own, best = (
        rows.set_index("time").loc[ends, list(_SETTLED)]
        for rows in (study.trajectory(name), reference.trajectory("C1"))
    )
    return "yes" if ((own - best).abs() <= pd.Series(_SETTLED)).to_numpy().all() else "no"
