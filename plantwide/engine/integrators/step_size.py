"""Choosing the steps within a tick. Each run has its own, as shares of the tick."""

from abc import ABC, abstractmethod

import casadi as ca

from plantwide.engine.program import Program
from plantwide.model.algebra import Expr, clip, finite

SHARES = frozenset({"step_share", "widest_share", "opening_share"})
"""The slots that start as the longest step, where a controller has them."""

_SAFETY, _SHRINKING, _GROWING = 0.9, 0.1, 5.0
_ROUNDING = 1e-9


class StepSizeController(ABC):
    """`wanted` is the slot with the share that the next step should have, at most `widest`."""

    def __init__(self, program: Program, widest: float) -> None:
        self.wanted = program.never_nan(program.slot("step_share", widest))
        self._widest = program.never_nan(program.slot("widest_share", widest))

    @abstractmethod
    def step(self, s: Expr) -> tuple[Expr, Expr]:
        """The share to try once the share s of the tick has passed, and the share at its end."""

    @abstractmethod
    def following(self, share: Expr, error: Expr, good: Expr, order: int) -> Expr:
        """The next `wanted`, given the square of a trial's error in units of the tolerance."""

    def remembered(self, first: Expr, following: Expr) -> list[tuple[Expr, Expr]]:
        """Further updates of slots. `first` tells whether the trial began the tick."""
        return []


class Halving(StepSizeController):
    """The tick, halved as often as needed. It costs next to nothing, which suits cheap steps."""

    def step(self, s: Expr) -> tuple[Expr, Expr]:
        share = ca.fmin(self.wanted, 1 - s)
        return share, s + share

    def following(self, share: Expr, error: Expr, good: Expr, order: int) -> Expr:
        doubled = ca.fmin(2 * self.wanted, self._widest)
        if_good = ca.if_else(error <= 4.0 ** -(order + 1), doubled, self.wanted)
        return ca.if_else(good, if_good, share / 2)


class Proportioning(StepSizeController):
    """Steps as long as the error allows, which suits costly ones.

    A sample excites the fast modes anew, so a tick opens with what suited the last opening, and
    not with the long step that ended the last tick.
    """

    def __init__(self, program: Program, widest: float) -> None:
        super().__init__(program, widest)
        self._opening = program.slot("opening_share", widest)
        program.assign([(self.wanted, self._opening)])

    def step(self, s: Expr) -> tuple[Expr, Expr]:
        """The rest of the tick is divided evenly, so that no sliver is left."""
        count = ca.fmax(ca.ceil((1 - s) / self.wanted - _ROUNDING), 1)
        share = (1 - s) / count
        return share, ca.if_else(count > 1, s + share, 1)

    def following(self, share: Expr, error: Expr, good: Expr, order: int) -> Expr:
        factor = _SAFETY * ca.exp(ca.log(error + 1e-30) * (-0.5 / order))
        factor = clip(factor, _SHRINKING, ca.if_else(good, _GROWING, _SAFETY))
        return ca.fmin(share * ca.if_else(finite(error), factor, _SHRINKING), self._widest)

    def remembered(self, first: Expr, following: Expr) -> list[tuple[Expr, Expr]]:
        return [(self._opening, ca.if_else(first, following, self._opening))]
