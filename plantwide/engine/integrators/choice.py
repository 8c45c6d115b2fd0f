"""Which methods and step sizes suit a plant, judged by its poles at the start."""

from typing import Literal, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from plantwide.engine.integrators.methods import Method, midpoint, runge_kutta
from plantwide.engine.integrators.rosenbrock import RODAS, VELDHUIZEN, Rosenbrock
from plantwide.engine.integrators.single_step import FASTEST
from plantwide.engine.integrators.step_size import Halving, Proportioning, StepSizeController
from plantwide.engine.loop.dynamics import Dynamics
from plantwide.engine.program import Program
from plantwide.errors import InputError
from plantwide.model.algebra import Array, Expr, column
from plantwide.model.plant import without_algebraic_states

Kind: TypeAlias = Literal["auto", "explicit", "implicit"]

# What a step costs, with its totals and its error control, in evaluations of the rates.
_COSTS: dict[Method, float] = {midpoint: 4, runge_kutta: 6, VELDHUIZEN: 12, RODAS: 18}
_STABLE = 2.0  # time constants in an explicit step, with room for the poles to move
_MILD = 0.5  # time constants in a sample, of which a midpoint step misses 2 % of a mode
_LOOSE = 1e-2  # from this tolerance up, one step of a cheaper method usually spans a sample
_STEPS_IF_TIGHT = 3  # in a sample, of a stiff plant
_MANY_STATES = 50
_COSTLY = 1000  # operations in the rates
_DENSE = 0.01  # of the tolerance, for the square of the slowest rate × the sample time


class Scheme(NamedTuple):
    """A method, whose steps are at most the share `widest` of a tick.

    However loose the tolerance, it takes about `fewest_steps` in a sample.
    """

    method: Method
    widest: float
    fewest_steps: float

    def cost(self, steps: float = 1.0) -> float:
        """That of a sample in evaluations of the rates, if accuracy asks for so many steps."""
        return _COSTS[self.method] * max(steps, self.fewest_steps)

    def controller(self, program: Program, n_states: int) -> StepSizeController:
        """Costly steps are worth a finer choice of their size."""
        costly = isinstance(self.method, Rosenbrock) or n_states > _MANY_STATES
        return (Proportioning if costly else Halving)(program, self.widest)


def schemes(dynamics: Dynamics, kind: Kind, tolerance: float) -> list[Scheme]:
    """All of that kind that can integrate the plant, from the one that can be the cheapest."""
    s, n = ca.SX.sym("s"), dynamics.n_differential
    poles, timeline = _poles(dynamics), dynamics.timeline
    widest = _widest_share(poles, timeline.sample_time, timeline.duration, tolerance)
    residuals = dynamics.at(dynamics.x, s).rates[n:, :]
    if dynamics.depends_on(residuals, ca.vertcat(dynamics.x[:n, :], s)):
        if kind == "explicit":
            raise InputError('a plant with algebraic states needs the method "implicit"')
        return [Scheme(RODAS, widest, 1 / widest)]
    found, stiffness = [], float(np.abs(poles).max(initial=0.0) * timeline.sample_time)
    if kind != "implicit":
        found.append(Scheme(runge_kutta, widest, max(1 / widest, stiffness / _STABLE)))
        # The midpoint method feeds a lightly damped oscillation, and lets its phase slip.
        if stiffness <= _MILD and not _oscillating(poles).size:
            found.append(Scheme(midpoint, widest, 1 / widest))
    if kind != "explicit":
        found += [Scheme(method, widest, 1 / widest) for method in (VELDHUIZEN, RODAS)]
    return sorted(found, key=Scheme.cost)


def for_tolerance(found: list[Scheme], tolerance: float) -> Scheme:
    """The likely cheapest of `schemes`, where the tolerance is given and nothing is measured."""
    if tolerance >= _LOOSE:
        return found[0]
    accurate = (scheme for scheme in found if scheme.method in (runge_kutta, RODAS))
    return min(accurate, key=lambda scheme: scheme.cost(_STEPS_IF_TIGHT))


def suits_single_steps(dynamics: Dynamics, kind: Kind, tolerance: float) -> bool:
    """Whether the plant is so costly and so densely sampled that `single_step` is worth trying."""
    if kind == "implicit" or not 0 < dynamics.n_differential == len(dynamics.size):
        return False
    rates = dynamics.at(dynamics.x, 0).rates
    if _n_instructions(rates) < _COSTLY:
        return False
    poles, dt = _poles(dynamics), dynamics.timeline.sample_time
    moving = np.abs(poles[np.abs(poles) * dynamics.timeline.duration > 1])
    dense = not moving.size or (moving.min() * dt) ** 2 <= _DENSE * tolerance
    # The midpoint method lets an oscillation's phase slip, which no single step shows.
    swinging = _oscillating(poles)
    slip = (np.abs(swinging) * dt) ** 2 / 6 * _radians(swinging, dynamics.timeline.duration)
    return bool(dense and np.abs(poles).max() * dt <= FASTEST and np.all(slip <= tolerance))


def _n_instructions(values: Expr) -> int:
    return int(ca.Function("f", [column(ca.symvar(values))], [ca.densify(values)]).n_instructions())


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
