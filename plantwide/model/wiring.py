"""Checking how blocks are wired by signal name, and putting them in order."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from plantwide.errors import InputError, located, suggestion, unknown
from plantwide.model.block import Block, HostBlock
from plantwide.model.calls import check_declarations, source_of
from plantwide.model.plant import RESERVED, Plant, names
from plantwide.model.schedule import schedules_of
from plantwide.model.signals import APPLIED, DELAYED, FRESH, IDEAL, OPTIMAL, PREVIOUS, TRUE
from plantwide.model.symbolic import users_code

_PREFIXES = (*IDEAL, *DELAYED, FRESH)


def label(index: int, block: Block) -> str:
    """How messages name a block of a structure."""
    return f"block {index + 1} ({type(block).__name__})"


@contextmanager
def blamed(index: int, block: Block) -> Iterator[Block]:
    """Report an error inside as that of one block, with the line if the block is a user's."""
    with located(label(index, block)), users_code(source_of(block)):
        yield block


class Wiring:
    """Blocks wired to a plant. Host blocks and those that are `held` are not `running`."""

    def __init__(self, plant: Plant, blocks: Sequence[Block], held: Sequence[int] = ()) -> None:
        self.plant, self.blocks = plant, tuple(blocks)
        self.order = execution_order(plant, blocks)
        self.hosts = [i for i in self.order if isinstance(blocks[i], HostBlock)]
        self.running = [i for i in self.order if i not in held and i not in self.hosts]
        self.reads = list(dict.fromkeys(name for block in blocks for name in block.reads()))
        self.writers = {name: i for i, block in enumerate(blocks) for name in block.writes()}
        self.schedules = {str(each): each for block in blocks for each in schedules_of(block)}
        self.inputs = names(plant.inputs)
        self._sensors = set(names(plant.sensors))
        self.relayed = self._find_relays()
        """For each block that passes controllers' outputs on toward the plant, those reads."""
        self._anchored = self._find_anchored()
        self.solved_for = self._find_solved()
        """For each static block on the way to an input, the relayed reads that answer for it."""

    @property
    def ideal(self) -> bool:
        """Whether a block reads what no real controller could."""
        return any(name.startswith(IDEAL) for name in self.reads)

    @property
    def sensors(self) -> list[str]:
        """The sensors that some block reads."""
        read = {name.removeprefix(PREVIOUS).removeprefix(FRESH) for name in self.reads}
        return [name for name in names(self.plant.sensors) if name in read]

    def blame(self, index: int) -> AbstractContextManager[Block]:
        """Report an error inside as that of one block."""
        return blamed(index, self.blocks[index])

    def anchored(self, name: str) -> bool:
        """Whether a signal is an input, or is passed on along a chain that ends at one."""
        return name in self._anchored

    def _find_anchored(self) -> set[str]:
        reached = set(self.inputs)
        for index in reversed(self.order):
            if index in self.relayed and reached.intersection(self.blocks[index].writes()):
                reached.update(self.relayed[index])
        return reached

    def _find_solved(self) -> dict[int, list[str]]:
        """In r × F, where F scales several flows, r answers for the product. In min(a, b), both."""
        static = {
            index: block
            for index, block in enumerate(self.blocks)
            if index in self.relayed and block.is_static() and self.anchored(block.writes()[0])
        }
        reads = [(block, name) for index, block in static.items() for name in self.relayed[index]]
        shared = Counter(name for _, name in reads)
        selected = {name for block, name in reads if block.following(name) is not block}

        # One order for the whole structure, so that no two signals wait for each other.
        def precedence(name: str) -> tuple[int, bool, bool, int]:
            return shared[name], name in selected, self.writers[name] in static, self.writers[name]

        solved: dict[int, list[str]] = {index: [] for index in static}
        for index, block in static.items():
            for name in sorted(self.relayed[index], key=precedence):
                if set(solved[index]).isdisjoint(block.following(name).reads()):
                    solved[index].append(name)
        return solved

    def _find_relays(self) -> dict[int, Sequence[str]]:
        """Blocks that declare none, such as a sum, relay whatever a controller can move."""
        relayed: dict[int, Sequence[str]] = {}
        declared = {name for block in self.blocks for name in block.relays()}
        movable: set[str] = set()
        for index in self.order:
            block = self.blocks[index]
            own = {name for name in block.writes() if APPLIED + name in block.reads()}
            if block.relays():
                relayed[index] = block.relays()
            elif index in self.running and not own:
                relayed[index] = [name for name in block.reads() if name in movable - declared]
            if movable.intersection(relayed.get(index, ())):
                own = set(block.writes())
            elif block.follows() is not None:
                own = set()
            movable |= own.difference(self.inputs)
        return {index: reads for index, reads in relayed.items() if reads}


