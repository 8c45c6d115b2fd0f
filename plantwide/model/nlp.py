"""A nonlinear program, and a block's decision traced around the ones that it solves."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import casadi as ca
import numpy as np

from plantwide.errors import InputError, check_known
from plantwide.model.algebra import Array, Expr, column, entries, symbolic
from plantwide.model.block import HostBlock, Signals, State
from plantwide.model.calls import checked_result, checked_state, declared_reads

# Past either, the kernel would take minutes to compile.
_MOST_OPERATIONS = 50_000  # in the cost and the rows
_MOST_SENSITIVITIES = 200_000  # unknowns times decision variables


class Term(NamedTuple):
    """`function(x, p)` gives a part of an NLP's cost, and some of its rows."""

    function: ca.Function
    x: Expr
    p: Expr


@dataclass(frozen=True, eq=False, kw_only=True)
class NLP:
    """min f(x, p) over x, with lbx ≤ x ≤ ubx and lbg ≤ g(x, p) ≤ ubg. Scale x, f and g to about 1.

    `x` and `p` are columns of SX symbols. The bounds and the `guess` at x, from which a cold start
    begins, are numbers or expressions in p. An infinite bound must be a number, and the two bounds
    of an equality the same expression.

    `decisions` are those of x that the equalities leave free, such as the inputs. `typical` is a
    value of p, at which the kernel's solver chooses its pivots.

    Where a problem repeats itself, as over a horizon, give `terms` (function, x_k, p_k). Each adds
    the first result of function(x_k, p_k) to f, and puts the second ahead of g. x_k has entries of
    x or expressions in p, and p_k only the latter. A function is compiled once for all its terms.
    """

    x: Expr
    p: Expr
    f: Expr
    g: Expr = field(default_factory=lambda: ca.SX(0, 1))
    lbx: Expr = -np.inf
    ubx: Expr = np.inf
    lbg: Expr = 0.0
    ubg: Expr = 0.0
    guess: Expr
    decisions: Expr
    typical: Array
    terms: Sequence[tuple[ca.Function, Expr, Expr]] = ()

    def __post_init__(self) -> None:
        for key in ("x", "p", "f", "g", "decisions"):
            object.__setattr__(self, key, ca.densify(ca.vec(symbolic(getattr(self, key)))))
        n_x, n_g = self.x.numel(), self.n_rows
        for key, size in {"lbx": n_x, "ubx": n_x, "guess": n_x, "lbg": n_g, "ubg": n_g}.items():
            given = entries(getattr(self, key))
            if len(given) not in (1, size):
                raise InputError(f"the NLP's {key} has {len(given)} entries; give 1 or {size}")
            object.__setattr__(self, key, column(given if len(given) == size else given * size))
        if np.size(self.typical) != self.p.numel():
            raise InputError(f"the NLP's typical needs a number for each of p: {self.p.numel()}")

    @cached_property
    def data(self) -> ca.Function:
        """From p to lbx, ubx, lbg, ubg and the guess."""
        return ca.Function("data", [self.p], [self.lbx, self.ubx, self.lbg, self.ubg, self.guess])

    @cached_property
    def all_terms(self) -> list[Term]:
        """`terms`, and then f and g as one more."""
        used = {symbol.element_hash() for symbol in ca.symvar(column([self.f, self.g]))}
        x, p = (column(s for s in entries(v) if s.element_hash() in used) for v in (self.x, self.p))
        rest = Term(ca.Function("rest", [x, p], [self.f, self.g]), x, p)
        return [*(Term(f, symbolic(x), symbolic(p)) for f, x, p in self.terms), rest]

    @property
    def n_rows(self) -> int:
        """Those of all terms."""
        return sum(term.function.numel_out(1) for term in self.all_terms)

    def written_out(self) -> tuple[Expr, Expr]:
        """The cost and the rows of all terms."""
        costs, rows = zip(*(function(x, p) for function, x, p in self.all_terms), strict=True)
        return sum(costs), column(rows)

    @property
    def fits_the_kernel(self) -> bool:
        """Whether it is small enough to compile."""
        distinct = {id(term.function): term.function for term in self.all_terms}.values()
        short = sum(function.n_instructions() for function in distinct) <= _MOST_OPERATIONS
        return bool(short and self.x.numel() * self.decisions.numel() <= _MOST_SENSITIVITIES)


