"""What a reader of the losses must know about the optimum that they are measured from."""

from collections.abc import Sequence
from dataclasses import replace

from plantwide.analysis.steady.least_violation import LeastViolation
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.model.plant import described
from plantwide.model.point import Optimum

_FEW = 6


def optimum_notes(optimizer: Optimizer, optima: Sequence[Optimum]) -> list[str]:
    """Whether the script goes beyond what is feasible, and whether the best optimum jumps."""
    notes = []
    beyond = [optimum for optimum in optima if isinstance(optimum, LeastViolation)]
    if beyond:
        worst = max(beyond, key=lambda optimum: optimum.violation.sum())
        unmet = ", ".join(dict.fromkeys(name for optimum in beyond for name in optimum.unmet))
        notes.append(
            f"no steady state is feasible in part of the script, as at "
            f"{_where(worst, optima)}, where {unmet} cannot be met; there the loss is "
            "measured from the point of least violation"
        )
    if jump := optimizer.first_jump([o for o in optima if not isinstance(o, LeastViolation)]):
        one, other = (_where(optimum, optima) for optimum in jump)
        notes.append(
            f"the best optimum jumps to another branch between {one} and {other}; a structure "
            "that only follows the local gradient stays behind, and is charged for that"
        )
    return notes


def _where(optimum: Optimum, optima: Sequence[Optimum]) -> str:
    """The disturbances and parameters there. Of many, only those that the script moves."""
    plant = optimum.plant
    if len(plant.disturbances) <= _FEW:
        return described(plant, optimum.d, optimum.p)
    moved = [i for i, v in enumerate(plant.disturbances) if any(o.d[i] != v.value for o in optima)]
    shown = replace(plant, disturbances=tuple(plant.disturbances[i] for i in moved))
    return described(shown, optimum.d[moved], optimum.p) or "the nominal point"