def execution_order(plant: Plant, blocks: Sequence[Block]) -> list[int]:
    """The blocks' indices, each after those that it reads from. Bad wiring is an error."""
    for index, block in enumerate(blocks):
        with blamed(index, block):
            check_declarations(block)
    writers, sensors = _writers(plant, blocks), names(plant.sensors)
    _check_reads(plant, blocks, writers)
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for index, block in enumerate(blocks):
        sorter.add(index, *(writers[n] for n in block.reads() if n in writers and n not in sensors))
    try:
        return list(sorter.static_order())
    except CycleError as error:
        cycle = error.args[1]
        links = [
            next(name for name in blocks[reader].reads() if writers.get(name) == writer)
            for writer, reader in pairwise(cycle)
        ]
        raise InputError(
            f"algebraic loop {' -> '.join([*links, links[0]])}; "
            f"break it by reading 'previous.{links[0]}'"
        ) from None


def _check_reads(plant: Plant, blocks: Sequence[Block], writers: Collection[str]) -> None:
    sensors, inputs = names(plant.sensors), names(plant.inputs)
    scheduled = [str(name) for block in blocks for name in schedules_of(block)]
    for name in (name for name in scheduled if name in writers):
        raise InputError(
            f"a block writes {name!r}, which is the name of a scheduled setpoint; keep one of them"
        )
    plain = [*sensors, *writers, *inputs, *scheduled, "time"]
    readable = [
        *plain,
        *(PREVIOUS + name for name in plain),
        *(APPLIED + name for name in [*writers, *inputs]),
        *(FRESH + name for name in sensors),
        *(TRUE + name for name in plant.units),
        *(OPTIMAL + name for name in inputs),
    ]
    for index, block in enumerate(blocks):
        with located(label(index, block)):
            for name in block.reads():
                if name in readable:
                    continue
                if name in plant.units:
                    raise InputError(
                        f"{name!r} is not measured; read a sensor ({', '.join(sensors[:8])}), add "
                        f"m.measure to the plant, or read 'true.{name}' for an ideal reference"
                    )
                if (whole := name.partition(".")[0]) in [*sensors, *inputs]:
                    raise InputError(f"{name!r}: a signal has no attributes; write {whole}")
                misspelt = get_close_matches(name, readable, cutoff=0.9)
                if "." in name and not name.startswith(_PREFIXES) and not misspelt:
                    raise InputError(
                        f"no block writes {name!r}; add one that does, such as ekf or a "
                        "gradient block (see `plantwide list`), or check the spelling"
                    )
                raise unknown("signal", name, readable if "." in name else plain)


def _writers(plant: Plant, blocks: Sequence[Block]) -> dict[str, int]:
    writers: dict[str, int] = {}
    inputs = names(plant.inputs)
    for index, block in enumerate(blocks):
        for name in block.writes():
            if name in writers:
                raise InputError(
                    f"{label(writers[name], blocks[writers[name]])} and {label(index, block)} both "
                    f"write {name!r}; give each its own output and join them with a selector"
                )
            taken = name in plant.units or name in RESERVED
            if name not in inputs and (taken or name.startswith(_PREFIXES)):
                raise InputError(
                    f"{label(index, block)} writes {name!r}, which is not an input; "
                    f"write one of {', '.join(inputs)}, or a new name"
                )
            writers[name] = index
    return writers


def unread(plant: Plant, blocks: Sequence[Block]) -> list[int]:
    """The indices of the blocks whose outputs reach neither an input nor another block."""
    found = []
    for index, block in enumerate(blocks):
        others = (other for position, other in enumerate(blocks) if position != index)
        read = {name.removeprefix(PREVIOUS) for other in others for name in other.reads()}
        if read.union(names(plant.inputs)).isdisjoint(block.writes()):
            found.append(index)
    return found


def check_all_used(wiring: Wiring) -> None:
    """An estimator or a monitor may go unread. A controller that does has misspelt its input."""
    for index in unread(wiring.plant, wiring.blocks):
        block = wiring.blocks[index]
        if not block.writes():
            raise InputError(f"{label(index, block)} writes nothing; give it an output")
        plain = [name for name in block.writes() if "." not in name]
        if plain and _commands(wiring, index, plain):
            raise InputError(
                f"{label(index, block)} writes {plain[0]!r}, which is not an input and which "
                f"no block reads; {suggestion(plain[0], wiring.inputs)}"
            )


def _commands(wiring: Wiring, index: int, outputs: Sequence[str]) -> bool:
    """Whether a block's `outputs` seem to be meant for the plant."""
    block = wiring.blocks[index]
    if hasattr(block, "mv") or not block.reads():
        return True
    if any(_controlled(wiring, name) for name in wiring.relayed.get(index, ())):
        return True
    free = [name.casefold() for name in wiring.inputs if name not in wiring.writers]
    resembles = any(get_close_matches(name.casefold(), free) for name in outputs)
    tracks = any(APPLIED + name in block.reads() for name in outputs)
    return resembles or (tracks and block.follows() is None)


def _controlled(wiring: Wiring, signal: str) -> bool:
    """Whether a signal comes from a controller, and not only from sensors."""
    if signal not in wiring.writers or signal in wiring.inputs:
        return False
    index = wiring.writers[signal]
    block = wiring.blocks[index]
    if APPLIED + signal in block.reads() and block.follows() is None:
        return True
    return any(_controlled(wiring, name) for name in wiring.relayed.get(index, ()))