class NLPResult(NamedTuple):
    """The unknowns and the multipliers of g, which mean nothing unless `success` is 1."""

    x: Expr
    multipliers: Expr
    success: Expr


class Solve(Protocol):
    """What `NLPBlock.decide` solves its problems with."""

    def __call__(self, problem: NLP, p: Expr, when: Expr = 1) -> NLPResult:
        """The result at the parameters `p`. Where `when` is 0, there is no solve and no success."""


@dataclass(frozen=True, kw_only=True)
class TracedOptimizer(HostBlock):
    """What the engine knows of an `NLPBlock`."""

    solver: Literal["kernel", "ipopt"] | None = None

    @abstractmethod
    def start(self, signals: Signals) -> State:
        """The state before the first decision, from the signals that it reads. It is traced."""

    @abstractmethod
    def decide(self, state: State, signals: Signals, solve: Solve) -> tuple[State, Signals]:
        """The next state and the outputs. It is traced, and `solve` gives expressions."""

    def settings(self) -> dict[str, Any]:
        if self.needs_tuning():
            return super().settings()
        return super().settings() | {"solver": "kernel" if self._in_kernel else "ipopt"}

    @cached_property
    def _in_kernel(self) -> bool:
        if self.solver is None:
            return all(request.problem.fits_the_kernel for request in self._decision.requests)
        check_known("solver", [self.solver], ["kernel", "ipopt"])
        return self.solver == "kernel"

    @cached_property
    def _decision(self) -> "Decision":
        return traced_decision(self, ca.SX.sym)


def solves_in_kernel(block: object) -> bool:
    """Whether the compiled engine solves a block's problems itself."""
    return isinstance(block, TracedOptimizer) and block._in_kernel


class Request(NamedTuple):
    """One call of `solve`. `result` has the symbols that stand for what it finds."""

    problem: NLP
    p: Expr
    when: Expr
    result: NLPResult


class Decision(NamedTuple):
    """One call of a block, as columns: `reads` and `state` are symbols, and the rest expressions.

    `first` is the state at the start, and `after` that after the call.
    """

    reads: Expr
    state: Expr
    first: Expr
    requests: list[Request]
    after: Expr
    outputs: Expr


def traced_decision(block: TracedOptimizer, symbols: Callable[[str, int], Expr]) -> Decision:
    """`symbols(name, count)` makes a column of new ones."""
    reads, requests = symbols("reads", len(block.reads())), list[Request]()
    signals = declared_reads(block, dict(zip(block.reads(), entries(reads), strict=True)))
    first = {name: symbolic(v) for name, v in checked_state(block.start(signals)).items()}
    state = {
        name: ca.reshape(symbols(f"state.{name}", value.numel()), *value.shape)
        for name, value in first.items()
    }

    def solve(problem: NLP, p: Expr, when: Expr = 1) -> NLPResult:
        p, sizes = column(entries(p)), (problem.x.numel(), problem.n_rows, 1)
        if p.numel() != problem.p.numel():
            raise InputError(f"solve is given {p.numel()} parameters; give {problem.p.numel()}")
        names = (f"solve{len(requests)}.{name}" for name in NLPResult._fields)
        requests.append(Request(problem, p, symbolic(when), NLPResult(*map(symbols, names, sizes))))
        return requests[-1].result

    def flat(values: Mapping[str, Expr]) -> Expr:
        return column(ca.vec(ca.densify(values[name])) for name in state)

    before = flat(state)
    decided = block.decide({name: ca.SX(v) for name, v in state.items()}, signals, solve)
    after, outputs = checked_result(block, state, decided)
    written = column(outputs[name] for name in block.writes())
    return Decision(reads, before, flat(first), requests, flat(after), written)
