"""Arithmetic on signals, written as text."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import plantwide as pw
from plantwide.controllers._expression import Tree, parsed, passing, signals_in, value_of


@dataclass(frozen=True)
class Formula(pw.Block):
    """`output` is the formula `value`, such as "100 * a / max(a + b, 1e-6)".

    It may hold numbers, signals, + - * /, a power as ^ or **, comparisons (1 if true, else 0),
    `and`, `or`, `not`, `a if condition else b`, and the functions min, max, abs, sign, floor, sqrt,
    exp, log (natural), log10, sin, cos and tanh. A name with spaces or signs goes in backticks.
    The text is parsed, and never run as Python.

    Between a controller and the plant, the bumpless start, SIMC and anti-windup pass through it.
    A min, a max or a conditional is then a selector.
    """

    output: str
    value: str
    _followed: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        try:
            parsed(str(self.value))
        except pw.InputError as error:
            raise pw.InputError(f"value: {error}") from None

    def reads(self) -> Sequence[str]:
        return tuple(dict.fromkeys(signals_in(self._tree)))

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        return state, {self.output: value_of(self._tree, signals)}

    def is_static(self) -> bool:
        return True

    def following(self, name: str) -> pw.Block:
        if passing(self._tree, name) == self._tree:
            return self
        return replace(self, _followed=(*self._followed, name))

    @property
    def _tree(self) -> Tree:
        return reduce(passing, self._followed, parsed(self.value))


BLOCKS = {"formula": Formula}
