"""CasADi's instruction tape, rewritten as a graph that is cheap to execute."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import casadi as ca

from plantwide.engine.compiler.gather import Gather
from plantwide.errors import InputError
from plantwide.model.algebra import Array
from plantwide.model.inlining.gather import is_gather, rows_of

Operation: TypeAlias = str | Gather

_OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
LEAVES = ("const", "input")
# The short forms, for a second operand that is not NaN.
_EXTREMES: dict[Operation, str] = {"fmin": "lesser", "fmax": "greater"}
_NOT_ARITHMETIC = {*LEAVES, "output", "call"}
_SIMPLIFIED = {"copysign", "div", "add", *_EXTREMES}  # of those with two operands
_NEVER_NAN = {*_EXTREMES.values(), "lt", "le", "eq", "ne", "not", "and", "or"}
_SHOW_SIGN: dict[Operation, tuple[int, ...]] = {
    "inv": (0,),
    "div": (1,),
    "atan2": (0, 1),
    "copysign": (1,),
    "pow": (0,),
}
_SHOW_SIGN["constpow"] = _SHOW_SIGN["pow"]
_HIDE_SIGN = {*_NEVER_NAN, "fabs", "sq", "exp"}


class Pace(IntEnum):
    """How often a value changes, and so where it is computed."""

    RUN = 0
    TICK = 1
    ROUND = 2
    """Each round of a stage that repeats."""


class Node(NamedTuple):
    """An operation on earlier nodes. `detail` is a constant, or the number of an input."""

    operation: Operation
    arguments: tuple[int, ...] = ()
    detail: float = 0


class Tape:
    """The nodes of one stage in an order that can be executed; `results` are those it asks for.

    The entries of the function's one argument change at these `paces`, and those in `defined` are
    never NaN. Equal nodes are shared, a divisor that serves often is inverted once, and products
    are fused into sums.
    """

    def __init__(
        self, function: ca.Function, paces: Sequence[Pace], defined: Collection[int] = ()
    ) -> None:
        self._input_paces, self._defined = paces, defined
        self._reset()
        self.results = self._read(function)
        self._simplify()
        self._uses = self._counted()
        self._fuse()

    def uses(self) -> dict[int, int]:
        """How often each node that the results depend on is used, in their order."""
        return self._uses

    def _counted(self) -> dict[int, int]:
        uses = [0] * len(self.nodes)
        for index in self.results:
            uses[index] += 1
        for count, node in zip(reversed(uses), reversed(self.nodes), strict=True):
            if count:
                for argument in node[1]:
                    uses[argument] += 1
        return {index: count for index, count in enumerate(uses) if count}

    def _reset(self) -> None:
        self.nodes: list[Node] = []
        self.paces: list[Pace] = []
        self._known: dict[tuple[Operation, tuple[int, ...] | float | str], int] = {}

    def _leaf(self, operation: Operation, detail: float) -> int:
        key = (operation, detail or repr(detail))  # repr tells 0.0 from -0.0
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(Node(operation, (), detail))
            self.paces.append(self._input_paces[int(detail)] if operation == "input" else Pace.RUN)
        return self._known[key]

    def _add(self, operation: Operation, operands: Sequence[int]) -> int:
        """This runs millions of times for a large plant, so it calls as little as it can."""
        paces, first, last = self.paces, operands[0], operands[-1]
        swapped = first > last and operation in ("add", "mul")
        arguments = (last, first) if swapped else tuple(operands)
        index = self._known.setdefault((operation, arguments), len(paces))
        if index == len(paces):
            self.nodes.append(tuple.__new__(Node, (operation, arguments, 0)))
            pace = paces[first]
            for argument in arguments:
                if paces[argument] > pace:
                    pace = paces[argument]
            paces.append(pace)
        return index

    def _read(self, function: ca.Function) -> list[int]:
        work, results = [0] * function.sz_w(), [0] * function.nnz_out(0)
        nodes, tables, numbers = None, dict[str, Array](), range(function.n_instructions())
        operations = map(_OPERATIONS.__getitem__, map(function.instruction_id, numbers))
        places = map(function.instruction_input, numbers), map(function.instruction_output, numbers)
        for k, operation, inputs, outputs in zip(numbers, operations, *places, strict=True):
            if operation not in _NOT_ARITHMETIC:
                first = work[inputs[0]]
                operands = (first, work[inputs[1]]) if len(inputs) == 2 else (first,)
                work[outputs[0]] = self._add(operation, operands)
            elif operation == "output":
                results[outputs[1]] = work[inputs[0]]
            elif operation == "input":
                work[outputs[0]] = self._leaf("input", inputs[1])
            elif operation == "const":
                work[outputs[0]] = self._leaf("const", function.instruction_constant(k))
            else:
                nodes = function.instructions_sx() if nodes is None else nodes
                gathers, number = _gathers(nodes[k].which_function(), tables), work[inputs[0]]
                for place, gather in zip(outputs, gathers, strict=True):
                    work[place] = self._add(gather, [number])
        return results

    def _simplify(self) -> None:
        old, self._old_paces, uses = self.nodes, self.paces, self._counted()
        self._old, self._signed = old, _signed_zeros(old)
        self._divisors = Counter(old[i][1][1] for i in uses if old[i][0] == "div")
        self._reset()
        self._new = new = [0] * len(old)
        for index in uses:
            operation, arguments, _ = old[index]
            if len(arguments) == 2 and operation not in _SIMPLIFIED:
                new[index] = self._add(operation, (new[arguments[0]], new[arguments[1]]))
            else:
                new[index] = self._simplified(index)
        self.results = [new[index] for index in self.results]

    def _copied(self, index: int) -> int:
        operation, arguments, detail = self._old[index]
        if not arguments:
            return self._leaf(operation, detail)
        return self._add(operation, [self._new[a] for a in arguments])

    def _simplified(self, index: int) -> int:
        old, new = self._old, self._new
        operation, arguments, _ = old[index]
        if operation == "sq":
            return self._add("mul", [new[arguments[0]]] * 2)
        if operation == "copysign" and arguments[0] == arguments[1]:
            return new[arguments[0]]
        if operation == "twice":  # as a product, it can be fused
            return self._add("mul", [new[arguments[0]], self._leaf("const", 2.0)])
        if operation == "div":
            a, b = arguments
            if self._old_paces[b] < self._old_paces[a] or self._divisors[b] > 1:
                return self._add("mul", [new[a], self._add("inv", [new[b]])])
        if operation in _EXTREMES:
            return self._extreme(index)
        if operation == "add" and old[arguments[0]][0] == "if_else_zero" == old[arguments[1]][0]:
            # CasADi spells if_else(c, a, b) as if_else_zero(c, a) + if_else_zero(not c, b).
            for first, second in (arguments, arguments[::-1]):
                (condition, a), (opposite, b) = old[first].arguments, old[second].arguments
                if old[opposite] == Node("not", (condition,)):
                    chosen = self._add("select", [new[condition], new[a], new[b]])
                    if index in self._signed:  # CasADi's sum turns −0 into 0
                        return self._add("add", [chosen, self._leaf("const", 0.0)])
                    return chosen
        return self._copied(index)

    def _extreme(self, index: int) -> int:
        """fmin or fmax, in one instruction if an operand is never NaN. A tie gives the first."""
        operation, arguments, _ = self._old[index]
        a, b = (self._new[argument] for argument in arguments)
        if self._never_nan(a):
            return self._add(_EXTREMES[operation], [b, a])
        may_tie = self.nodes[b].detail == 0 or self.nodes[b].operation != "const"
        if self._never_nan(b) and not (may_tie and index in self._signed):
            return self._add(_EXTREMES[operation], [a, b])
        return self._copied(index)

    def _never_nan(self, index: int) -> bool:
        operation, _, detail = self.nodes[index]
        if operation == "const":
            return not math.isnan(detail)
        if operation == "input":
            return detail in self._defined
        return operation in _NEVER_NAN

    def _fuse(self) -> None:
        """Fusing here, and not in LLVM, makes the rounding the same for any number of lanes."""
        nodes, paces, uses = self.nodes, self.paces, self._uses
        for index in [index for index in uses if nodes[index][0] in ("add", "sub")]:
            operation, arguments, _ = nodes[index]
            for side in (1, 0):
                product = arguments[side]
                kind, factors, _ = nodes[product]
                if kind == "mul" and uses[product] == 1 and paces[product] == paces[index]:
                    fused = "fma" if operation == "add" else ("fms", "fnma")[side]
                    nodes[index] = Node(fused, (*factors, arguments[1 - side]))
                    del uses[product]
                    break


def _gathers(callee: ca.Function, tables: dict[str, Array]) -> list[Gather]:
    """The operation for each output of a call. `tables` keeps the rows that have been read."""
    name = callee.name()
    if not is_gather(callee):
        raise InputError(
            f"the compiled engine cannot call the CasADi function {name!r}; write it out, "
            "derive the block that calls it from pw.HostBlock, or use the reference engine"
        )
    if name not in tables:
        tables[name] = rows_of(callee)
    return [Gather(name, column, tables[name]) for column in range(callee.nnz_out(0))]


def _signed_zeros(nodes: Sequence[Node]) -> set[int]:
    """The nodes in which the sign of a zero can change the value of a later one, as in 1/x."""
    signed: set[int] = set()
    for index in reversed(range(len(nodes))):
        operation, arguments, _ = nodes[index]
        if operation in _SHOW_SIGN:
            signed.update(arguments[place] for place in _SHOW_SIGN[operation])
        if index in signed and operation not in _HIDE_SIGN:
            signed.update(arguments)
    return signed
