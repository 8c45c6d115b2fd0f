"""How well the loops hold their setpoints, and what that asks of the inputs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca

from plantwide.engine.loop.timeline import Timeline
from plantwide.engine.program import Program, Role
from plantwide.model.algebra import Array, Expr
from plantwide.model.block import Block, Signals
from plantwide.model.plant import Variable
from plantwide.model.signals import PREVIOUS

_AT_LIMIT = 1e-6  # of an input's size; a solver leaves an optimum this far inside its bound


class ControlLoop(NamedTuple):
    """`setpoint` is a number, a slot or a signal's name."""

    name: str
    cv: str
    mv: str
    setpoint: Any


class Performance:
    """Optional stages that add up each loop's IAE, and each input's movement and time at a limit.

    `slots` has them in that order. `commands` are the slots that hold the inputs at the start.
    """

    def __init__(
        self, program: Program, timeline: Timeline, inputs: Sequence[Variable], commands: Signals
    ) -> None:
        self._program, self._timeline, self._inputs = program, timeline, inputs
        self._before = {name: program.slot(f"before.{name}") for name in commands}
        self.loops: list[ControlLoop] = []
        self.slots: list[int] = []
        self._assign([(self._before[name], commands[name]) for name in commands], timeline.is_first)

    def add_stage(self, blocks: Sequence[Block], signals: Signals, applied: Signals) -> None:
        """Count each sample's values for as long as they stand, once the blocks have acted."""
        program, timeline = self._program, self._timeline
        left = program.slot("duration", timeline.duration) - program.column(timeline.times)
        span = ca.fmin(left, program.slot("sample_time", timeline.sample_time))

        def value(item: Any) -> Expr:
            return signals.get(item.removeprefix(PREVIOUS)) if isinstance(item, str) else item

        known = (loop for loop in _loops(blocks) if value(loop.cv) is not None)
        self.loops = _named_apart([loop for loop in known if value(loop.setpoint) is not None])
        terms = [span * ca.fabs(value(loop.setpoint) - value(loop.cv)) for loop in self.loops]
        terms += [(span > 0) * ca.fabs(applied[n] - last) for n, last in self._before.items()]
        terms += [span * self._at_limit(u, applied[u.name]) for u in self._inputs]
        sums = [program.slot(f"performance.{number}") for number in range(len(terms))]
        updates = [(total, total + term) for total, term in zip(sums, terms, strict=True)]
        updates += [(last, applied[name]) for name, last in self._before.items()]
        self._assign(updates, timeline.is_sample)
        self.slots = [program.position(total) for total in sums]

    def _assign(self, updates: list[tuple[Expr, Expr]], when: Array) -> None:
        with self._program.optional(Role.PERFORMANCE):
            self._program.assign(updates, when)

    def _at_limit(self, u: Variable, value: Expr) -> Expr:
        margin = _AT_LIMIT * min(u.size, u.upper - u.lower)
        low = self._program.slot(f"low.{u.name}", u.lower + margin)
        high = self._program.slot(f"high.{u.name}", u.upper - margin)
        return ca.logic_or(value <= low, value >= high)


def _loops(blocks: Sequence[Block]) -> Iterator[ControlLoop]:
    """Those of the blocks with a `cv` and a `setpoint`, or with a list of each."""
    for block in (b for b in blocks if hasattr(b, "cv") and hasattr(b, "setpoint")):
        cvs, setpoints = (_listed(getattr(block, key)) for key in ("cv", "setpoint"))
        cvs = cvs or block.reads()[: len(setpoints)]  # a python-control system names its own
        for cv, setpoint in zip(cvs, setpoints, strict=False):
            if isinstance(cv, str) and isinstance(setpoint, str | Real | ca.SX):
                yield ControlLoop(cv, cv, ", ".join(block.writes()), setpoint)


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, tuple | list) else [value]


def _named_apart(loops: list[ControlLoop]) -> list[ControlLoop]:
    """Loops on one cv get their mv after their name and, if that is the same too, a number."""
    on_cv, seen, named = Counter(loop.cv for loop in loops), Counter[str](), []
    for loop in loops:
        name = f"{loop.cv} ({loop.mv})" if on_cv[loop.cv] > 1 else loop.cv
        seen[name] += 1
        named.append(loop._replace(name=name if seen[name] == 1 else f"{name} {seen[name]}"))
    return named
