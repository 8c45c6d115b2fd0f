"""True dead time: what enters it is kept piece by piece, and handed out again that much later."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.engine.loop.timeline import Timeline
from plantwide.engine.program import Program
from plantwide.model.algebra import Array, Expr, clip
from plantwide.model.plant import DeadTime


@dataclass(frozen=True, eq=False)
class DelayLine:
    """How a run keeps the history of one dead time, whose length is `time`.

    A piece runs from one of the `edges` to the next, and they begin before time −`time`. Ticks
    must start at the edges, and `time` after them.
    """

    dead_time: DeadTime
    time: float
    edges: Array
    constant: bool
    """Whether the source changes only at the edges. If not, a piece is no longer than `time`."""
    commanded: bool
    """Whether the source jumps with an input. A sample is taken just before such a jump."""
    steep: bool = False
    """Whether the source may die away long before a piece ends."""

    @property
    def instants(self) -> Array:
        """The times at which a tick must start."""
        return np.concatenate([self.edges, self.edges + self.time])


class History:
    """The slots and stages of one delay line, which holds the slot `start` before time 0.

    A piece is the parabola with the source's first value, last value and mean, so that nothing
    is lost on the way. `mean` is a state that the integrator advances at `mean_rate`.
    """

    def __init__(self, program: Program, timeline: Timeline, line: DelayLine, start: Expr) -> None:
        self.line, self._program, self._timeline, self._start = line, program, timeline, start
        self._name = name = line.dead_time.name
        self._terms = [program.slot(f"{name}.a", program.defaults[program.position(start)])]
        self.level = self._terms[0]
        """The slot with the delayed value at the start of the tick."""
        self._first = program.slot(f"{name}.first", program.defaults[program.position(start)])
        self._kept = {"first": self._first}
        if not line.constant:
            self._terms += [program.slot(f"{name}.b"), program.slot(f"{name}.c")]
            self.mean = program.slot(f"{name}.mean", program.defaults[program.position(start)])
            self._kept |= {"last": program.slot(f"{name}.last"), "mean": self.mean}
        program.assign([(self._terms[0], start)], timeline.is_first)

        edges, slack = line.edges, 2 * timeline.slack
        self._entering = np.searchsorted(edges, timeline.times + slack, side="right") - 1
        self._leaving = np.searchsorted(edges + line.time, timeline.times + slack, side="right") - 1
        self._opens = np.diff(self._entering, prepend=-1) != 0
        self.arrivals = np.diff(self._leaving, prepend=-1) != 0
        """For each tick, whether the delayed value may jump at its start."""

    def value(self, s: Expr) -> Expr:
        """The delayed value, when the share s of the tick has passed."""
        if self.line.constant:
            return self._terms[0]
        a, b, c = self._terms
        return a + s * (b + s * c)

    def mean_rate(self, source: Expr) -> Expr:
        """d(`mean`)/dt. It starts a piece at the first value, and ends it at the mean."""
        lengths = np.diff(self.line.edges)[self._entering]
        return (source - self._first) * self._program.column(1 / lengths)

    def add_reading(self) -> None:
        """Add the stages that store the piece that is complete, and fetch this tick's."""
        program, line = self._program, self.line
        complete = np.r_[False, self._opens[:-1] if line.constant else self._opens[1:]]
        newest = np.r_[self._entering[0], self._entering[:-1]]
        depth = int((newest - self._leaving).max()) + 1
        write, read = np.where(complete, newest % depth, -1), self._leaving % depth
        # The ring holds deviations from the start, so a place that was never written is right.
        first, *others = (
            program.delay(f"{self._name}.{part}", slot - self._start, write, read)
            for part, slot in self._kept.items()
        )
        terms = [first] if line.constant else self._within_tick(first, *others)
        terms[0] = terms[0] + self._start
        program.assign(zip(self._terms, terms, strict=True))

    def add_opening(self, source: Expr) -> None:
        """Add the stage that begins a piece, given the source at the start of the tick."""
        slots = [self._first] if self.line.constant else [self._first, self.mean]
        self._program.assign([(slot, source) for slot in slots], self._opens)

    def closing(self, source: Expr) -> list[tuple[Expr, Expr]]:
        """The updates that end a tick, given the source there."""
        if self.line.constant:
            return []
        return [(self._kept["last"], source), (self._terms[0], self.value(1))]

    def _within_tick(self, first: Expr, last: Expr, mean: Expr) -> list[Expr]:
        """The piece's parabola, as one in the share of the tick."""
        line, timeline = self.line, self._timeline
        if line.steep:
            # The limiter of Colella and Woodward, J. Comput. Phys. 54 (1984), stops an overshoot.
            reach = 3 * mean - 2 * last
            first = clip(first, ca.fmin(last, reach), ca.fmax(last, reach))
        b, c = 6 * mean - 4 * first - 2 * last, 3 * (first + last) - 6 * mean
        lengths = np.diff(line.edges)[self._leaving]
        passed = (timeline.times - line.time - line.edges[self._leaving]) / lengths
        begin, share = map(self._program.column, (passed, timeline.lengths / lengths))
        return [first + begin * (b + begin * c), share * (b + 2 * begin * c), share**2 * c]
