"""What an integration method is, and the explicit ones. Each gives a trial step as expressions."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from plantwide.engine.loop.dynamics import Dynamics
from plantwide.model.algebra import Expr

GAUSS = 12**-0.5
"""How far the two points of Gauss's rule lie from the middle of a unit step."""


class Span(NamedTuple):
    """A step begins at the share `s` of the tick, and takes `share` of it, or the time `h`."""

    s: Expr
    share: Expr
    h: Expr

    def at(self, part: float) -> Expr:
        """The share of the tick that has passed after this part of the step."""
        return self.s + part * self.share


class Trial(NamedTuple):
    """The states at the end of a step, and an estimate of their error, `error_factor` × `error`.

    `line` gives them after a part of the step, on the straight line that fits them best.
    Halving the step divides the estimate by 2 to the power of `order`.
    """

    end: Expr
    line: Callable[[float], Expr]
    error: Expr
    error_factor: Expr
    order: int


Method: TypeAlias = Callable[[Dynamics, Span], Trial]


def midpoint(dynamics: Dynamics, span: Span) -> Trial:
    """The midpoint method, of second order.

    For a mode that is no faster than the step, it errs by at most a third of its distance from
    Euler's method, and that is the estimate.
    """
    x, h = dynamics.x, span.h
    k1 = _derivative(dynamics, x, span.at(0.0))
    k2 = _derivative(dynamics, x + (0.5 * h) * k1, span.at(0.5))
    return Trial(x + h * k2, lambda part: x + (part * h) * k2, k2 - k1, h * (1 / 3), order=2)


def runge_kutta(dynamics: Dynamics, span: Span) -> Trial:
    """The classical fourth-order method.

    The error estimate is its distance from a method on the same stages, which is of third order
    where the plant is linear and of second order where it is not.
    """
    x, h = dynamics.x, span.h
    half, sixth = 0.5 * h, h * (1 / 6)
    k1 = _derivative(dynamics, x, span.at(0.0))
    k2 = _derivative(dynamics, x + half * k1, span.at(0.5))
    k3 = _derivative(dynamics, x + half * k2, span.at(0.5))
    k4 = _derivative(dynamics, x + h * k3, span.at(1.0))
    outer, inner = k1 + k4, k2 + k3
    total, mean = outer + 2 * inner, x + sixth * (k1 + inner)
    return Trial(
        end=x + sixth * total,
        line=lambda part: mean + ((part - 0.5) * sixth) * total,
        error=outer - 2 * k3,
        error_factor=h * (1 / 18),
        order=4,
    )


def _derivative(dynamics: Dynamics, x: Expr, s: Expr) -> Expr:
    """Algebraic states stay as they are."""
    return dynamics.at(x, s).rates * dynamics.mass
