"""Krishnamoorthy and Skogestad (2020): gradient combinations on the Williams-Otto reactor.

"Linear Combination of Gradients as Optimal Controlled Variables", ESCAPE 30, has two figures of
closed-loop runs and no tables. It gives no dynamic model, tunings or starting points, so those
are ours, as are the tables.
"""

import plantwide as pw
from plantwide.scenarios.gradient_combinations import checks, runs, tables


def reproduce() -> pw.Reproduction:
    """Both figures, the optimum and the steady-state losses against F_A, and the checks."""
    plant = pw.load_plant("williams-otto")
    results = {figure: runs.closed_loop(*case) for figure, case in runs.CASES.items()}
    return pw.Reproduction(
        checks=[*checks.reactor(plant, results), *checks.parallel_units()],
        figures={
            name: runs.draw(plant, runs.CASES[name][0], result) for name, result in results.items()
        },
        tables={"optimum": tables.optima(plant), "steady-losses": tables.steady_losses(plant)},
    )
