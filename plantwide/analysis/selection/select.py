"""`select`: the best measurements to control, alone or combined."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from plantwide.analysis.selection.layers import layer
from plantwide.analysis.selection.methods import Method
from plantwide.analysis.selection.nonlinear import Check
from plantwide.analysis.selection.problem import Source, load_problem
from plantwide.analysis.selection.restrictions import (
    Count,
    Mask,
    Names,
    Restrictions,
    amount,
    positions,
    priced,
    restrictions,
)
from plantwide.analysis.selection.result import Found, Selection, tabulated, with_check
from plantwide.analysis.steady.local import LocalModel
from plantwide.errors import InputError, located, shown

_RETRY = 1.5  # a search starts afresh only with this many times the seconds that it had
_WORK_PER_SIZE = 200_000  # in subsets scored, when all sizes are searched without a time limit


def select(
    source: Source,
    size: int | Iterable[int] | None = None,
    *,
    only: Names | None = None,
    best: int = 1,
    candidates: Names | None = None,
    require: Names = (),
    exclude: Names = (),
    groups: Mapping[str, Count] | None = None,
    prices: Mapping[str, float] | None = None,
    budget: float | None = None,
    time_limit: float | None = None,
    method: str = "exact",
    rows: Sequence[Names] | None = None,
    polish: bool = False,
    drift: Names | Mapping[str, float] | None = None,
    valves: Names | None = None,
    loops: int | Iterable[int] | None = None,
    check: bool = True,
    samples: int = 0,
    seed: int = 0,
) -> Selection:
    """The subsets of measurements whose combinations c = H y, held constant, lose the least.

    The methods are those of Yelchuru's thesis (NTNU, 2012), chapters 3 to 5. Names are lists, or
    texts such as "T1,T5..T9,F*".

    Parameters
    ----------
    source
        A plant, its name or file, its `Optimum`, a `LocalModel`, or Gy, Gyd, Juu, Jud, Wd, Wn and
        optional `names` in a mapping or in a .npz or .mat file.
    size, best, only
        It gives the `best` subsets of each `size`: by default of every size, or of any size within
        a `budget`. `only` scores one given subset.
    candidates, require, exclude
        Subsets come from `candidates`, and hold all of `require` and none of `exclude`.
    groups
        By names, how many of them to take: a number, or (least, most).
    prices, budget
        By names, the price of each measurement; and the most that a subset may cost.
    time_limit
        Seconds after which the search returns what it has, unproven, with the gap. With neither
        this nor a `size`, each size gets a fixed amount of work, the same on every machine.
    method, rows, polish
        "exact", "null-space" or "singular-value". `rows` gives the measurements that each row of H
        may use; "convex-1" to "convex-3" are then the thesis's methods, `polish` minimises the
        true loss from their result, and "exact" takes the best of all that.
    drift
        Signals, or their weights by name, whose squared deviations replace the cost.
    valves, loops
        The measurements that need no loop to stay constant, and the numbers of loops to search
        with them, by default with one measurement an input.
    check, samples, seed
        With a plant and its own cost, try each structure on the nonlinear plant: at the ends of
        each disturbance's range, and at `samples` normal draws of disturbances and errors.
    """
    _check_kinds(best, samples, seed, groups=groups, prices=prices)
    seconds = math.inf if time_limit in (None, math.inf) else amount("time_limit", time_limit)
    problem = load_problem(source, drift)
    checkable = check and problem.optimum is not None and drift is None
    if samples and not checkable:
        raise InputError("samples belong to the nonlinear check, which needs a plant's own cost")
    if only is not None and (size is not None or candidates is not None):
        raise InputError("only names the whole subset; leave out size and candidates")
    known, n_u = problem.local.measurements, len(problem.local.inputs)
    pattern = None if rows is None else _pattern(rows, known, n_u)
    allowed = restrictions(known, require, exclude, groups or {})
    with located("candidates" if only is None else "only"):
        pool = _pool(problem.local, candidates if only is None else only, require, pattern)
    allowed = _confined(allowed, pool, pattern)
    if budget is not None and not prices:
        raise InputError("a budget needs prices; give one for each candidate")
    costs, allowed = priced(known, prices, budget, allowed) if prices else (None, allowed)

    held, counts = _layers(known, n_u, valves, loops)
    if held and (method != "exact" or rows is not None):
        raise InputError("valves go with the exact method and a full H; leave out method and rows")
    if only is not None:
        size = len(pool)
    elif size is None and (held or method == "singular-value"):
        size = n_u
    spans = _spans(size, n_u, len(pool), allowed, any_size=budget is not None)
    if method == "singular-value" and spans != [(n_u, n_u)]:
        raise InputError(f"the singular value rule takes single measurements; give {n_u}")

    survey = size is None and time_limit is None and len(spans) > 1
    how = Method(method, pattern, polish, best, seed, best * _WORK_PER_SIZE if survey else math.inf)
    tasks = [(count, span) for count in counts for span in spans]
    found = _search(problem.local, how, allowed, tasks, held, seconds)
    subset = None if only is None else [known[i] for i in pool]
    empty_spans = [span for span in spans if all(span != other.span for other in found)]
    if empty_spans and (size is not None or not found):
        raise _nothing_found(how, subset, f"size {empty_spans[0][0]}", bool(held))
    empty_counts = [count for count in counts if all(count != other.loops for other in found)]
    if empty_counts and loops is not None:
        raise _nothing_found(how, subset, f"loops = {empty_counts[0]}", layered=True)
    selection = tabulated(problem, how, found, costs, pool if only is not None else None)
    if checkable and problem.optimum is not None:
        return with_check(selection, Check(problem.optimum, problem.local, samples, seed))
    return selection


def _check_kinds(best: int, samples: int, seed: int, **mappings: object) -> None:
    for name, value, least in (("best", best, 1), ("samples", samples, 0), ("seed", seed, 0)):
        if not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")
    for name, given in mappings.items():
        if not (given is None or isinstance(given, Mapping)):
            raise InputError(f"{name} is {given!r}; give numbers by name, such as {{'T*': 2}}")


def _pool(
    local: LocalModel, given: Names | None, require: Names, pattern: Mask | None
) -> list[int]:
    """The candidates: as given, else those in H's rows, else all but sensors of held variables."""
    if given is not None:
        return positions(given, local.measurements)
    if pattern is not None:
        return [int(i) for i in np.flatnonzero(pattern.any(axis=0))]
    moving = np.flatnonzero(np.hstack([local.Gy, local.Gyd]).any(axis=1))
    return sorted({*map(int, moving), *positions(require, local.measurements)})


