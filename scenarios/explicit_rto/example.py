"""The motivating example. Its printed results belong to other equations than those printed."""

from collections.abc import Iterator
from typing import Any

import sympy

import plantwide as pw

_ORDER = d1, d2, u1, u2, y1, y2 = sympy.symbols("d1 d2 u1 u2 y1 y2")
_BASIS = (2 * d2 - u1**2 * y1 * y2 + 2 * u1**2 * y2**2 - u1 * y1 + 4 * u1 * y2, d1 - u1 * y2 - 1)
_INVARIANTS = (
    -(u1**2) * y1 * y2 + 2 * u1**2 * y2**2 - u1 * y1 + 4 * u1 * y2 + 2 * u1,
    -2 * u1 * y2 + 2 * u2 - 2,
)
_CAUSES = (
    "y1 is printed with −d1², but the printed results need +d1²",
    "the cost is printed with u2 (u2 − d1), but the printed results need 2 d1",
)


def checks() -> Iterator[pw.Check]:
    """The built-in plant, which has the corrected equations, and then the printed equations."""
    plant = pw.load_plant("invariants-example")
    first, second = (
        sympy.nsimplify(c.scale, tolerance=1e-9, rational=True) * c.polynomial
        for c in pw.invariants(pw.optimize(plant))
    )
    note = "ours times u1, a factor that is never zero and that the slides keep"
    yield _same("measurement invariant 1", _INVARIANTS[0], u1 * first, note)
    yield _same("measurement invariant 2", _INVARIANTS[1], second)
    for number, (printed, found) in enumerate(zip(_BASIS, _basis(+1)[::-1], strict=True), start=1):
        yield _same(f"Gröbner basis, g{number}", printed, found)

    cost, basis = u1 * (u1 - 2 * d2) + u2 * (u2 - d1), _basis(-1)
    yield _same("variable invariant 1, from the printed cost", 2 * (u1 - d2), cost.diff(u1))
    item = "variable invariant 2, from the printed cost"
    yield _same(item, 2 * (u2 - d1), cost.diff(u2), _CAUSES[1])
    for index, u in enumerate((u1, u2)):
        remainder = sympy.reduced(cost.diff(u), basis, *_ORDER, order="lex")[1]
        item = f"measurement invariant {index + 1}, from the printed equations"
        yield _same(item, _INVARIANTS[index], remainder, _CAUSES[index])


def _basis(sign: int) -> list[Any]:
    """The Gröbner basis of the measurement relations, with this sign on d1² in y1."""
    relations = [y1 * u1 * d1 - 2 * (d2 + sign * d1**2 - 1), y2 * u1 - d1 + 1]
    return list(sympy.groebner(relations, *_ORDER, order="lex"))


def _same(item: str, printed: Any, found: Any, note: str = "") -> pw.Check:
    return pw.Check(
        f"example: {item}", str(sympy.expand(printed)), str(sympy.expand(found)), note=note
    )
