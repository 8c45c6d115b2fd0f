"""What a reader of the losses must know about the optimum that they are measured from."""

from collections.abc import Sequence

from plantwide.analysis.steady.least_violation import LeastViolation
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.model.plant import described
from plantwide.model.point import Optimum


def optimum_notes(optimizer: Optimizer, optima: Sequence[Optimum]) -> list[str]:
    """Whether the script goes beyond what is feasible, and whether the best optimum jumps."""
    plant, notes = optimizer.plant, []
    beyond = [optimum for optimum in optima if isinstance(optimum, LeastViolation)]
    if beyond:
        worst = max(beyond, key=lambda optimum: optimum.violation.sum())
        unmet = ", ".join(dict.fromkeys(name for optimum in beyond for name in optimum.unmet))
        notes.append(
            f"no steady state is feasible in part of the script, as at "
            f"{described(plant, worst.d, worst.p)}, where {unmet} cannot be met; there the loss is "
            "measured from the point of least violation"
        )
    if jump := optimizer.first_jump([o for o in optima if not isinstance(o, LeastViolation)]):
        one, other = (described(plant, optimum.d, optimum.p) for optimum in jump)
        notes.append(
            f"the best optimum jumps to another branch between {one} and {other}; a structure "
            "that only follows the local gradient stays behind, and is charged for that"
        )
    return notes
