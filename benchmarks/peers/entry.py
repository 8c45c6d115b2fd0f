"""What each peer hands in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.timing import processor_seconds


class Unsuited(Exception):
    """The peer cannot run this case, for the reason given."""


class Entry(NamedTuple):
    """`error` is that of run 0 with plantwide's noise. `timed()` gives a run's processor time."""

    method: str
    error: float
    timed: Callable[[], float]


def timer(work, runs=1):
    """The `timed` of an entry whose `work()` does this many runs."""
    return lambda: processor_seconds(work, 0.3) / runs


def entry(case, method, losses, runs):
    """The entry of `losses(memories, normals)`, with NumPy's quickest random numbers."""
    first = (np.repeat(numbers, runs, axis=-1) for numbers in case.first_run)
    error = max(method.error, case.error(float(losses(*first)[0])))
    generator = np.random.Generator(np.random.SFC64(0))
    timed = timer(lambda: np.asarray(losses(*case.draw(generator, runs))), runs)
    return Entry(str(method), error, timed)
