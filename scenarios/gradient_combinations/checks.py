"""What the paper prints, beside what the model gives."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

import plantwide as pw
from plantwide.controllers.gradients import null_space
from plantwide.scenarios._optima import boundary, optimum_at
from plantwide.scenarios.gradient_combinations import runs, tables

_PRINTED_WEIGHTS = (0.9959, 0.0906)
_PRINTED_A2 = 7.2177e8
_FOUR_DECIMALS = 5e-5


def reactor(plant: pw.Plant, trajectories: Mapping[str, pd.DataFrame]) -> Iterator[pw.Check]:
    """Section 3. `trajectories` are the runs of the two figures."""
    note = f"the active set changes at F_A = {boundary(plant, 'x_A', 'F_A', 1.0, 2.2):.4f} kg/s"
    for feed, printed in {1.8275: "x_G, x_A", 1.3: "x_G"}.items():
        active = ", ".join(optimum_at(plant, F_A=feed).active)
        yield pw.Check(f"active constraints at F_A = {feed}", printed, active, note=note)
    optima = (optimum_at(plant, F_A=feed) for feed in np.linspace(0.3, 3, 10))
    always = "yes" if all("x_G" in optimum.active for optimum in optima) else "no"
    yield pw.Check("x_G is always active", "yes", always, note="F_A from 0.3 to 3 kg/s")

    design = optimum_at(plant, F_A=tables.DESIGN_FEED)
    losses = [
        tables.settled(design, tables.combination(weights), 0.0).cost - design.cost
        for weights in (_PRINTED_WEIGHTS, _PRINTED_WEIGHTS[::-1])
    ]
    yield pw.Check(
        "weights of c on (dJ/dF_B, dJ/dT_r) at F_A = 1.3",
        _PRINTED_WEIGHTS,
        tables.weights(design),
        _FOUR_DECIMALS,
        "the printed weights are in the wrong order, and belong to another F_A: at this optimum "
        f"they give c = {tables.combination(_PRINTED_WEIGHTS)(design):.1f}, and exchanged they "
        f"still lose {losses[1]:.3f} $/s",
    )
    yield pw.Check(
        "steady-state loss with the printed weights at F_A = 1.3 [$/s]",
        0.0,
        losses[0],
        1e-3,
        "with the printed weights the plant comes to rest on the limit of x_A, not at the optimum",
    )
    note = "the paper says that the loops reach the optimum; here N is computed at every sample"
    for name, (feed, _) in runs.CASES.items():
        end = trajectories[name].iloc[-1]
        item = f"{name}: steady-state loss of the closed loop at F_A = {feed} [$/s]"
        yield pw.Check(item, 0.0, round(end["cost"] - end["optimal_cost"], 6) + 0.0, 1e-3, note)
    a2 = next(parameter.value for parameter in plant.parameters if parameter.name == "a2")
    as_printed = optimum_at(plant, a2=_PRINTED_A2, F_A=tables.DESIGN_FEED)
    yield pw.Check(
        "rate constant a2 [1/s]",
        _PRINTED_A2,
        a2,
        note="a misprint: we use the value in the first author's own model. The printed one moves "
        f"the optimal cost at F_A = 1.3 from {design.cost:.4f} to {as_printed.cost:.4f} $/s",
    )


def parallel_units() -> Iterator[pw.Check]:
    """Section 4."""
    optimum = pw.optimize(pw.load_plant("parallel-units"))
    demand, marginal_costs = tables.gains(optimum, "demand"), tables.gains(optimum, "cost")
    basis = null_space(demand[None]).T
    printed = (-0.5774, 0.7887, -0.2113)
    yield pw.Check("three units: weights of c1", printed, basis[0], _FOUR_DECIMALS)
    note = "as printed, c2 is c1 with its terms reordered; units 2 and 3 must exchange weights"
    yield pw.Check("three units: weights of c2", printed, basis[1], _FOUR_DECIMALS, note)
    yield pw.Check(
        "three units: spread of the marginal costs at the optimum",
        0.0,
        round(float(np.ptp(marginal_costs)), 9),
        1e-6,
        f"each is {marginal_costs.mean():.4g} $/t",
    )
