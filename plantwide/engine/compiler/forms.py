"""Which form of code suits each stage of a program, and how many lanes."""

from plantwide.engine.compiler.codegen import Module
from plantwide.engine.compiler.computation import Computation
from plantwide.engine.compiler.elimination import Elimination
from plantwide.engine.compiler.jit import has_feature
from plantwide.engine.compiler.routine import Routine
from plantwide.engine.compiler.straight import Pacing
from plantwide.engine.compiler.subroutine import Subroutine
from plantwide.engine.program import Assign, Eliminate, Program, Record

_SHORT_TAPE = 4000  # operations; past this, wider code no longer fits the instruction caches
_UNCACHED = 8000  # operations of a stage whose code streams from the second-level cache
# A routine runs at about half the speed of straight code, but compiles far faster, and only once.
_LONG_STAGE = 15_000  # operations; such a stage is always a routine
_SHORT_STAGE, _MINOR_SHARE = 3000, 0.1  # between the two, one that matters little is
# A solver has many stages, and most are one short expression over and over.
_IN_A_LOOP, _RARE_STAGE, _RARE_SHARE = 1000, 250, 0.01
_BUNDLE, _WORTH_BUNDLING = 4, 1500  # groups; operations, past which a tick is decoded anew
_WORTH_SHARING = 500  # operations
_PER_NONZERO = 30  # operations of an elimination, roughly


class Forms:
    """`values` says how each stage that has any computes them; see `kernel_ir` for `bundled`.

    `operations` are those of a tick, roughly, and `ticking` the slots that a tick may change.
    """

    def __init__(self, program: Program, lanes: int | None) -> None:
        computing = {i: s for i, s in enumerate(program.stages) if isinstance(s, Assign | Record)}
        computations = {
            i: Computation(
                program, stage.values, stage.callee if isinstance(stage, Assign) else None
            )
            for i, stage in computing.items()
        }
        seldom = {i for i, stage in computing.items() if isinstance(stage, Assign) and stage.seldom}
        eliminating = {i: s for i, s in enumerate(program.stages) if isinstance(s, Eliminate)}
        rounds, looped, self.ticking = program.rounds(), program.looped(), program.written()
        operations = sum(rounds[i] * c.length for i, c in computations.items() if i not in seldom)
        operations += sum(rounds[i] * _PER_NONZERO * len(s.sources) for i, s in eliminating.items())
        longest = max((computation.length for computation in computations.values()), default=0)
        straight = bool(seldom) or (_UNCACHED < longest <= _LONG_STAGE and not eliminating)
        self.operations, self.lanes = operations, lanes or _lanes(operations, straight=straight)

        modules: dict[int, Module] = {i: Elimination(s, self.lanes) for i, s in eliminating.items()}
        for i, computation in computations.items():
            stage, length = computing[i], computation.length
            share = rounds[i] * length / max(operations, 1)
            # In a tick too long for bundles, what hardly matters should be quick to compile.
            slight = operations > _UNCACHED and share < _RARE_SHARE and length > _RARE_STAGE
            if i in seldom or slight or _suits_a_routine(stage, length, share, looped=i in looped):
                modules[i] = Routine(computation, self.lanes)
        self.bundled = 1 if modules or looped else _bundled(self.lanes, operations)
        for i, computation in computations.items():
            shares = self.bundled == 1 and (i in looped or computation.length > _WORTH_SHARING)
            if shares and i not in modules and isinstance(stage := computing[i], Assign):
                pacing = Pacing.of(stage, computation, self.ticking, program.defined)
                modules[i] = Subroutine(computation, pacing, stage.targets, self.lanes)
        self.values = dict[int, Computation | Module](computations) | modules


def _lanes(operations: float, *, straight: bool) -> int:
    """Two of the processor's vectors side by side hide each other's waiting.

    Long, `straight` code waits for its instructions instead, and would compile twice as long.
    """
    wide = has_feature("avx512f")
    if straight and not wide:
        return 4
    return 16 if operations < _SHORT_TAPE and wide else 8


def _bundled(lanes: int, operations: float) -> int:
    """How many groups take turns. That pays where registers are few, and the slots stay cached."""
    few_registers = has_feature("avx2") and not has_feature("avx512f")
    pays = few_registers and lanes == 8 and _WORTH_BUNDLING < operations < _UNCACHED
    return _BUNDLE if pays else 1


def _suits_a_routine(stage: Assign | Record, length: int, share: float, *, looped: bool) -> bool:
    """For a stage of so many operations, which are a `share` of those of a tick."""
    shared = isinstance(stage, Assign) and stage.shared
    if looped:
        return length > (_RARE_STAGE if shared or share < _RARE_SHARE else _IN_A_LOOP)
    return length > (_SHORT_STAGE if shared or share < _MINOR_SHARE else _LONG_STAGE)
