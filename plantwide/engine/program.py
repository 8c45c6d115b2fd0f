"""The small language in which a closed loop is written down for both engines.

A run owns *slots*, one number each. Time advances in *ticks*, and all runs share one row of
*columns* a tick. Each tick executes the *stages* in order.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

import casadi as ca
import numpy as np

from plantwide.engine.callee import Callee
from plantwide.engine.columns import Column, ComputedColumn, Table
from plantwide.engine.row_operations import RowOperations
from plantwide.model.algebra import Array, Expr, column, entries

Profile: TypeAlias = Callable[[Expr], Expr]
"""A quantity as a function of the share of the tick that has passed, from 0 to 1."""


@dataclass(frozen=True)
class Assign:
    """Sets the `targets` slots to `values`, all at once, in ticks whose column `when` is not zero.

    With `while_slot`, it does so again until that slot is zero. A run that is done must then be
    left unchanged, because its neighbours in the SIMD lanes may need more rounds. A stage that is
    `seldom` needed is skipped if that slot is zero from the start.
    """

    targets: list[int]
    values: Expr
    when: int
    while_slot: int | None = None
    seldom: bool = False
    shared: bool = False
    """Whether other programs are likely to have the same stage."""
    frequency: float = 1.0
    """The share of the ticks in which it is due."""
    callee: Callee | None = None
    """If given, `values` are slots, and the targets get what it makes of them."""

    def results(self) -> Expr:
        """What the targets get, written out."""
        return self.callee.function(self.values) if self.callee else self.values

    def n_nodes(self) -> int:
        """The size of that."""
        return int(self.callee.function.n_nodes() if self.callee else ca.n_nodes(self.values))


@dataclass(frozen=True)
class Draw:
    """Puts `noise.normal` of slot `key` in the two `targets`, for the counters 2k and 2k + 1.

    k is in the column `pair`.
    """

    targets: list[int]
    key: int
    pair: int
    when: int


@dataclass(frozen=True)
class Delay:
    """Copies slot `source` to a place of a ring buffer, and then another place to slot `target`.

    The columns `write` and `read` give the places, which count from the slot `first`.
    """

    source: int
    target: int
    first: int
    write: int
    read: int


@dataclass(frozen=True)
class Record:
    """The place in the tick at which `values` are handed out, if the caller asks for them."""

    values: Expr

    def results(self) -> Expr:
        """As `Assign.results`."""
        return self.values


@dataclass(frozen=True)
class Call:
    """Python on one run's slots and the tick's row. Only the reference engine can run it."""

    function: Callable[[Array, Array], None]
    when: int


@dataclass(frozen=True)
class Loop:
    """Repeats the next `count` stages for as long as `while_slot` is not zero in some lane.

    They must leave what the other lanes keep unchanged. `rounds` is a guess at how often they run.
    """

    count: int
    while_slot: int
    rounds: float


@dataclass(frozen=True)
class Eliminate:
    """Row operations on a copy of the slots `sources`, whose results go to the slots `targets`.

    `identity` tells the operations from any others, so that they are laid out only to be compiled.
    Only the compiled engine can run it.
    """

    sources: list[int]
    targets: list[int]
    identity: str
    operations: Callable[[], RowOperations]


Stage: TypeAlias = Assign | Draw | Delay | Record | Call | Loop | Eliminate


class Role(Enum):
    """What a column is for, where a table may be run with other values in it."""

    PLAIN = auto()
    LEVEL = auto()
    """Of something that comes from outside, at the start of the tick."""
    SLOPE = auto()
    """How a level changes within the tick."""
    PLACE = auto()
    """In a ring buffer."""
    RECORD = auto()
    """When an optional stage runs that serves only the record."""
    PERFORMANCE = auto()
    """When an optional stage runs that measures the loops."""


OPTIONAL = (Role.RECORD, Role.PERFORMANCE)
_PARABOLA_ROLES = Role.LEVEL, Role.SLOPE, Role.SLOPE


class Program:
    """Collects slots, columns and stages."""

    def __init__(self, n_ticks: int) -> None:
        self.stages: list[Stage] = []
        self.defaults: list[float] = []
        self.index: dict[str, int] = {}
        self.streams: dict[str, int] = {}
        self.defined: set[int] = set()
        """The slots that are never NaN, which makes fmin and fmax of them cheaper."""
        self.switches: dict[int, int] = {}
        """For each optional stage, by number, the column that is zero where it may be skipped."""
        self._n_ticks, self._when_role = n_ticks, Role.PLAIN
        self._slots: list[Expr] = []
        self._columns: dict[tuple[Role, Column | ComputedColumn], int] = {}
        self._column_symbols: list[Expr] = []
        self._slot_of: dict[int, int] = {}
        self._stacked: list[Expr] = []

    def slot(self, name: str, default: float = 0.0) -> Expr:
        """The slot of this name. It starts each run at `default`, unless given another value."""
        if name in self.index:
            return self._slots[self.index[name]]
        self._add_slot(name, symbol := ca.SX.sym("s"), default)
        return symbol

    def _add_slot(self, name: str, symbol: Expr, default: float) -> None:
        self.index[name] = self._slot_of[symbol.element_hash()] = len(self._slots)
        self._slots.append(symbol)
        self.defaults.append(float(default))

    def slots(self, prefix: str, defaults: Mapping[str, float]) -> Expr:
        """A column of new slots, named `prefix.NAME`."""
        return column(self.slot(f"{prefix}.{name}", value) for name, value in defaults.items())

    def vector(self, prefix: str, count: int) -> Expr:
        """A column of so many slots, which start at zero."""
        names = [f"{prefix}.{i}" for i in range(count)]
        if not self.index.keys().isdisjoint(names):
            return column(map(self.slot, names))
        symbols = ca.SX.sym("s", count)  # far quicker than one by one
        for name, symbol in zip(names, entries(symbols), strict=True):
            self._add_slot(name, symbol, 0.0)
        return symbols

    def position(self, slot: Expr) -> int:
        """The number of a slot."""
        return self._slot_of[slot.element_hash()]

    def positions(self, slots: Expr) -> list[int]:
        """The numbers of a column or a list of slots."""
        return [self.position(slot) for slot in entries(slots)]

    def never_nan(self, slots: Expr) -> Expr:
        """`slots`, which are added to those that are `defined`."""
        self.defined.update(self.positions(slots))
        return slots

    @contextmanager
    def optional(self, role: Role) -> Iterator[None]:
        """The stages added inside run only on a `table` that has their `role` switched on."""
        self._when_role, first = role, len(self.stages)
        try:
            yield
        finally:
            self._when_role = Role.PLAIN
        for number in range(first, len(self.stages)):
            self.switches[number] = self.column_number(1.0, role)

    @property
    def n_columns(self) -> int:
        """How many columns there are."""
        return len(self._columns)

    def columns_of(self, role: Role) -> list[int]:
        """The numbers of the columns that have a role."""
        return [number for (own, _), number in self._columns.items() if own is role]

    def column_number(self, values: Array | float, role: Role = Role.PLAIN) -> int:
        """The number of the column that holds `values`, one a tick. Equal columns are shared."""
        return self._numbered(role, Column.of(values, self._n_ticks))

    def _numbered(self, role: Role, cells: Column | ComputedColumn) -> int:
        key = (role, cells)
        if key not in self._columns:
            self._columns[key] = len(self._columns)
            self._column_symbols.append(ca.SX.sym("s"))
        return self._columns[key]

    def column(self, values: Array | float, role: Role = Role.PLAIN) -> Expr:
        """The symbol of a column."""
        return self._column_symbols[self.column_number(values, role)]

    def profile(self, samples: Array, repeats: Array | int = 1) -> Profile:
        """The parabola through the start, middle and end of each tick; shape (3, ticks).

        With `repeats`, each of the samples stands for so many ticks.
        """
        terms = _parabola(samples)
        a, b, c = (
            self.column(np.repeat(term, repeats), role) if term.any() else 0.0
            for term, role in zip(terms, _PARABOLA_ROLES, strict=True)
        )
        steady = not (terms[1].any() or terms[2].any())
        return lambda s: a if steady else a + s * (b + s * c)

    def computed_profile(self, samples: Callable[[Array], Array]) -> Profile:
        """A `profile` that takes no memory: `samples` gives those of some ticks when they run."""

        def term(power: int) -> Expr:
            cells = ComputedColumn(lambda ticks: _parabola(samples(ticks))[power])
            return self._column_symbols[self._numbered(_PARABOLA_ROLES[power], cells)]

        a, b, c = map(term, range(3))
        return lambda s: a + s * (b + s * c)

    def normal(self, stream: str, counter: Array, when: Array) -> Expr:
        """A standard normal number, drawn anew where `when` holds; see `noise`."""
        self.streams[stream] = self.position(self.slot(f"key.{stream}"))
        drawn, spare = self.slot(f"normal.{stream}"), self.slot(f"spare.{stream}")
        pair, is_second = counter // 2, counter % 2 == 1
        due, opens = when != 0, np.zeros(self._n_ticks, dtype=bool)
        opens[due] = np.diff(pair[due], prepend=np.int8(-1)) != 0
        targets = self.positions([drawn, spare])
        columns = self.column_number(pair), self.column_number(opens, self._when_role)
        self.stages.append(Draw(targets, self.streams[stream], *columns))
        self.assign([(drawn, spare)], when * is_second)
        return drawn

    def assign(
        self,
        updates: Iterable[tuple[Expr, Expr]],
        when: Array | float = 1.0,
        while_slot: Expr | None = None,
        *,
        seldom: bool = False,
        shared: bool = False,
    ) -> None:
        """Add an `Assign` of (slots, values) pairs."""
        pairs = [
            (position, value)
            for slots, values in updates
            for position, value in zip(self.positions(slots), entries(values), strict=True)
            if self._slot_of.get(value.element_hash()) != position
        ]
        if pairs and (frequency := np.count_nonzero(when) / np.size(when)):
            targets, values = zip(*pairs, strict=True)
            flag = None if while_slot is None else self.position(while_slot)
            due = self.column_number(when, self._when_role)
            self.stages.append(
                Assign(list(targets), column(values), due, flag, seldom, shared, frequency)
            )

    def call(self, callee: Callee, sources: Expr, targets: Expr) -> None:
        """Add an `Assign` of a long function of slots, which is then not traced again."""
        if places := self.positions(targets):
            due = self.column_number(1.0, self._when_role)
            self.stages.append(Assign(places, sources, due, shared=True, callee=callee))

    @contextmanager
    def loop(self, while_slot: Expr, rounds: float = 1.0) -> Iterator[None]:
        """Add a `Loop` around the stages that are added inside."""
        place = len(self.stages)
        self.stages.append(Loop(0, self.position(while_slot), rounds))
        yield
        self.stages[place] = Loop(len(self.stages) - place - 1, self.position(while_slot), rounds)

    @contextmanager
    def every(
        self, name: str, samples: int, when: Array, alive: Expr | float = 1.0
    ) -> Iterator[Expr]:
        """The stages added inside run at the first of every so many of the ticks `when`.

        It gives the slot that marks the lanes which are `alive` then.
        """
        # A count, unlike a column, keeps its beat when a stretch of the table is replayed.
        wait, period = self.slot(f"{name}.wait"), self.slot(f"{name}.every", samples)
        due, over = self.slot(f"{name}.due"), wait <= 0
        self.assign([(due, over * alive), (wait, ca.if_else(over, period, wait) - 1)], when)
        with self.loop(due, rounds=1 / samples):
            yield due
            self.assign([(due, 0)])

    def rounds(self) -> list[float]:
        """How often each stage runs in a tick, roughly."""
        rounds = [s.frequency if isinstance(s, Assign) else 1.0 for s in self.stages]
        for loop, inner in self._in_loops():
            rounds[inner] *= loop.rounds
        return rounds

    def written(self) -> set[int]:
        """The slots that some stage changes."""
        slots = {stage.target for stage in self.stages if isinstance(stage, Delay)}
        return slots.union(
            *(s.targets for s in self.stages if isinstance(s, Assign | Draw | Eliminate))
        )

    def looped(self) -> set[int]:
        """The numbers of the stages inside loops."""
        return {inner for _, inner in self._in_loops()}

    def _in_loops(self) -> Iterator[tuple[Loop, int]]:
        for number, stage in enumerate(self.stages, start=1):
            if isinstance(stage, Loop):
                yield from ((stage, inner) for inner in range(number, number + stage.count))

    def eliminate(
        self, sources: Expr, targets: Expr, identity: str, operations: Callable[[], RowOperations]
    ) -> None:
        """Add an `Eliminate`."""
        places = self.positions(sources), self.positions(targets)
        self.stages.append(Eliminate(*places, identity, operations))

    def delay(self, name: str, value: Expr, write: Array, read: Array) -> Expr:
        """`value` as it was when written to the place of a ring buffer that is now being read.

        `write` and `read` give the places for each tick; -1 writes nothing.
        """
        source, target = self.slot(f"into.{name}"), self.slot(f"out_of.{name}")
        first = self.position(self.slot(f"ring.{name}.spare")) + 1
        for place in range(int(max(write.max(), read.max())) + 1):
            self.slot(f"ring.{name}.{place}")
        self.assign([(source, value)], write >= 0)
        columns = (self.column_number(places, Role.PLACE) for places in (write, read))
        self.stages.append(Delay(self.position(source), self.position(target), first, *columns))
        return target

    def function(self, *values: Expr) -> ca.Function:
        """`values` as a function of (slots, row)."""
        symbols = self._slots, self._column_symbols
        # Stacking an optimizer's many slots anew for each stage would take most of the compiling.
        if [stack.numel() for stack in self._stacked] != list(map(len, symbols)):
            self._stacked = list(map(column, symbols))
        return ca.Function("stage", self._stacked, [ca.densify(value) for value in values])

    def arguments(self, values: Expr) -> tuple[list[int], list[int], Expr]:
        """The slots and the columns that `values` depend on, and all their symbols in one column.

        They come in the order in which the expression meets them.
        """
        column_of = {symbol.element_hash(): i for i, symbol in enumerate(self._column_symbols)}
        symbols = {symbol.element_hash(): symbol for symbol in ca.symvar(values)}
        slots = [key for key in symbols if key not in column_of]
        columns = [key for key in symbols if key in column_of]
        return (
            [self._slot_of[key] for key in slots],
            [column_of[key] for key in columns],
            column(symbols[key] for key in slots + columns),
        )

    def at_the_start(self, values: Expr) -> Array:
        """`values` as numbers, at the slots' defaults and the first tick."""
        slots, columns, symbols = self.arguments(values)
        given = np.r_[[self.defaults[slot] for slot in slots], self.first_row()[columns]]
        return dense(ca.Function("start", [symbols], [values])(given))

    def first_row(self) -> Array:
        """The columns at the first tick."""
        return np.array([cells.between(0, 1)[0] for _, cells in self._columns], dtype=float)

    def table(self, switched_on: Collection[Role] = OPTIONAL) -> Table:
        """The columns, shape (ticks, columns), with the optional stages of some roles."""
        off, zero = set(OPTIONAL).difference(switched_on), Column.of(0.0, self._n_ticks)
        return Table([zero if role in off else c for role, c in self._columns], self._n_ticks)


def dense(matrix: ca.DM) -> Array:
    """A sparse matrix as an array. CasADi's own `full` is slow where most entries are zero."""
    found = np.zeros(matrix.shape)
    rows, columns = np.array(matrix.sparsity().get_triplet(), dtype=int)
    found[rows, columns] = matrix.nonzeros()
    return found


def _parabola(samples: Array) -> tuple[Array, Array, Array]:
    """The coefficients of a + b s + c s², from its values at s = 0, 1/2 and 1."""
    start, middle, end = samples
    curve = 2 * ((start - middle) + (end - middle))
    curve[np.abs(curve) <= 1e-14 * np.abs(middle)] = 0.0
    return start, end - start - curve, curve
