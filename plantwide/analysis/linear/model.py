"""The plant's linear model at an operating point."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from plantwide.analysis.derivatives import Outputs, balance_jacobian, jacobian
from plantwide.analysis.linear.dead_time import (
    Approximant,
    split_dead_time,
    state_response,
    trimmed,
)
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.block import Process
from plantwide.model.plant import dead_time_lengths, names
from plantwide.model.point import SteadyState, check_point

if TYPE_CHECKING:
    import control

_ORIGIN = 1e-9  # of the fastest pole: a slower one is an integrator


@dataclass(frozen=True, eq=False)
class LinearModel:
    """dx/dt = A x + B v and y = C x + D v, in deviations and in the plant's time unit.

    `dead_times` tells which states are the Padé approximants of dead times.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dead_times: Sequence[Approximant] = field(default=(), kw_only=True)

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of A, without rounding error: those of integrators are exactly zero."""
        poles = np.linalg.eigvals(self.A)
        parts = np.array([poles.real, poles.imag])
        real, imaginary = np.where(np.abs(parts) > _ORIGIN * np.abs(poles).max(initial=0), parts, 0)
        return np.asarray(real + 1j * imaginary)

    @property
    def time_constants(self) -> Array:
        """1/|pole| of each mode that does not integrate."""
        return np.asarray(1 / np.abs(self.poles[self.poles != 0]))

    @property
    def time_constant(self) -> float:
        """The dominant one: the longest of `time_constants` and of the dead times, or zero."""
        return float(max([0.0, *self.time_constants, *(each.time for each in self.dead_times)]))

    @property
    def growth(self) -> float:
        """The rate at which the most unstable mode grows, or zero."""
        return float(self.poles.real.max(initial=0.0))

    def response(self, s: complex) -> Array:
        """The transfer matrix from v to y at the complex frequency s, with true dead times."""
        return np.asarray(self.D + self.C @ state_response(self.A, self.B, self.dead_times, s))

    def slow_gains(self, time_constant: float) -> Array:
        """The response at 0.5/`time_constant`, which unlike that at 0 is finite for a level."""
        return self.response(0.5j / time_constant)

    def discretised(self, dt: float) -> tuple[Array, Array]:
        """Φ and Γ of x ← Φ x + Γ v, over a sample of length dt with a zero-order hold on v."""
        from scipy.linalg import expm  # late, so that a small plant starts sooner

        n, m = self.B.shape
        both = expm(np.block([[self.A, self.B], [np.zeros((m, n + m))]]) * dt)
        return both[:n, :n], both[:n, n:]

    def process(self, inputs: Array, outputs: Array, delay: float, dt: float) -> Process:
        """What `simc` tunes for: from the direction `inputs` in v to the weighted sum `outputs`."""
        b, c, d = self.B @ inputs, outputs @ self.C, outputs @ self.D @ inputs
        if not self.dead_times:
            return Process(self.A, b, c, float(d), delay, dt)
        return process_of(np.block([[self.A, b[:, None]], [c, d]]), self.dead_times, delay, dt)


def linear_model(point: SteadyState, outputs: Outputs = (), to: str = "u") -> LinearModel:
    """The plant around `point`, with x its differential states and `outputs` as in `jacobian`.

    v holds the vectors that `to` names, such as "u" or "udp". Raises `SolveError` if a derivative
    is not finite. One to a parameter, as that of x**p at x = 0, counts as zero.
    """
    rows = np.vstack([balance_jacobian(point, f"x{to}"), jacobian(point, outputs, f"x{to}")])
    of_parameter = [vector == "p" for vector in f"x{to}" for _ in getattr(point, vector)]
    if not np.all(np.isfinite(rows) | of_parameter):
        raise SolveError(
            "the plant's Jacobian is not finite at the operating point; "
            "move that off any root or logarithm of zero, and any division by zero"
        )
    plant, states = point.plant, names(point.plant.states[: point.plant.n_differential])
    approximants = [
        Approximant([states.index(name) for name in delay.states], float(time))
        for delay, time in zip(plant.dead_times, dead_time_lengths(plant, point.p), strict=True)
        if delay.states[0] in states
    ]
    matrices = plant.state_space(np.where(np.isfinite(rows), rows, 0.0))
    return LinearModel(*matrices, dead_times=approximants)


def process_of(
    system: Array, dead_times: Sequence[Approximant], delay: float, dt: float
) -> Process:
    """The process [A B; C D]. The dead time of its quickest path is added to `delay`."""
    system, own_delay = split_dead_time(system, dead_times)
    system = trimmed(system)
    a, b, c, d = system[:-1, :-1], system[:-1, -1], system[-1, :-1], system[-1, -1]
    return Process(a, b, c, d, delay + own_delay, dt)


def model_of(process: Process) -> LinearModel:
    """A process without its dead time."""
    return LinearModel(process.A, process.B[:, None], process.C[None], np.array([[process.D]]))


def linearize(point: SteadyState, outputs: Sequence[str] | None = None) -> "control.StateSpace":
    """The plant's linear model in deviations from `point`, in the plant's time unit.

    Its inputs are the plant's inputs, then its disturbances. Its outputs are the named true
    signals: by default the measurements, the constraints and `cost`. Algebraic states are
    eliminated, and each dead time is its Padé approximant of order (3, 4).
    """
    import control  # takes a second to import

    check_point(point, SteadyState)
    plant = point.plant
    if outputs is None:
        outputs = [*names(plant.sensors), *(c.signal for c in plant.constraints), "cost"]
    model = linear_model(point, outputs, "ud")
    return control.ss(
        *(model.A, model.B, model.C, model.D),
        states=names(plant.states[: plant.n_differential]),
        inputs=names(plant.inputs + plant.disturbances),
        outputs=list(outputs),
        name=plant.name.replace(".", "_"),
    )
