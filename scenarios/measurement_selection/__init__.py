"""Yelchuru (2012): the best measurements for an evaporator and two distillation columns.

"Quantitative methods for controlled variables selection", PhD thesis, NTNU, chapters 3 to 6. Each
module gives the tables, figures and checks of one case, under the thesis's numbers. Its flowsheets
and sketches are left out, as are its CPU times (figures 3.9, 4.7 and 4.9).
"""

import plantwide as pw
from plantwide.scenarios.measurement_selection import (
    column_drift,
    column_dynamics,
    column_subsets,
    evaporator,
    kaibel,
    small_cases,
)


def reproduce() -> pw.Reproduction:
    """Every result table and figure, and a check of each printed result."""
    cases = (small_cases, evaporator, column_subsets, column_drift, column_dynamics, kaibel)
    parts = [case.reproduce() for case in cases]
    return pw.Reproduction(
        checks=[check for part in parts for check in part.checks],
        figures={name: figure for part in parts for name, figure in part.figures.items()},
        tables={name: table for part in parts for name, table in part.tables.items()},
    )
