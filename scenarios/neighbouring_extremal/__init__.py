"""De Oliveira, Jäschke and Skogestad (2015): neighbouring-extremal control with noisy sensors.

"Neighbouring-Extremal Control for Steady-State Optimization Using Noisy Measurements" has three
drawings, two figures of results and two tables. It does not say how long a run is, or what a noise
level means, so the study is run for three readings of the level.
"""

import pandas as pd

import plantwide as pw
from plantwide.scenarios.neighbouring_extremal import checks, drawings, plots, study


def reproduce() -> pw.Reproduction:
    """Figures 1 to 5, both tables, the mean losses of 1,000 runs, and the checks."""
    plant = pw.load_plant("cstr-gros")
    cases, losses = study.optima(plant), study.mean_losses(plant)
    constants = [v for v in plant.disturbances + plant.parameters if v.name != "w"]
    return pw.Reproduction(
        checks=[*checks.design(plant), *checks.cases(cases), *checks.claims(losses)],
        figures={
            "figure-1": drawings.loop(),
            "figure-2": drawings.errors(),
            "figure-3": drawings.tank(),
            "figure-4": plots.single_runs(plant),
            "figure-5": plots.mean_losses(losses, "A"),
            **{f"figure-5-reading-{name}": plots.mean_losses(losses, name) for name in "BC"},
        },
        tables={
            "table-1": pd.DataFrame(
                [{"parameter": v.name, "value": v.value, "unit": v.unit} for v in constants]
            ),
            "table-2": cases.round(6),
            "mean-losses": losses.round(3),
        },
    )
