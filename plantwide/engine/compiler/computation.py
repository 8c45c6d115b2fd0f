"""A stage's values as a function of only the slots and columns that they depend on."""

import casadi as ca

from plantwide.engine.callee import Callee
from plantwide.engine.program import Program
from plantwide.model.algebra import Expr
from plantwide.model.inlining.expressions import inlined
from plantwide.model.inlining.inline import callees


class Computation:
    """The argument of `function` holds the `slots` and then the `columns` with these numbers.

    With a `callee`, `values` are the slots that it takes; see `Assign`.
    """

    def __init__(self, program: Program, values: Expr, callee: Callee | None = None) -> None:
        if callee is None:
            callee = self._traced(program, values)
            # Plants and steps come inlined, but a block's `track` may still call a table.
            if callees(callee.function):
                callee = self._traced(program, inlined(values))
        else:
            self.slots, self.columns = program.positions(values), list[int]()
        self._callee, self.function = callee, callee.function
        self.length = int(self.function.n_instructions())

    @property
    def digest(self) -> str:
        """It depends on the operations alone, since no symbol's name tells its slot."""
        return self._callee.digest

    def _traced(self, program: Program, values: Expr) -> Callee:
        self.slots, self.columns, symbols = program.arguments(values)
        return Callee(ca.Function("stage", [symbols], [ca.densify(values)]))
