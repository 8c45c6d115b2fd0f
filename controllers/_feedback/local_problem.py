"""An optimizing block's steady-state problem at one optimum, with the plant's levels controlled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import inventory_positions

FLAT = 1e-6  # a curvature or a gain, relative to the largest
_LEVEL_SAMPLES = 10  # the stand-in loops' time constant; no steady-state gain depends on it


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """One optimum, in a block's own inputs and constraints.

    H is the Hessian of the Lagrangian, G the constraints' gain and `gradient` that of the cost.
    `input_sensitivity` is the move of all inputs for a move of the block's own. `active` marks the
    constraints that are, and `free` the inputs that are off their limits.
    """

    optimum: pw.Optimum
    input_sensitivity: tk.Array
    H: tk.Array
    G: tk.Array
    gradient: tk.Array
    multipliers: tk.Array
    active: tk.Array
    free: tk.Array

    @staticmethod
    def at(
        optimum: pw.Optimum, reduced: tk.ReducedModel, inputs: Sequence[int], rows: Sequence[int]
    ) -> "LocalProblem":
        """From the model in the `inputs`, for the constraints in the positions `rows`."""
        constraints, n_x = [optimum.plant.constraints[i] for i in rows], len(optimum.x)
        multipliers = optimum.prices[list(rows)]
        return LocalProblem(
            optimum,
            input_sensitivity=reduced.sensitivity[n_x:],
            H=reduced.hessian,
            G=reduced.gains([c.signal for c in constraints]),
            gradient=reduced.gains(["cost"])[0],
            multipliers=multipliers,
            active=np.array([c.equality for c in constraints], bool) | (multipliers > 0),
            free=optimum.bound_prices[n_x:][list(inputs)] == 0,
        )

    def augmented_hessian(self, penalties: tk.Array) -> tk.Array:
        """H + Gᵀ ρ G, with the penalties ρ on the active constraints."""
        return np.asarray(self.H + self.G.T * (penalties * self.active) @ self.G)

    def convex(self, penalties: tk.Array) -> bool:
        """Whether that is positive definite in the inputs that are off their limits."""
        matrix = self.augmented_hessian(penalties)[np.ix_(self.free, self.free)]
        if np.any(np.diag(matrix) <= 0):
            return False
        size = np.sqrt(np.diag(matrix))
        return bool(np.all(np.linalg.eigvalsh(matrix / np.outer(size, size)) > FLAT))


def with_level_loops(
    optima: Sequence[pw.Optimum], inventories: Mapping[str, str], dt: float
) -> list[pw.Optimum]:
    """The optima on a plant with a P loop from each level in `inventories` to its input.

    The equations see the state as it is at the first optimum, and its offset only moves the input.
    """
    first, plant, symbols = optima[0], optima[0].plant, optima[0].plant.symbols()
    if not inventories:
        return list(optima)
    rows, flows = inventory_positions(plant, inventories)
    b, x, u = tk.balance_jacobian(first, "u"), tk.entries(symbols[0]), tk.entries(symbols[1])
    for (name, mv), i, j in zip(inventories.items(), rows, flows, strict=True):
        if not b[i, j]:
            raise pw.InputError(
                f"inventories: {mv!r} does not fill or drain {name!r}; choose another pairing"
            )
        u[j] = u[j] - (x[i] - first.x[i]) / (b[i, j] * _LEVEL_SAMPLES * dt)
        x[i] = first.x[i]
    equations = plant.equations(tk.column(x), tk.column(u), *symbols[2:])
    names = plant.function.name_in(), plant.function.name_out()
    closed = replace(plant, function=ca.Function("plant", symbols, equations, *names))
    levels = np.isin(np.arange(len(x)), rows)
    return [replace(o, plant=closed, x=np.where(levels, first.x, o.x)) for o in optima]
