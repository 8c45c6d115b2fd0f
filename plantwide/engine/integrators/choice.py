"""Which method and step sizes suit a plant, judged by its poles at the start."""

from typing import Literal, TypeAlias

import casadi as ca
import numpy as np

from plantwide.engine.integrators.methods import Method, midpoint, runge_kutta
from plantwide.engine.integrators.rosenbrock import RODAS, VELDHUIZEN, Rosenbrock
from plantwide.engine.integrators.single_step import FASTEST
from plantwide.engine.integrators.step_size import Halving, Proportioning, StepSizeController
from plantwide.engine.loop.dynamics import Dynamics
from plantwide.errors import InputError
from plantwide.model.algebra import Array
from plantwide.model.plant import without_algebraic_states

Kind: TypeAlias = Literal["auto", "explicit", "implicit"]

_LOOSE = 1e-2  # from this tolerance up, one step of a cheaper method usually spans a sample
# Of the fastest rate × the sample time. Past the last two, the implicit method is the cheaper one.
_MILD, _STIFF_IF_LOOSE, _STIFF = 1.0, 8.0, 20.0
_MANY_STATES = 50
_COSTLY = 1000  # operations in the rates
_DENSE = 0.01  # of the tolerance, for the square of the slowest rate × the sample time


def chosen(dynamics: Dynamics, kind: Kind, tolerance: float) -> tuple[Method, StepSizeController]:
    """The cheapest method of that kind for the tolerance, with its step-size controller."""
    poles, timeline = _poles(dynamics), dynamics.timeline
    method = _method(dynamics, kind, poles, tolerance >= _LOOSE)
    costly = isinstance(method, Rosenbrock) or len(dynamics.size) > _MANY_STATES
    widest = _widest_share(poles, timeline.sample_time, timeline.duration, tolerance)
    return method, (Proportioning if costly else Halving)(dynamics.program, widest)


def suits_single_steps(dynamics: Dynamics, kind: Kind, tolerance: float) -> bool:
    """Whether the plant is so costly and so densely sampled that `single_step` is worth trying."""
    if kind == "implicit" or not 0 < dynamics.n_differential == len(dynamics.size):
        return False
    rates = dynamics.at(dynamics.x, 0).rates
    if dynamics.program.function(rates).n_instructions() < _COSTLY:
        return False
    poles, dt = _poles(dynamics), dynamics.timeline.sample_time
    moving = np.abs(poles[np.abs(poles) * dynamics.timeline.duration > 1])
    dense = not moving.size or (moving.min() * dt) ** 2 <= _DENSE * tolerance
    # The midpoint method lets an oscillation's phase slip, which no single step shows.
    swinging = _oscillating(poles)
    slip = (np.abs(swinging) * dt) ** 2 / 6 * _radians(swinging, dynamics.timeline.duration)
    return bool(dense and np.abs(poles).max() * dt <= FASTEST and np.all(slip <= tolerance))


def _method(dynamics: Dynamics, kind: Kind, poles: Array, loose: bool) -> Method:
    s, n = ca.SX.sym("s"), dynamics.n_differential
    residuals = dynamics.at(dynamics.x, s).rates[n:, :]
    if dynamics.depends_on(residuals, ca.vertcat(dynamics.x[:n, :], s)):
        if kind == "explicit":
            raise InputError('a plant with algebraic states needs the method "implicit"')
        return RODAS
    stiffness = np.abs(poles).max(initial=0.0) * dynamics.timeline.sample_time
    is_stiff = stiffness > (_STIFF_IF_LOOSE if loose else _STIFF)
    if kind == "implicit" or (kind == "auto" and is_stiff):
        return VELDHUIZEN if loose else RODAS
    # The midpoint method feeds a lightly damped oscillation, and lets its phase slip.
    is_mild = stiffness <= _MILD and not _oscillating(poles).size
    return midpoint if loose and is_mild else runge_kutta


def _poles(dynamics: Dynamics) -> Array:
    jacobian = dynamics.typical(ca.jacobian(dynamics.at(dynamics.x, 0).rates, dynamics.x))
    jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
    a = without_algebraic_states(jacobian, dynamics.n_differential, len(jacobian))
    return np.linalg.eigvals(a)


def _oscillating(poles: Array) -> Array:
    return np.asarray(poles[np.abs(poles.imag) > 3 * np.abs(poles.real)])


def _radians(poles: Array, duration: float) -> Array:
    """How far each mode turns before it dies out, or the run ends."""
    return np.asarray(np.abs(poles) / np.maximum(np.abs(poles.real), 1 / duration))


def _widest_share(poles: Array, dt: float, duration: float, tolerance: float) -> float:
    """The longest step for a lightly damped mode, whose small errors add up over many periods."""
    oscillating = _oscillating(poles)
    steps = np.abs(oscillating) * dt * (_radians(oscillating, duration) / (120 * tolerance)) ** 0.25
    return float(2.0 ** -np.ceil(np.log2(steps.max(initial=1.0))))
