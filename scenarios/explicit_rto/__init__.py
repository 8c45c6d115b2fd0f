"""Jäschke, Narasimhan and Skogestad: explicit real-time optimization by polynomial invariants.

The slides "Explicit Real-Time Optimization" (NTNU) have a small example, and a reactor with two
tables and two plots. They give no parameter values, dynamics or tunings, so those are ours, as is
the closed-loop run.
"""

import plantwide as pw
from plantwide.scenarios._optima import boundary
from plantwide.scenarios.explicit_rto import checks, example, plots, polynomials, reactor


def reproduce() -> pw.Reproduction:
    """The regions, their invariants, a run that tracks them, and the checks."""
    plant = pw.load_plant("cstr-srinivasan")
    invariants = reactor.invariants(plant)
    edges = [boundary(plant, constraint, "k1", 0.55, 0.95) for constraint in ("q", "F")]
    optima, run = reactor.optima(plant, invariants, edges), reactor.tracking()
    regions, steps = reactor.regions(plant, edges), reactor.responses(plant, run)
    return pw.Reproduction(
        checks=[
            *example.checks(),
            *checks.regions(plant, regions, optima),
            polynomials.region_1(invariants["c1"]),
            *polynomials.region_3(plant),
            checks.tracking(steps),
        ],
        figures={
            "optimum": plots.optimum(optima, edges),
            "controlled-variables": plots.controlled_variables(optima, edges),
            "tracking": plots.tracking(run, steps),
        },
        tables={
            "regions": regions.round(4),
            "invariants": reactor.formulas(invariants),
            "optimum": optima.round(5),
            "tracking": steps.round(5),
        },
    )
