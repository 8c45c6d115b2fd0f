"""The large parts of a tape that count only where some condition holds.

A traced block branches with `if_else`, which computes both sides. Where one is long and is taken
seldom, such as a fit at the end of a cycle, it is skipped unless some lane takes it.
"""

from collections import Counter

from plantwide.engine.compiler.gather import Gather
from plantwide.engine.compiler.tape import LEAVES, Tape

_WORTH_SKIPPING = 500  # operations
_ALWAYS = frozenset[int]()


def guards(tape: Tape) -> dict[int, int]:
    """For each such node, the node of a condition: where that is zero, no result depends on it."""
    conditions = _conditions(tape)
    sizes = Counter[int]()
    for own, count in Counter(conditions.values()).items():
        sizes.update(dict.fromkeys(own, count))
    widest = {own: max(own, key=lambda c: (sizes[c], c)) for own in set(conditions.values())}
    taken = Counter(widest[own] for own in conditions.values())
    return {
        index: widest[own]
        for index, own in conditions.items()
        if taken[widest[own]] >= _WORTH_SKIPPING
    }


def _conditions(tape: Tape) -> dict[int, frozenset[int]]:
    """The conditions that all uses of an operation lie behind, for those that have any."""
    nodes, found = tape.nodes, {}
    behind = dict.fromkeys(tape.results, _ALWAYS)
    for index in reversed(tape.uses()):
        (operation, arguments, _), own = nodes[index], behind[index]
        if isinstance(operation, Gather):  # A skipped node could send it past its table.
            own = _ALWAYS
        if own and operation not in LEAVES:
            found[index] = own
        for place, argument in enumerate(arguments):
            chosen = place == 1 and operation in ("select", "if_else_zero")
            needed = own | {arguments[0]} if chosen else own
            known = behind.setdefault(argument, needed)
            if known and known is not needed:
                behind[argument] = known & needed
    return found
