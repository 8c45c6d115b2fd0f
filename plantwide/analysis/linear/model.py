"""Linear models and steady-state gains at an operating point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from plantwide.errors import InputError, SolveError, check_known
from plantwide.model.algebra import Array, Expr, column
from plantwide.model.plant import names
from plantwide.model.point import SteadyState, check_point
from plantwide.model.sparse import SparseLU

if TYPE_CHECKING:
    import control


def linearize(point: SteadyState, outputs: Sequence[str] | None = None) -> "control.StateSpace":
    """The plant's linear model in deviations from `point`, in the plant's time unit.

    Its inputs are the plant's inputs, then its disturbances. Its outputs are the named true
    signals: by default the measurements, the constraints and `cost`. Algebraic states are
    eliminated.
    """
    import control  # takes a second to import

    check_point(point, SteadyState)
    plant = point.plant
    if outputs is None:
        outputs = [*names(plant.sensors), *(c.signal for c in plant.constraints), "cost"]
    return control.ss(
        *state_space(point, outputs),
        states=names(plant.states[: plant.n_differential]),
        inputs=names(plant.inputs + plant.disturbances),
        outputs=list(outputs),
        name=plant.name.replace(".", "_"),
    )


def state_space(point: SteadyState, outputs: Sequence[str]) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of `linearize`, as arrays."""
    plant = point.plant
    x, u, d, p = plant.symbols()
    rows = ca.vertcat(plant.equations(x, u, d, p).rates, _selected(point, outputs, x, u, d, p))
    slopes = ca.Function("slopes", [x, u, d, p], [ca.jacobian(rows, ca.vertcat(x, u, d))])
    full = np.asarray(slopes(point.x, point.u, point.d, point.p).full())
    if not np.isfinite(full).all():
        raise SolveError("the plant's slopes are not finite at the operating point")
    return plant.state_space(full)


def held_over(a: Array, b: Array, dt: float) -> Array:
    """[Φ Γ; 0 I], which takes (x, u) over dt for dx/dt = a x + b u with u held."""
    from scipy.linalg import expm

    n, m = b.shape
    return np.asarray(expm(np.block([[a, b], [np.zeros((m, n + m))]]) * dt))


def steady_gains(
    point: SteadyState, outputs: Sequence[str], *, held: Mapping[str, str] | None = None
) -> ca.Function:
    """The function (x, u, d, p) -> steady-state gains of the named true signals to the inputs.

    The gains, shape (n_outputs, n_u), are ∂z/∂u − (∂z/∂x) A⁻¹ B with A = ∂f/∂x and B = ∂f/∂u.
    They are exact at rest, and an estimate in a transient. The function takes numbers or symbols;
    `point` only serves to choose the pivots.

    `held` maps signals to the inputs that keep them constant, such as {"level": "outflow"}; a plant
    whose state integrates needs it. Such an input follows the others, and its own column is zero.
    """
    check_point(point, SteadyState)
    held, inputs = dict(held or {}), names(point.plant.inputs)
    check_known("input", held.values(), inputs)
    if len({*held.values()}) < len(held):
        raise InputError("held: one input cannot hold two signals; give each its own")
    x, u, d, p = point.plant.symbols()
    z = _selected(point, outputs, x, u, d, p)
    rows = column([point.plant.equations(x, u, d, p).rates, _selected(point, [*held], x, u, d, p)])
    following = column([x, *(u[inputs.index(name)] for name in held.values())])
    a = ca.jacobian(rows, following)
    typical = ca.Function("a", [x, u, d, p], [a])(point.x, point.u, point.d, point.p).full()
    try:
        response = SparseLU(a, typical).solve(ca.jacobian(rows, u))
    except SolveError:
        raise SolveError(_why_no_gains(point, typical, held)) from None
    gains = ca.jacobian(z, u) - ca.mtimes(ca.jacobian(z, following), response)
    free = ca.sparsify(ca.diag(ca.DM([name not in held.values() for name in inputs])))
    gains = ca.densify(ca.mtimes(gains, free))
    return ca.Function("gains", [x, u, d, p], [gains], list("xudp"), ["gains"])


def _why_no_gains(point: SteadyState, a: Array, held: Mapping[str, str]) -> str:
    idle = [v.name for v, slopes in zip(point.plant.states, a.T, strict=False) if not slopes.any()]
    if held and not idle:
        return f"{', '.join(held.values())} cannot hold {', '.join(held)} at rest; choose others"
    return (
        f"the plant has no steady-state gains, because {repr(idle[0]) if idle else 'a state'} "
        "integrates; name the input that holds it in `held`, or close that loop in the plant"
    )


def _selected(point: SteadyState, outputs: Sequence[str], *variables: Expr) -> Expr:
    signals = point.plant.signals(*variables)
    check_known("signal", outputs, signals)
    return column(signals[name] for name in outputs)
