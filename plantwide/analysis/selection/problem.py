"""What `select` is asked about: a local model, and the plant behind it if there is one."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from plantwide import registry
from plantwide.analysis.selection.archives import SUFFIXES, read_variables
from plantwide.analysis.selection.information import Information
from plantwide.analysis.selection.layers import drift_model
from plantwide.analysis.selection.matrices import checked, from_matrices
from plantwide.analysis.selection.restrictions import Names
from plantwide.analysis.steady.local import LocalModel, local_model
from plantwide.analysis.steady.optimum import optimize
from plantwide.errors import InputError, located
from plantwide.model.plant import Plant
from plantwide.model.point import Optimum

Source: TypeAlias = str | Path | Plant | Optimum | LocalModel | Mapping[str, Any]


@dataclass(frozen=True)
class Problem:
    """A checked local model. `least_drift` is given if its cost is the drift of states."""

    local: LocalModel
    optimum: Optimum | None = None
    least_drift: float | None = None

    @property
    def unit(self) -> str:
        """The unit of the loss, where it is known."""
        if self.optimum is None or self.least_drift is not None:
            return ""
        return self.optimum.plant.units["cost"]


def holds_matrices(source: Source) -> bool:
    """Whether `source` is the name of a file of matrices."""
    return isinstance(source, str | Path) and Path(source).suffix.lower() in SUFFIXES


def load_problem(source: Source, drift: Names | Mapping[str, float] | None) -> Problem:
    """The problem in anything that `select` takes. Errors name the file or the plant."""
    place = located(source) if isinstance(source, str | Path) else nullcontext()
    if isinstance(source, str | Path):
        source = read_variables(Path(source)) if holds_matrices(source) else _plant(source)
    with place:
        if isinstance(source, Plant | Optimum):
            optimum, least_drift = optimize(source) if isinstance(source, Plant) else source, None
            if drift is None:
                local = local_model(optimum)
            else:
                with located("drift"):
                    local, least_drift = drift_model(optimum, drift)
            return Problem(_controllable(checked(local)), optimum, least_drift)
        if not isinstance(source, LocalModel | Mapping):
            raise InputError(f"got a {type(source).__name__}; give a plant, or matrices by name")
        if drift is not None:
            raise InputError("drift needs a plant; with matrices, put the drift in Juu and Jud")
        local = source if isinstance(source, LocalModel) else from_matrices(source)
        return Problem(_controllable(checked(local)))


def _plant(source: str | Path) -> Plant:
    if Path(source).suffix not in ("", ".py"):
        raise InputError(f"{source}: give a plant's name, or a .py, .npz or .mat file")
    return registry.load_plant(source)


def _controllable(local: LocalModel) -> LocalModel:
    if not Information(local).admissible(np.arange(len(local.measurements))):
        raise InputError(
            f"Gy has a rank below {len(local.inputs)}: some move of the inputs shows in no "
            "measurement; add one that it affects"
        )
    return local
