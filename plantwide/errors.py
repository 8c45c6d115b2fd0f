"""The errors that plantwide raises, and help in wording them."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real

_MOST_NAMES_LISTED = 12
_MOST_DIGITS_SHOWN = 30


class PlantwideError(Exception):
    """Base of every error that plantwide reports without a traceback."""


class InputError(PlantwideError, ValueError):
    """A plant, scenario, block or argument cannot be used as given."""


class SolveError(PlantwideError, RuntimeError):
    """A steady state or an optimum was not found."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    return InputError(f"unknown {kind} {name!r}; {suggestion(name, known)}")


def check_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not among `known`, and suggest the nearest that is."""
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


def check_range(name: str, value: float | None, lowest: float, highest: float) -> None:
    """Refuse an option that is given and out of range, or not whole where `highest` is an int."""
    whole = isinstance(highest, int)
    if value is not None and not (
        isinstance(value, Integral if whole else Real) and lowest <= value <= highest
    ):
        kind = "a whole number" if whole else "a number"
        raise InputError(
            f"{name}: got {shown(value)}; give {kind} from {lowest:g} to {highest:.3g}"
        )


def shown(value: object) -> str:
    """A value for a message. Python refuses to print a huge integer, and nobody would read it."""
    if isinstance(value, int) and abs(value) >= 10**_MOST_DIGITS_SHOWN:
        return f"an integer of over {_MOST_DIGITS_SHOWN} digits"
    return repr(value)


def check_list(name: str, value: object) -> None:
    """Refuse one text where a list is due: it would be taken letter by letter."""
    if isinstance(value, str):
        raise InputError(f"{name}: give a list, as in [{value!r}]")


def suggestion(name: str, known: Iterable[str]) -> str:
    """The nearest known name as a question or, if none is near, the choices."""
    names = list(dict.fromkeys(known))
    folded = {candidate.casefold(): candidate for candidate in reversed(names)}
    if near := get_close_matches(name.casefold(), folded, n=1):
        return f"did you mean {folded[near[0]]!r}?"
    if not names:
        return "there is none to choose from"
    more = ", ..." if len(names) > _MOST_NAMES_LISTED else ""
    return f"choose from {', '.join(names[:_MOST_NAMES_LISTED])}{more}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or a field in front of the message of any plantwide error raised inside."""
    try:
        yield
    except PlantwideError as error:
        raise type(error)(f"{place}: {error}") from error.__cause__
