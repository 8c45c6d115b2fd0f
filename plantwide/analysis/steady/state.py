"""The steady state of a plant at given inputs."""

from collections.abc import Mapping
from pathlib import Path

import casadi as ca
import numpy as np

from plantwide.errors import InputError, SolveError, check_known
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import Plant, check_finite, names, sizes, values
from plantwide.model.point import SteadyState
from plantwide.registry import load_plant

_TOLERANCE = 1e-12  # of the terms in an equation
_ROUGHLY = 1e-3
_NEWTON_STEPS = 30
_MARCHING_STEPS = 600
_LARGEST_MOVE = 0.5  # of a state's size, in one marching step


def steady_state(
    plant: str | Path | Plant,
    inputs: Mapping[str, float] | None = None,
    *,
    near: SteadyState | None = None,
) -> SteadyState:
    """The steady state at the plant's nominal disturbances and within the bounds of its states.

    `plant` may also be a name or a file. Inputs that are not named, and the search for the states,
    start from `near` or else from the plant's guesses. Raises `SolveError` if the search fails.
    """
    plant = load_plant(plant)
    u = values(plant.inputs) if near is None else near.u.copy()
    given = {} if inputs is None else dict(inputs)
    check_known("input", given, names(plant.inputs))
    check_finite(given)
    for name, value in given.items():
        index = names(plant.inputs).index(name)
        lower, upper = plant.inputs[index].lower, plant.inputs[index].upper
        if not lower <= value <= upper:
            raise InputError(f"{name} = {value:g} is outside its limits, {lower:g} to {upper:g}")
        u[index] = value
    guess = values(plant.states) if near is None else near.x
    d, p = values(plant.disturbances), values(plant.parameters)
    return SteadyState(plant, SteadyStateSolver(plant).solve(guess, u, d, p), u, d, p)


class SteadyStateSolver:
    """Solves f(x, u, d, p) = 0 for x: by Newton's method, else by marching in pseudo-time."""

    def __init__(self, plant: Plant) -> None:
        x, u, d, p = plant.symbols()
        rates = plant.equations(x, u, d, p).rates
        self._plant, self._size = plant, sizes(plant.states)
        variables = ca.vertcat(x, u, d)
        typical = sizes(plant.states + plant.inputs + plant.disturbances)
        terms = ca.fabs(ca.jacobian(rates, variables)) @ ca.fmax(ca.fabs(variables), typical)
        self._linearise = ca.Function("steady", [x, u, d, p], [rates, ca.jacobian(rates, x), terms])
        self._lower = np.array([state.lower for state in plant.states])
        self._upper = np.array([state.upper for state in plant.states])

    def solve(self, guess: Array, u: Array, d: Array, p: Array) -> Array:
        """The steady states, shape (n_x,)."""
        # Newton's method goes first because it also finds an unstable steady state.
        for marching in (False, True):
            x, residual = self._iterate(guess, (u, d, p), marching)
            if np.all(residual <= _TOLERANCE):
                return x
        worst = self._plant.states[int(np.argmax(np.nan_to_num(residual, nan=np.inf)))].name
        settings = zip(names(self._plant.inputs), u, strict=True)
        inputs = ", ".join(f"{name} = {value:g}" for name, value in settings)
        raise SolveError(
            f"no steady state found at {inputs}: {worst!r} does not settle within its "
            "bounds; check its equation and the guesses"
        )

    def approach(self, guess: Array, u: Array, d: Array, p: Array) -> Array:
        """The steady states if Newton's method finds them at once, and else `guess`."""
        with np.errstate(all="ignore"):
            x, residual = self._iterate(guess, (u, d, p), marching=False)
        return x if np.all(residual <= _ROUGHLY) else guess

    def _iterate(self, x: Array, fixed: tuple[Array, ...], marching: bool) -> tuple[Array, Array]:
        """The last iterate, and each equation's residual as a share of its terms."""
        differential = np.diag(np.arange(len(x)) < self._plant.n_differential)
        shift = None  # one over the step in pseudo-time
        for _ in range(_MARCHING_STEPS if marching else _NEWTON_STEPS):
            rates, jacobian, terms = (np.asarray(m.full()) for m in self._linearise(x, *fixed))
            rates, terms = rates.ravel(), divisor(terms.ravel())
            with np.errstate(all="ignore"):
                residual = np.abs(rates) / terms
            if np.all(residual <= _TOLERANCE) or not np.isfinite(residual + terms).all():
                break
            if shift is None:
                shift = np.max(np.diag(differential) * terms / self._size) if marching else 0.0
            scaled = (shift * differential - jacobian) * self._size / terms[:, None]
            # Least squares leaves a state without steady-state effect, such as a level, alone.
            try:
                step = self._size * np.linalg.lstsq(scaled, rates / terms, rcond=1e-13)[0]
            except np.linalg.LinAlgError:  # LAPACK's SVD can fail on a badly graded matrix
                break
            move = np.max(np.abs(step) / np.maximum(self._size, np.abs(x)))
            if marching and move > _LARGEST_MOVE:
                shift, step = 2 * shift, step * _LARGEST_MOVE / move
            else:
                shift /= 1.5
            # Stopping short of a bound keeps roots and logarithms defined.
            x = x + np.clip(step, 0.99 * (self._lower - x), 0.99 * (self._upper - x))
        return x, residual
