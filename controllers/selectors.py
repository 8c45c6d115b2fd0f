"""Switching between controlled variables (selectors) and between inputs (split range)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, pairwise

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk


@dataclass(frozen=True)
class _Selector(pw.Block):
    inputs: tuple[float | str, ...]
    output: str

    def __post_init__(self) -> None:
        if len(self.inputs) < 2 or not self.reads():
            raise pw.InputError("inputs: give two or more, of which at least one is a signal")

    def reads(self) -> Sequence[str]:
        return [name for name in self.inputs if isinstance(name, str)]

    def writes(self) -> Sequence[str]:
        return (self.output,)

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        candidates = [signals[item] if isinstance(item, str) else item for item in self.inputs]
        following_one = len(set(self.inputs)) == 1
        return state, {self.output: candidates[0] if following_one else self._select(candidates)}

    def relays(self) -> Sequence[str]:
        return self.reads()

    def following(self, name: str) -> pw.Block:
        return replace(self, inputs=(name,) * len(self.inputs))

    @abstractmethod
    def _select(self, candidates: list[pw.Expr]) -> pw.Expr: ...


@dataclass(frozen=True)
class Min(_Selector):
    """`output` is the smallest of `inputs`, which are signals or numbers.

    Use it where a constraint is met by a small input. Every controller that feeds it follows
    the applied value, so none winds up while another is selected.
    """

    def _select(self, candidates: list[pw.Expr]) -> pw.Expr:
        return reduce(ca.fmin, candidates)


@dataclass(frozen=True)
class Max(_Selector):
    """`output` is the largest of `inputs`, which are signals or numbers.

    Use it where a constraint is met by a large input. Every controller that feeds it follows
    the applied value, so none winds up while another is selected.
    """

    def _select(self, candidates: list[pw.Expr]) -> pw.Expr:
        return reduce(ca.fmax, candidates)


@dataclass(frozen=True)
class Mid(_Selector):
    """`output` is the middle one of three `inputs`, which are signals or numbers.

    It keeps one request between two others, or outvotes one faulty sensor of three.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.inputs) != 3:
            raise pw.InputError(f"inputs: there are {len(self.inputs)}; give exactly three")

    def _select(self, candidates: list[pw.Expr]) -> pw.Expr:
        a, b, c = candidates
        return ca.fmax(ca.fmin(a, b), ca.fmin(ca.fmax(a, b), c))


@dataclass(frozen=True)
class SplitRange(pw.Block):
    """One controller moves several inputs in turn, as its output `input` goes from 0 to 1.

    `ranges` gives each of `outputs` its value before and after its turn; by default its lower
    and its upper limit. `splits` are the points at which the next takes over, by default evenly
    spaced. Choose them so that the loop gain is alike in all turns: SIMC sees only the first one
    in use. The start is bumpless if the starting inputs lie on this path.
    """

    input: str
    outputs: tuple[str, ...]
    ranges: tuple[tuple[float, float], ...] = ()
    splits: tuple[float, ...] = ()
    _turn: int | None = None
    _turn_at_optimum: int = 0

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        count = len(self.outputs)
        limits = {v.name: (v.lower, v.upper) for v in optimum.plant.inputs}
        if count < 2:
            raise pw.InputError("outputs: give two or more")
        ranges = self.ranges or tuple(limits.get(name, (0.0, np.inf)) for name in self.outputs)
        if len(ranges) != count or not all(a != b and np.isfinite(a - b) for a, b in ranges):
            raise pw.InputError(
                "ranges: give [before, after] for each output, two different numbers"
            )
        splits = self.splits or tuple(accumulate([1 / count] * (count - 1)))
        if len(splits) != count - 1 or np.any(np.diff([0, *splits, 1]) <= 0):
            raise pw.InputError(f"splits: give {count - 1} rising numbers between 0 and 1")
        ends = zip(self.outputs[:-1], ranges, strict=False)
        inputs = optimum.inputs
        finished = [name for name, (_, end) in ends if np.isclose(inputs.get(name, np.nan), end)]
        return replace(self, ranges=ranges, splits=splits, _turn_at_optimum=len(finished))

    def reads(self) -> Sequence[str]:
        return (self.input,)

    def writes(self) -> Sequence[str]:
        return self.outputs

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        outputs = {}
        for turn, (name, (before, after), (start, end)) in enumerate(self._turns()):
            share = (signals[self.input] - start) / (end - start)
            if self._turn is None:
                share = tk.clip(share, 0, 1)
            elif turn != self._turn:
                share = float(turn < self._turn)
            outputs[name] = before + share * (after - before)
        return state, outputs

    def relays(self) -> Sequence[str]:
        return (self.input,)

    def track(self, name: str, signals: pw.Signals) -> pw.Expr:
        return sum(
            (signals[tk.APPLIED + output] - before) / (after - before) * (end - start)
            for output, (before, after), (start, end) in self._turns()
        )

    def following(self, name: str) -> pw.Block:
        return replace(self, _turn=self._turn_at_optimum)

    def _turns(self) -> list[tuple[str, tuple[float, float], tuple[float, float]]]:
        return list(zip(self.outputs, self.ranges, pairwise([0.0, *self.splits, 1.0]), strict=True))


BLOCKS = {"min": Min, "max": Max, "mid": Mid, "split-range": SplitRange}