def _confined(allowed: Restrictions, pool: Sequence[int], pattern: Mask | None) -> Restrictions:
    """The restrictions, with subsets drawn from `pool` and no row of H left empty."""
    others = np.setdiff1d(range(allowed.n_y), pool).tolist()
    allowed = allowed.taking("the candidates", others, 0, 0)
    for number, row in enumerate(() if pattern is None else pattern, start=1):
        among = np.flatnonzero(row).tolist()
        allowed = allowed.taking(f"a measurement in row {number}", among, 1, allowed.n_y)
    return allowed


def _pattern(rows: Sequence[Names], known: Sequence[str], n_u: int) -> Mask:
    with located("rows"):
        if isinstance(rows, str) or len(rows) != n_u:
            raise InputError(f"give {n_u} sets of measurements, one for each free input")
        return np.array([np.isin(range(len(known)), positions(row, known)) for row in rows])


def _layers(
    known: Sequence[str], n_u: int, valves: Names | None, loops: int | Iterable[int] | None
) -> tuple[list[int], list[int]]:
    """The positions of the valves, and the numbers of loops to search."""
    with located("valves"):
        held = positions(valves or (), known)
    if loops is None:
        return held, list(range(n_u + 1)) if held else [n_u]
    if not held:
        raise InputError("loops needs valves: the measurements that stay constant without a loop")
    return held, _whole_numbers("loops", loops, 0, n_u, "one at most for each free input")


def _spans(
    size: int | Iterable[int] | None, n_u: int, n_y: int, allowed: Restrictions, any_size: bool
) -> list[tuple[int, int]]:
    """The least and the most measurements of each search. Impossible ones are an error."""
    if n_y < n_u:
        raise InputError(f"{n_y} measurement(s) cannot fix {n_u} free inputs; give at least {n_u}")
    spans = [(n_u, n_y)]
    if size is not None:
        why = "no fewer measurements than free inputs, and no more than there are candidates"
        spans = [(n, n) for n in _whole_numbers("size", size, n_u, n_y, why)]
    for span in spans:
        if conflict := allowed.sized(*span).conflict():
            raise InputError(f"no subset meets {conflict}; relax a restriction")
    return [(n, n) for n in range(n_u, n_y + 1)] if size is None and not any_size else spans


def _whole_numbers(field: str, given: Any, least: int, most: int, why: str) -> list[int]:
    numbers = list(given) if isinstance(given, Iterable) else [given]
    for number in numbers or [None]:
        if not (isinstance(number, Integral) and least <= int(number) <= most):
            raise InputError(f"{field} is {shown(number)}; give {least} to {most}: {why}")
    return sorted(set(map(int, numbers)))


def _search(
    local: LocalModel,
    how: Method,
    allowed: Restrictions,
    tasks: Sequence[tuple[int, tuple[int, int]]],
    valves: Sequence[int],
    seconds: float,
) -> list[Found]:
    """The structures for each number of loops and span of sizes that has any.

    The searches share the time equally. Those that ran out of it then share what the others left.
    """
    end, found = time.monotonic() + seconds, dict[tuple[int, tuple[int, int]], Found]()
    waiting = dict.fromkeys(tasks, -math.inf)  # with the seconds that proved too few
    while waiting:
        late = {}
        for done, ((loops, span), too_few) in enumerate(waiting.items()):
            now = time.monotonic()
            share = (end - now) / (len(waiting) - done)
            if share <= _RETRY * too_few:
                continue
            if valves:
                choices = layer(local, how, allowed, span, valves, loops, now + share)
            else:
                choices = how.choose(local, allowed, span, now + share)
            found[loops, span] = Found(loops if valves else None, span, choices)
            if time.monotonic() > now + share and not all(choice.proven for choice in choices):
                late[loops, span] = max(share, 0.0)
        waiting = late
    return [entry for entry in found.values() if entry.choices]


def _nothing_found(
    how: Method, subset: Sequence[str] | None, asked: str, layered: bool
) -> InputError:
    what = ", ".join(subset) if subset else f"any allowed subset with {asked}"
    if how.name == "null-space":
        why = "H F = 0 needs one measurement for each input and each independent disturbance"
    elif how.pattern is not None:
        why = f"the method {how.name} finds no H with these rows for which H Gy is invertible"
    else:
        why = f"H Gy is singular{' with that many loops and those valves' if layered else ''}"
    return InputError(f"the inputs cannot be fixed by {what}: {why}; allow more measurements")
