"""Dirza and Skogestad: primal-dual feedback-optimizing control of an interactive reactor.

"Handling interactive systems in primal-dual feedback-optimizing control" has three block diagrams,
two figures of closed-loop runs and two tables. It gives neither the two limits nor the course of
the disturbances, so those are ours, as are the filter and most tunings.
"""

import plantwide as pw
from plantwide.scenarios.primal_dual import checks, diagrams, runs, tables


def reproduce() -> pw.Reproduction:
    """Figures 1 to 5, tables 1 and 2, the optima and the losses, and the checks."""
    study = pw.compare(runs.scenario(runs.APPROACHES), noise=0)
    times = tables.computing_times()
    return pw.Reproduction(
        checks=[*checks.design(), *checks.closed_loop(study), *checks.computing_times(times)],
        figures={
            "figure-1": diagrams.gradient_controllers(),
            "figure-2": diagrams.equation_solver(),
            "figure-3": diagrams.crossed_loops(),
            "figure-4": runs.draw_variables(study),
            "figure-5": runs.draw_cost(study),
        },
        tables={
            "table-1": times,
            "table-2": tables.tunings(),
            "optimum": tables.optima(),
            "losses": tables.losses(study),
        },
    )
