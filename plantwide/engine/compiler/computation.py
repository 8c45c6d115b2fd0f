"""A stage's values as a function of only the slots and columns that they depend on."""

import hashlib
from functools import cached_property

import casadi as ca

from plantwide.engine.program import Program
from plantwide.model.algebra import Expr
from plantwide.model.inlining.expressions import inlined
from plantwide.model.inlining.inline import callees


class Computation:
    """The argument of `function` holds the `slots` and then the `columns` with these numbers."""

    def __init__(self, program: Program, values: Expr) -> None:
        self._trace(program, values)
        # Plants and steps come inlined, but a block's `track` may still call a table.
        if callees(self.function):
            self._trace(program, inlined(values))
        self.length = int(self.function.n_instructions())

    @cached_property
    def digest(self) -> str:
        """It depends on the operations alone, since all of a program's symbols have one name."""
        return hashlib.sha256(f"{ca.__version__} {self.function.serialize()}".encode()).hexdigest()

    def _trace(self, program: Program, values: Expr) -> None:
        self.slots, self.columns, symbols = program.arguments(values)
        self.function = ca.Function("stage", [symbols], [ca.densify(values)])
